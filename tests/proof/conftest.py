"""A small problem with every kind of variable and constraint, and a known minimum."""

from types import SimpleNamespace

import numpy as np
import pytest

from minsparse.algebra.frame import Frames, triangle
from minsparse.algebra.problem import (
    Kind,
    ProblemBuilder,
    Sense,
    conjugated,
    constant,
    product,
    scaled,
)
from minsparse.relaxation.assembly import relax
from minsparse.relaxation.certify import best_certificate
from minsparse.relaxation.layout import lay_out
from minsparse.relaxation.sets import Sets
from minsparse.solvers.dispatch import solve_sdp
from minsparse.solvers.outcome import Controls


@pytest.fixture(scope="session")
def solved():
    """Minimise t - Re(a b*) - |c|^2 with |16 a b*| <= 1, c = ib, |b| <= 1/2 and t = |a|^2.

    With |b| = 1/2 the cost is |a|^2 - |a|/2 - 1/4 at best. The disc stops |a| at 1/8.
    """
    builder = ProblemBuilder()
    kinds = [Kind.COMPLEX] * 3 + [Kind.EVEN]
    a, b, c, t = (builder.form([(1, builder.variable(kind, 1.0))]) for kind in kinds)
    aa, ab, bb, cc = (product(x, conjugated(y)) for x, y in ((a, a), (a, b), (b, b), (c, c)))
    builder.add_cost(t + scaled(-1, ab + cc))
    constraints = [
        builder.require(Sense.NONNEGATIVE, constant(1) + scaled(-1, aa)),
        builder.require(Sense.NONNEGATIVE, constant(0.25) + scaled(-1, bb)),
        builder.require(Sense.NONNEGATIVE, constant(1) + scaled(-1, product(t, t))),
        builder.require(Sense.DISC, scaled(16, ab)),
        builder.require(Sense.COMPLEX_ZERO, c + scaled(-1j, b)),
        builder.require(Sense.ZERO, t + scaled(-1, aa)),
    ]
    problem = builder.build()

    def entries(members):
        own = np.array(members)
        matrix = np.column_stack([(own == 3) * 0.3, np.diag(1.7 + own)]).astype(complex)
        if len(own) > 1:
            matrix[1, 1] = 0.4 - 0.7j
        return matrix[triangle(len(own), 1)]

    def coordinates(sets):
        return Frames(sets.orders, sets.variables, np.concatenate([*map(entries, sets.variables)]))

    layout = lay_out(problem, Sets.of([{0, 1}, {1, 2}, {3}], 2), np.array(constraints))
    relaxation = relax(problem, layout, coordinates, np.zeros(4, complex), 1.0)
    outcome = solve_sdp(relaxation.sdp, "native", Controls())
    bound, certificate, _ = best_certificate(relaxation, outcome.candidates)
    return SimpleNamespace(problem=problem, certificate=certificate, bound=bound, minimum=-19 / 64)
