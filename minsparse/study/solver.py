"""The solver that the notebooks name, since cvxpy would pick MOSEK even without a licence."""

from minsparse.errors import InputError
from minsparse.solvers.dispatch import check_solver


def cvxpy_solver() -> str:
    """Give "MOSEK" where it is installed and licensed, and otherwise "CLARABEL"."""
    try:
        check_solver("mosek")
    except InputError:
        return "CLARABEL"
    return "MOSEK"
