"""Coordinates in which a set's moments are of order one, however small its impedances.

One voltage is the anchor. Each other is replaced by its difference from a near neighbour,
centred on a known operating point and divided by the drop that a typical current makes.
"""

import heapq, os

import numpy as np

from minsparse.algebra.balls import Array
from minsparse.algebra.frame import Frame
from minsparse.grid.formulation import Formulation, Variables
from minsparse.grid.network import OperatingPoint
from minsparse.grid.power_flow import branch_flows

def K(name, default): return float(os.environ.get(name, default))
FAR = K("FAR", 0.3)  # the largest scale of a voltage difference
NEAREST = 40  # buses past this many count as far


class GridCoordinates:
    def __init__(self, formulation: Formulation, point: OperatingPoint) -> None:
        self._formulation, self._voltage = formulation, point.voltage.tolist()
        self.values = formulation.values_at(point)
        network = formulation.network
        branches = network.branches
        flow = np.abs(branch_flows(network, point.voltage)[0])
        self._power = K("POW", 3) * max(float(np.median(flow[flow > 0])) if flow.any() else 1.0, 1e-3)
        current = np.minimum(branches.rate, np.maximum(flow, self._power))
        drops = np.clip(current * np.abs(branches.impedance), K("NEAR", 1e-6), FAR).tolist()
        self._neighbours: list[list[tuple[float, int]]] = [[] for _ in self._voltage]
        for a, b, drop in zip(branches.source.tolist(), branches.target.tolist(), drops, strict=True):
            self._neighbours[a].append((drop, b))
            self._neighbours[b].append((drop, a))
        self._bus_of = {v: bus for bus, own in enumerate(formulation.voltage_variables) for v in own}
        self._distances: dict[int, dict[int, float]] = {}
        self._frames: dict[Variables, Frame] = {}
        self._centres = {model.sets[0]: bus for bus, model in enumerate(formulation.buses)}

    def __call__(self, variables: Variables) -> Frame:
        if variables not in self._frames:
            self._frames[variables] = self._frame(variables)
        return self._frames[variables]

    def buses_in(self, variables: Variables) -> set[int]:
        return {self._bus_of[variable] for variable in variables if variable in self._bus_of}

    def _frame(self, variables: Variables) -> Frame:
        formulation = self._formulation
        rows = self._voltage_rows(variables)
        reals = sorted(variables - self._bus_of.keys())
        own = formulation.voltage_variables
        order = [variable for bus in rows for variable in own[bus]] + reals
        column = {variable: k + 1 for k, variable in enumerate(order)}
        matrix = np.zeros((len(order), len(order) + 1), dtype=complex)
        for bus, row in rows.items():
            at = column[own[bus][0]] - 1
            for other, weight in row.items():
                for variable, unit in zip(own[other], (1, 1j), strict=False):
                    value = weight * unit
                    parts = [value] if formulation.recipe.phase else [value.real, value.imag]
                    matrix[at : at + len(own[bus]), column[variable]] = parts[: len(own[bus])]
        for variable in reals:
            quantity, centre = formulation.reals[variable], self.values[variable].real
            scale = min((quantity.high - quantity.low) / 2, max(abs(centre), self._power))
            matrix[column[variable] - 1, [0, column[variable]]] = -centre / scale, 1 / scale
        return Frame.of(formulation.problem, np.array(order, dtype=np.int64), matrix)

    def _voltage_rows(self, variables: Variables) -> dict[int, dict[int, complex]]:
        """Each coordinate as a combination of voltages, along a minimum spanning tree."""
        buses = sorted(self.buses_in(variables))
        if not buses:
            return {}
        own = self._formulation.voltage_variables
        centre = self._centres.get(variables)
        anchor = min(
            buses,
            key=lambda bus: (
                len(own[bus]),  # a reference, whose voltage is real, must come first
                -sum(other in buses for _, other in set(self._neighbours[bus])) if bus != centre else -1e9,
            ),
        )
        current = self._no_current(centre) if centre is not None else {}
        last = max((bus for bus in current if bus != anchor), key=lambda b: abs(current[b]), default=None)
        rows: dict[int, dict[int, complex]] = {anchor: {anchor: 1 + 0j}}
        nearest = {bus: (self._distance(anchor, bus), anchor) for bus in buses if bus not in (anchor, last)}
        while nearest:
            bus = min(nearest, key=nearest.__getitem__)
            scale, parent = nearest.pop(bus)
            ratio = self._voltage[bus] / self._voltage[parent] if self._voltage[parent] else 1
            rows[bus] = {bus: 1 / scale + 0j, parent: -ratio / scale}
            for other, (best, _) in nearest.items():
                if (distance := self._distance(bus, other)) < best * K("STAR", 0.5):
                    nearest[other] = distance, bus
        if last is not None:
            # The bus's net current, which is zero, as a coordinate: its moments then drop out.
            scale = self._distance(anchor, last)
            rows[last] = {bus: weight / current[last] / scale for bus, weight in current.items()}
            rows[last][last] = 1 / scale + 0j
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
                        heapq.heappush(heap, (distance + drop, other))
            for drop, other in self._neighbours[a]:
                found[other] = min(found.get(other, FAR), drop)
            self._distances[a] = found
        return self._distances[a].get(b, FAR)
