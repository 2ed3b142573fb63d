"""The paper in one file: AC-OPF as polynomials, its sets of variables, and its two programs.

Read it beside Le Franc, Magron, Lasserre, Ruiz and Panciatici, "Minimal Sparsity for Second-Order
Moment-SOS Relaxations of the AC-OPF Problem". It shares only the case reader and polynomial
arithmetic with the rest of minsparse. At order 2, a general solver suits only the smallest grids,
and at any order it loses all accuracy where a limit such as 10⁹ stands for none.

A program's value is a solver's objective, NOT A BOUND: it can lie above a feasible cost.
`minsparse.polynomial.minimize` certifies a bound from the same polynomials and sets.
"""

import cmath
import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field
from fractions import Fraction
from itertools import combinations, combinations_with_replacement, product

import cvxpy as cp
import networkx as nx
import numpy as np
from scipy import sparse

from minsparse.cases import CaseSource, load_case
from minsparse.errors import InputError, require_count
from minsparse.grid.network import Network
from minsparse.polynomial.expression import Monomial, Polynomial, Variable, terms_of, variables_in

Matrix = list[list[Polynomial]]
ZERO, ONE = Polynomial({}), Polynomial({(): Fraction(1)})


@dataclass
class Pop:
    """A polynomial optimisation problem. Its variables' own bounds are constraints too."""

    cost: Polynomial  # f_0
    inequalities: dict[str, Polynomial] = field(default_factory=dict)  # each f_k >= 0, by name
    equalities: dict[str, Polynomial] = field(default_factory=dict)  # each f_k = 0
    cones: dict[str, Matrix] = field(default_factory=dict)  # an f_k >= 0 as F ⪰ 0, of lower degree
    odd: list[Polynomial] = field(default_factory=list)  # variables that may change sign together


@dataclass(frozen=True)
class Complex:
    """A polynomial with complex values, in real variables."""

    re: Polynomial = ZERO
    im: Polynomial = ZERO

    def __add__(self, z: "Complex") -> "Complex":
        return Complex(self.re + z.re, self.im + z.im)

    def __mul__(self, other: "Complex | complex") -> "Complex":
        z = other if isinstance(other, Complex) else Complex(ONE * other.real, ONE * other.imag)
        return Complex(self.re * z.re - self.im * z.im, self.re * z.im + self.im * z.re)

    def conj(self) -> "Complex":
        return Complex(self.re, -self.im)

    def abs2(self) -> Polynomial:
        return self.re**2 + self.im**2


class Unknown:
    """A complex variable in a box: a voltage v_i, a power s_g, or a sum z that the cap adds."""

    def __init__(self, name: str, low: complex, high: complex) -> None:
        re = _as_polynomial(Variable(f"Re({name})", low.real, high.real))
        im = _as_polynomial(Variable(f"Im({name})", low.imag, high.imag))
        self.name, self.low, self.high = name, low, high
        self.value, self.variables = Complex(re, im), [re, im]


class Flow:
    """The power S_ij = a |v_i|² + b v_i conj(v_j) that enters a branch at bus i."""

    def __init__(self, v_i: Unknown, v_j: Unknown, a: complex, b: complex, rate: float) -> None:
        self.v_i, self.v_j, self.a, self.b, self.rate = v_i.value, v_j.value, a, b, rate
        self.low, self.high = complex(-rate, -rate), complex(rate, rate)
        self.variables = v_i.variables + v_j.variables

    @property
    def value(self) -> Complex:
        return Complex(self.v_i.abs2()) * self.a + self.v_i * self.v_j.conj() * self.b


Terms = Sequence[Unknown | Flow]


