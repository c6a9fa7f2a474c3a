"""From a shield to a small, exactly equivalent decision tree."""
