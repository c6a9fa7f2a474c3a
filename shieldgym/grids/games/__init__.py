"""The safety game on cells. It knows nothing of environments."""
