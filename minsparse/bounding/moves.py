"""Where to strengthen a relaxation next: the costliest looseness for the least work."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from minsparse.algebra.lists import Lists
from minsparse.bounding.bracket import Bracket
from minsparse.bounding.extraction import Extraction
from minsparse.bounding.tuning import TUNING
from minsparse.grid.network import Branches, Floats, Ints
from minsparse.grid.power_flow import branch_loads
from minsparse.relaxation.size import moment_counts, set_work
from minsparse.sparsity.liftings import Lifting
from minsparse.sparsity.patterns import INJECTION_CUTS
from minsparse.sparsity.refinement import Kind, Move, Refinement
from minsparse.sparsity.screening import nearly_full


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
    moves = [*_first_order_moves(refinement, loose, loose + circulating)]
    if refinement.order > 1:
        moves += _higher_order_moves(refinement, loose)
    return sorted((move for move in moves if move.worth > 0), key=lambda m: -m.worth / m.work)


def _first_order_moves(refinement: Refinement, loose: Floats, troubled: Floats) -> Iterator[Move]:
    formulation, crowded, share = (
        refinement.formulation,
        refinement.crowded,
        TUNING.first_order_worth,
    )
    worths = share * (troubled + crowded.sums(troubled[crowded.items])) / (1 + crowded.lengths)
    for bus in np.flatnonzero(crowded.lengths).tolist():
        work = _clique_work(refinement.wider_cap(bus).cut)
        yield Move(Kind.WIDEN, frozenset([bus]), float(worths[bus]), work)
    cuts = formulation.by_element(len(loose), "no_current", *INJECTION_CUTS)
    lacking = np.flatnonzero(
        (loose > 0) & (cuts >= 0) & ~np.isin(cuts, refinement.layout.held.items)
    )
    sizes = refinement.neighbourhoods(lacking).lengths + TUNING.cut_fill
    for bus, size in zip(lacking.tolist(), sizes.tolist(), strict=True):
        if bus not in refinement.cut:
            yield Move(Kind.CUT, frozenset([bus]), share * float(loose[bus]), _clique_work(size))


def _higher_order_moves(refinement: Refinement, loose: Floats) -> Iterator[Move]:
    liftings, worths = refinement.formulation.liftings, loose.tolist()
    raising, unsplitting = (
        _works(refinement, *liftings.sets(np.where(loose > 0, own, Lifting.DIRECT)), len(loose))
        for own in (Lifting.CAPPED, Lifting.WHOLE)
    )
    joinable = []
    for bus in np.flatnonzero(loose).tolist():
        is_raised, alone = bus in refinement.raised, frozenset([bus])
        if not is_raised and raising[bus] < np.inf:
            yield Move(Kind.RAISE, alone, worths[bus], raising[bus])
        if liftings.is_split[bus] and bus not in refinement.unsplit:
            if unsplitting[bus] < np.inf:
                share = 1 if is_raised else TUNING.untried_worth
                yield Move(Kind.UNSPLIT, alone, share * worths[bus], unsplitting[bus])
        elif is_raised:
            joinable.append(bus)
    if unions := _unions(refinement, joinable, worths):
        regions = Lists.of(unions)
        sets = refinement.joined_sets(regions)
        # A region adds nothing if one of its buses has all its variables in a set already.
        own = (
            liftings.own_sets(regions.items, Lifting.WHOLE).lengths == sets.lengths[regions.owners]
        )
        held = regions.sums(own & np.isin(regions.items, list(refinement.raised)))
        works = _works(refinement, sets, np.arange(len(sets)), len(sets))
        for (union, worth), work, is_held in zip(unions.items(), works, held, strict=True):
            if work < np.inf and not is_held:
                yield Move(Kind.JOIN, union, TUNING.join_worth * worth, work)


def _works(refinement: Refinement, sets: Lists, owners: Ints, count: int) -> list[float]:
    """Of each owner's sets at the higher order; inf if one is too large."""
    orders = np.full(len(sets), refinement.order)
    moments = moment_counts(refinement.formulation.problem.kinds, sets, orders)
    works = np.where(moments <= TUNING.largest_set, set_work(moments), np.inf)
    return list(np.bincount(owners, works, count).tolist())


def _unions(
    refinement: Refinement, buses: list[int], loose: list[float]
) -> dict[frozenset[int], float]:
    """Two buses are joined first. Where they are already, their region takes one more."""
    far = refinement.formulation.unknowns.far
    regions: dict[int, list[frozenset[int]]] = {}
    for region in refinement.joined:
        for bus in region:
            regions.setdefault(bus, []).append(region)
    unions: dict[frozenset[int], float] = {}
    for bus in buses:
        worth, own = loose[bus], regions.get(bus, [])
        for other in sorted(refinement.raised.intersection(far[bus].tolist()) - {bus}):
            if not any(other in region for region in own):
                union = frozenset([bus, other])
                unions[union] = unions.get(union, 0.0) + min(worth, loose[other])
                continue
            for third in sorted(set(far[other].tolist()) - {bus}):
                union = max((r for r in own if other in r), key=len) | {third}
                if not any(union <= region for region in own):
                    unions[union] = max(unions.get(union, 0.0), min(worth, loose[third]))
    return unions


def _clique_work(buses: int) -> float:
    """Nearly all its moments are shared, and the cliques that it replaces were not free."""
    return float(set_work(buses**2, 2 * buses**2) / TUNING.clique_discount)


def _spilled(branches: Branches, worths: Floats) -> Floats:
    spilled = worths.copy()
    np.maximum.at(spilled, branches.source, TUNING.spill * worths[branches.target])
    np.maximum.at(spilled, branches.target, TUNING.spill * worths[branches.source])
    return spilled
