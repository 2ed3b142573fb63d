"""Every operating limit of a grid in one list, with the user's names and units."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from minsparse.cases import Case
from minsparse.grid.network import Floats, Ints, Network, OperatingPoint
from minsparse.grid.power_flow import (
    branch_angles,
    branch_loads,
    held_angles,
    measures,
    rule_excesses,
    usual_slopes,
)
from minsparse.grid.rules import Measure, Rule
from minsparse.local.solution import Multipliers

# Each is a block of the list: the kind, the column of the case file, and +1 for an upper limit.
_BLOCKS = (
    ("vmin", "VMIN", -1),
    ("vmax", "VMAX", 1),
    ("pmin", "PMIN", -1),
    ("pmax", "PMAX", 1),
    ("qmin", "QMIN", -1),
    ("qmax", "QMAX", 1),
    ("rate", "RATE_A", 1),
    ("angle", "ANGMIN", -1),
    ("angle", "ANGMAX", 1),
    ("held_angle", "VA", -1),
    ("held_angle", "VA", 1),
    ("rule", "", -1),  # the network's `all_rules`; only an equality has a lower limit
    ("rule", "", 1),
)
_RULE_KINDS = ("power_factor", "capability", "constraint")
_ACTIVE = {Measure.PG, Measure.P_FROM, Measure.P_TO}
_REACTIVE = {Measure.QG, Measure.Q_FROM, Measure.Q_TO}
_UNITS = {"v": "p.u.", "p": "MW", "q": "MVAr", "r": "MVA", "a": "degrees"}
_Description = tuple[str, int, Any, str, str]  # kind, element, position of its bus, name and unit


@dataclass(frozen=True)
class Limits:
    """Arrays have an entry for each limit, in per unit or radians. A missing one is infinite."""

    network: Network

    @cached_property
    def bound(self) -> Floats:
        buses, made, branches = self.network.buses, self.network.generators, self.network.branches
        ranges = [buses.vmin, buses.vmax, made.pmin, made.pmax, made.qmin, made.qmax]
        held = [own.angle for own in self.network.held_angles]
        rules = self.network.all_rules
        constants = [
            sum(term.coefficient for term in own.terms if not term.factors) for own in rules
        ]
        most = -np.array(constants, float) / self.rule_scales
        least = np.where([own.equality for own in rules], most, -np.inf)
        return np.concatenate([*ranges, branches.rate, *branches.arcs, held, held, least, most])

    @cached_property
    def rule_scales(self) -> Floats:
        """What each rule's polynomial is divided by, to be in per unit."""
        return usual_slopes(self.network)[:-1]

    @cached_property
    def kind(self) -> np.ndarray:
        network, plain = self.network, np.repeat([own[0] for own in _BLOCKS[:-2]], self._sizes[:-2])
        counts = [len(network.power_factors), len(network.capabilities), len(network.rules)]
        return np.concatenate([plain, np.tile(np.repeat(_RULE_KINDS, counts), 2)])

    @cached_property
    def on_voltages(self) -> np.ndarray:
        """Whether it limits voltages or their angles, and no power."""
        found = np.isin(self.kind, ("vmin", "vmax", "angle", "held_angle"))
        rules = self.network.all_rules
        found[self._first_rule :] = [_kinds(rule) == {Measure.VM2} for rule in rules] * 2
        return found

    @cached_property
    def is_equality(self) -> np.ndarray:
        found = self.kind == "held_angle"
        found[self._first_rule :] = [rule.equality for rule in self.network.all_rules] * 2
        return np.asarray(found)

    @cached_property
    def sign(self) -> Ints:
        return np.repeat([sign for _, _, sign in _BLOCKS], self._sizes)

    @cached_property
    def position(self) -> Ints:
        """Of its bus, generator, branch, held angle or rule."""
        return np.concatenate([np.arange(size) for size in self._sizes])

    def spread(self, *quantities: np.ndarray) -> np.ndarray:
        """To a value for each limit, from one for each voltage, active power, reactive power,
        rate, angle, held angle and rule."""
        voltage, active, reactive, rate, angle, held, rule = quantities
        sides = [voltage, voltage, active, active, reactive, reactive, rate, angle, angle]
        return np.concatenate([*sides, held, held, rule, rule])

    def net(self, multipliers: Floats) -> Floats:
        """Less that of the range's other end, since equal limits can push against each other."""
        blocks = self._blocks(multipliers)
        rate = blocks.pop(6)
        upward = [high - low for low, high in zip(blocks[::2], blocks[1::2], strict=True)]
        return np.asarray((self.sign * self.spread(*upward[:3], rate, *upward[3:])).clip(0))

    def values(self, point: OperatingPoint) -> Floats:
        network, voltage, power = self.network, point.voltage, point.power
        loads, angles = branch_loads(network, voltage), branch_angles(network, voltage)
        *_, held, _, most = self._blocks(self.bound)
        held = held + held_angles(network, voltage)
        rules = most + network.polynomials(measures(network, point))[:-1] / self.rule_scales
        return self.spread(np.abs(voltage), power.real, power.imag, loads, angles, held, rules)

    def excess(self, point: OperatingPoint) -> Floats:
        return self.sign * (self.values(point) - self.bound)

    def prices(self, own: Multipliers) -> Floats:
        """The saving for each unit of widening. An equality has one, for a rise, of any sign."""
        sides = own.voltage, own.power.real, own.power.imag, own.rate.sum(0), own.angle
        upward = self.spread(*sides, own.held, own.rules * self.rule_scales)
        rises = np.where(self.sign > 0, upward, 0.0)
        return np.where(self.is_equality, rises, (self.sign * upward).clip(0))

    def most_sensitive(self, own: Multipliers, gap: float, case: Case) -> dict[str, Any] | None:
        """The limit of which one percent is worth most, and the change that is worth the `gap`."""
        prices = self.prices(own)
        worths = abs(prices * np.where(prices != 0, self.bound, 0.0))
        if not worths.max() > 0:
            return None
        k = int(worths.argmax())
        price = float(prices[k]) / self.scale(k)
        changes = {"change": gap / abs(price), "change_percent": 100 * gap / float(worths[k])}
        return self.described(k, case) | {"price": price} | changes

    def violations(self, point: OperatingPoint) -> Floats:
        """As `violation` measures them, which scales a rule by its slope at the point."""
        found, rules = self.excess(point).clip(0), slice(self._first_rule, None)
        found[rules] = np.where(found[rules], np.tile(rule_excesses(self.network, point), 2), 0)
        return np.asarray(found)

    def widened(self, by: Floats) -> Network:
        """The grid with the limits of its buses, generators and branches moved outwards."""
        network, moved = self.network, self.bound + self.sign * by
        vmin, vmax, pmin, pmax, qmin, qmax, rate, low, high, *_ = self._blocks(moved)
        return replace(
            network,
            buses=replace(network.buses, vmin=vmin.clip(0), vmax=vmax),
            generators=replace(network.generators, pmin=pmin, pmax=pmax, qmin=qmin, qmax=qmax),
            branches=replace(network.branches, rate=rate, angle_min=low, angle_max=high),
        )

    def scale(self, limit: int) -> float:
        """The user's units in one of ours."""
        kind, base = self.kind[limit], self.network.base_mva
        if kind in _RULE_KINDS:
            return float(
                self.rule_scales[self.position[limit]] * (1 if kind == "constraint" else base)
            )
        return 180 / math.pi if "angle" in kind else 1.0 if kind in ("vmin", "vmax") else base

    def as_written(self, limit: int, value: float, case: Case) -> float:
        """A value in the user's units, with the sign that the user would give it."""
        return float(f"{-value if self._is_reversed(limit, case) else value:.12g}") + 0.0

    def described(self, limit: int, case: Case) -> dict[str, Any]:
        kind = str(self.kind[limit])
        describe = self._rule if kind in _RULE_KINDS else self._column
        kind, element, bus, name, unit = describe(limit, kind, case)
        return {
            "kind": kind,
            "element": int(element),
            "bus": None if bus is None else int(self.network.buses.number[bus]),
            "name": name,
            "limit": self.as_written(limit, self.bound[limit] * self.scale(limit), case),
            "unit": unit,
        }

    def _column(self, limit: int, kind: str, case: Case) -> _Description:
        network, at = self.network, self.position[limit]
        _, column, _ = _BLOCKS[np.searchsorted(np.cumsum(self._sizes), limit, side="right")]
        numbers = network.buses.number
        if kind == "held_angle":
            bus, reference, _ = network.held_angles[at]
            name = " less that of ".join(
                case.label("bus", int(numbers[k])) for k in (bus, reference)
            )
            return kind, numbers[bus], bus, f"{column} of {name}", "degrees"
        if kind in ("vmin", "vmax"):
            element, bus, name = numbers[at], at, case.label("bus", int(numbers[at]))
        elif kind in ("rate", "angle"):
            element, bus = int(network.branches.row[at]), network.branches.source[at]
            far = numbers[network.branches.target[at]]
            name = f"{case.label('branch', element)} (bus {numbers[bus]} to {far})"
        else:
            element, bus, name = self._generator(at, case)
            if self._is_reversed(limit, case):
                kind = {"pmin": "pmax", "pmax": "pmin"}[kind]
                column = kind.upper()
        at_nominal = " at 1 p.u." if kind == "rate" and network.limits_current else ""
        return kind, element, bus, f"{column} of {name}", _UNITS[kind[0]] + at_nominal

    def _rule(self, limit: int, kind: str, case: Case) -> _Description:
        network, at = self.network, self.position[limit]
        rule = network.all_rules[at]
        if kind == "constraint":
            count = at - len(network.all_rules) + len(network.rules) + 1
            return kind, count, None, rule.name, _unit(rule, network.base_mva)
        active, reactive = rule.terms[:2]
        element, bus, owner = self._generator(active.factors[0][1], case)
        what = "power factor"
        if kind == "capability":
            what = f"{'upper' if reactive.coefficient > 0 else 'lower'} capability curve"
        slope = active.coefficient * reactive.coefficient  # the latter is 1 or -1
        line = f"QG {'-' if slope < 0 else '+'} {abs(slope):.4g} PG"
        return kind, element, bus, f"{what} of {owner}, {line}", "MVAr"

    def _generator(self, at: int, case: Case) -> tuple[int, int, str]:
        row, bus = int(self.network.generators.row[at]), int(self.network.generators.bus[at])
        owner = case.label("gen", row) if row else self._dc_line(at, case)
        return row, bus, f"{owner} (at bus {self.network.buses.number[bus]})"

    def _is_reversed(self, limit: int, case: Case) -> bool:
        """We negate what a user limits with >=, and what a DC line takes at its sending end."""
        kind, at = self.kind[limit], self.position[limit]
        if kind == "capability":
            return self.network.all_rules[at].terms[1].coefficient < 0
        if kind == "constraint":
            name, stated = self.network.all_rules[at].name, case.changes.get("constraints", ())
            return any(own["name"] == name and own["sense"] == ">=" for own in stated)
        return kind in ("pmin", "pmax") and at in [line.source for line in self.network.dc_lines]

    def _dc_line(self, terminal: int, case: Case) -> str:
        lines = zip(case.dc_rows.tolist(), self.network.dc_lines, strict=True)
        row = next(row for row, line in lines if terminal in (line.source, line.target))
        return case.label("dcline", row)

    def _blocks(self, values: Floats) -> list[Floats]:
        return np.split(values, np.cumsum(self._sizes)[:-1])

    @cached_property
    def _sizes(self) -> list[int]:
        network = self.network
        sizes = [network.bus_count] * 2 + [len(network.generators.bus)] * 4
        sizes += [len(network.branches.row)] * 3
        return sizes + [len(network.held_angles)] * 2 + [len(network.all_rules)] * 2

    @property
    def _first_rule(self) -> int:
        return sum(self._sizes[:-2])


def _kinds(rule: Rule) -> set[Measure]:
    return {kind for term in rule.terms for kind, _ in term.factors}


def _unit(rule: Rule, base_mva: float) -> str:
    """That of a plain sum of powers. Only the user knows any other."""
    varying = [term for term in rule.terms if term.factors]
    if any(len(term.factors) > 1 or abs(term.coefficient) != base_mva for term in varying):
        return ""
    return "MW" if _kinds(rule) <= _ACTIVE else "MVAr" if _kinds(rule) <= _REACTIVE else ""
