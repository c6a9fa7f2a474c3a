"""Interval arithmetic that runs a model's own step function."""
