"""Shields for others: their file formats, and C, Python and Graphviz source."""
