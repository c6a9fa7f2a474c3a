"""Finds a grid where the user gave none, and a better one where theirs loses start states."""
