"""`synthesize` chooses a kind of shield, and runs the stages that compute it."""
