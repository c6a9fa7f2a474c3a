"""One line on environments that others published: ``python -m benchmarks.published [NAME ...]``."""
