"""The three ways in: compiled models, plain hooks and environments whose state can be set."""
