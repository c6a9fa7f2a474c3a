"""Writes shields for others: in their file formats, and as C, Python and Graphviz source."""
