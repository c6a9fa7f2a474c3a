"""What a model's author writes, and how it is compiled and drawn."""
