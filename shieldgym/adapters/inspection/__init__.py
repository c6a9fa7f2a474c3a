"""Looks into an environment without running it: the values and the code that it can reach."""
