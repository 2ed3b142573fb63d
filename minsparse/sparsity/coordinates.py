"""Coordinates in which a set's moments are of order one, however small its impedances.

One voltage is the anchor. Each other is replaced by its difference from a near neighbour,
centred on a known operating point and divided by the drop that a typical current makes.
"""

from dataclasses import replace
from functools import cached_property

import numpy as np

from minsparse.algebra.balls import Array
from minsparse.algebra.frame import WIDE, Frames, triangle_length
from minsparse.algebra.lists import Lists, ranks_of, starts_of
from minsparse.grid.network import OperatingPoint
from minsparse.grid.power_flow import branch_flows
from minsparse.relaxation.sets import Sets
from minsparse.sparsity.formulation import Formulation
from minsparse.sparsity.trees import FAR, Distances

NEAR = 1e-6  # the least scale of a voltage difference
WIDEST = 30  # a coordinate's range, in units of its scale
FINER = 4  # a row this much finer than a net current is not replaced by it


class GridCoordinates:
    def __init__(self, formulation: Formulation, point: OperatingPoint) -> None:
        self._formulation, self._point, variables = formulation, point, formulation.variables
        branches = formulation.network.branches
        flow = np.abs(branch_flows(formulation.network, point.voltage)[0])
        # A power that counts as large in this grid.
        power = 3 * max(float(np.median(flow[flow > 0])) if flow.any() else 1.0, 1e-3)
        typical = np.minimum(branches.rate, np.maximum(flow, power)) * np.abs(branches.impedance)
        drops = np.clip(np.maximum(typical, formulation.region.drops / WIDEST), NEAR, FAR)
        self._drops = drops[formulation.unknowns.ends.items // 2]
        self._distances = Distances(formulation.unknowns.far, self._drops)

        self.values, (low, high) = formulation.values_at(point), variables.ranges.T
        centres = self.values.real.clip(low, high)  # a guess may lie outside a thin range
        self.values = np.where(formulation.bus_of < 0, centres, self.values)
        # A relaxation lets fourth moments roam the whole range, and second ones far less.
        spreads, half_ranges = np.maximum(abs(centres), power), (high - low) / 2
        spreads[variables.numbers["cost"]] = np.inf
        self._scales = np.sqrt(half_ranges * np.minimum(half_ranges, spreads))

    def serves(self, formulation: Formulation, point: OperatingPoint) -> bool:
        return formulation is self._formulation and point is self._point

    def __call__(self, sets: Sets) -> Frames:
        formulation, own = self._formulation, self._formulation.voltage_variables
        # A reference's voltage may be real, and must then come first.
        buses, parents, scales = self._distances.trees(
            formulation.buses_in(sets.variables), own.lengths
        )
        rows, columns, weights = self._voltage_rows(buses, parents, scales, sets.orders > 1)
        voltages = buses.through(own)
        reals = sets.variables.where(formulation.bus_of[sets.variables.items] < 0)
        variables = voltages.followed_by(reals)
        firsts = starts_of(triangle_length(variables.lengths))
        entries = np.zeros(firsts[-1], complex)

        def put(owners: Array, rows: Array, columns: Array, values: Array) -> None:
            entries[firsts[owners] + triangle_length(rows) + 1 + columns] = values

        widths = own.lengths[buses.items]
        places = starts_of(widths)[:-1] - voltages.starts[buses.owners]
        if formulation.recipe.phase:
            put(buses.owners[rows], places[rows], places[columns], weights)
        else:
            for i, j, turn in ((0, 0, 1), (0, 1, 1j), (1, 0, -1j), (1, 1, 1)):
                values = (turn * weights).real
                has = (widths[rows] > i) & (widths[columns] > j) & (values != 0)
                at = places[rows[has]] + i, places[columns[has]] + j
                put(buses.owners[rows[has]], *at, values[has])
        places, scales = (
            voltages.lengths[reals.owners] + ranks_of(reals.owners),
            self._scales[reals.items],
        )
        put(reals.owners, places, np.full(len(places), -1), -self.values[reals.items] / scales)
        put(reals.owners, places, places, 1 / scales)
        return self._widened(Frames(sets.orders, variables, entries))

    def _widened(self, frames: Frames) -> Frames:
        """Two buses may be close by a path outside the set, which its moments know nothing of."""
        problem, high = self._formulation.problem, np.flatnonzero(frames.orders > 1)
        if not len(high):
            return frames
        factors = np.ones(len(frames.variables.items))
        for batch in frames.select(high).batches(problem.kinds):
            size = batch.variables.shape[1]
            reach = batch.symbol_reach(problem)[:, -size:]
            wide = reach.max(axis=1) > WIDE
            rows = frames.variables.starts[high[batch.sets[wide]], None] + np.arange(size)
            factors[rows] = np.minimum(1, WIDEST / reach[wide])
        return replace(frames, entries=frames.entries * factors.repeat(frames.row_lengths))

    def _voltage_rows(
        self, buses: Lists, parents: Array, scales: Array, high: Array
    ) -> tuple[Array, Array, Array]:
        """Each coordinate as a combination of voltages: places among `buses.items`, and weights."""
        voltage, own = self._point.voltage[buses.items], np.arange(len(parents))
        children = np.flatnonzero(parents != own)
        above = voltage[parents[children]]
        ratios = np.divide(
            voltage[children], above, out=np.ones(len(above), complex), where=above != 0
        )
        currents = self._current_rows(buses, scales, high) if high.any() else {}
        kept = ~np.isin(children, list(currents))
        further = [(row, *entry) for row, entries in currents.items() for entry in entries]
        rows, columns, weights = np.array(further, complex).reshape(-1, 3).T
        return (
            np.concatenate([own, children[kept], rows.real.astype(int)]),
            np.concatenate([own, parents[children[kept]], columns.real.astype(int)]),
            np.concatenate([1 / scales, -(ratios / scales[children])[kept], weights]),
        )

    def _current_rows(
        self, buses: Lists, scales: Array, high: Array
    ) -> dict[int, list[tuple[int, complex]]]:
        """Net currents that are zero, as coordinates: their moments then drop out of the SDP.

        Each replaces the row of its last bus in the tree, so that the matrix stays triangular.
        """
        rows: dict[int, list[tuple[int, complex]]] = {}
        idle = np.isin(buses.items, self._formulation.rows("no_current")[1]) & high[buses.owners]
        for owner, bus in zip(buses.owners[idle].tolist(), buses.items[idle].tolist(), strict=True):
            places = {b: k for k, b in enumerate(buses[owner].tolist(), int(buses.starts[owner]))}
            current, typical = self._net_current(bus)
            if len(current) < 2 or not current.keys() <= places.keys():
                continue
            last = max(current, key=places.__getitem__)
            unit = current[last] * scales[places[last]]
            if places[last] not in rows and FINER * abs(unit) > typical:
                rows[places[last]] = [
                    (places[b], y / unit) for b, y in current.items() if b != last
                ]
        return rows

    def _net_current(self, bus: int) -> tuple[dict[int, complex], float]:
        """The weight of each voltage in it, and the largest that a typical drop makes of one."""
        far = self._formulation.unknowns.far
        own = slice(far.starts[bus], far.starts[bus + 1])
        weights, drops = {bus: complex(self._formulation.network.buses.shunt[bus])}, {bus: 0.0}
        ends = far.items[own].tolist(), self._admittances[own].tolist(), self._drops[own].tolist()
        for other, (near_weight, far_weight), drop in zip(*ends, strict=True):
            weights[bus] += near_weight
            weights[other] = weights.get(other, 0) + far_weight
            drops[other] = min(drops.get(other, FAR), drop)
        typical = max(abs(weight) * drops[b] for b, weight in weights.items())
        return {b: weight for b, weight in weights.items() if weight}, typical

    @cached_property
    def _admittances(self) -> Array:
        """For each bus's ends, the weights of the near and the far voltage in their current."""
        branches = self._formulation.network.branches
        series, tap = 1 / branches.impedance, branches.ratio * np.exp(1j * branches.shift)
        at_source, at_target = series + branches.shunts
        by_end = [at_source / branches.ratio**2, -series / tap.conj(), at_target, -series / tap]
        return np.column_stack(by_end).reshape(-1, 2)[self._formulation.unknowns.ends.items]
