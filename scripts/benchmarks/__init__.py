"""The cases of benchmark.py. Each yields its lines of results."""
