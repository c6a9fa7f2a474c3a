"""`synthesize`: which stages run, and in what order."""
