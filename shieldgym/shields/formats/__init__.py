"""Reads shield files: ours and other tools'."""
