"""Certified lower bounds for any real polynomial problem. See docs/polynomials.md."""

from minsparse.polynomial.expression import Constraint, Polynomial, variables
from minsparse.polynomial.minimization import Minimum, minimize

__all__ = ["Constraint", "Minimum", "Polynomial", "minimize", "variables"]
