"""Finite bounds that hold at some cheapest operating point. The certificate needs them."""

import numpy as np

from minsparse.errors import InputError
from minsparse.grid.network import Cost, Floats, Network

SAFETY = 1 + 1e-9  # far above the rounding in any bound derived here


def flow_limits(network: Network) -> Floats:
    """A bound on the apparent power at either end of each branch."""
    branches, vmax = network.branches, network.buses.vmax
    highest = np.maximum(vmax[branches.source] / np.abs(branches.ratio), vmax[branches.target])
    physical = highest**2 * (2 / np.abs(branches.impedance) + 2 * np.abs(branches.shunts).max(0))
    return np.minimum(rated_power(network), physical * SAFETY)


def rated_power(network: Network) -> Floats:
    """The apparent power that each branch's rate allows at either end."""
    branches, vmax = network.branches, network.buses.vmax
    if not network.limits_current:
        return branches.rate
    return branches.rate * np.maximum(vmax[branches.source], vmax[branches.target]) * SAFETY


def bus_exchange(network: Network) -> Floats:
    """A bound on the apparent power that all the generators at each bus make together."""
    buses, branches = network.buses, network.branches
    exchange = np.abs(buses.load) + np.abs(buses.shunt) * buses.vmax**2
    for ends in (branches.source, branches.target):
        np.add.at(exchange, ends, flow_limits(network))
    return exchange


def generator_limits(network: Network) -> Floats:
    """limits[generator, active or reactive, lower or upper], infinite ones made finite."""
    buses, generators = network.buses, network.generators
    limits = np.array([[generators.pmin, generators.pmax], [generators.qmin, generators.qmax]])
    limits = np.ascontiguousarray(limits.transpose(2, 0, 1))
    for line in network.dc_lines:  # each terminal's power follows from the other's
        if kept := abs(1 - line.loss_rate):
            sent, received = limits[line.source, 0], limits[line.target, 0]
            _close(received, kept * np.abs(sent).max() + abs(line.fixed_loss))
            _close(sent, (np.abs(received).max() + abs(line.fixed_loss)) / kept)
    exchange = bus_exchange(network)
    tied = {end for line in network.dc_lines for end in (line.source, line.target)}
    for bus in np.unique(generators.bus[np.isinf(limits).any(axis=(1, 2))]):
        here = np.flatnonzero(generators.bus == bus)
        for side, costs in enumerate((generators.active_cost, generators.reactive_cost)):
            own = limits[here, side]
            unbounded = np.isinf(own)
            # Unless one may supply without limit what another absorbs, the balance bounds all.
            # If so, they can cut that exchange at no cost, provided that they are free.
            circulates = np.outer(*unbounded.T)[~np.eye(len(here), dtype=bool)].any()
            priced = any(
                _varies(costs[g]) or (side == 0 and g in tied) for g in here[unbounded.any(axis=1)]
            )
            if circulates and priced:
                raise InputError(
                    f"{network.name}: generators with costs at bus {buses.number[bus]} can trade "
                    f"{('active', 'reactive')[side]} power without limit; give them finite limits"
                )
            _close(own, exchange[bus] + np.abs(own[~unbounded]).sum())
            limits[here, side] = own
    return limits


def _close(limits: Floats, reach: float) -> None:
    limits[np.isinf(limits)] = np.sign(limits[np.isinf(limits)]) * reach * SAFETY


def _varies(cost: Cost) -> bool:
    return len(cost.coefficients) > 1 or bool(cost.lines)
