"""What a model's author writes: the compiled base class, its noise and its presets."""
