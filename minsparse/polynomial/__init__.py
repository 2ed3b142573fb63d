"""Certified lower bounds for any real polynomial problem.

Make `variables`, write polynomials and constraints in them, and pass those to `minimize`.
"""

from minsparse.polynomial.expression import Constraint, Polynomial, variables
from minsparse.polynomial.minimization import minimize
from minsparse.polynomial.minimum import Minimum

__all__ = ["Constraint", "Minimum", "Polynomial", "minimize", "variables"]
