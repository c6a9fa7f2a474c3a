"""`synthesize`: picks a way to a shield, and runs its stages."""
