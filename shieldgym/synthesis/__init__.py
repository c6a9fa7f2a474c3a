"""From a simulator to a shield: samples, transitions and the safety game."""
