"""The anytime method: first order everywhere, then higher order where the solution is loose."""
import os
import numpy as np

from minsparse.algebra.balls import Array
from minsparse.bracket import Bracket
from minsparse.grid.formulation import Lifting
from minsparse.grid.patterns import mixed_layout
from minsparse.solvers.outcome import Ending
from minsparse.relaxation.size import estimate, moment_count
def K(name, default): return float(os.environ.get(name, default))


def tighten_until_settled(bracket: Bracket, order: int) -> Ending:
    formulation = bracket.formulation
    liftings: dict[int, Lifting] = {}
    n = formulation.network.bus_count
    for _ in range(int(K("ROUNDS", 8))):
        layout = mixed_layout(formulation, liftings, order)
        bracket.run.say(f"{len(liftings)} raised {estimate(formulation.problem, layout)}")
        ending = bracket.tighten(layout, len(liftings), 0.01)
        if bracket.settled or ending in (Ending.TIME_LIMIT, Ending.INTERRUPTED):
            return ending
        loose = bracket.extraction.bus_looseness
        ranked = [b for b in np.argsort(-loose).tolist() if b not in liftings]
        bracket.run.say(f"loose raised {loose[list(liftings)].sum():.3g} other {loose[ranked].sum():.3g} {np.round(np.sort(loose)[::-1][[0,n//100,n//20,n//10,n//4,n//2]],4)}")
        if not ranked: break
        share = np.cumsum(loose[ranked]) / loose[ranked].sum()
        count = min(int(np.searchsorted(share, K("SHARE", 0.9))) + 1, int(max(K("FIRST", 20), K("GROW", 1) * len(liftings))))
        for bus in ranked[:count]:
            model = formulation.buses[bus]
            liftings[bus] = model.whole if moment_count(formulation.problem, model.whole.sets[0], 2) < K("WHOLE", 0) else model.capped
    return ending
