"""Runs episodes in batches, for `evaluate`, `simulate`, training and the checks."""
