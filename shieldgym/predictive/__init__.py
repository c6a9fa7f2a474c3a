"""Shields with no grid: each action, and a way back to safety, is first played out in a twin."""
