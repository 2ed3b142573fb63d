"""The upper bound: a feasible operating point from a local solver."""
