"""Coordinates in which a set's moments are of order one, however small its impedances.

One voltage is the anchor. Each other is replaced by its difference from a near neighbour,
centred on a known operating point and divided by the drop that a typical current makes.
"""

import heapq
import math
from dataclasses import replace

import numpy as np

from minsparse.algebra.frame import WIDE, Frame
from minsparse.grid.network import OperatingPoint
from minsparse.grid.power_flow import branch_flows
from minsparse.model.formulation import Formulation, Variables
from minsparse.relaxation.layout import Layout
from minsparse.relaxation.links import Coordinates

NEAR, FAR = 1e-6, 0.3  # the range of a voltage difference's scale
WIDEST = 30  # a coordinate's range, in units of its scale
FINER = 4  # a row this much finer than a net current is not replaced by it
NEAREST = 40  # buses past this many count as far


class GridCoordinates:
    def __init__(self, formulation: Formulation, point: OperatingPoint) -> None:
        self._formulation, self._voltage = formulation, point.voltage.tolist()
        self._point, self.values = point, formulation.values_at(point)
        for variable, own in formulation.reals.items():  # a guess may lie outside a thin range
            self.values[variable] = min(max(self.values[variable].real, own.low), own.high)
        network = formulation.network
        branches = network.branches
        flow = np.abs(branch_flows(network, point.voltage)[0])
        # A power that counts as large in this grid.
        self._power = 3 * max(float(np.median(flow[flow > 0])) if flow.any() else 1.0, 1e-3)
        current = np.minimum(branches.rate, np.maximum(flow, self._power))
        typical = current * np.abs(branches.impedance)
        drops = np.clip(np.maximum(typical, formulation.drop_limits / WIDEST), NEAR, FAR).tolist()
        self._neighbours: list[list[tuple[float, int]]] = [[] for _ in self._voltage]
        for a, b, drop in zip(
            branches.source.tolist(), branches.target.tolist(), drops, strict=True
        ):
            self._neighbours[a].append((drop, b))
            self._neighbours[b].append((drop, a))
        self._adjacent = [{other for _, other in near} for near in self._neighbours]
        self._bus_of = formulation.bus_of
        self._distances: dict[int, dict[int, float]] = {}
        self._frames: dict[tuple[Variables, bool], Frame] = {}

    def serves(self, formulation: Formulation, point: OperatingPoint) -> bool:
        return formulation is self._formulation and point is self._point

    def for_layout(self, layout: Layout) -> Coordinates:
        high = {variables for variables, order in layout.sets if order > 1}

        def frame(variables: Variables) -> Frame:
            key = (variables, variables in high)
            if key not in self._frames:
                self._frames[key] = self._frame(*key)
            return self._frames[key]

        return frame

    def _frame(self, variables: Variables, high: bool) -> Frame:
        formulation = self._formulation
        rows = self._voltage_rows(formulation.buses_in(variables), high)
        reals = sorted(variable for variable in variables if variable not in self._bus_of)
        own = formulation.voltage_variables
        order = [variable for bus in rows for variable in own[bus]] + reals
        column = {variable: k + 1 for k, variable in enumerate(order)}
        matrix = np.zeros((len(order), len(order) + 1), dtype=complex)
        for bus, row in rows.items():
            at = column[own[bus][0]] - 1
            for other, weight in row.items():
                if formulation.recipe.phase:
                    matrix[at, column[own[other][0]]] = weight
                    continue
                for variable, value in zip(own[other], (weight, 1j * weight), strict=False):
                    for k, part in enumerate((value.real, value.imag)[: len(own[bus])]):
                        matrix[at + k, column[variable]] = part
        for variable in reals:
            quantity, centre = formulation.reals[variable], self.values[variable].real
            # A relaxation lets fourth moments roam the whole range, and second ones far less.
            half_range = (quantity.high - quantity.low) / 2
            scale = math.sqrt(half_range * min(half_range, max(abs(centre), self._power)))
            matrix[column[variable] - 1, [0, column[variable]]] = -centre / scale, 1 / scale
        frame = Frame.of(formulation.problem, np.array(order, dtype=np.int64), matrix)
        return self._widened(frame) if high else frame

    def _widened(self, frame: Frame) -> Frame:
        """Two buses may be close by a path outside the set, which its moments know nothing of."""
        reach = frame.symbol_reach(self._formulation.problem)[-len(frame.variables) :]
        if reach.max() <= WIDE:
            return frame
        return replace(frame, matrix=frame.matrix * np.minimum(1, WIDEST / reach)[:, None])

    def _voltage_rows(self, buses: set[int], high: bool) -> dict[int, dict[int, complex]]:
        """Each coordinate as a combination of voltages, along a short spanning tree."""
        if not buses:
            return {}
        own = self._formulation.voltage_variables
        # A reference's voltage may be real, and must then come first. Else the best-joined bus.
        anchor = min(buses, key=lambda b: (len(own[b]), -len(self._adjacent[b] & buses), b))
        rows: dict[int, dict[int, complex]] = {anchor: {anchor: 1 + 0j}}
        nearest = {bus: (self._distance(anchor, bus), anchor) for bus in sorted(buses - {anchor})}
        while nearest:
            bus = min(nearest, key=nearest.__getitem__)
            scale, parent = nearest.pop(bus)
            ratio = self._voltage[bus] / self._voltage[parent] if self._voltage[parent] else 1
            rows[bus] = {bus: 1 / scale + 0j, parent: -ratio / scale}
            for other, (best, _) in nearest.items():
                # Staying on the anchor keeps rows sparse, so leave it only for a clear gain.
                if (distance := self._distance(bus, other)) < best / 2:
                    nearest[other] = distance, bus
        return rows | self._current_rows(rows) if high else rows

    def _current_rows(self, tree: dict[int, dict[int, complex]]) -> dict[int, dict[int, complex]]:
        """Net currents that are zero, as coordinates: their moments then drop out of the SDP.

        Each replaces the row of its last bus in the tree, so that the matrix stays triangular.
        """
        rows: dict[int, dict[int, complex]] = {}
        for bus in tree:
            current = self._no_current(bus) if self._adjacent[bus] <= tree.keys() else {}
            if len(current) < 2:
                continue
            last = next(other for other in reversed(tree) if other in current)
            unit = current[last] / tree[last][last]
            typical = max(abs(current[b]) * self._distance(bus, b) for b in current if b != bus)
            if last not in rows and FINER * abs(unit) > typical:
                rows[last] = {b: weight / unit for b, weight in current.items()}
                rows[last][last] = tree[last][last]
        return rows

    def _no_current(self, bus: int) -> dict[int, complex]:
        constraint, problem = self._formulation.buses[bus].no_current, self._formulation.problem
        weights: dict[int, complex] = {}
        if constraint is not None:
            terms, forms = problem.polynomials, problem.forms
            for term in range(*terms.starts[constraint : constraint + 2]):
                form = terms.factors[term, 0] // 2
                for entry in range(*forms.starts[form : form + 2]):
                    variable = int(forms.factors[entry, 0]) // 2
                    other = self._bus_of[variable]
                    if variable == self._formulation.voltage_variables[other][0]:
                        weight = complex(terms.coefficients[term] * forms.coefficients[entry])
                        weights[other] = weights.get(other, 0) + weight
        return {other: weight for other, weight in weights.items() if weight}

    def _distance(self, a: int, b: int) -> float:
        a, b = min(a, b), max(a, b)
        if a not in self._distances:
            found: dict[int, float] = {}
            heap = [(0.0, a)]
            while heap and len(found) < NEAREST and heap[0][0] < FAR:
                distance, bus = heapq.heappop(heap)
                if bus not in found:
                    found[bus] = distance
                    for drop, other in self._neighbours[bus]:
                        if other not in found:
                            heapq.heappush(heap, (distance + drop, other))
            for drop, other in self._neighbours[a]:
                found[other] = min(found.get(other, FAR), drop)
            self._distances[a] = found
        return self._distances[a].get(b, FAR)
