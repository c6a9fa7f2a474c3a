"""Compiles a model's step function with numba."""
