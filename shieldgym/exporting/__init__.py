"""Shields as source code: C, Python and Graphviz."""
