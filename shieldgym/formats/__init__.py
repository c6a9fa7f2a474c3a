"""Opens shield files: ours and other tools'."""
