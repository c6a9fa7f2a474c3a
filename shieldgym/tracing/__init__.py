"""Turns a plain Python function into a program, by running it on symbols."""
