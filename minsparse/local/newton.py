"""The Newton system of the interior-point method, with the inequalities eliminated.

QDLDL keeps one order of pivots, which makes it fast, but the zeros on the equations' diagonal
would be pivots. So each voltage variable is mixed with the dual of a balance at its bus: the angle
with the active one, the magnitude with the reactive. That change of variables fills the diagonal,
and leaves the solution and the inertia as they were.
"""

import numpy as np
import qdldl
from numpy.typing import NDArray
from scipy import sparse

from minsparse.grid.network import Floats, Ints
from minsparse.local.entries import Entries, spread
from minsparse.local.problem import Evaluation, Problem


class _Assembly:
    """A sparse matrix of fixed pattern, whose entries are sums of the terms that are kept."""

    def __init__(self, rows: Ints, columns: Ints, kept: NDArray[np.bool_], size: int) -> None:
        keys = columns[kept].astype(np.int64) * size + rows[kept]
        keys, slots = np.unique(keys, return_inverse=True)
        self.columns, self.rows = np.divmod(keys, size)
        self.diagonal = np.flatnonzero(self.rows == self.columns)
        starts = np.searchsorted(self.columns, np.arange(size + 1))
        self.matrix = sparse.csc_matrix((np.zeros(len(keys)), self.rows, starts), (size, size))
        self._slots = np.full(len(rows), len(keys))
        self._slots[kept] = slots

    def fill(self, *terms: Floats) -> Floats:
        values: Floats = self.matrix.data
        values[:] = np.bincount(self._slots, np.concatenate(terms), len(values) + 1)[:-1]
        return values


class NewtonSystem:
    """[[H + G' diag(stiffness) G, A'], [A, 0]], for the Jacobians A and G, as an upper triangle."""

    def __init__(self, problem: Problem, at: Evaluation) -> None:
        equations, limits = at.equation_jacobian, at.inequality_jacobian
        self._settings = problem.settings
        self._count = count = len(at.x)
        self._free = free = np.r_[~problem.fixed, np.ones(len(at.equations), bool)]
        self._pairs = first, second = _pairs_in_rows(limits)
        (rows, columns), diagonal = problem.hessian_pattern, np.arange(len(free))
        rows = np.concatenate([rows, limits.col[first], equations.col, diagonal])
        columns = np.concatenate([columns, limits.col[second], count + equations.row, diagonal])
        kept = free[rows] & free[columns]
        kept[-len(free) :] = True
        self._plain = _Assembly(rows, columns, kept, len(free))
        self._transposed = self._plain.matrix.T
        self._diagonal = np.zeros(len(free))
        self._mix = np.zeros(problem.powers.start)
        self._plan_mixing()
        self._factors: qdldl.Solver = None
        self.shift = self._last_shift = 0.0

    def _plan_mixing(self) -> None:
        """An entry goes also to the dual of its row's voltage, of its column's, and of both."""
        rows, columns, count = self._plain.rows, self._plain.columns, self._count
        by_row, by_both = rows < len(self._mix), columns < len(self._mix)
        by_column = by_both & (rows != columns)
        self._couplings = np.flatnonzero(by_row & (columns == rows + count))
        self._copied = [np.flatnonzero(chosen) for chosen in (by_row, by_column, by_both)]
        self._mixers = rows[by_row], columns[by_column], rows[by_both], columns[by_both]
        ends = (
            np.r_[rows, rows[by_row] + count, rows[by_column], rows[by_both] + count],
            np.r_[columns, columns[by_row], columns[by_column] + count, columns[by_both] + count],
        )
        everything = np.ones(len(ends[0]), bool)
        self._mixed = _Assembly(np.minimum(*ends), np.maximum(*ends), everything, len(self._free))

    def factor(self, at: Evaluation, hessian: Floats, stiffness: Floats, damping: float) -> bool:
        """Factor it, shifting H until the step leads to a minimum. False if no shift does."""
        limits, (first, second) = at.inequality_jacobian, self._pairs
        condensed = (stiffness[limits.row] * limits.data)[first] * limits.data[second]
        values = self._plain.fill(hessian, condensed, at.equation_jacobian.data, 1.0 * ~self._free)
        unshifted, shift = values[self._plain.diagonal], 0.0
        settings = self._settings
        while shift < settings.most_shift and np.isfinite(values).all():
            self._diagonal[: self._count] = unshifted[: self._count] + (shift + damping)
            values[self._plain.diagonal] = self._diagonal
            if self._positive_pivots(values) >= self._count:
                self.shift, self._last_shift = shift, shift or self._last_shift
                return True
            shift = 8 * shift or max(self._last_shift / 4 or settings.first_shift, 1e-8)
        return False

    def _positive_pivots(self, values: Floats) -> int:
        mix, coupled = self._mix, self._plain.rows[self._couplings]
        coupling = values[self._couplings]
        mix[coupled] = -0.5 * coupling / (abs(self._diagonal[coupled]) + abs(coupling) + 1e-8)
        by_row, by_column, by_both = (values[chosen] for chosen in self._copied)
        of_row, of_column, first, second = (mix[chosen] for chosen in self._mixers)
        mixed = self._mixed.fill(
            values, by_row * of_row, by_column * of_column, by_both * first * second
        )
        diagonal = self._mixed.diagonal
        mixed[diagonal[self._count + coupled]] += coupling * mix[coupled]  # from below the diagonal
        mixed[diagonal[: self._count]] += self._settings.primal_pivot
        mixed[diagonal[self._count :]] -= self._settings.dual_pivot
        try:
            if self._factors is None:
                self._factors = qdldl.Solver(self._mixed.matrix, upper=True)
            else:
                self._factors.update(self._mixed.matrix, upper=True)
        except (ValueError, RuntimeError):  # a pivot of exactly zero
            return 0
        # `update` stops at a zero pivot in silence, and leaves the later ones as they were.
        pivots = self._factors.factors()[1]
        return int(np.count_nonzero(pivots > 0)) if abs(pivots).min() > 0 else 0

    def solve(self, right: Floats, tolerance: float) -> tuple[Floats, Floats]:
        """The steps of the variables and of the equations' duals, refined while that pays."""
        right = right * self._free
        step = self._substitute(right)
        residual = right - self._times(step)
        error, enough = abs(residual).max(), tolerance * abs(right).max()
        for _ in range(self._settings.refinements):
            if error <= enough:
                break
            refined, before = step + self._substitute(residual), error
            residual = right - self._times(refined)
            error = abs(residual).max()
            if error < before:
                step = refined
            if not error < before / 2:
                break
        return step[: self._count], step[self._count :]

    def _times(self, step: Floats) -> Floats:
        return self._plain.matrix @ step + self._transposed @ step - self._diagonal * step

    def _substitute(self, right: Floats) -> Floats:
        voltages, duals = slice(len(self._mix)), slice(self._count, self._count + len(self._mix))
        right = right.copy()
        right[duals] += self._mix * right[voltages]
        step: Floats = self._factors.solve(right)
        step[voltages] += self._mix * step[duals]
        return step


def _pairs_in_rows(matrix: Entries) -> tuple[Ints, Ints]:
    """The pairs of entries whose products make up the upper triangle of matrix' matrix."""
    by_row, lengths = np.argsort(matrix.row, kind="stable"), np.bincount(matrix.row)
    first, places = spread((lengths.cumsum() - lengths)[matrix.row], lengths[matrix.row])
    second = by_row[places]
    upper = matrix.col[first] <= matrix.col[second]
    return first[upper], second[upper]
