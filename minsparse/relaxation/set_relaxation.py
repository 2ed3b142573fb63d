"""The moment relaxation of one set: its equalities solved, and its blocks."""

from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from minsparse.algebra.balls import Array, stack
from minsparse.algebra.frame import Frame
from minsparse.algebra.problem import Problem, Sense
from minsparse.relaxation.elimination import eliminate
from minsparse.relaxation.links import moments_in
from minsparse.relaxation.moments import ONE, Readings, joined, real_parts, singles
from minsparse.relaxation.sdp import Part, Rows, packing

DEPENDENT = 1e-10
LINKED_PIVOT = 0.05  # unlinked pivots keep the link rows sparse

# The packed 2 x 2 block [[1, conj(p)], [p, 1]], and those of its entries that read p.
DISC = singles(np.zeros(4, np.int64), np.array([1, np.sqrt(2), 1, -1j * np.sqrt(2)]))
READS_P = np.array([0, 1, 0, 1])

# The equality rows that were solved for pivots: the polynomial and the reading of each.
SolvedRows = tuple[Array, Readings]


class Blocks(NamedTuple):
    """One block on the same basis for each of some polynomials."""

    polynomials: Array  # among the set's; 0 is the constant 1, whose blocks are the moment matrix
    degree: int  # of the basis; -1 for discs
    which: int  # among the bases of that degree
    size: int
    hermitian: bool

    @property
    def length(self) -> int:
        """Of one block, packed."""
        return len(packing(self.size, self.hermitian)[0])


class SetRelaxation:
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
        self.blocks = [own for own in self._blocks() if own.size and len(own.polynomials)]

    def part(
        self, cost: Array, links: Rows, link_rows: Array, point: Array
    ) -> tuple[Part, SolvedRows | None]:
        pivots, substitution, solved_rows = self._solve_equalities(links)
        counts = [len(own.polynomials) for own in self.blocks]
        which, readings = zip(*map(self._readings, self.blocks), strict=True)
        part = Part(
            cost=cost,
            sizes=np.repeat([own.size for own in self.blocks], counts),
            hermitian=np.repeat([own.hermitian for own in self.blocks], counts),
            entries=self.moments.rows(self.polynomials, np.concatenate(which), joined(readings)),
            pivots=pivots,
            substitution=substitution,
            links=links,
            link_rows=link_rows,
            start=self.moments.at(self.frame.symbol_values(point)),
        )
        return part, solved_rows

    def _equality_readings(self) -> tuple[Array, Readings]:
        """The rows L(h * m) = 0, for each equality h and each monomial m that fits."""
        table = self.moments.table
        which, readings = [], []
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

    def _blocks(self) -> Iterator[Blocks]:
        yield Blocks(np.array(self._having(Sense.DISC)), -1, 0, 2, True)
        by_degree = defaultdict(list)
        for k in self._having(Sense.NONNEGATIVE):
            by_degree[self.order - (self.degrees[k] + 1) // 2].append(k)
        for degree, polynomials in by_degree.items():
            for which, basis in enumerate(self.moments.bases(degree)):
                size = len(basis.monomials) - len(self.kernel(degree, which)[1])
                hermitian = basis.hermitian and size > 1
                yield Blocks(np.array(polynomials), degree, which, size, hermitian)

    def _readings(self, blocks: Blocks) -> tuple[Array, Readings]:
        """The polynomial and the reading of each packed entry."""
        polynomials, degree, which, *_ = blocks
        if degree < 0:
            return np.outer(polynomials, READS_P).ravel(), joined([DISC] * len(polynomials))
        readings = self.moments.block(degree, which, self.kernel(degree, which)[1])
        return polynomials.repeat(blocks.length), joined([readings] * len(polynomials))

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
                if not len(factors):
                    continue
                products = table.product(factors[:, None], monomials[None, :])
                rows = np.zeros((len(factors), len(basis.monomials)), dtype=complex)
                rows[np.arange(len(rows))[:, None], basis.monomials.searchsorted(products)] = (
                    weights
                )
                vanishing.append(rows)
        if not vanishing:
            return np.zeros((0, len(basis.monomials))), ()
        matrix = np.concatenate(vanishing) @ basis.transform.conj().T
        if not basis.hermitian:
            matrix = np.vstack([matrix.real, matrix.imag])
        matrix = matrix[np.abs(matrix).max(axis=1, initial=0) > DEPENDENT]
        independent, pivots = eliminate(matrix, (basis.monomials > 0).astype(float), DEPENDENT)
        return matrix[independent], tuple(sorted(pivots.tolist()))

    def _solve_equalities(self, links: Rows) -> tuple[Array, Rows, SolvedRows | None]:
        if not self._equalities:
            return np.zeros(0, np.int64), Rows.from_dense(np.zeros((0, 1))), None
        which, readings = self._equality_readings()
        dense = self.moments.rows(self.polynomials, which, readings).dense(len(self.moments))
        preference = np.ones(len(self.moments))
        preference[links.columns] = LINKED_PIVOT
        preference[0] = 0
        independent, pivots = eliminate(dense, preference, DEPENDENT)
        rows = np.sort(independent)
        solved_rows = which[rows], singles(readings.monomials[rows], readings.weights[rows])
        solved = -dense[independent]
        solved[:, pivots] = 0
        return pivots, Rows.from_dense(solved), solved_rows
