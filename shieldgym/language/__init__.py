"""What users type: expressions, grid text and states."""
