"""Compacts a grid or tree shield to a small, exactly equivalent decision tree."""
