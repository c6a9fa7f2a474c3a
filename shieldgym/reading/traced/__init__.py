"""Reads the step of an unmodified environment as a program, and checks that against it."""