class AcOpf:
    """The AC optimal power flow of a case, in per unit, and its sets of variables.

    Parameters
    ----------
    case : str, path, dict or pandapower net
        As for `minsparse.load_case`. What the paper's model lacks is refused by name.
    max_set_size : int, optional
        The cap I_max on the real variables of a minimal set, from 6 up.

    Examples
    --------
    >>> opf = AcOpf("case24_ieee_rts", max_set_size=12)
    >>> 2 * len(opf.sums), len(opf.variables)  # Table III's added and total variables
    (24, 138)
    """

    def __init__(self, case: CaseSource, max_set_size: int | None = None) -> None:
        case = load_case(case)
        # The case57 instances have no branch limits, and their powers are no variables.
        self.simplified = case.implies_simplified
        self.grid = grid = case.network.simplified() if self.simplified else case.network
        _refuse_what_the_paper_lacks(grid)
        buses, made, branches = grid.buses, grid.generators, grid.branches

        free, real = complex(math.inf, math.inf), complex(math.inf, 0)  # angle 0 at a reference
        corners = [real if i in buses.references else free for i in range(grid.bus_count)]
        self.v = [Unknown(f"v{i}", -c, c) for i, c in zip(buses.number, corners, strict=True)]
        limits = zip(made.row, made.pmin, made.qmin, made.pmax, made.qmax, strict=True)
        self.s = [Unknown(f"s{g}", complex(p, q), complex(P, Q)) for g, p, q, P, Q in limits]

        self.S: dict[tuple[int, int, int], Flow] = {}  # by near bus, far bus and branch
        for k, (Yc_i, Yc_j) in enumerate(branches.shunts.T):
            i, j, rate = branches.source[k], branches.target[k], branches.rate[k]
            Y, T = 1 / branches.impedance[k], cmath.rect(branches.ratio[k], branches.shift[k])
            v_i, v_j = self.v[i], self.v[j]
            self.S[i, j, k] = Flow(v_i, v_j, np.conj(Y + Yc_i) / abs(T) ** 2, -np.conj(Y) / T, rate)
            self.S[j, i, k] = Flow(v_j, v_i, np.conj(Y + Yc_j), -np.conj(Y / T), rate)

        powers, flows = defaultdict(list), defaultdict(list)  # what enters each bus, and leaves it
        for i, j, k in sorted(self.S):
            flows[i].append(self.S[i, j, k])
        for s_g, i in zip(self.s, made.bus, strict=True):  # a bus past the cap keeps its power
            if not self.simplified or 2 * len(flows[i]) + 2 > (max_set_size or math.inf):
                powers[i].append(s_g)
        self.sums: dict[Unknown, Terms] = {}  # each added variable, and what it adds up
        self.balances = [self._cap(powers[i], flows[i], max_set_size) for i in range(len(self.v))]
        unknowns = [*self.v, *(s for g, s in enumerate(self.s) if powers[made.bus[g]]), *self.sums]
        self.variables = [x for unknown in unknowns for x in unknown.variables]

    def _cap(self, powers: Terms, flows: Terms, I_max: int | None) -> tuple[Terms, Terms]:
        """A bus's terms, with groups replaced by their sums until at most I_max variables stay."""
        if I_max is None:
            return powers, flows
        require_count("max_set_size", I_max, 6)
        room = I_max // 2 - 1  # complex variables beside the bus's own voltage
        if flows and len(powers) + len(flows) > room:
            flows = self._summed(flows, room - 1)
        if len(powers) > 1 and len(powers) + len(flows) > room:
            powers = self._summed(powers, room - 1)
        while len(powers) + len(flows) > room:  # the paper stops after one round
            if len(powers) >= len(flows):
                powers = self._summed(powers, room)
            else:
                flows = self._summed(flows, room)
        return powers, flows

    def _summed(self, terms: Terms, most: int) -> Terms:
        """One new variable for each group of at most `most` terms."""
        size, totals = math.ceil(len(terms) / math.ceil(len(terms) / most)), []
        for group in (terms[k : k + size] for k in range(0, len(terms), size)):
            low, high = sum(term.low for term in group), sum(term.high for term in group)
            totals.append(Unknown(f"z{len(self.sums) + 1}", low, high))
            self.sums[totals[-1]] = group
        return totals

    def pop(self) -> Pop:
        """The problem in real polynomials. Its dictionaries take constraints of your own."""
        buses, made, branches = self.grid.buses, self.grid.generators, self.grid.branches
        pop = Pop(ZERO, odd=[x for v_i in self.v for x in v_i.variables])
        f, s = pop.inequalities, [s_g.value for s_g in self.s]

        def equate(name: str, left: Complex, terms: Terms) -> None:
            h = sum((term.value for term in terms), left * -1)
            pop.equalities |= {f"Re {name}": h.re, f"Im {name}": h.im}

        for i, (powers, flows) in enumerate(self.balances):
            bus, square = buses.number[i], self.v[i].value.abs2()
            f[f"vmin {bus}"] = square - max(buses.vmin[i], 0) ** 2
            f[f"vmax {bus}"] = buses.vmax[i] ** 2 - square
            load = Complex(ONE) * buses.load[i] + Complex(square) * np.conj(buses.shunt[i])
            demand = sum((S.value for S in flows), load)
            if not powers and i in made.bus:  # its one generator makes what is demanded
                g = made.bus.tolist().index(i)
                s[g], low, high = demand, self.s[g].low, self.s[g].high
                f[f"pmin {bus}"], f[f"pmax {bus}"] = demand.re - low.real, high.real - demand.re
                f[f"qmin {bus}"], f[f"qmax {bus}"] = demand.im - low.imag, high.imag - demand.im
            else:
                equate(f"balance {bus}", demand, powers)
        for z, group in self.sums.items():
            equate(z.name, z.value, group)

        for (i, _, k), flow in self.S.items():
            if (rate := flow.rate) < math.inf:
                S, name = flow.value, f"rate {branches.row[k]} at {buses.number[i]}"
                f[name] = rate**2 - S.abs2()
                pop.cones[name] = [[rate + S.re, S.im], [S.im, rate - S.re]]
        for k, (least, most) in enumerate(zip(*branches.arcs, strict=True)):
            if most < math.inf:
                W = self.v[branches.source[k]].value * self.v[branches.target[k]].value.conj()
                f[f"angmin {branches.row[k]}"] = (W * cmath.exp(-1j * least)).im
                f[f"angmax {branches.row[k]}"] = -(W * cmath.exp(-1j * most)).im

        for s_g, cost in zip(s, made.active_cost, strict=True):
            pop.cost += sum(c * s_g.re**degree for degree, c in enumerate(cost.coefficients))
        return pop

    def minimal_sets(self) -> list[list[Polynomial]]:
        """The real variables of each bus's balance, then those of each added sum's definition."""
        equations = [[v_i, *s, *S] for v_i, (s, S) in zip(self.v, self.balances, strict=True)]
        equations += [[z, *group] for z, group in self.sums.items()]
        held = [[x for term in terms for x in term.variables] for terms in equations]
        return [list(dict.fromkeys(own)) for own in held]

    def clique_sets(self) -> list[list[Polynomial]]:
        """The maximal cliques of a chordal extension, by greedy fill-in, of those sets' graph."""
        graph, place = nx.Graph(), {x: k for k, x in enumerate(self.variables)}
        for I_p in self.minimal_sets():
            graph.add_edges_from(combinations([place[x] for x in I_p], 2))
        _, bags = nx.approximation.treewidth_min_fill_in(graph)
        cliques = [bag for bag in bags if not any(bag < other for other in bags)]
        return [[self.variables[k] for k in sorted(clique)] for clique in cliques]


