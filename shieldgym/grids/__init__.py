"""Computes a grid shield: by samples, by proof, or for a bound on risk."""
