"""The moment relaxation of one set: its equalities solved, and its blocks."""

from typing import NamedTuple

import numpy as np

from minsparse.algebra.balls import Array, stack
from minsparse.algebra.frame import Frame
from minsparse.algebra.problem import Problem, Sense
from minsparse.relaxation.elimination import eliminate
from minsparse.relaxation.links import moments_in
from minsparse.relaxation.moments import ONE, Readings, joined, real_parts, singles
from minsparse.relaxation.sdp import Part, Rows

DEPENDENT = 1e-10
LINKED_PIVOT = 0.05  # unlinked pivots keep the link rows sparse

# The packed 2 x 2 block [[1, conj(p)], [p, 1]], whose middle entries read p.
DISC = singles(np.zeros(4, np.int64), np.array([1, np.sqrt(2), 1, -1j * np.sqrt(2)]))


class Block(NamedTuple):
    polynomial: int  # among the set's; 0 is the constant 1, whose blocks are the moment matrix
    degree: int  # of its basis; -1 for a disc
    which: int  # among the bases of that degree


class LocalRelaxation:
    """Polynomial k > 0 is constraint `constraints[k - 1]`, divided by `scales[k]`."""

    def __init__(self, problem: Problem, frame: Frame, order: int, constraints: list[int]) -> None:
        self.frame, self.order = frame, order
        self.moments = moments_in(frame, order)
        self.constraints = held = np.array(constraints, dtype=np.int64)
        terms = problem.polynomials.select(*problem.polynomials.terms_of(held))
        expanded = frame.expand(order, problem.forms, terms, problem.is_real[held], tidy=True)
        self.senses = [Sense.NONNEGATIVE, *problem.senses[held].tolist()]
        self.degrees = [0, *(problem.degrees[constraint] for constraint in constraints)]
        polynomials = stack([ONE, expanded])
        self._lengths = np.diff(polynomials.starts)
        owners = np.repeat(np.arange(len(self.senses)), self._lengths)
        self.scales = np.zeros(len(self.senses))
        np.maximum.at(self.scales, owners, np.abs(polynomials.mid))
        self.scales[np.array(self.senses) == Sense.DISC] = 1
        self.polynomials = polynomials._replace(mid=polynomials.mid / self.scales[owners])
        self._equalities = sorted(self._having(Sense.ZERO) + self._having(Sense.COMPLEX_ZERO))
        self._kernels: dict[tuple[int, int], tuple[Array, tuple[int, ...]]] = {}
        self.blocks = [Block(k, -1, 0) for k in self._having(Sense.DISC)]
        for k in self._having(Sense.NONNEGATIVE):
            degree = order - (self.degrees[k] + 1) // 2
            for which, basis in enumerate(self.moments.bases(degree)):
                if len(self.kernel(degree, which)[1]) < len(basis.monomials):
                    self.blocks.append(Block(k, degree, which))
        self.independent = np.zeros(0, np.int64)

    def part(self, cost: Array, links: Rows, link_rows: Array, point: Array) -> Part:
        pivots, substitution = self._solve_equalities(links)
        readings, which, sizes, hermitian = [], [], [], []
        for polynomial, degree, basis_number in self.blocks:
            if degree < 0:
                readings.append(DISC)
                which.append(np.array([0, polynomial, 0, polynomial]))
                sizes.append(2)
                hermitian.append(True)
                continue
            basis = self.moments.bases(degree)[basis_number]
            dropped = self.kernel(degree, basis_number)[1]
            readings.append(self.moments.block(degree, basis_number, dropped))
            which.append(np.full(len(readings[-1].counts), polynomial))
            sizes.append(len(basis.monomials) - len(dropped))
            hermitian.append(basis.hermitian and sizes[-1] > 1)
        return Part(
            cost=cost,
            sizes=np.array(sizes),
            hermitian=np.array(hermitian),
            entries=self.moments.rows(self.polynomials, np.concatenate(which), joined(readings)),
            pivots=pivots,
            substitution=substitution,
            links=links,
            link_rows=link_rows,
            start=self.moments.at(self.frame.symbol_values(point)),
        )

    def equality_readings(self) -> tuple[Array, Readings]:
        """The rows L(h * m) = 0, for each equality h and each monomial m that fits."""
        table = self.moments.table
        which, readings = [np.zeros(0, np.int64)], []
        for k in self._equalities:
            charge = table.charge[self.polynomials.monomials[self.polynomials.starts[k]]]
            monomials = table.with_charge(-charge, 2 * self.order - self.degrees[k])
            if self.senses[k] == Sense.ZERO:
                readings.append(singles(*real_parts(table, monomials)))
            else:
                weights = np.tile([1, -1j], len(monomials))
                readings.append(singles(np.repeat(monomials, 2), weights))
            which.append(np.full(len(readings[-1].counts), k))
        return np.concatenate(which), joined(readings)

    def kernel(self, degree: int, which: int) -> tuple[Array, tuple[int, ...]]:
        """Combinations of a basis that the equalities cancel, and a member to drop for each."""
        if (degree, which) not in self._kernels:
            self._kernels[degree, which] = self._find_kernel(degree, which)
        return self._kernels[degree, which]

    def _having(self, sense: Sense) -> list[int]:
        return [k for k, own in enumerate(self.senses) if own == sense and self._lengths[k]]

    def _find_kernel(self, degree: int, which: int) -> tuple[Array, tuple[int, ...]]:
        table, basis = self.moments.table, self.moments.bases(degree)[which]
        vanishing = []
        for k in self._equalities:
            if self.degrees[k] > degree:
                continue
            entries = slice(*self.polynomials.starts[k : k + 2])
            own, values = self.polynomials.monomials[entries], self.polynomials.mid[entries]
            for monomials, weights in ((own, values), (table.conjugate[own], values.conj())):
                missing = table.charge[basis.monomials[0]] - table.charge[monomials[0]]
                factors = table.with_charge(missing, degree - self.degrees[k])
                products = table.product(factors[:, None], monomials[None, :])
                rows = np.zeros((len(factors), len(basis.monomials)), dtype=complex)
                np.put_along_axis(rows, np.searchsorted(basis.monomials, products), weights, 1)
                vanishing.append(rows @ basis.transform.conj().T)
        if not vanishing:
            return np.zeros((0, len(basis.monomials))), ()
        matrix = np.vstack(vanishing)
        if not basis.hermitian:
            matrix = np.vstack([matrix.real, matrix.imag])
        matrix = matrix[np.abs(matrix).max(axis=1, initial=0) > DEPENDENT]
        independent, pivots = eliminate(matrix, (basis.monomials > 0).astype(float), DEPENDENT)
        return matrix[independent], tuple(sorted(pivots.tolist()))

    def _solve_equalities(self, links: Rows) -> tuple[Array, Rows]:
        if not self._equalities:
            return self.independent, Rows.from_dense(np.zeros((0, 1)))
        matrix = self.moments.rows(self.polynomials, *self.equality_readings())
        dense = matrix.dense(len(self.moments))
        preference = np.ones(len(self.moments))
        preference[links.columns] = LINKED_PIVOT
        preference[0] = 0
        self.independent, pivots = eliminate(dense, preference, DEPENDENT)
        solved = -dense[self.independent]
        solved[:, pivots] = 0
        return pivots, Rows.from_dense(solved)
