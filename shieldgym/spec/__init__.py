"""What a user states: variables, grids, actions, and the language of safety rules."""
