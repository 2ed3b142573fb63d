"""The error that a user can act on, and the checks of plain options that raise it."""

import math
from numbers import Integral, Real


class InputError(ValueError):
    """A case, option or certificate that cannot be used. The message names the cause.

    Examples
    --------
    >>> import minsparse
    >>> minsparse.solve("case9", order=0)
    Traceback (most recent call last):
    minsparse.errors.InputError: order must be a whole number from 1 up, not 0
    """


def require_count(name: str, value: object, least: int) -> None:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise InputError(f"{name} must be a whole number from {least} up, not {value!r}")


def require_amount(name: str, value: object) -> None:
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 <= float(value) < math.inf:
        raise InputError(f"{name} must be a finite number from 0 up, not {value!r}")
