"""Finds the parts of a traced step that do not touch each other, and gives each its own model."""
