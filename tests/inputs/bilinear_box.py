"""The minimum of x*y on the square [-1, 1]^2 is -1."""

from minsparse.polynomial import minimize, variables

x, y = variables("x y")
print(minimize(x * y, inequalities=[x + 1, 1 - x, y + 1, 1 - y]))
