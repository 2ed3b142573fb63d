"""From a point that is feasible within tolerance to a proved upper bound."""

from dataclasses import replace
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

_TIGHTENINGS = 1e-10, 1e-9, 1e-8  # per unit or radians
_MOST_RISE = 1e-5  # relative; a proof that costs more is about some other point


class UpperProof(NamedTuple):
    """A bound that the checker has proved from a witness, or else the reason for none."""

    upper_bound: float | None = None
    witness: Witness | None = None
    reason: str = ""


def prove_upper(
    network: Network, point: OperatingPoint, time_limit: float | None = None
) -> UpperProof:
    """Try the point itself and then, while time is left, local optima within tighter limits."""
    deadline, proof = Deadline(time_limit), _prove_at(network, point)
    for margin in _TIGHTENINGS:
        if proof.witness is not None or deadline.passed:
            break
        problem = Problem(_tightened(network, margin), next(starts(network, point)))
        other = _prove_at(network, problem.point(run_interior(problem, deadline).x))
        if other.upper_bound is not None:
            own = cost(network, point)
            if other.upper_bound - own > _MOST_RISE * max(abs(own), gap_floor(network, point)):
                break
            proof = other
    return proof


def _prove_at(network: Network, point: OperatingPoint) -> UpperProof:
    try:
        witness = find_witness(network, point)
    except Refusal as refusal:
        return UpperProof(reason=str(refusal))
    bound, reason = check_witness(network, witness)
    return UpperProof(bound, None if bound is None else witness, reason)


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
