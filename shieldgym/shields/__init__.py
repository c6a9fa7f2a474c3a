"""The kinds of shield, their memory, and the guard that enforces one during a run."""
