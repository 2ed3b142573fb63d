"""The branches as polynomials: their currents and flows, their limits, and cuts from those."""

import cmath
import math
from dataclasses import dataclass

from minsparse.algebra.problem import Expression, Sense, conjugated, constant, product, scaled
from minsparse.grid.network import Buses, Floats, Network
from minsparse.model import cuts, first_revision
from minsparse.model.drops import angle_swings, carried_power
from minsparse.model.limits import flow_limits
from minsparse.model.quantities import GridBuilder
from minsparse.model.splitting import End

FARTHEST_ANGLE = 100.0  # radians; past it, the middle of an arc could round by more than we allow


@dataclass
class BranchModel:
    """The numbers of a branch's constraints and cuts."""

    current: list[int]  # a bound on the current at each end, from the rate
    power: list[int]  # the rate at each end, as a quartic and as a cone
    angle: list[int]


class BranchWriter:
    """Writes every branch into `builder`, and keeps the `ends` at each bus."""

    def __init__(
        self,
        network: Network,
        builder: GridBuilder,
        voltage_variables: list[tuple[int, ...]],
        voltages: list[Expression],
        drop_limits: Floats,
        with_cuts: bool,
        revision: int,
    ) -> None:
        self._network, self._builder, self._with_cuts = network, builder, with_cuts
        self._variables, self._voltages, self._revision = voltage_variables, voltages, revision
        self._levels = [
            (squared(voltage), magnitudes(network.buses, bus))
            for bus, voltage in enumerate(voltages)
        ]
        self._drop_limits = drop_limits.tolist()
        self._swings = angle_swings(network, drop_limits).tolist()
        self._flow_limits = flow_limits(network).tolist()
        self._carried = carried_power(network, drop_limits).tolist()
        self.ends: list[list[End]] = [[] for _ in voltages]
        self.models: list[BranchModel] = []
        self.mended = False  # whether a constraint of revision 1 was false, and is replaced
        branches = network.branches
        shunts, (lows, highs) = branches.shunts.T.tolist(), branches.arcs
        pairs = zip(branches.source.tolist(), branches.target.tolist(), strict=True)
        for branch, (source, target) in enumerate(pairs):
            self.models.append(BranchModel([], [], []))
            self._add_ends(branch, source, target, shunts[branch])
            arc = float(lows[branch]), float(highs[branch])
            limited = max(map(abs, arc)) < FARTHEST_ANGLE
            self._add_angle_limits(branch, source, target, arc if limited else None)

    def _add_ends(self, branch: int, source: int, target: int, shunts: list[complex]) -> None:
        branches = self._network.branches
        ratio, shift = float(branches.ratio[branch]), float(branches.shift[branch])
        admittance = 1 / complex(branches.impedance[branch])
        inverse_tap = cmath.rect(1 / ratio, -shift)
        sending = voltage_parts(self._variables[source], inverse_tap)
        receiving = voltage_parts(self._variables[target], -1)
        if ratio == 1 and shift == 0:
            drop = self._builder.form(sending + receiving)
        else:
            drop = self._builder.form(receiving, rounded=sending)
        sides = (
            (source, target, admittance * inverse_tap.conjugate(), shunts[0] / ratio**2),
            (target, source, -admittance, shunts[1]),
        )
        rate = float(branches.rate[branch])
        self._builder.bound_form(drop, self._drop_limits[branch])
        for side, (near, far, series, shunt) in enumerate(sides):
            current = scaled(series, drop) + scaled(shunt, self._voltages[near])
            flow = product(self._voltages[near], conjugated(current))
            number = branch + side * len(branches.source)
            bounds = self._flow_limits[branch], self._carried[branch]
            end = End(number, far, current, shunt, flow, *bounds)
            self.ends[near].append(end)
            if rate < math.inf:
                self._add_rate(near, end, rate)

    def _add_rate(self, bus: int, end: End, rate: float) -> None:
        builder, model = self._builder, self.models[-1]
        if self._network.limits_current:
            model.current += builder.inequalities(
                [constant(rate**2) + scaled(-1, squared(end.current))]
            )
            return
        model.power += builder.inequalities([constant(rate**2) + scaled(-1, squared(end.flow))])
        model.power.append(builder.require(Sense.DISC, scaled(1 / rate, end.flow)))
        if self._with_cuts:
            square, limits = self._levels[bus]
            cut = cuts.current_limit(squared(end.current), square, rate, limits)
            model.current += builder.inequalities(cut)

    def _add_angle_limits(
        self, branch: int, source: int, target: int, arc: cuts.Range | None
    ) -> None:
        def written(arc: cuts.Range | None) -> list[list[Expression]]:
            if arc is None:
                return [[], []]
            ends = [self._levels[source], self._levels[target]]
            cross = product(self._voltages[source], conjugated(self._voltages[target]))
            hull = cuts.arc_hull(cross, arc, ends) if self._with_cuts else []
            return [cuts.angle_limits(cross, arc, ends), hull]

        found = written(arc)
        network, swing = self._network, self._swings[branch]
        if self._revision == 1 and (clipped := first_revision.clipped_arc(network, branch)) != arc:
            old = written(clipped)
            if clipped is None or first_revision.loses_no_point(
                network, branch, clipped, arc, swing
            ):
                found = old
            else:
                found = list(map(first_revision.renumbered, found, map(len, old)))
                self.mended = True
        self.models[-1].angle += self._builder.inequalities(found[0] + found[1])


def voltage_parts(variables: tuple[int, ...], factor: complex) -> list[tuple[complex, int]]:
    """A multiple of a voltage, in its one complex variable or its real ones."""
    return list(zip((factor, 1j * factor), variables, strict=False))


def squared(expression: Expression) -> Expression:
    return product(expression, conjugated(expression))


def magnitudes(buses: Buses, bus: int) -> cuts.Range:
    return max(float(buses.vmin[bus]), 0.0), float(buses.vmax[bus])
