"""Speed, memory and full tables. Each module runs as ``python -m benchmarks.NAME``."""
