"""A second checker of minsparse's certificates, in exact arithmetic.

    python referee.py CASE.m CERTIFICATE

It proves a lower and an upper bound on the cost of a MATPOWER case, or that the case is infeasible,
and prints them as JSON. The exit status is 0 only if the proof holds and reaches its claims.

The file stands alone. Its sections follow docs/certificate.md and docs/upper-bound.md, which give
the argument and the notation. Once the case is in per unit, a float is only ever a datum taken as
exact, an infinite limit, or a guess that is then tested.
"""

from __future__ import annotations

import ast
import hashlib
import json
import math
import re
import struct
import sys
import zipfile
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from fractions import Fraction
from functools import cache, cached_property
from itertools import accumulate, combinations_with_replacement, pairwise
from math import inf, isqrt
from operator import mul
from pathlib import Path
from typing import Any, NamedTuple

Real = Fraction | float
Range = tuple[Real, Real]
Monomial = tuple[int, ...]
Pair = tuple[int, int]  # a real and an imaginary part
Matrix = list[list[float]]

BITS = 192
ONE = 1 << BITS  # the integers of a Poly count in units of 1 / ONE
DUST = 1 << 32  # a coefficient below this many units is not worth carrying
MARGIN = Fraction(1, 10**12)  # m in the table of constraints
PI = Fraction("3.14159265358979323846"), Fraction("3.14159265358979323847")  # below and above


class Refused(Exception):
    """The proof fails, or needs something that this checker does not cover."""


def require(condition: object, reason: str) -> None:
    if not condition:
        raise Refused(reason)


def covered(condition: object, feature: str) -> None:
    require(condition, f"not covered: {feature}")


# ---- Arithmetic ----------------------------------------------------------------------------------


def exact(x: float) -> Real:
    return x if math.isinf(x) else Fraction(x)


def hypot(x: Real, y: Real) -> Fraction:
    """Bound the modulus of x + jy from above."""
    x, y = abs(Fraction(x)), abs(Fraction(y))
    return Fraction(isqrt(math.ceil((x * x + y * y) * ONE)) + 1, isqrt(ONE)) if x and y else x + y


def modulus(pair: Pair) -> int:
    """Bound a modulus from above, by at most 1 too much."""
    return isqrt(pair[0] ** 2 + pair[1] ** 2) + 1


def largest(ends: Range) -> Real:
    return max(-ends[0], ends[1])


def add_ranges(ranges: Sequence[Range]) -> Range:
    return sum(low for low, _ in ranges), sum(high for _, high in ranges)


def holds(outer: Sequence[Real], inner: Range) -> bool:
    return outer[0] <= inner[0] and inner[1] <= outer[1]


@cache
def conjugate(monomial: Monomial) -> Monomial:
    """A symbol from 0 up is real. Complex ones pair up as conjugates: -1 and -2, -3 and -4, ..."""
    return tuple(sorted(s ^ 1 if s < 0 else s for s in monomial))


class Poly:
    """A quantity within `error` of a polynomial, in symbols whose moduli are at most 1."""

    def __init__(self, terms: dict[Monomial, Pair], error: int = 0) -> None:
        self.terms, self.error = terms, error

    def norm(self) -> int:
        """Bound the modulus of the polynomial."""
        return sum(abs(a) + abs(b) for a, b in self.terms.values())

    def bounds(self) -> tuple[Fraction, Fraction]:
        """Enclose the real part of the quantity."""
        centre = self.terms.get((), (0, 0))[0]
        radius = self.error + sum(modulus(c) for m, c in self.terms.items() if m)
        return Fraction(centre - radius, ONE), Fraction(centre + radius, ONE)

    def conj(self) -> Poly:
        return Poly({conjugate(m): (a, -b) for m, (a, b) in self.terms.items()}, self.error)

    def side(self, imaginary: int) -> Poly:
        """Take the real part for 0, and the imaginary part for 1."""
        half = self * (constant(0, -0.5) if imaginary else constant(0.5))
        return half + half.conj()

    def squared(self) -> Poly:
        return self * self.conj()

    def __add__(self, other: Poly | Real) -> Poly:
        return total([self, lift(other)])

    def __neg__(self) -> Poly:
        return Poly({m: (-a, -b) for m, (a, b) in self.terms.items()}, self.error)

    def __sub__(self, other: Poly | Real) -> Poly:
        return self + -other

    def __mul__(self, factor: Poly | Real) -> Poly:
        other = lift(factor)
        product: dict[Monomial, Pair] = {}
        for m, (a, b) in self.terms.items():
            for n, (c, d) in other.terms.items():
                key = tuple(sorted(m + n)) if m and n else m + n
                x, y = product.get(key, (0, 0))
                product[key] = x + a * c - b * d, y + a * d + b * c
        error = self.norm() * other.error + self.error * (other.norm() + other.error)
        terms = {m: (x >> BITS, y >> BITS) for m, (x, y) in product.items()}
        return Poly(terms, (error >> BITS) + 1 + 2 * len(terms))  # each shift loses under 1


