"""Saves a running environment, and restores it in a twin: plain Python, MuJoCo and Box2D."""
