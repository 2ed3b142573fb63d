"""Where to strengthen a relaxation next: the costliest looseness for the least work."""

from collections.abc import Iterator

import numpy as np

from minsparse.bounding.extraction import Extraction
from minsparse.bounding.refinement import Kind, Move, Refinement
from minsparse.grid.network import Branches, Complexes, Floats
from minsparse.relaxation.layout import Variables
from minsparse.relaxation.size import moment_count, set_work

LARGEST_SET = 3600  # moments; ten voltages at order 2
TIGHT = 1e-5  # per unit; less looseness than this is the solver's own inaccuracy
BASE_STAKE = 0.002  # of the typical price: what any looseness is worth
# What a move is expected to gain, as a share of what raising a bus would.
UNTRIED = 0.3  # unsplitting a bus whose split sets were not tried yet
FIRST_ORDER = 0.5  # a cut, or a wider clique
SPILL = 0.1  # of a bus's worth goes to each neighbour: looseness often has its source next door


def ranked_moves(
    refinement: Refinement, extraction: Extraction, prices: Complexes | None, typical_price: float
) -> list[Move]:
    """The moves that meet some looseness, best first."""
    network = refinement.formulation.network
    branches, count = network.branches, network.bus_count
    stakes = _stakes(branches, prices, typical_price)

    def at_buses(looseness: Floats) -> Floats:
        worths = np.where(looseness > TIGHT, looseness * stakes, 0.0)
        return np.asarray(
            np.bincount(np.r_[branches.source, branches.target], np.tile(worths, 2), count), float
        )

    loose = at_buses(extraction.branch_looseness)
    np.add.at(loose, network.generators.bus, extraction.cost_looseness.sum(axis=1))
    circulating = at_buses(extraction.circulation)
    return _ranked(refinement, _spilled(branches, loose), _spilled(branches, circulating))


def any_moves(refinement: Refinement) -> list[Move]:
    """All moves, cheapest first, for a gap whose source is not found."""
    return _ranked(refinement, *np.ones((2, refinement.formulation.network.bus_count)))


def _ranked(refinement: Refinement, loose: Floats, circulating: Floats) -> list[Move]:
    moves = [*_first_order_moves(refinement, loose.tolist(), (loose + circulating).tolist())]
    if refinement.order > 1:
        moves += _higher_order_moves(refinement, loose.tolist())
    return sorted((move for move in moves if move.worth > 0), key=lambda m: -m.worth / m.work)


def _first_order_moves(
    refinement: Refinement, loose: list[float], troubled: list[float]
) -> Iterator[Move]:
    for bus, around in refinement.crowded.items():
        worth = sum(troubled[other] for other in (bus, *around)) / (1 + len(around))
        work = _clique_work(refinement.wider_cap(bus).cut)
        yield Move(Kind.WIDEN, frozenset([bus]), FIRST_ORDER * worth, work)
    stated = {constraint for held in refinement.layout.held for constraint in held}
    for bus, model in enumerate(refinement.formulation.buses):
        cuts = model.current_cuts or ([] if model.no_current is None else [model.no_current])
        if loose[bus] and cuts and cuts[0] not in stated and bus not in refinement.cut:
            work = _clique_work(len(refinement.neighbourhood(bus)) + 4)  # with the fill it causes
            yield Move(Kind.CUT, frozenset([bus]), FIRST_ORDER * loose[bus], work)


def _higher_order_moves(refinement: Refinement, loose: list[float]) -> Iterator[Move]:
    formulation = refinement.formulation

    def offer(kind: Kind, buses: frozenset[int], worth: float, sets: list[Variables]) -> list[Move]:
        counts = [moment_count(formulation.problem, own, refinement.order) for own in sets]
        fits = max(counts) <= LARGEST_SET
        return [Move(kind, buses, worth, sum(map(set_work, counts)))] if fits else []

    regions: dict[int, list[frozenset[int]]] = {}
    for region in refinement.joined:
        for bus in region:
            regions.setdefault(bus, []).append(region)
    unions: dict[frozenset[int], float] = {}
    for bus in np.flatnonzero(loose).tolist():
        model, worth, alone = formulation.buses[bus], loose[bus], frozenset([bus])
        is_split = model.whole is not model.capped and bus not in refinement.unsplit
        if bus not in refinement.raised:
            yield from offer(Kind.RAISE, alone, worth, model.capped.sets)
        if is_split:
            share = 1 if bus in refinement.raised else UNTRIED
            yield from offer(Kind.UNSPLIT, alone, share * worth, model.whole.sets)
        elif bus in refinement.raised:
            for other in refinement.neighbourhood(bus) & refinement.raised - alone:
                # Two buses are joined first. Where they are already, their region takes one more.
                own = regions.get(bus, [])
                if not any(other in region for region in own):
                    union = alone | {other}
                    unions[union] = unions.get(union, 0.0) + min(worth, loose[other]) / 3
                    continue
                for third in refinement.neighbourhood(other) - alone:
                    union = max((r for r in own if other in r), key=len) | {third}
                    if not any(union <= region for region in own):
                        unions[union] = max(unions.get(union, 0.0), min(worth, loose[third]) / 3)
    for union, worth in unions.items():
        variables = refinement.joined_set(union)
        held = [refinement.joined_set([bus]) for bus in union if bus in refinement.raised]
        if variables not in held:
            yield from offer(Kind.JOIN, union, worth, [variables])


def _clique_work(buses: int) -> float:
    """Nearly all its moments are shared, and the cliques that it replaces were not free."""
    return float(set_work(buses**2, 2 * buses**2) / 1.5)


def _spilled(branches: Branches, worths: Floats) -> Floats:
    spilled = worths.copy()
    np.maximum.at(spilled, branches.source, SPILL * worths[branches.target])
    np.maximum.at(spilled, branches.target, SPILL * worths[branches.source])
    return spilled


def _stakes(branches: Branches, prices: Complexes | None, typical_price: float) -> Floats:
    """What a unit of unexplained flow on each branch could save, at the local solution's prices.

    Where prices are level and reactive power is free, looseness is common and costs nothing.
    """
    if prices is None or not prices.any():
        return np.full(len(branches.source), typical_price / 10)
    a, b = prices[branches.source], prices[branches.target]
    negative = np.maximum(-a.real, 0) + np.maximum(-b.real, 0)  # there, invented losses pay
    base = BASE_STAKE * abs(prices).mean()
    return np.asarray(abs(a - b) + abs(a.imag) + abs(b.imag) + negative / 3 + base)
