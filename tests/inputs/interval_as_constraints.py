"""The minimum of 2 - x^2 for -1 <= x <= 1 is 1."""

from minsparse.polynomial import minimize, variables

(x,) = variables("x")
print(minimize(2 - x**2, inequalities=[x + 1, 1 - x]))
