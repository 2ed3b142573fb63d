"""Chooses a grid's ranges, variables, constraints and sets. No proof rests on these choices."""
