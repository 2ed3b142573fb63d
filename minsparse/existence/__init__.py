"""The proof that an exactly feasible point exists, and of its cost. Trusted by `verify`."""
