"""What a proof says about a grid's cost."""

import math
from typing import NamedTuple

from minsparse.algebra.problem import Problem
from minsparse.errors import InputError
from minsparse.model.catalogue import Catalogue
from minsparse.model.load_scale import highest_cost
from minsparse.model.region import Region
from minsparse.model.statement import problem_of
from minsparse.model.symbols import Symbols
from minsparse.model.variables import Variables
from minsparse.model.windows import Tree, windows_of
from minsparse.proof.certificate import Certificate
from minsparse.proof.check import cost_ceiling, proven_bound


class PartProof(NamedTuple):
    """Without sets, it proves the dual bound of economic dispatch at a `price` from 0 up."""

    catalogue: Catalogue = Catalogue()
    certificate: Certificate = Certificate()
    price: float = 0.0


class GridProof(NamedTuple):
    region: Region
    parts: tuple[PartProof, ...] = (PartProof(),)
    splits: Tree = (None,)


def grid_bound(proof: GridProof) -> float:
    """A number that no feasible point's cost is below; inf if there is no such point."""
    windows = list(windows_of(proof.splits))
    if len(windows) != len(proof.parts):
        raise InputError("the splits do not make as many parts as have a proof")
    return min(map(_part_bound, map(proof.region.within, windows), proof.parts))


def on_the_grid(region: Region, problem: Problem, proved: float) -> float:
    """The same for a region, from a bound on its polynomial problem.

    That problem leaves out the points above the cutoff, of which we know just that.
    """
    rates = region.network.scale_rates
    highest = cost_ceiling(problem) if rates is None else highest_cost(rates, region.ranges)
    proved = math.inf if proved > highest else proved
    return min(max(proved, region.least_cost), region.cutoff)


def _part_bound(region: Region, part: PartProof) -> float:
    if not 0 <= part.price < math.inf:
        raise InputError("a price of economic dispatch is negative")
    if not part.certificate.set_count:
        part.certificate.require_consistent()
        if len(part.certificate.spread) or part.catalogue != Catalogue():
            raise InputError("a part without sets has variables or constraints")
        return min(max(region.dispatch_bound(part.price), region.least_cost), region.cutoff)
    variables = Variables(region, part.catalogue.variables)
    problem = problem_of(Symbols(variables), part.catalogue.constraints)
    return on_the_grid(region, problem, proven_bound(problem, part.certificate))
