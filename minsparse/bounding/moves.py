"""Where to strengthen a relaxation next: the costliest looseness for the least work."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from minsparse.bounding.bracket import Bracket
from minsparse.bounding.extraction import Extraction
from minsparse.bounding.refinement import Kind, Move, Refinement
from minsparse.bounding.screening import nearly_full
from minsparse.bounding.tuning import TUNING
from minsparse.grid.network import Branches, Floats
from minsparse.grid.power_flow import branch_loads
from minsparse.relaxation.layout import Variables
from minsparse.relaxation.size import moment_count, set_work


def next_moves(bracket: Bracket, refinement: Refinement, found: Extraction | None) -> list[Move]:
    """Best first, given what solving `refinement` has found."""
    moves = ranked_moves(bracket, refinement, found) if found else []
    unexplained = found is None or (bracket.gap_percent or 0) > TUNING.rounding_gap
    return any_moves(refinement) if unexplained and not moves else moves


def watching(refinement: Refinement, bracket: Bracket, found: Extraction | None) -> Refinement:
    """With the rates that the local optimum or the relaxation's solution comes near."""
    formulation, watched = refinement.formulation, refinement.watched
    if bracket.local:
        voltage = bracket.local.point.voltage
        watched |= nearly_full(formulation, branch_loads(formulation.network, voltage))
    if found:
        watched |= nearly_full(formulation, found.branch_loads)
    return replace(refinement, watched=watched)


def branch_worths(bracket: Bracket, flows: Floats) -> Floats:
    """What unexplained flows could save, at the local solution's prices.

    Where prices are level and reactive power is free, looseness is common and costs nothing.
    """
    network, prices = bracket.formulation.network, bracket.local.prices if bracket.local else None
    stakes: float | Floats
    if prices is None or not prices.any():
        average = (bracket.incumbent.scale or 1.0) / (abs(network.buses.load).sum() or 1.0)
        stakes = TUNING.blind_stake * average
    else:
        a, b = prices[network.branches.source], prices[network.branches.target]
        negative = np.maximum(-a.real, 0) + np.maximum(-b.real, 0)
        stakes = abs(a - b) + abs(a.imag) + abs(b.imag) + TUNING.negative_stake * negative
        stakes += TUNING.base_stake * abs(prices).mean()
    return np.where(flows > TUNING.tight, flows * stakes, 0.0)


def ranked_moves(bracket: Bracket, refinement: Refinement, found: Extraction) -> list[Move]:
    """The moves that meet some looseness."""
    network = refinement.formulation.network
    branches, ends = network.branches, np.r_[network.branches.source, network.branches.target]

    def at_buses(flows: Floats) -> Floats:
        worths = np.tile(branch_worths(bracket, flows), 2)
        return np.asarray(np.bincount(ends, worths, network.bus_count), float)

    loose, circulating = at_buses(found.branch_looseness), at_buses(found.circulation)
    np.add.at(loose, network.generators.bus, found.cost_looseness.sum(axis=1))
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
        yield Move(Kind.WIDEN, frozenset([bus]), TUNING.first_order_worth * worth, work)
    stated = {constraint for held in refinement.layout.held for constraint in held}
    for bus, model in enumerate(refinement.formulation.buses):
        cuts = model.current_cuts or ([] if model.no_current is None else [model.no_current])
        if loose[bus] and cuts and cuts[0] not in stated and bus not in refinement.cut:
            work = _clique_work(len(refinement.neighbourhood(bus)) + TUNING.cut_fill)
            yield Move(Kind.CUT, frozenset([bus]), TUNING.first_order_worth * loose[bus], work)


def _higher_order_moves(refinement: Refinement, loose: list[float]) -> Iterator[Move]:
    formulation = refinement.formulation

    def offer(kind: Kind, buses: frozenset[int], worth: float, sets: list[Variables]) -> list[Move]:
        counts = [moment_count(formulation.problem, own, refinement.order) for own in sets]
        fits = max(counts) <= TUNING.largest_set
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
            share = 1 if bus in refinement.raised else TUNING.untried_worth
            yield from offer(Kind.UNSPLIT, alone, share * worth, model.whole.sets)
        elif bus in refinement.raised:
            for other in refinement.neighbourhood(bus) & refinement.raised - alone:
                # Two buses are joined first. Where they are already, their region takes one more.
                own = regions.get(bus, [])
                if not any(other in region for region in own):
                    union = alone | {other}
                    unions[union] = unions.get(union, 0.0) + min(worth, loose[other])
                    continue
                for third in refinement.neighbourhood(other) - alone:
                    union = max((r for r in own if other in r), key=len) | {third}
                    if not any(union <= region for region in own):
                        unions[union] = max(unions.get(union, 0.0), min(worth, loose[third]))
    for union, worth in unions.items():
        variables = refinement.joined_set(union)
        held = [refinement.joined_set([bus]) for bus in union if bus in refinement.raised]
        if variables not in held:
            yield from offer(Kind.JOIN, union, TUNING.join_worth * worth, [variables])


def _clique_work(buses: int) -> float:
    """Nearly all its moments are shared, and the cliques that it replaces were not free."""
    return float(set_work(buses**2, 2 * buses**2) / TUNING.clique_discount)


def _spilled(branches: Branches, worths: Floats) -> Floats:
    spilled = worths.copy()
    np.maximum.at(spilled, branches.source, TUNING.spill * worths[branches.target])
    np.maximum.at(spilled, branches.target, TUNING.spill * worths[branches.source])
    return spilled
