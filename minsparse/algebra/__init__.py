"""Polynomial problems, and their expansion in a set's coordinates. Trusted by `verify`."""
