"""Polynomial problems, and their expansion in the coordinates of one variable set."""
