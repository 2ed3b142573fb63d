"""The distance between a proven bound and the cost of a point."""


def gap_percent(lower: float | None, upper: float | None, floor: float = 0.0) -> float | None:
    """Relative to the cost, or to `floor` if the cost is nearer zero than that.

    A point that is feasible only within tolerance can cost less than the bound. No gap is left.
    """
    if lower is None or upper is None or not (upper or floor):
        return None
    return 100 * max(upper - lower, 0.0) / max(abs(upper), floor)
