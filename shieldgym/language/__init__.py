"""What users type: expressions, transforms, grid text and states."""