def constant(real: Real, imaginary: Real = 0) -> Poly:
    (a, b), (c, d) = real.as_integer_ratio(), imaginary.as_integer_ratio()
    return Poly({(): ((a << BITS) // b, (c << BITS) // d)} if a or c else {}, 2)


def lift(x: Poly | Real) -> Poly:
    return x if isinstance(x, Poly) else constant(x)


def symbol(number: int) -> Poly:
    return Poly({(number,): (ONE, 0)})


def total(polys: Iterable[Poly]) -> Poly:
    """Add up, and move negligible terms into the error."""
    terms: dict[Monomial, Pair] = {}
    error = 0
    for poly in polys:
        error += poly.error
        for m, (a, b) in poly.terms.items():
            x, y = terms.get(m, (0, 0))
            terms[m] = x + a, y + b
    kept = {m: c for m, c in terms.items() if abs(c[0]) + abs(c[1]) > DUST}
    return Poly(kept, error + DUST * (len(terms) - len(kept)))


@cache
def turn(angle: Real) -> Poly:
    """Enclose exp(-j angle) by Taylor's series, whose remainder is at most its next term."""
    terms = [constant(1)]
    while terms[-1].norm() > DUST:
        terms.append(terms[-1] * constant(0, -Fraction(angle) / len(terms)))
    last = terms.pop()
    return total([*terms, Poly({}, last.norm() + last.error)])


def least(cost: Sequence[Fraction], ends: Range) -> Real:
    """Find the least value of a quadratic, given from its constant up, on a range."""
    c0, c1, c2 = cost
    if not (c1 or c2):
        return c0
    points = [*ends, min(max(-c1 / (2 * c2), ends[0]), ends[1])] if c2 > 0 else ends
    return min(c0 + x * (c1 + c2 * x if c2 else c1) for x in points)


# ---- The grid ------------------------------------------------------------------------------------


@dataclass
class Bus:
    load: tuple[Fraction, Fraction]
    shunt: tuple[Fraction, Fraction]
    low: Fraction
    high: Fraction
    ends: list[int] = field(default_factory=list)
    generators: list[int] = field(default_factory=list)

    def outputs(self, side: int) -> list[int]:
        return [2 * generator + side for generator in self.generators]


@dataclass
class Branch:
    buses: Pair
    r: Fraction
    x: Fraction
    shunt: Fraction  # a = b = j shunt
    ratio: Fraction
    shift: Fraction
    rate: Real
    arc: tuple[Fraction, Fraction] | None

    @cached_property
    def admittance(self) -> tuple[Fraction, Fraction]:
        return self.r / (self.r**2 + self.x**2), -self.x / (self.r**2 + self.x**2)

    @cached_property
    def tap(self) -> Poly:
        return turn(self.shift) * (1 / self.ratio)


class Output(NamedTuple):
    bus: int
    limits: Range
    cost: list[Fraction]


def read_fields(path: Path) -> dict[str, Any]:
    """Read a file that holds only a function line, comments and plain assignments."""
    text = path.read_text(encoding="utf-8-sig", errors="replace")
    covered(not re.search(r"%\{\s*$", text, re.MULTILINE), "block comments")
    text = re.sub(r"%.*", "", text).strip() + "\n"
    start = re.match(r"function +mpc *= *(\w+)\s*\n", text)
    fields: dict[str, Any] = {"function": start[1] if start else ""}
    position = start.end() if start else 0
    assignment = re.compile(r"\s*mpc\.(\w+) *= *(\[[^\]]*\]|[\w.+'-]+)[ \t]*[;\n]\s*")
    number = re.compile(r"[+-]?(([0-9]+\.?[0-9]*|\.[0-9]+)([eE][+-]?[0-9]+)?|[Ii]nf)")
    while position < len(text):
        if not (found := assignment.match(text, position)):
            raise Refused(f"not covered: the statement {text[position:].splitlines()[0][:60]!r}")
        name, value, position = found[1], found[2], found.end()
        covered(name not in fields, f"a second value of mpc.{name}")
        if name in ("version", "dispatchable_loads"):
            fields[name] = value
            continue
        known = name in ("baseMVA", "bus", "gen", "branch", "gencost", "areas", "f")
        covered(known, "DC lines" if name == "dcline" else f"the field mpc.{name}")
        rows = [row.replace(",", " ").split() for row in re.split(r"[;\n]", value.strip("[]"))]
        for cell in {cell for row in rows for cell in row}:
            covered(number.fullmatch(cell), f"{cell!r} in mpc.{name}, which is no plain number")
        fields[name] = [[float(cell) for cell in row] for row in rows if row]
        require(len({len(row) for row in fields[name]}) <= 1, f"mpc.{name} is ragged")
    covered(fields.get("version") == "'2'", "a case without mpc.version = '2'")
    for name, width in dict(baseMVA=1, bus=13, gen=10, branch=13, gencost=4).items():
        wide = name in fields and all(len(row) >= width for row in fields[name])
        covered(wide, f"a case without mpc.{name}, or with under {width} columns in it")
    return fields


def angle_limits(low: float, high: float) -> tuple[float, float]:
    """Convert ANGMIN and ANGMAX to radians, infinite where they set no limit."""
    if low == high == 0:
        return -inf, inf
    covered(low < high, "ANGMIN at or above ANGMAX")
    covered(high - low > 180 or -360 < low < high < 360, "a short arc that reaches 360 degrees")
    return math.radians(low) if low > -360 else -inf, math.radians(high) if high < 360 else inf


def arc_of(low: float, high: float, shift: float) -> tuple[Fraction, Fraction] | None:
    """Give a one-sided limit its second end. These steps in doubles define the problem."""
    alpha, beta, before, after = low, high, shift - math.pi, shift + math.pi
    if low == -inf:
        alpha = before - math.tau * math.ceil(max(0, (before - high) / math.tau))
    if high == inf:
        beta = after + math.tau * math.ceil(max(0, (low - after) / math.tau))
    if beta - alpha >= math.tau - 1e-9:
        return None
    covered(-10 < alpha < beta < 10, "an arc of no width, or one beyond 10 radians")
    return Fraction(alpha), Fraction(beta)


class Grid:
    """The problem in per unit: the case file, after the certificate's changes."""

    def __init__(self, path: Path, changes: dict[str, Any], simplified: bool) -> None:
        for key in changes:
            own = "a user's own " if key in ("constraints", "objective") else "the change "
            covered(key in ("loads", "load_scale", "flow_limit"), own + key)
        flow_limit = changes.get("flow_limit", "power")
        covered(flow_limit in ("power", "current"), f"the flow limit {flow_limit!r}")
        self.limits_current = flow_limit == "current"
        fields = read_fields(path)
        [[self.base]] = fields["baseMVA"]
        require(0 < self.base < inf, "baseMVA is not positive")
        self.buses: list[Bus] = []
        self.branches: list[Branch] = []
        self.outputs: list[Output] = []
        self.position: dict[float, int | None] = {}  # by bus number; None if out of service
        self.references: list[int] = []
        self.arrays: list[Sequence[complex]] = []  # what the fingerprint hashes
        self.read_buses(fields["bus"], changes)
        self.read_branches(fields["branch"], simplified)
        pglib = any(name.startswith("pglib_opf_") for name in (path.name, fields["function"]))
        plain = fields.get("dispatchable_loads", "false" if pglib else "true") in ("false", "0")
        self.read_generators(fields["gen"], fields["gencost"], plain)
        self.check_islands()

    def read_buses(self, rows: Matrix, changes: dict[str, Any]) -> None:
        loads = {row[0]: row[2:4] for row in rows}
        require(len(loads) == len(rows), "two buses have one number")
        for number, *load in changes.get("loads", []):
            require(number in loads and len(load) == 2, "a changed load is malformed")
            loads[number] = load
        scale, table = float(finite(changes.get("load_scale", 1))), []
        for number, kind, _, _, gs, bs, *_, high, low in (row[:13] for row in rows):
            require(kind in (1, 2, 3, 4), f"bus {number:g} has an unknown type")
            self.position[number] = None if kind == 4 else len(self.buses)
            if kind == 4:
                continue
            covered(0 <= low <= high and high > 0, f"the voltage limits of bus {number:g}")
            if kind == 3:
                self.references.append(len(self.buses))
            pd, qd = (float(finite(x)) * scale for x in loads[number])
            p, q, g, b = (Fraction(x / self.base) for x in (pd, qd, gs, bs))
            self.buses.append(Bus((p, q), (g, b), Fraction(low), Fraction(high)))
            table.append((complex(p, q), complex(g, b), low, high))
        self.arrays += [*zip(*table, strict=True), self.references]

    def read_branches(self, rows: Matrix, simplified: bool) -> None:
        table = []
        for first, second, r, x, b, rate, _, _, ratio, shift, status, low, high, *_ in rows:
            s, t = self.position[first], self.position[second]
            covered(status in (0, 1), "a status other than 0 or 1")
            if not status or s is None or t is None:
                continue
            valid = s != t and (r or x) and ratio >= 0 and rate >= 0 and abs(shift) <= 360
            covered(valid, f"the data of the branch from bus {first:g} to bus {second:g}")
            rate = rate / self.base if 0 < rate < 1e10 else inf
            ratio, shift, limits = ratio or 1.0, math.radians(shift), angle_limits(low, high)
            table.append((s, t, complex(r, x), b, ratio, shift, rate, *limits))
            self.buses[s].ends.append(2 * len(self.branches))
            self.buses[t].ends.append(2 * len(self.branches) + 1)
            data: Any = map(Fraction, (r, x, b / 2, ratio, shift))
            bounds: Any = (inf, None) if simplified else (exact(rate), arc_of(*limits, shift))
            self.branches.append(Branch((s, t), *data, *bounds))
        self.arrays += [[row[k] for row in table] for k in range(9)]

    def read_generators(self, rows: Matrix, costs: Matrix, plain_loads: bool) -> None:
        if len(costs) == len(rows):
            costs = costs + [[2, 0, 0, 0]] * len(rows)
        require(len(costs) == 2 * len(rows), "gencost does not match gen")
        table = []
        polynomials: tuple[Matrix, Matrix] = [], []
        for k, (number, _, _, qmax, qmin, _, _, status, pmax, pmin, *rest) in enumerate(rows):
            bus = self.position[number]
            covered(status in (0, 1), "a status other than 0 or 1")
            if not status or bus is None:
                continue
            covered(not any(rest[:6]), "capability curves")
            covered(plain_loads or not pmin < 0 == pmax, "dispatchable loads")
            limits = [x * inf if abs(x) > 1e30 else x / self.base for x in (pmin, pmax, qmin, qmax)]
            table.append((bus, *limits))
            self.buses[bus].generators.append(len(self.outputs) // 2)
            for side in (0, 1):
                model, _, _, count, *numbers = costs[k + side * len(rows)]
                covered(model == 2, "piecewise linear costs")
                require(count in range(len(numbers) + 1), "a row of gencost is too short")
                cost = [c * self.base**i for i, c in enumerate(numbers[: int(count)][::-1])]
                while cost and not cost[-1]:
                    cost.pop()
                covered(len(cost) <= 3, "costs of degree above 2")
                polynomials[side].extend([cost, []])
                low, high = map(exact, limits[2 * side : 2 * side + 2])
                require(low <= high and low < inf and high > -inf, "an output has no range")
                padded = [Fraction(c) for c in (*cost, 0, 0, 0)[:3]]
                self.outputs.append(Output(bus, (low, high), padded))
        self.arrays += [[row[k] for row in table] for k in range(5)]
        self.arrays += polynomials[0] + polynomials[1] + [[1]] * self.limits_current

    def check_islands(self) -> None:
        """With one reference each, islands can be turned freely, and no angle is held."""
        seen: set[int] = set()
        for reference in self.references:
            covered(reference not in seen, "several buses of type 3 in one island")
            waiting = [reference]
            while waiting:
                if (bus := waiting.pop()) not in seen:
                    seen.add(bus)
                    waiting += [self.bus_at(end ^ 1) for end in self.buses[bus].ends]
        covered(len(seen) == len(self.buses), "an island without a bus of type 3")

    def bus_at(self, end: int) -> int:
        return self.branches[end // 2].buses[end % 2]

    def fingerprint(self) -> str:
        numbers = (complex(x) for array in self.arrays for x in (*array, len(array)))
        packed = b"".join(struct.pack("<2d", x.real + 0.0, x.imag + 0.0) for x in numbers)
        return hashlib.sha256(packed).hexdigest()


class Physics:
    """The grid's quantities, from some of its voltages. Both bounds use these formulas."""

    def __init__(self, grid: Grid, voltage: Callable[[int], Poly]) -> None:
        self.grid, self.v = grid, voltage

    def w(self, bus: int) -> Poly:
        return self.v(bus).squared()

    def drop(self, branch: Branch) -> Poly:
        return self.v(branch.buses[0]) * branch.tap - self.v(branch.buses[1])

    def product(self, branch: Branch, angle: Real) -> Poly:
        """Give c, turned back by an angle."""
        return self.v(branch.buses[0]) * turn(angle) * self.v(branch.buses[1]).conj()

    def current(self, end: int) -> Poly:
        branch = self.grid.branches[end // 2]
        series = self.drop(branch) * constant(*branch.admittance)
        charging = self.v(self.grid.bus_at(end)) * constant(0, branch.shunt)
        if end % 2:
            return charging - series
        return (series + charging * branch.tap) * branch.tap.conj()

    def power(self, end: int) -> Poly:
        return self.v(self.grid.bus_at(end)) * self.current(end).conj()

    def injected(self, bus: int) -> Poly:
        data = self.grid.buses[bus]
        return total([self.v(bus) * constant(*data.shunt), *map(self.current, data.ends)])

    def own_demand(self, bus: int, side: int) -> Poly:
        data = self.grid.buses[bus]
        shunt = -data.shunt[1] if side else data.shunt[0]
        return (self.w(bus) * shunt if shunt else constant(0)) + data.load[side]

    def demand(self, bus: int) -> Poly:
        """Give what the bus's generators must supply: its own demand and its flows."""
        return self.v(bus) * self.injected(bus).conj() + constant(*self.grid.buses[bus].load)


def cost_of(output: Output, power: Callable[[], Poly]) -> Poly:
    """Evaluate a cost. A constant one does not ask for the power, which a set may lack."""
    c0, c1, c2 = output.cost
    if not (c1 or c2):
        return constant(c0)
    x = power()
    return x * (x * c2 + c1) + c0


# ---- The file ------------------------------------------------------------------------------------

HEADER = "case changes fingerprint model cutoff splits parts lower_bound upper_bound upper_proved"


def finite(x: Any) -> Fraction:
    require(type(x) in (int, float) and math.isfinite(x), f"{x!r} is not a finite number")
    return Fraction(x)


def chop(values: Sequence[Any], lengths: Iterable[int]) -> list[Any]:
    """Cut a joined array into its rows."""
    cuts = [0, *accumulate(lengths)]
    require(cuts[-1] == len(values), "an array has the wrong length")
    return [values[start:stop] for start, stop in pairwise(cuts)]


class Archive:
    """A certificate's header and arrays. Each array is read once."""

    def __init__(self, path: Path) -> None:
        with zipfile.ZipFile(path) as file:
            require(sum(entry.file_size for entry in file.infolist()) <= 2**32, "over 4 GiB")
            self.unread = {name: file.read(name) for name in file.namelist()}
            require(len(self.unread) == len(file.namelist()), "two members have one name")
        manifest = json.loads(self.unread.pop("certificate.json"))
        require(manifest["format"] == "minsparse certificate", "not a minsparse certificate")
        covered(manifest["format_version"] == 3, f"format {manifest['format_version']}")
        self.header: dict[str, Any] = manifest["header"]
        require(len(manifest) == 3 and set(self.header) == set(HEADER.split()), "wrong header keys")

    def array(self, name: str, dtype: str, code: str) -> tuple[Any, ...]:
        data = self.unread.pop(name + ".npy")
        start = 10 + int.from_bytes(data[8:10], "little")
        count = (len(data) - start) // struct.calcsize(code)
        layout = {"descr": dtype, "fortran_order": False, "shape": (count,)}
        plain = data[:8] == b"\x93NUMPY\1\0" and ast.literal_eval(data[10:start].decode()) == layout
        require(plain, f"{name} is not a flat array of type {dtype}")
        return struct.unpack(f"<{count}{code}", data[start:])

    def integers(self, name: str, lowest: int = 0) -> tuple[int, ...]:
        values = self.array(name, "<i4", "i")
        require(all(x >= lowest for x in values), f"{name} has an entry below {lowest}")
        return values

    def reals(self, name: str) -> list[Fraction]:
        return [finite(x) for x in self.array(name, "<f8", "d")]

    def complexes(self, name: str) -> list[complex]:
        values = self.array(name, "<f8", "d")
        require(all(map(math.isfinite, values)), f"{name} has an entry that is not finite")
        return list(map(complex, *chop(values, [len(values) // 2] * 2)))

    def listed(self, name: str, blocks: list[Any]) -> list[Listed]:
        """Read a part's variables or constraints."""
        elements = self.integers(name + "_elements")
        counts = [count for _, count, _ in blocks]
        require(min(counts, default=0) >= 0 and sum(counts) == len(elements), "wrong block sizes")
        kinds = [kind for kind, count, _ in blocks for _ in range(count)]
        widths = [width for _, count, width in blocks for _ in range(count)]
        parameters = chop(self.reals(name + "_parameters"), widths)
        members = chop(self.integers(name + "_members"), self.integers(name + "_member_counts"))
        return [Listed(*row) for row in zip(kinds, elements, parameters, members, strict=True)]

    def polynomials(self, name: str) -> list[list[tuple[int, complex]]]:
        """Read multipliers or transfers, each as its monomials' numbers and coefficients."""
        monomials = self.integers(name + "_monomials")
        terms = list(zip(monomials, self.complexes(name + "_coefficients"), strict=True))
        return chop(terms, self.integers(name + "_lengths"))


class Listed(NamedTuple):
    kind: str
    element: int
    parameters: list[Fraction]
    members: tuple[int, ...]


# ---- The lower bound: ranges of outputs, parts, drops and flows ----------------------------------


class Capacities:
    """What follows from the voltage limits and the rates alone: h, F, E and D."""

    def __init__(self, grid: Grid) -> None:
        self.h: list[Fraction] = []
        self.apparent: list[Real] = []
        self.least_supply: Real = sum(
            bus.load[0] + min(bus.shunt[0] * bus.high**2, Fraction(0)) for bus in grid.buses
        )
        for branch in grid.branches:
            u_s, u_t = (grid.buses[bus].high for bus in branch.buses)
            h = max(u_s / branch.ratio, u_t)
            rate = branch.rate * max(u_s, u_t) if grid.limits_current else branch.rate
            apparent = min(rate, 2 * h**2 * (hypot(*branch.admittance) + abs(branch.shunt)))
            self.h.append(h)
            self.apparent.append(apparent)
            if branch.r < 0:
                self.least_supply -= 2 * apparent
        self.exchange = [
            hypot(*bus.load)
            + hypot(*bus.shunt) * bus.high**2
            + sum(self.apparent[end // 2] for end in bus.ends)
            for bus in grid.buses
        ]


def justified(
    grid: Grid, capacities: Capacities, ranges: list[Range], cutoff: Real, limit: int, value: Real
) -> bool:
    """Test a stage's new limit by the rules, in their order. A lower limit is mirrored."""
    o, upper = divmod(limit, 2)
    output, sign = grid.outputs[o], 1 if upper else -1
    if sign * value >= sign * ranges[o][upper]:
        return True
    rest: Real = capacities.exchange[output.bus]
    nearest = {}
    for k in grid.buses[output.bus].outputs(o % 2):
        cost = grid.outputs[k].cost
        nearest[k] = sign * min(max(0, ranges[k][0]), ranges[k][1])
        trades = k == o or (cost[1] == output.cost[1] and cost[2] == output.cost[2] == 0)
        rest -= nearest[k] if trades else sign * ranges[k][1 - upper]
    if sign * value >= nearest[o] + max(0, rest):
        return True
    others = [k for k in range(len(ranges)) if k != o]
    if o % 2 == 0 and not upper:
        if value <= capacities.least_supply - sum(ranges[k][1] for k in others if k % 2 == 0):
            return True
    lost = (value, ranges[o][1]) if upper else (ranges[o][0], value)
    cheapest = sum(least(grid.outputs[k].cost, ranges[k]) for k in others)
    return least(output.cost, lost) + cheapest > cutoff


def staged_ranges(grid: Grid, capacities: Capacities, file: Archive, cutoff: Real) -> list[Range]:
    ranges = [output.limits for output in grid.outputs]
    steps = list(zip(file.integers("stage_limits"), file.reals("stage_values"), strict=True))
    for stage in chop(steps, file.integers("stage_lengths")):
        ends = [end for pair in ranges for end in pair]
        for limit, value in stage:
            valid = justified(grid, capacities, ranges, cutoff, limit, value)
            require(valid, f"no rule justifies a limit of output {limit // 2}")
            ends[limit] = value
        ranges = list(zip(ends[::2], ends[1::2], strict=True))
        require(all(low <= high for low, high in ranges), "a stage leaves an empty range")
    require(all(largest(ends) < inf for ends in ranges), "an output's range is infinite")
    return ranges


Cuts = dict[tuple[str, int], Range]


def parts_of(splits: list[Any], grid: Grid) -> Iterator[Cuts]:
    """Walk the tree. Each split replaces a region by two halves that cover it."""
    waiting: list[Cuts] = [{}]
    for node in splits:
        cuts = waiting.pop()
        if node is None:
            yield cuts
            continue
        kind, element, at = node[0], node[1], finite(*node[2:])
        covered(kind in ("output", "flow"), f"splits of the kind {kind!r}")
        count = len(grid.outputs if kind == "output" else grid.branches)
        require(type(element) is int and 0 <= element < count, "a split has no element")
        low, high = cuts.get((kind, element), (-inf, inf))
        waiting.append(cuts | {(kind, element): (max(low, at), high)})
        waiting.append(cuts | {(kind, element): (low, min(high, at))})
    require(not waiting, "the parts do not cover the region")


def drops(grid: Grid, ranges: list[Range]) -> list[Real]:
    """Bound each branch's |d| by its rate, and then by Kirchhoff's law."""
    corridors: dict[object, list[int]] = defaultdict(list)
    delta: list[Real] = []
    for k, branch in enumerate(grid.branches):
        s, t = (grid.buses[bus] for bus in branch.buses)
        delta.append(s.high / branch.ratio + t.high)
        if branch.rate < inf and (low := 1 if grid.limits_current else t.low):
            series = branch.rate / low + abs(branch.shunt) * t.high
            delta[k] = min(delta[k], hypot(branch.r, branch.x) * series)
        corridors[frozenset(branch.buses) if (branch.ratio, branch.shift) == (1, 0) else k] += [k]
    # At each bus: a branch that stands for each corridor, and its weight from below and above.
    weights: list[list[tuple[int, Fraction, Fraction]]] = [[] for _ in grid.buses]
    for first, *parallel in corridors.values():
        branch = grid.branches[first]
        delta[first] = min(delta[k] for k in (first, *parallel))
        g, b = add_ranges([grid.branches[k].admittance for k in (first, *parallel)])
        if above := hypot(g, b):
            below = Fraction(g * g + b * b) / above
            weights[branch.buses[0]].append((first, below / branch.ratio, above / branch.ratio))
            weights[branch.buses[1]].append((first, below, above))
    outside: dict[int, Real] = {}  # K, where it is finite
    for i, bus in enumerate(grid.buses):
        supply = sum(hypot(largest(ranges[o]), largest(ranges[o + 1])) for o in bus.outputs(0))
        shunts = hypot(*bus.shunt)
        for end in bus.ends:
            branch = grid.branches[end // 2]
            shunts += abs(branch.shunt) / (1 if end % 2 else branch.ratio**2)
        if bus.low:
            outside[i] = (hypot(*bus.load) + supply) / bus.low + bus.high * shunts
    for _ in range(8):
        for i, current in outside.items():
            current += sum(above * delta[k] for k, _, above in weights[i])
            for k, below, above in weights[i]:
                bound = (current - above * delta[k]) / below
                delta[k] = min(delta[k], Fraction(math.ceil(bound * 2**96), 2**96))
    for first, *parallel in corridors.values():
        for k in parallel:
            delta[k] = delta[first]
    return delta


def narrowed_arc(grid: Grid, branch: Branch, delta: Real) -> tuple[Fraction, Fraction]:
    """Move the ends of a wide arc out of the angles at which the drop would exceed its bound."""
    if branch.arc is None:
        raise Refused("an angle constraint is for a branch without an arc")
    alpha, beta = branch.arc
    s, t = (grid.buses[bus] for bus in branch.buses)
    product = s.low * t.low / branch.ratio
    if beta - alpha <= PI[0] or delta**2 >= 4 * product:
        return alpha, beta
    # A guess, tested by |d|^2 >= 2 product (1 - cos(angle - shift)).
    width = Fraction(2 * math.asin(delta / (2 * math.sqrt(product))) + 1e-9)
    if 2 * product * (1 - turn(width).bounds()[1]) >= delta**2:
        for k in range(-3, 3):
            start = branch.shift + width + max(2 * k * pi for pi in PI)
            stop = branch.shift - width + min(2 * (k + 1) * pi for pi in PI)
            alpha = stop if start < alpha < stop else alpha
            beta = start if start < beta < stop else beta
    return alpha, beta


# ---- The lower bound: variables and constraints --------------------------------------------------

COMPLEX, ODD, EVEN = range(3)
TYPES = dict(voltage=COMPLEX, voltage_real=ODD, voltage_imaginary=ODD, output=EVEN, sum=EVEN)
OUTPUT, FLOW, SUM = 0, 1, 3  # a member is 4 * element + one of these
Formula = Callable[["Frame"], Poly]


class Part:
    """A part's ranges, and its variables once their ranges are tested."""

    def __init__(
        self, grid: Grid, capacities: Capacities, ranges: list[Range], cuts: Cuts, own: list[Listed]
    ) -> None:
        self.grid, self.cuts, self.variables = grid, cuts, own
        self.ranges = [self.cut("output", o, ends) for o, ends in enumerate(ranges)]
        require(all(low <= high for low, high in self.ranges), "a split leaves an empty range")
        self.drops = drops(grid, self.ranges)
        self.carries = [
            min(apparent, h * (delta * hypot(*branch.admittance) + h * abs(branch.shunt)))
            for branch, h, apparent, delta in zip(
                grid.branches, capacities.h, capacities.apparent, self.drops, strict=True
            )
        ]
        self.reaches = [self.reach(variable) for variable in own]
        named = [((v.kind, v.element), k) for k, v in enumerate(own) if v.kind != "sum"]
        self.number = dict(named)
        require(len(self.number) == len(named), "an element has two variables of one kind")
        self.complex = any(variable.kind == "voltage" for variable in own)
        require(not self.complex or all(TYPES[v.kind] != ODD for v in own), "mixed voltages")

    def cut(self, kind: str, element: int, ends: Range) -> Range:
        low, high = self.cuts.get((kind, element), ends)
        return max(low, ends[0]), min(high, ends[1])

    def leaves(self, members: Iterable[int]) -> list[int]:
        found, waiting, opened = [], list(members), set()
        while waiting:
            element, kind = divmod(member := waiting.pop(), 4)
            if kind == SUM:
                require(self.variables[element].kind == "sum", "a member is not a sum")
                require(element not in opened, "a sum holds itself, or is counted twice")
                opened.add(element)
                waiting += self.variables[element].members
            else:
                covered(kind in (OUTPUT, FLOW), "terms of a user's own constraints")
                found.append(member)
        return sorted(found)

    def leaf_range(self, member: int) -> Range:
        element, kind = divmod(member, 4)
        if kind == FLOW:
            return -self.carries[element // 4], self.carries[element // 4]
        return -self.ranges[element][1], -self.ranges[element][0]

    def reach(self, variable: Listed) -> Real:
        kind, element, parameters, members = variable
        covered(kind in TYPES, f"variables of the kind {kind!r}")
        fits = len(parameters) == (2 if TYPES[kind] == EVEN else 0)
        require(fits and (kind == "sum" or not members), f"a variable {kind} is malformed")
        if TYPES[kind] != EVEN:
            return self.grid.buses[element].high
        if kind == "sum":
            ends = add_ranges([self.leaf_range(leaf) for leaf in self.leaves(members)])
        else:
            ends = self.ranges[element]
        require(holds(parameters, ends), f"the range of {kind} {element} is too narrow")
        return largest(ends)


class Constraint(NamedTuple):
    sense: str  # ">=" or "==" zero, "complex ==" zero, or "disc" for a modulus of at most 1
    first: Formula  # its first piece
    members: tuple[int, ...] = ()

    def piece(self, frame: Frame, number: int) -> Poly:
        return frame.member(self.members[number - 1]) if number else self.first(frame)


def constraint(part: Part, row: Listed) -> Constraint:
    """Test that a listed constraint holds throughout the part, and give its formula."""
    kind, e, parameters, members = row
    covered(kind in FAMILIES, f"constraints of the kind {kind!r}")
    family, count = FAMILIES[kind]
    fits = len(parameters) == count and (family is sum_constraint or not members)
    require(fits, f"a constraint {kind} is malformed")
    valid, sense, first = family(part, row)[kind]
    require(valid, f"{kind} of element {e} is not shown to hold")
    return Constraint(sense, first, members)


# Each family gives, for its kinds: the condition under which one holds, its sense and its formula.
Table = dict[str, tuple[object, str, Formula]]


def secant(frame: Frame, i: int) -> Poly:
    """Bound 1/w from above."""
    low, high = frame.grid.buses[i].low ** 2, frame.grid.buses[i].high ** 2
    return (-frame.w(i) + low + high) * (1 / (low * high))


def bus_constraint(part: Part, row: Listed) -> Table:
    i, bus = row.element, part.grid.buses[row.element]
    idle = bus.low > 0 and not any(bus.load) and not bus.generators
    return {
        "voltage_min": (True, ">=", lambda f: f.w(i) - bus.low**2),
        "voltage_max": (True, ">=", lambda f: -f.w(i) + bus.high**2),
        "voltage_fixed": (bus.low == bus.high, "==", lambda f: f.w(i) - bus.low**2),
        "no_current": (idle, "complex ==", lambda f: f.injected(i)),
    }


def range_constraint(part: Part, row: Listed) -> Table:
    e = row.element
    if row.kind == "variable_range":
        low, high = part.variables[e].parameters  # only an even variable has any
        return {row.kind: (True, ">=", lambda f: (f.x(e) - low) * (-f.x(e) + high))}
    lo, hi = part.ranges[e]
    return {
        "output_min": (True, ">=", lambda f: f.output(e) - lo),
        "output_max": (True, ">=", lambda f: -f.output(e) + hi),
    }


def sum_constraint(part: Part, row: Listed) -> Table:
    e, leaves = row.element, part.leaves(row.members)
    if row.kind == "partial_sum":
        return {row.kind: (leaves == part.leaves([4 * e + SUM]), "==", lambda f: -f.x(e))}
    i, side = divmod(e, 2)
    due = [4 * (2 * end + side) + FLOW for end in part.grid.buses[i].ends]
    due += [4 * o + OUTPUT for o in part.grid.buses[i].outputs(side)]
    return {"balance": (leaves == sorted(due), "==", lambda f: f.own_demand(i, side))}


def rate_constraint(part: Part, row: Listed) -> Table:
    e, grid = row.element, part.grid
    i, rate = grid.bus_at(e), grid.branches[e // 2].rate
    power, current = rate < inf and not grid.limits_current, rate < inf and grid.limits_current
    return {
        "rating": (power, ">=", lambda f: -f.power(e).squared() + rate**2),
        "rating_disc": (power, "disc", lambda f: f.power(e) * (1 / rate)),
        "current_rating": (current, ">=", lambda f: -f.current(e).squared() + rate**2),
        "current_cut": (
            power and grid.buses[i].low > 0,
            ">=",
            lambda f: secant(f, i) * rate**2 - f.current(e).squared(),
        ),
    }


def flow_constraint(part: Part, row: Listed) -> Table:
    e, (a, b) = row.element, row.parameters
    valid = holds((a, b), part.cut("flow", e, (-part.carries[e], part.carries[e])))
    return {
        "flow_min": (valid, ">=", lambda f: f.flow(4 * e) - a),
        "flow_max": (valid, ">=", lambda f: -f.flow(4 * e) + b),
        "flow_range": (valid, ">=", lambda f: (f.flow(4 * e) - a) * (-f.flow(4 * e) + b)),
    }


def injection_constraint(part: Part, row: Listed) -> Table:
    i, bus, (p0, p1, q0, q1) = row.element, part.grid.buses[row.element], row.parameters
    boxed = all(
        holds((a + load, b + load), add_ranges([part.ranges[o] for o in bus.outputs(side)]))
        for side, a, b, load in [(0, p0, p1, bus.load[0]), (1, q0, q1, bus.load[1])]
    )
    most = (1 + MARGIN) * (max(p0**2, p1**2) + max(q0**2, q1**2))

    def plain(f: Frame) -> Poly:
        return secant(f, i) * most - f.injected(i).squared()

    def chords_less(f: Frame, magnitude: Fraction) -> Poly:
        current = f.injected(i)
        linear = (f.v(i) * constant(p0 + p1, -q0 - q1) * current.conj()).side(0)
        return linear + (MARGIN * most - p0 * p1 - q0 * q1) - current.squared() * magnitude**2

    def high(f: Frame) -> Poly:
        return chords_less(f, bus.high) + (-f.w(i) + bus.high**2) * (most / bus.low**2)

    return {
        "injection_cut": (boxed and bus.low > 0, ">=", plain),
        "injection_cut_low": (boxed, ">=", lambda f: chords_less(f, bus.low)),
        "injection_cut_high": (boxed and bus.low > 0, ">=", high),
    }


def angle_constraint(part: Part, row: Listed) -> Table:
    branch = part.grid.branches[row.element]
    alpha, beta = narrowed_arc(part.grid, branch, part.drops[row.element])
    require(0 <= beta - alpha <= PI[0], f"{row.kind} is for an arc that is empty or wider than pi")
    s, t = (part.grid.buses[bus] for bus in branch.buses)
    kappa = turn((beta - alpha) / 2).bounds()[0] - MARGIN

    def cut(f: Frame, at_s: Fraction, at_t: Fraction) -> Poly:
        v_s, v_t = (
            (f.w(i) + bus.low * bus.high) * (1 / (bus.low + bus.high))
            for i, bus in zip(branch.buses, (s, t), strict=True)
        )
        plane = v_s * at_t + v_t * at_s - at_s * at_t
        middle = f.product(branch, (alpha + beta) / 2).side(0)
        return middle - plane * kappa + MARGIN * s.high * t.high

    return {
        "angle_min": (True, ">=", lambda f: f.product(branch, alpha).side(1)),
        "angle_max": (True, ">=", lambda f: -f.product(branch, beta).side(1)),
        "angle_cut_low": (kappa > 0, ">=", lambda f: cut(f, s.low, t.low)),
        "angle_cut_high": (kappa > 0, ">=", lambda f: cut(f, s.high, t.high)),
    }


FAMILIES = {  # each kind's family and number of parameters
    kind: (family, count)
    for family, count, kinds in [
        (bus_constraint, 0, "voltage_min voltage_max voltage_fixed no_current"),
        (range_constraint, 0, "variable_range output_min output_max"),
        (sum_constraint, 0, "balance partial_sum"),
        (rate_constraint, 0, "rating rating_disc current_rating current_cut"),
        (flow_constraint, 2, "flow_min flow_max flow_range"),
        (injection_constraint, 4, "injection_cut injection_cut_low injection_cut_high"),
        (angle_constraint, 0, "angle_min angle_max angle_cut_low angle_cut_high"),
    ]
    for kind in kinds.split()
}


# ---- The lower bound: the argument ---------------------------------------------------------------


@cache
def monomials(symbols: int, degree: int) -> list[Monomial]:
    """List the file's monomials by number, without the zeros that pad them."""
    require(degree <= 20 and math.comb(symbols + degree, degree) <= 2**22, "a set is too large")
    rows = combinations_with_replacement(range(symbols + 1), degree)
    return [row[row.count(0) :] for row in rows]


class Chart:
    """The order, the variables x and the coordinates z = A(1, x) of a set or a transfer."""

    def __init__(self, part: Part, order: int, variables: Monomial, entries: list[complex]) -> None:
        self.order, self.variables = order, variables
        self.rows: list[list[complex]] = chop(entries, range(2, len(variables) + 2))
        self.types = [TYPES[part.variables[k].kind] for k in variables]
        self.complex = c = self.types.count(COMPLEX)
        require(self.types == sorted(self.types), "a set's variables are out of order")
        require(len(set(variables)) == len(variables), "a set lists a variable twice")
        for i, row in enumerate(self.rows):
            require(row[-1].real and not row[-1].imag, "a diagonal of A is zero or not real")
            real = not any(row[1 : c + 1]) and not any(a.imag for a in row)
            require(i < c or real, "the coordinate of a real variable is not real")

    def symbols(self, z: list[Poly]) -> list[Poly]:
        """Give what the file's symbols stand for."""
        c = self.complex
        return [constant(1), *z[:c], *(value.conj() for value in z[:c]), *z[c:]]

    def evaluate(self, terms: list[tuple[int, complex]], symbols: list[Poly]) -> Poly:
        rows = monomials(len(symbols) - 1, 2 * self.order)
        return horner([(rows[number], c) for number, c in terms], symbols)

    def bases(self) -> list[list[Monomial]]:
        c, odd = self.complex, ODD in self.types
        charges = [0] + [1] * c + [-1] * c + [int(kind == ODD) for kind in self.types[c:]]
        bases = defaultdict(list)
        for row in monomials(len(charges) - 1, self.order):
            charge = sum(charges[s] for s in row)
            bases[charge % 2 if odd else charge].append(row)
        return [bases[charge] for charge in sorted(bases) if charge >= 0]


def horner(terms: list[tuple[Monomial, complex]], symbols: list[Poly]) -> Poly:
    groups = defaultdict(list)
    for row, c in terms:
        if row:
            groups[row[0]].append((row[1:], c))
    constants = [constant(c.real, c.imag) for row, c in terms if not row]
    return total(constants + [symbols[s] * horner(rest, symbols) for s, rest in groups.items()])


def combine(row: list[complex], values: list[Poly]) -> Poly:
    """Apply a row of A, or its start, to (1, x)."""
    pairs = zip(row, [constant(1), *values], strict=False)
    return total(x * constant(a.real, a.imag) for a, x in pairs if a)


class Frame(Physics):
    """Step 2: a set's quantities, as polynomials in its coordinates divided by their reaches."""

    def __init__(self, part: Part, chart: Chart) -> None:
        super().__init__(part.grid, self.voltage)
        self.part, self.chart = part, chart
        self.names = [-1 - 2 * i if t == COMPLEX else i for i, t in enumerate(chart.types)]
        sizes, reaches = [1, *(part.reaches[k] for k in chart.variables)], []
        for row in chart.rows:
            pairs = zip(row, sizes, strict=False)
            reaches.append(sum(hypot(a.real, a.imag) * size for a, size in pairs if a))
        self.substitute(reaches)
        self.substitute(list(map(mul, reaches, self.narrowing())))

    def substitute(self, reaches: list[Any]) -> None:
        z = [symbol(name) * reach for name, reach in zip(self.names, reaches, strict=True)]
        x: list[Poly] = []
        for row, value in zip(self.chart.rows, z, strict=True):
            x.append((value - combine(row[:-1], x)) * (1 / Fraction(row[-1].real)))
        self.symbols = self.chart.symbols(z)
        self.values = dict(zip(self.chart.variables, x, strict=True))

    def narrowing(self) -> list[Fraction]:
        """Find the factors by which the drops narrow the reaches."""
        rows = [self.part.variables[k] for k in self.chart.variables]
        present = Counter(row.element for row in rows if TYPES[row.kind] != EVEN)
        buses = {
            i for i, n in present.items() if n == 1 + (("voltage_imaginary", i) in self.part.number)
        }
        forms = []
        for k in sorted(end // 2 for i in buses for end in self.grid.buses[i].ends if end % 2):
            if self.grid.branches[k].buses[0] in buses:
                drop = self.drop(self.grid.branches[k])
                for form in [drop] if self.part.complex else [drop.side(0), drop.side(1)]:
                    sizes = {m: modulus(c) for m, c in form.terms.items()}
                    forms.append((math.ceil(self.part.drops[k] * ONE) + form.error, sizes))
        factors: dict[Monomial, int] = defaultdict(lambda: ONE)
        for delta, sizes in forms * 3:
            shares = {m: size * factors[m] for m, size in sizes.items()}
            whole = delta * ONE + sum(shares.values())
            for m, size in sizes.items():
                if m and size > 1:
                    factors[m] = min(factors[m], (whole - shares[m]) // (size - 1) + 1)
        return [Fraction(factors[name,], ONE) for name in self.names]

    def x(self, variable: int) -> Poly:
        require(variable in self.values, f"variable {variable} is outside a set that uses it")
        return self.values[variable]

    def voltage(self, bus: int) -> Poly:
        number = self.part.number
        if self.part.complex:
            return self.x(number["voltage", bus])
        real = self.x(number["voltage_real", bus])
        if ("voltage_imaginary", bus) in number:
            return real + self.x(number["voltage_imaginary", bus]) * constant(0, 1)
        require(bus in self.grid.references, "only a reference's voltage may be taken as real")
        return real

    def flow(self, flow: int) -> Poly:
        return self.power(flow // 2).side(flow % 2)

    def output(self, o: int) -> Poly:
        if ("output", o) in self.part.number:
            return self.x(self.part.number["output", o])
        (low, high), bus = self.part.ranges[o], self.grid.outputs[o].bus
        if low == high:
            return constant(low)
        require(len(self.grid.buses[bus].generators) == 1, f"output {o} needs a variable")
        return self.demand(bus).side(o % 2)

    def member(self, member: int) -> Poly:
        element, kind = divmod(member, 4)
        if kind == OUTPUT:
            return -self.output(element)
        return self.flow(element) if kind == FLOW else self.x(element)

    def cost(self, o: int) -> Poly:
        return cost_of(self.grid.outputs[o], lambda: self.output(o))

    def transfer(self, chart: Chart, terms: list[tuple[int, complex]]) -> Poly:
        x = [self.x(k) for k in chart.variables]
        return chart.evaluate(terms, chart.symbols([combine(row, x) for row in chart.rows]))


def taken(frame: Frame, used: Constraint, multipliers: list[Poly]) -> Poly:
    """Step 3: give a quantity whose real part is not negative, from a constraint's multipliers."""
    value = total(used.piece(frame, k) for k in range(1 + len(used.members)))
    if used.sense == ">=":
        return value * total(q.squared() for q in multipliers)
    q = total(multipliers)
    if used.sense == "disc":
        require(set(q.terms) <= {()}, "the multiplier of a disc is not a constant")
        return value * q + Fraction(modulus(q.terms.get((), (0, 0))) + q.error, ONE)
    return value * q


Triangle = list[list[Pair]]  # a Hermitian matrix, by the rows of its lower triangle


def quadratic(basis: list[Monomial], matrix: Triangle) -> Poly:
    """Expand the sum of conj(b_i) M_ij b_j, for monomials b."""
    terms: dict[Monomial, Pair] = {}
    for i, row in enumerate(matrix):
        for j, (a, b) in enumerate(row):
            m = entry(basis[i], basis[j])
            for key, sign in [(m, 1), (conjugate(m), -1)] if j < i else [(m, 0)]:
                x, y = terms.get(key, (0, 0))
                terms[key] = x + a, y + sign * b
    return Poly(terms)


@cache
def entry(row: Monomial, column: Monomial) -> Monomial:
    return tuple(sorted(conjugate(row) + column))


def inner(first: list[Pair], second: list[Pair]) -> Pair:
    """Sum the products of the first's entries with the conjugates of the second's."""
    x = y = 0
    for (a, b), (c, d) in zip(first, second, strict=False):
        x, y = x + a * c + b * d, y + b * c - a * d
    return x, y


def cholesky(matrix: Triangle, shift: int) -> Triangle | None:
    """Factor a matrix plus a multiple of I, roughly. No bound rests on this."""
    factor: Triangle = []
    for row in matrix:
        new: list[Pair] = []
        for (a, b), earlier in zip(row, factor, strict=False):
            (x, y), pivot = inner(new, earlier), earlier[-1][0]
            new.append(((a - x) // pivot, (b - y) // pivot))
        square = row[-1][0] + shift - inner(new, new)[0]
        if square <= 0:
            return None
        factor.append([*new, (isqrt(square), 0)])
    return factor


def nearest_factor(matrix: Triangle) -> Triangle:
    """Step 6: factor with the least power of two t that is enough. No bound rests on this."""
    low, high = BITS - 64, BITS + 192
    if factor := cholesky(matrix, 1 << low):
        return factor
    while high - low > 1:
        middle = (low + high) // 2
        if found := cholesky(matrix, 1 << middle):
            high, factor = middle, found
        else:
            low = middle
    return factor or []


def absorbed(frame: Frame, remainder: Poly, grams: list[list[complex]]) -> list[Any]:
    """Step 5: give each basis and its matrix H, in the frame's symbols. No bound rests on this."""
    blocks = []
    for rows, gram in zip(frame.chart.bases(), grams, strict=True):
        values = [math.prod((frame.symbols[s] for s in row), start=constant(1)) for row in rows]
        basis, scales = [max(b.terms, default=()) for b in values], [b.norm() for b in values]
        matrix = [
            [
                (int(g.real * ONE) * r * s >> 2 * BITS, int(g.imag * ONE) * r * s >> 2 * BITS)
                for g, s in zip(entries, scales, strict=False)
            ]
            for entries, r in zip(chop(gram, range(1, len(rows) + 1)), scales, strict=True)
        ]
        blocks.append((basis, matrix))
    residual = total([remainder, *(-quadratic(*block) for block in blocks)]).terms
    counts = Counter(entry(m, n) for basis, _ in blocks for m in basis for n in basis)
    for basis, matrix in blocks:
        for i, line in enumerate(matrix):
            for j, (a, b) in enumerate(line):
                if m := entry(basis[i], basis[j]):
                    x, y = residual.get(m, (0, 0))
                    line[j] = a + x // counts[m], b + y // counts[m]
    return blocks


def floor_of(frame: Frame, remainder: Poly, grams: list[list[complex]]) -> Fraction:
    """Steps 5 and 6: subtract squares, and pay for all that is left at its reach."""
    fits = all(len(m) <= 2 * frame.chart.order for m in remainder.terms)
    require(fits, "a product is above its set's degree")
    left = [remainder]
    for basis, matrix in absorbed(frame, remainder, grams):
        factor = nearest_factor(matrix)
        # Any L will do here: L times its adjoint is positive semidefinite, and exact in integers.
        square = [[inner(row, other) for other in factor[: i + 1]] for i, row in enumerate(factor)]
        left.append(-quadratic(basis, square))
    return total(left).bounds()[0]


def floors(part: Part, file: Archive, folder: str, blocks: list[Any]) -> list[Fraction]:
    """Read a part's sets, share out the cost (step 1), and find the floor of each."""

    def integers(name: str) -> tuple[int, ...]:
        return file.integers(folder + name)

    rows = file.listed(folder + "constraint", blocks)
    constraints = {k: constraint(part, row) for k, row in enumerate(rows, start=1)}
    counts, orders = integers("variable_counts"), file.integers(folder + "orders", lowest=1)
    entries = chop(file.complexes(folder + "coordinates"), [n * (n + 3) // 2 for n in counts])
    shapes = zip(orders, chop(integers("variables"), counts), entries, strict=True)
    charts = [Chart(part, *shape) for shape in shapes]
    triangles = [n * (n + 1) // 2 for n in integers("gram_sizes")]
    grams = chop(chop(file.complexes(folder + "grams"), triangles), integers("gram_counts"))
    uses = zip(integers("constraints"), file.polynomials(folder + "multiplier"), strict=True)
    multipliers = chop(list(uses), integers("multiplier_counts"))

    spread = integers("spread")
    weights = dict(zip(spread, file.reals(folder + "spread_multipliers"), strict=True))
    require(all(constraints[k].sense == "==" for k in spread), "only a real equality is spread")
    pieces = list(zip(integers("share_polynomials"), integers("share_pieces"), strict=True))
    due = [(0, o) for o in range(len(part.ranges))] if grams else []
    due += [(k, n) for k in spread for n in range(1 + len(constraints[k].members))]
    once = sorted(pieces) == sorted(due) and len(weights) == len(spread)
    require(once, "a piece is in no set, or in two")
    shares = chop(pieces, integers("share_counts"))

    transfers: list[list[Any]] = [[] for _ in grams]
    links = integers("givers"), integers("takers"), file.polynomials(folder + "transfer")
    for giver, taker, terms, chart in zip(*links, charts[len(grams) :], strict=True):
        transfers[giver].append((-1, chart, terms))
        transfers[taker].append((1, chart, terms))

    found = []
    sets = zip(charts[: len(grams)], shares, transfers, multipliers, grams, strict=True)
    for chart, share, moved, own, matrices in sets:
        frame = Frame(part, chart)
        sum_ = [constraints[k].piece(frame, n) * -weights[k] for k, n in share if k]
        sum_ += [frame.cost(o) for k, o in share if not k]
        sum_ += [frame.transfer(other, terms) * sign for sign, other, terms in moved]
        grouped = defaultdict(list)
        for k, terms in own:
            grouped[k].append(chart.evaluate(terms, frame.symbols))
        sum_ += [-taken(frame, constraints[k], q) for k, q in grouped.items()]
        found.append(floor_of(frame, total(sum_).side(0), matrices))
    return found


def dispatch_bound(part: Part, price: Fraction, least_supply: Real) -> Real:
    """Bound the cost without the network, with a price on the active power that it must get."""
    require(price >= 0, "a price is negative")
    bound = price * least_supply
    for o, ends in enumerate(part.ranges):
        c0, c1, c2 = part.grid.outputs[o].cost
        bound += least([c0, c1 if o % 2 else c1 - price, c2], ends)
    return bound


def lower_bound(grid: Grid, file: Archive) -> Real:
    header, capacities = file.header, Capacities(grid)
    cutoff = inf if header["cutoff"] is None else finite(header["cutoff"])
    ranges, bounds = staged_ranges(grid, capacities, file, cutoff), [cutoff]
    parts = zip(parts_of(header["splits"], grid), header["parts"], strict=True)
    for k, (cuts, about) in enumerate(parts):
        require(set(about) == {"price", "variables", "constraints"}, "wrong keys of a part")
        variables = file.listed(f"{k}/variable", about["variables"])
        part = Part(grid, capacities, ranges, cuts, variables)
        priced = dispatch_bound(part, finite(about["price"]), capacities.least_supply)
        found = floors(part, file, f"{k}/", about["constraints"])
        bound = max(dispatch_bound(part, Fraction(0), 0), sum(found) if found else priced)
        costs = [[-c for c in output.cost] for output in grid.outputs]
        dearest = -sum(map(least, costs, part.ranges))
        bounds.append(inf if bound > dearest else bound)
    return min(bounds)


# ---- The upper bound -----------------------------------------------------------------------------


def ball(file: Archive, count: int) -> tuple[list[Poly], dict[int, Fraction]]:
    """Give each unknown as x0 + reach t, and the values of those that are held."""
    columns = [file.reals(f"witness/{name}") for name in ("high", "low", "reach")]
    unknowns, held = [], {}
    for k, high, low, reach in zip(range(count), *columns, strict=True):
        require(reach > 0 or reach == low == 0, "a reach is negative, or a held unknown has a tail")
        unknowns.append(symbol(k) * reach + (high + low))
        if not reach:
            held[k] = high
    return unknowns, held


def linear(f: Poly) -> Poly:
    """Write f as c + l t, with all the rest in its error."""
    rest = Poly({m: c for m, c in f.terms.items() if len(m) > 1})
    return Poly({m: c for m, c in f.terms.items() if len(m) <= 1}, f.error + rest.norm())


def network_limits(at: Physics) -> Iterator[tuple[str, Poly]]:
    """List the functions of the voltages that must be negative."""
    for i in at.grid.references:
        yield f"the sign of reference {i}", -at.v(i)
    for i, bus in enumerate(at.grid.buses):
        if bus.low != bus.high:
            yield f"VMAX of bus {i}", at.w(i) - bus.high**2
            if bus.low > 0:
                yield f"VMIN of bus {i}", -at.w(i) + bus.low**2
    for k, branch in enumerate(at.grid.branches):
        if branch.rate < inf:
            for end in (2 * k, 2 * k + 1):
                flow = at.current(end) if at.grid.limits_current else linear(at.power(end))
                yield f"the rate of branch {k}", flow.squared() - branch.rate**2
        if branch.arc:
            alpha, beta = branch.arc
            sides = [-at.product(branch, alpha).side(1), at.product(branch, beta).side(1)]
            if beta - alpha > PI[1]:  # then each half-plane lies within the arc
                sides = [min(sides, key=lambda f: f.bounds()[1])]
            yield from ((f"the arc of branch {k}", f) for f in sides)


def equations_of(at: Physics, powers: list[Poly]) -> list[Poly]:
    """List the functions that must be zero, in the witness's order."""
    buses = at.grid.buses
    demands = [linear(at.demand(i)) for i in range(len(buses))]
    balances = [
        demand.side(side) - total(powers[o] for o in bus.outputs(side))
        for side in (0, 1)
        for bus, demand in zip(buses, demands, strict=True)
    ]
    return balances + [at.w(i) - b.high**2 for i, b in enumerate(buses) if b.low == b.high]


def mixed(equations: list[Poly], file: Archive) -> list[Poly]:
    """Mix the equations into others, which vanish only where they do."""
    parents, groups = file.integers("witness/parent", lowest=-1), [[f] for f in equations]
    for parent, f in zip(parents, equations, strict=True):
        if parent >= 0:
            require(parents[parent] == -1, "a parent has a parent")
            groups[parent].append(f)
    scales = file.reals("witness/scale")
    require(all(scale > 0 for scale in scales), "a scale is not positive")
    return [linear(total(group) * scale) for group, scale in zip(groups, scales, strict=True)]


def check_zero_exists(equations: list[Poly], order: Sequence[int]) -> None:
    """Tests 2 and 3: by Brouwer's theorem, the real equations have a zero in the unit ball."""
    require(sorted(order) == list(range(len(equations))), "the order is not a permutation")
    columns, residual, unit = defaultdict(list), 0, ONE >> 32
    for i, f in enumerate(equations[k] for k in order):
        rest = f.error
        for m, (a, _) in f.terms.items():
            rest += a % unit if m else abs(a)
            if m:
                columns[m].append((i, a // unit))
        residual += rest**2
    require(residual <= ONE**2, "the witness is too far from meeting the equations")
    # The upper triangle of B B' - I, in units of 2^-64 and in the order of elimination.
    matrix = [defaultdict(int, {i: -(2**64)}) for i in range(len(equations))]
    for column in columns.values():
        for (i, a), (j, b) in combinations_with_replacement(column, 2):
            matrix[i][j] += a * b
    for k, row in enumerate(matrix):
        pivot, later = row.pop(k), sorted(row.items())
        require(pivot > 0, "the witness's equations are not shown to be independent")
        for place, (i, a) in enumerate(later):
            target = matrix[i]
            target[i] -= len(later)  # covers the floors below
            for j, b in later[place:]:
                target[j] -= a * b // pivot
        row.clear()


def upper_bound(grid: Grid, file: Archive) -> Fraction:
    n, g = len(grid.buses), len(grid.outputs) // 2
    x, held = ball(file, 2 * n + 2 * g)
    require(all(held.get(n + i) == 0 for i in grid.references), "a reference's angle is not held")
    at = Physics(grid, [x[i] + x[n + i] * constant(0, 1) for i in range(n)].__getitem__)
    powers, cost = [], Fraction(0)
    for o, output in enumerate(grid.outputs):
        k = 2 * n + o // 2 + g * (o % 2)
        ends = (held[k], held[k]) if k in held else x[k].bounds()
        require(holds(output.limits, ends), f"the witness breaks a limit of output {o}")
        powers.append(x[k])
        cost -= Fraction(least([-c for c in output.cost], ends))
    for name, f in network_limits(at):
        require(f.bounds()[1] < 0, f"the witness is not strictly within {name}")
    check_zero_exists(mixed(equations_of(at, powers), file), file.integers("witness/order"))
    return cost


# ---- The verdict ---------------------------------------------------------------------------------


def rounded(x: Real, towards: float) -> float:
    near = float(x)
    return math.nextafter(near, towards) if near != x and (near < x) == (towards > 0) else near


def prove(case: Path, certificate: Path) -> dict[str, Any]:
    file = Archive(certificate)
    header, simplified = file.header, file.header["model"]["simplified"]
    flags = type(simplified) is type(header["upper_proved"]) is bool
    require(flags and type(header["changes"]) is dict, "the header is malformed")
    grid = Grid(case, changes := header["changes"], simplified)
    if grid.fingerprint() != header["fingerprint"]:  # a solution file has the changes in it
        grid = Grid(case, changes := {}, simplified)
    require(grid.fingerprint() == header["fingerprint"], "the certificate is for other data")
    upper = upper_bound(grid, file) if header["upper_proved"] else inf
    lower = lower_bound(grid, file)
    file.complexes("point")  # it meets the constraints only to a tolerance, and so proves nothing
    require(not file.unread, f"unknown members {sorted(file.unread)}")
    if header["lower_bound"] is None:
        require(lower == inf, "infeasibility is claimed, and not proved")
    else:
        claim = finite(header["lower_bound"])
        enough = lower >= claim - abs(claim) / 10**9
        require(enough, f"it proves a lower bound of {rounded(lower, -inf)}, less than it claims")
    if header["upper_proved"]:
        enough = upper <= finite(header["upper_bound"])
        require(enough, f"it proves an upper bound of {rounded(upper, inf)}, more than it claims")
    require(lower <= upper, "the bounds are out of order")
    return {
        "status": "infeasible" if lower == inf else "bound",
        "lower_bound": None if lower == inf else rounded(lower, -inf),
        "upper_bound": None if upper == inf else rounded(upper, inf),
        "changes": changes,
        "simplified": simplified,
    }


def check(case: str | Path, certificate: str | Path) -> dict[str, Any]:
    """Prove a certificate's bounds, and give what the script prints.

    Parameters
    ----------
    case, certificate : str or Path
        A plain MATPOWER file, and a certificate of format 3.

    Returns
    -------
    dict
        `verified`, `status`, `lower_bound` and `upper_bound`; then `changes` and `simplified`,
        which say what problem the bounds are for, or else the `reason` of a rejection.

    Examples
    --------
    >>> check("missing.m", "missing.cert")["status"]
    'rejected'
    """
    try:
        return {"verified": True, **prove(Path(case), Path(certificate))}
    except Exception as error:  # a wrong index, type or length in either file ends here too
        reason = str(error) if isinstance(error, Refused) else f"malformed input: {error!r}"
    bounds = {"lower_bound": None, "upper_bound": None}
    return {"verified": False, "status": "rejected", **bounds, "reason": reason}


if __name__ == "__main__":
    if len(sys.argv) != 3:
        print("usage: python referee.py CASE.m CERTIFICATE", file=sys.stderr)
        sys.exit(2)
    verdict = check(*sys.argv[1:])
    print(json.dumps(verdict, indent=2))
    sys.exit(0 if verdict["verified"] else 1)
