"""The bounds on a grid whose cost is minus the scale of its loads.

The cuts on currents are sharp only if the scale's range is narrow. So that range is split below
each scale that is reached, and above each ceiling that is proved, and the rounds go on between.
"""

import math

from minsparse.bounding.bracket import Bracket
from minsparse.bounding.run import Run
from minsparse.grid.network import OperatingPoint
from minsparse.local.search import Solver
from minsparse.model.load_scale import leading_output
from minsparse.model.windows import OUTPUT, Split, Window
from minsparse.sparsity.formulation import Formulation
from minsparse.verification.grid_bound import GridProof, PartProof, grid_bound

MARGIN = 1e-3  # relative; the range reaches this far past the scale reached and past the ceiling
LEAST_GAIN = 2  # a split above costs `verify` one more check, so it must narrow the range by this


class ScaleBracket(Bracket):
    """Its `proof` is for the part between the splits, until `close` joins the parts."""

    def __init__(self, formulation: Formulation, run: Run) -> None:
        super().__init__(formulation, run)
        rates = formulation.network.scale_rates
        assert rates is not None
        self._output = leading_output(rates)
        self._rate = float(rates[self._output])
        self._root = formulation.region
        self._beside: dict[Split, PartProof] = {}  # the proof of the half that each split leaves

    def search_locally(
        self, start: OperatingPoint | None = None, solver: Solver = Solver.INTERIOR
    ) -> None:
        self.incumbent.search(start, solver)
        self.reconcile()
        if self.local and not self.settled:
            low, high = self._range
            if high - low > 1.01 * (high - (at := -self.local.cost * (1 - MARGIN))) > 0:
                self._split(at, PartProof(), keep_above=True)  # the range alone bounds the rest

    def search_from_moments(self, more_rounds: bool = False) -> None:
        super().search_from_moments(more_rounds)
        (low, high), at, proof = self._range, -self.lower * (1 + MARGIN), self.proof
        if not self.settled and len(proof.parts) == 1 and 0 < LEAST_GAIN * (at - low) < high - low:
            with self.run.timing("check"):
                above = self._root.within(self._window(at, True))
                is_empty = grid_bound(GridProof(above, proof.parts)) == math.inf
            if is_empty:
                self._split(at, proof.parts[0], keep_above=False)

    def close(self) -> None:
        """Join the parts into one proof for all scales, and check that."""
        region, parts, tree = self.proof
        for split, upper in reversed(region.window):
            other = self._beside[split]
            parts = (other, *parts) if upper else (*parts, other)
            tree = (split, None, *tree) if upper else (split, *tree, None)
        self.proof = GridProof(self._root, parts, tree)
        if region.window:
            with self.run.timing("check"):
                self.lower = grid_bound(self.proof)

    @property
    def _range(self) -> list[float]:
        return sorted((self.formulation.region.ranges[self._output] / self._rate).tolist())

    def _window(self, scale: float, above: bool) -> Window:
        split = Split(OUTPUT, self._output, scale * self._rate)
        return (*self.formulation.region.window, (split, above == (self._rate > 0)))

    def _split(self, scale: float, other: PartProof, keep_above: bool) -> None:
        side = self._window(scale, keep_above)[-1]
        self._beside[side[0]] = other
        self.formulation = self.formulation.within((side,))
        self.charge_writing()
