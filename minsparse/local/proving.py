"""From a point that is feasible within tolerance to a proved upper bound."""

import math
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from minsparse.existence.check import Witness, check_witness
from minsparse.existence.constraints import Refusal
from minsparse.grid.network import Floats, Network, OperatingPoint
from minsparse.grid.power_flow import cost, gap_floor
from minsparse.grid.rules import Term
from minsparse.local.deadline import Deadline
from minsparse.local.interior import run_interior
from minsparse.local.problem import Problem
from minsparse.local.start import starts
from minsparse.local.witness import find_witness

_STIRS = 1e-7, 1e-6  # relative changes of voltage
_MARGIN = 1e-8  # per unit or radians
_THIN = 1e-11  # per unit; a power's range that is thinner has no room for a ball
_SMALL_RISE = 1e-7  # relative; a proof that costs less is not worth a retry
_MOST_RISE = 1e-5  # a proof that costs more is about some other point, and would hide a closed gap


class UpperProof(NamedTuple):
    """A bound that the checker has proved from a witness, or else the reason for none."""

    upper_bound: float | None = None
    witness: Witness | None = None
    reason: str = ""


def prove_upper(
    network: Network, point: OperatingPoint, time_limit: float | None = None
) -> UpperProof:
    """Try the point itself and then, while time is left, some points near it."""
    deadline, best, own = (
        Deadline(time_limit),
        _prove_at(network, network, point),
        cost(network, point),
    )
    scale = max(abs(own), gap_floor(network, point))

    def rise(proof: UpperProof) -> float:
        return math.inf if proof.upper_bound is None else (proof.upper_bound - own) / scale

    retries = [partial(_stirred, network, point, by) for by in _STIRS]
    if best.witness is None:
        retries.append(partial(_solved_inside, network, point, deadline))
    for retry in retries:
        if rise(best) < _SMALL_RISE or deadline.passed:
            break
        if rise(other := _prove_at(network, *retry())) < min(rise(best), _MOST_RISE):
            best = other
    if best.witness is not None and rise(best) > _MOST_RISE:
        return UpperProof(reason="only a dearer point was proved feasible")
    return best


def _prove_at(network: Network, searched: Network, point: OperatingPoint) -> UpperProof:
    try:
        witness = find_witness(_without_thin_ranges(searched), point)
    except Refusal as refusal:
        return UpperProof(reason=str(refusal))
    bound, reason = check_witness(network, witness)
    return UpperProof(bound, None if bound is None else witness, reason)


def _without_thin_ranges(network: Network) -> Network:
    made = network.generators
    pmax = np.where(made.pmax - made.pmin < _THIN, made.pmin, made.pmax)
    qmax = np.where(made.qmax - made.qmin < _THIN, made.qmin, made.qmax)
    if (pmax == made.pmax).all() and (qmax == made.qmax).all():
        return network
    return replace(network, generators=replace(made, pmax=pmax, qmax=qmax))


def _stirred(network: Network, point: OperatingPoint, by: float) -> tuple[Network, OperatingPoint]:
    """For a grid at rest, whose losses have no slope, and yet must lift each output off its least.

    Small flows cause losses, and the cheapest idle unit is left free to supply them.
    """
    made, active = network.generators, point.power.real.copy()
    idle = np.flatnonzero((active - made.pmin < _MARGIN) & (made.pmin < made.pmax))
    active[idle], pmin = made.pmin[idle], made.pmin.copy()
    powers = np.append(active, point.power.imag)
    prices = network.costs(powers + _MARGIN) - network.costs(powers)
    pmin[idle[prices[idle].argsort(kind="stable")[:1]]] = -np.inf
    voltage = point.voltage * (1 + by * np.random.default_rng(0).standard_normal(network.bus_count))
    stirred = OperatingPoint(voltage, active + 1j * point.power.imag)
    return replace(network, generators=replace(made, pmin=pmin)), stirred


def _solved_inside(
    network: Network, point: OperatingPoint, deadline: Deadline
) -> tuple[Network, OperatingPoint]:
    problem = Problem(_tightened(network, _MARGIN), next(starts(network, point)))
    return network, problem.point(run_interior(problem, deadline).x)


def _tightened(network: Network, margin: float) -> Network:
    def inward(low: Floats, high: Floats) -> tuple[Floats, Floats]:
        step = np.minimum(margin, (high - low).clip(0) / 4)
        return low + step, high - step

    buses, branches, made = network.buses, network.branches, network.generators
    (vmin, vmax), (first, last) = inward(buses.vmin, buses.vmax), inward(*branches.arcs)
    (pmin, pmax), (qmin, qmax) = inward(made.pmin, made.pmax), inward(made.qmin, made.qmax)
    return replace(
        network,
        buses=replace(buses, vmin=vmin, vmax=vmax),
        branches=replace(branches, rate=branches.rate - margin, angle_min=first, angle_max=last),
        generators=replace(made, pmin=pmin, pmax=pmax, qmin=qmin, qmax=qmax),
        capabilities=tuple(own._replace(limit=own.limit - margin) for own in network.capabilities),
        rules=tuple(
            own if own.equality else own._replace(terms=(*own.terms, Term(margin)))
            for own in network.rules
        ),
    )
