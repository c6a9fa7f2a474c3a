"""Cells by proof: the safety game on interval arithmetic, for one step and for plans."""
