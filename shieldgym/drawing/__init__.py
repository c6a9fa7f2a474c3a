"""What a model draws its state on, and the window that shows it."""
