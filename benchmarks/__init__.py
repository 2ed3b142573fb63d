"""Solver benchmarks. Run `python -m benchmarks --help` in a checkout."""
