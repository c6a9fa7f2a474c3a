"""The built-in models, with a module for each."""
