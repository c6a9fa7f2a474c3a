"""Solves the safety game by interval arithmetic, for one step and for recovery plans."""
