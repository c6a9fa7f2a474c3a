"""Computes a shield that bounds the probability of an unsafe episode."""