def _refuse_what_the_paper_lacks(grid: Network) -> None:
    made, (least, most) = grid.generators, grid.branches.arcs
    widths = (most - least)[np.isfinite(most)]
    found = {
        "DC lines": grid.dc_lines,
        "piecewise linear costs": any(cost.lines for cost in made.active_cost),
        "costs of reactive power": any(c.lines or c.coefficients for c in made.reactive_cost),
        "limits on current": grid.limits_current and np.isfinite(grid.branches.rate).any(),
        "angle ranges of 0° or over 180°": any((widths <= 0) | (widths > math.pi)),
        "capability curves": grid.capabilities,
        "constant power factors": grid.power_factors,
        "held reference angles": grid.held_angles,
        "a user's constraints or objective": grid.rules or grid.objective,
    }
    if lacking := " and ".join(name for name, present in found.items() if present):
        raise InputError(f"{grid.name} has {lacking}, which the paper lacks; use minsparse.solve")


class Relaxation:
    """The moment-SOS relaxation of any polynomial problem, as matrices that act on the moments y.

    As in the paper, variables with two bounds are scaled, and so is each polynomial, to [-1, 1].
    y[k] is the moment of `monomials[k]`. Each of `blocks` maps y to a flattened matrix that must
    be PSD, `equations @ y` must be 0, and `cost @ y` is L(f_0) over `unit`.

    One step is not the paper's. If changing the sign of `pop.odd` changes nothing, the moments of
    odd degree in them can be 0, and each matrix splits in two. The optimal value stays the same.

    Parameters
    ----------
    pop : Pop
    sets : list of lists of variables
        I_1 ... I_P. Each constraint goes to the first set that holds its variables.
    order : int
        r. Moments go up to degree 2r.

    Examples
    --------
    >>> opf = AcOpf("case3_lmbd")
    >>> relaxation = Relaxation(opf.pop(), opf.minimal_sets(), order=2)
    >>> program = relaxation.sos_program()
    >>> round(relaxation.unit * program.solve(solver="CLARABEL"))
    5813
    >>> round(relaxation.minimiser(program)["Re(s1)"], 2)
    1.48
    """

    def __init__(self, pop: Pop, sets: list[list[Polynomial]], order: int) -> None:
        require_count("order", order, 1)
        self.sets, self.order = [set().union(*map(variables_in, I_p)) for I_p in sets], order
        bounds = {f"bounds {x.name}": _within_bounds(x) for I_p in self.sets for x in sorted(I_p)}
        self.odd = set().union(*map(variables_in, pop.odd))
        stated = [pop.cost, *pop.inequalities.values(), *bounds.values(), *pop.equalities.values()]
        if any(self._is_odd(monomial) for f in stated for monomial in terms_of(f)):
            self.odd = set()
        every = dict.fromkeys(m for I_p in self.sets for m in _monomials(I_p, 2 * order))
        self.monomials = [m for m in every if not self._is_odd(m)]
        self._place = {monomial: k for k, monomial in enumerate(self.monomials)}

        self.blocks = [A for I_p in self.sets for A in self._localising([[ONE]], I_p, order)]
        for name, f in [*pop.inequalities.items(), *bounds.items()]:
            F = pop.cones.get(name, [[f]]) if f.degree > 2 * order else [[f]]
            I_p, spare = self._home(name, F)
            self.blocks += self._localising(_scaled(F), I_p, spare // 2)
        products = []
        for name, f in pop.equalities.items():
            (I_p, spare), [[h]] = self._home(name, [[f]]), _scaled([[f]])
            products += [(h, m) for m in _monomials(I_p, spare) if not self._is_odd(m)]
        self.equations = self._rows(products)
        cost = self._rows([(_in_unit_box(pop.cost), ())]).toarray()[0]
        self.unit = float(np.abs(cost[1:]).max(initial=0)) or 1.0
        self.cost = cost / self.unit

    def moment_program(self) -> cp.Problem:
        """Minimise L(f_0) where L(1) = 1, and all moment and localising matrices are PSD."""
        y = cp.Variable(len(self.monomials), name="y")
        matrices = [cp.reshape(A @ y, (math.isqrt(A.shape[0]), -1), "C") for A in self.blocks]
        constraints = [y[0] == 1, self.equations @ y == 0, *(M >> 0 for M in matrices)]
        return cp.Problem(cp.Minimize(self.cost @ y), constraints)

    def sos_program(self) -> cp.Problem:
        """Its dual: maximise t where f_0 - t = Σ σ_k f_k, each σ_k given by its Gram matrix."""
        t, multipliers = cp.Variable(name="t"), cp.Variable(self.equations.shape[0])
        grams = [cp.Variable((math.isqrt(A.shape[0]),) * 2, PSD=True) for A in self.blocks]
        squares = sparse.vstack(self.blocks).T @ cp.hstack([cp.vec(G, "C") for G in grams])
        right = t * np.eye(1, len(self.cost))[0] + squares + self.equations.T @ multipliers
        return cp.Problem(cp.Maximize(t), [right == self.cost])

    def moment_matrix(self, program: cp.Problem, basis: list[Polynomial]) -> np.ndarray:
        """L(a b) for a and b in `basis`, in the problem's own variables, from a solved program."""
        if program.status not in cp.settings.SOLUTION_PRESENT:
            raise InputError(f"the program has no solution: its status is {program.status}")
        sos = isinstance(program.objective, cp.Maximize)  # then the moments are its multipliers
        y = program.constraints[0].dual_value if sos else program.var_dict["y"].value
        entries = self._rows([(_in_unit_box(ONE * a * b), ()) for a in basis for b in basis])
        return (entries @ y).reshape(len(basis), -1)

    def minimiser(self, program: cp.Problem) -> dict[str, float]:
        """The point that the moments describe, by name: a global minimiser at rank one."""
        point, graph = {}, nx.Graph()
        for I_p in map(sorted, self.sets):
            M = self.moment_matrix(program, [*map(_as_polynomial, I_p), ONE])
            # An odd x has L(x) = 0. Its size is in L(x²), and its sign against another's in L(x z).
            for k, x in enumerate(I_p):
                point[x] = math.sqrt(max(M[k, k], 0)) if x in self.odd else float(M[k, -1])
            for (j, x), (k, z) in combinations(enumerate(I_p), 2):
                if {x, z} <= self.odd:
                    graph.add_edge(x, z, weight=abs(M[j, k]), moment=M[j, k])
        tree = nx.maximum_spanning_tree(graph)
        for part in nx.connected_components(tree):
            for x, z in nx.bfs_edges(tree, max(sorted(part), key=point.__getitem__)):
                point[z] = math.copysign(point[z], point[x] * tree[x][z]["moment"])
        return {x.name: value for x, value in sorted(point.items())}

    def _is_odd(self, monomial: Monomial) -> bool:
        return sum(x in self.odd for x in monomial) % 2 == 1

    def _home(self, name: str, F: Matrix) -> tuple[set[Variable], int]:
        """The first set that holds a constraint, and how far its degree lies below 2r."""
        used = set().union(*(variables_in(f) for row in F for f in row))
        if (spare := 2 * self.order - max(f.degree for row in F for f in row)) < 0:
            raise InputError(f"order {self.order} is too low for {name}")
        if not (holding := [I_p for I_p in self.sets if used <= I_p]):
            raise InputError(f"no set holds {name}: add one with {sorted(x.name for x in used)}")
        return holding[0], spare

    def _localising(self, F: Matrix, I_p: set[Variable], order: int) -> list[sparse.csr_array]:
        """The matrix L(F a b) over a set's monomials a and b: its even part, and its odd one."""
        labels = list(product(range(len(F)), _monomials(I_p, order)))
        parts = [[(j, a) for j, a in labels if self._is_odd(a) == odd] for odd in (False, True)]
        blocks = [self._rows([(F[j][k], a + b) for j, a in own for k, b in own]) for own in parts]
        return [A for A in blocks if A.nnz]

    def _rows(self, products: list[tuple[Polynomial, Monomial]]) -> sparse.csr_array:
        """The coefficients of L(f m) on y, for each scaled polynomial f and monomial m."""
        A = sparse.dok_array((len(products), len(self.monomials)))
        for k, (f, m) in enumerate(products):
            for term, c in terms_of(f).items():
                if (monomial := tuple(sorted(term + m))) in self._place:
                    A[k, self._place[monomial]] = float(c)
                elif not self._is_odd(monomial):
                    raise InputError(f"no set of this order holds {_as_polynomial(*monomial)}")
        return A.tocsr()


def _as_polynomial(*factors: Variable) -> Polynomial:
    return Polynomial({factors: Fraction(1)})


def _monomials(I_p: set[Variable], degree: int) -> list[Monomial]:
    """All up to a degree, the constant first. A fixed variable is a number, and is in none."""
    free = sorted(x for x in I_p if x.lower < x.upper)
    return [m for d in range(degree + 1) for m in combinations_with_replacement(free, d)]


def _within_bounds(x: Variable) -> Polynomial:
    """(x - lower)(upper - x), or the one factor that is finite, or 0."""
    ends = [(1, x.lower), (-1, x.upper)]
    sides = [sign * (_as_polynomial(x) - end) for sign, end in ends if math.isfinite(end)]
    return math.prod(sides, start=ONE) if sides else ZERO


def _in_unit_box(f: Polynomial) -> Polynomial:
    """f, where each variable with two bounds is changed to one that runs over [-1, 1]."""
    new = {x: _as_polynomial(x) for x in variables_in(f)}
    for x in (x for x in new if math.isfinite(x.upper - x.lower)):
        new[x] = ((1 - new[x]) * x.lower + (1 + new[x]) * x.upper) / 2
    terms = [math.prod([new[x] for x in m], start=ONE * c) for m, c in terms_of(f).items()]
    return sum(terms, ZERO)


def _scaled(F: Matrix) -> Matrix:
    """A constraint in the scaled variables, with its coefficients in [-1, 1]."""
    F = [[_in_unit_box(f) for f in row] for row in F]
    largest = max((abs(c) for row in F for f in row for c in terms_of(f).values()), default=1)
    return [[f / largest for f in row] for row in F]
