"""How work gets done: compilation, workers, progress and files."""
