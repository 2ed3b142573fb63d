"""A grid's constraints and cost in fractions, from its admittances. It shares no code with ours."""

import math
from dataclasses import dataclass
from fractions import Fraction
from functools import cache


@dataclass
class Exact:
    re: Fraction
    im: Fraction = Fraction(0)

    @staticmethod
    def of(*parts):
        """The sum of some floats or complex numbers."""
        return Exact(sum(Fraction(z.real) for z in parts), sum(Fraction(z.imag) for z in parts))

    def __add__(self, other):
        return Exact(self.re + other.re, self.im + other.im)

    def __sub__(self, other):
        return Exact(self.re - other.re, self.im - other.im)

    def __mul__(self, other):
        a, b, c, d = self.re, self.im, other.re, other.im
        return Exact(a * c - b * d, a * d + b * c)

    def conj(self):
        return Exact(self.re, -self.im)

    def inverse(self):
        return Exact(_cut(self.re / self.square), _cut(-self.im / self.square))

    @property
    def square(self):
        return self.re**2 + self.im**2


def _cut(x):
    """To 2^-320, which keeps the fractions short."""
    return Fraction(round(x * 2**320), 2**320)


@cache
def turned(angle):
    total, term, k = Exact(0), Exact(1), 0
    while k <= abs(angle) or term.square > Fraction(1, 2**640):
        total, k = total + term, k + 1
        term = term * Exact(0, Fraction(angle) / k)
    return Exact(_cut(total.re), _cut(total.im))


def evaluate(network, x):
    """The equations in the documented order, the limits (at most 0), and the cost."""
    buses, branches, made, n = (
        network.buses,
        network.branches,
        network.generators,
        network.bus_count,
    )
    v = [Exact(x[k], x[n + k]) for k in range(n)]
    p, q = x[2 * n :][: len(made.bus)], x[2 * n :][len(made.bus) :]
    leaving = [
        Exact.of(buses.load[k]) + v[k] * (Exact.of(buses.shunt[k]) * v[k]).conj() for k in range(n)
    ]
    for k, bus in enumerate(made.bus):
        leaving[bus] -= Exact(p[k], q[k])
    limits, angles, sent, taken = [], [], [], []
    for k, (s, t, first, last) in enumerate(
        zip(branches.source, branches.target, *branches.arcs, strict=True)
    ):
        y, (a, b) = Exact.of(branches.impedance[k]).inverse(), map(Exact.of, branches.shunts[:, k])
        back = (Exact.of(branches.ratio[k]) * turned(branches.shift[k])).inverse()
        currents = (
            (y + a) * Exact(back.square) * v[s] - y * back.conj() * v[t],
            (y + b) * v[t] - y * back * v[s],
        )
        for bus, current, flows in zip((s, t), currents, (sent, taken), strict=True):
            flows.append(v[bus] * current.conj())
            leaving[bus] += flows[-1]
            if math.isfinite(branches.rate[k]):
                load = current if network.limits_current else flows[-1]
                limits.append(load.square - Fraction(branches.rate[k]) ** 2)
        if first == last:
            angles.append((s, t, first))
        elif math.isfinite(first):
            past, short = ((v[s] * v[t].conj() * turned(-end)).im for end in (first, last))
            limits.append((min if last - first > math.pi else max)(-past, short))

    measures = [p, q, [own.square for own in v]]
    measures += [[getattr(s, part) for s in end] for end in (sent, taken) for part in ("re", "im")]

    def total(terms):
        return sum(Fraction(c) * math.prod(measures[m][k] for m, k in own) for c, own in terms)

    equations = [own.re for own in leaving] + [own.im for own in leaving]
    for own, low, high in zip(v, map(Fraction, buses.vmin), map(Fraction, buses.vmax), strict=True):
        if low == high:
            equations.append(own.square - low**2)
        else:
            limits += [low**2 - own.square, own.square - high**2]
    limits += [max(-v[k].re, abs(v[k].im)) for k in buses.references]
    for s, t, angle in [*angles, *network.held_angles]:
        off = v[s] * v[t].conj() * turned(-angle)
        equations.append(off.im)
        limits.append(-off.re)
    for line in network.dc_lines:
        kept = 1 - Fraction(line.loss_rate)
        equations.append(kept * p[line.source] + p[line.target] + Fraction(line.fixed_loss))
    equations += [Fraction(a) * q[k] - Fraction(r) * p[k] for k, a, r in network.power_factors]
    for k, *numbers in network.capabilities:
        a, r, limit = map(Fraction, numbers)
        limits.append(a * p[k] + r * q[k] - limit)
    for rule in network.rules:
        (equations if rule.equality else limits).append(total(rule.terms))

    cost = total(network.objective)
    boxes = [*made.pmin, *made.qmin], [*made.pmax, *made.qmax]
    for own, power, low, high in zip(
        made.active_cost + made.reactive_cost, x[2 * n :], *boxes, strict=True
    ):
        limits += [Fraction(low) - power] if math.isfinite(low) else []
        limits += [power - Fraction(high)] if math.isfinite(high) else []
        cost += sum(Fraction(c) * power**degree for degree, c in enumerate(own.coefficients))
        cost += max((Fraction(a) * power + Fraction(b) for a, b in own.lines), default=0)
    return equations, limits, cost
