"""The result of `minimize`, and how it is shown."""

import math
from dataclasses import dataclass
from decimal import ROUND_CEILING, ROUND_FLOOR, Context

from minsparse.polynomial.display import latex_name, latex_number

RANK_ONE = 1e-4
MOST_SHOWN = 6  # of a point's coordinates


@dataclass(frozen=True, repr=False)
class Minimum:
    """What `minimize` proved and found.

    Parameters
    ----------
    status : str
        "optimal" if the gap is closed, "bound" if one is left, "infeasible" if that is proved,
        and "no bound" if nothing is.
    lower_bound : float
        Certified, rounding included; inf if infeasible, and -inf with no bound.
    upper_bound : float
        The objective at `point`, or inf.
    point : dict or None
        The best feasible point found, by variable name.
    rank_ratio : float or None
        The second eigenvalue over the first of a set's centred first-order moment matrix; the
        largest over the sets.
    order : int
    sets : list of tuples of names
        Those used; a set that lies inside another is dropped.

    Examples
    --------
    >>> from minsparse.polynomial import minimize, variables
    >>> (x,) = variables("x", 0, 2)
    >>> found = minimize(x**2 - 2 * x)
    >>> found.status, round(found.point["x"], 4)
    ('optimal', 1.0)
    """

    status: str
    lower_bound: float
    upper_bound: float
    point: dict[str, float] | None
    rank_ratio: float | None
    order: int
    sets: list[tuple[str, ...]]

    @property
    def rank_one(self) -> bool:
        """Whether `rank_ratio` is below 1e-4, so that the moments are those of a single point.

        Examples
        --------
        >>> from minsparse.polynomial import minimize, variables
        >>> (x,) = variables("x", -1, 1)
        >>> minimize(x).rank_one, minimize(-(x**2)).rank_one  # one minimiser, and two
        (True, False)
        """
        return self.rank_ratio is not None and self.rank_ratio < RANK_ONE

    def __repr__(self) -> str:
        lower, upper = self._bounds()
        values = [f"{name} = {value:.6g}" for name, value in (self.point or {}).items()]
        more = [f"... ({len(values)} in all)"] * (len(values) > MOST_SHOWN)
        sets = f"{len(self.sets)}, largest {max(map(len, self.sets))} variables"
        rows = {
            "status": self.status,
            "lower bound": lower + " (certified)" * (self.lower_bound > -math.inf),
            "upper bound": upper + " (feasible)" * (self.point is not None),
            "point": ", ".join(values[:MOST_SHOWN] + more) or "none found",
            "sets": f"{sets} (order {self.order}{', rank one' * self.rank_one})",
        }
        return "\n".join(f"{label:13}{text}" for label, text in rows.items())

    def _repr_latex_(self) -> str:
        lower, upper = map(latex_number, self._bounds())
        lines = [
            rf"{lower} \le \min \le {upper} \quad \text{{({self.status}, order {self.order})}}"
        ]
        if self.point:
            shown = list(self.point.items())[:MOST_SHOWN]
            values = [f"{latex_name(name)} = {latex_number(f'{x:.6g}')}" for name, x in shown]
            lines.append(r",\; ".join(values + [r"\dots"] * (len(self.point) > MOST_SHOWN)))
        return r"$\begin{array}{l}" + r" \\ ".join(lines) + r"\end{array}$"

    def _bounds(self) -> tuple[str, str]:
        """Rounded outwards, so that what is shown is still true."""
        ends = (ROUND_FLOOR, self.lower_bound), (ROUND_CEILING, self.upper_bound)
        lower, upper = (Context(10, way).create_decimal(end) for way, end in ends)
        return f"{float(lower):.10g}", f"{float(upper):.10g}"
