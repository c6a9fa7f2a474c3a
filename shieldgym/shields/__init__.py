"""Shields in memory, the grid and the tree, and their file."""
