"""Clarabel, SCS, SDPA and MOSEK through cvxpy, which is imported only when one of them runs."""

from minsparse.solvers.external.availability import require_solver
from minsparse.solvers.external.driver import solve_external

__all__ = ["require_solver", "solve_external"]
