"""The values that a shield takes as constant: recorded at synthesis, and compared in use."""
