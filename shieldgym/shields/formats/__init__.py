"""Shield files: reads our own, and reads and writes those of other tools."""
