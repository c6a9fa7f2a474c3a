"""Finds the transitions between cells by simulating samples of each cell."""
