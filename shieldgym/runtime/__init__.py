"""Compilation, workers, progress and files. This package knows nothing of shields."""
