"""The spaces that a shield is about: variables, axes, grids, transforms and actions."""
