"""The kinds of shield, their memory, their files, and what can be made from a shield."""
