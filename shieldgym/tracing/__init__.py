"""Turns a plain Python function into a program, by running it on symbols.

To support another function, add it to `scalar_functions` if it works on one number at a time,
and to `array_functions` if it works on whole arrays.
"""
