"""Safety games on cells. They know nothing of environments."""
