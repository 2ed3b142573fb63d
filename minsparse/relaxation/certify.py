"""The best checked bound among a solver's iterates."""

import math

from minsparse.proof.certificate import Certificate
from minsparse.proof.check import proven_bound
from minsparse.relaxation.assembly import Relaxation
from minsparse.relaxation.multipliers import certificate_from
from minsparse.relaxation.sdp import Solution


def best_certificate(
    relaxation: Relaxation, candidates: list[Solution], known: float = -math.inf
) -> tuple[float, Certificate | None, Solution | None]:
    """Check the candidates, by falling value, until none left claims more than is proved.

    There is no certificate unless one proves more than the `known` bound.
    """
    best: tuple[float, Certificate | None, Solution | None] = (known, None, None)
    for solution in candidates:
        if solution.value * relaxation.unit <= best[0]:
            break
        certificate = certificate_from(relaxation, solution)
        bound = proven_bound(relaxation.problem, certificate)
        if bound > best[0]:
            best = (bound, certificate, solution)
    return best
