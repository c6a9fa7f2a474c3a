"""Traces the step of an unmodified environment, and checks the result against the real step."""
