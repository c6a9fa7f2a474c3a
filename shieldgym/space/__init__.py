"""The spaces that a shield is about: variables, axes, grids and actions."""
