"""Choosing relaxations of a grid, solving them, and keeping the best bounds."""
