"""A grid's relaxation, built but not solved."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

from minsparse.display import Rows, Shown
from minsparse.errors import InputError
from minsparse.model.settings import Model
from minsparse.relaxation.assembly import Relaxation
from minsparse.solvers.flat import FlatSdp
from minsparse.sparsity.formulation import Formulation

if TYPE_CHECKING:
    import cvxpy as cp
    import pandas as pd


@dataclass(frozen=True, eq=False, repr=False)
class Program(Shown):
    """The semidefinite program of a grid's relaxation, unsolved. `minsparse.relax` makes one.

    Attributes
    ----------
    case : str
        The grid's name.
    feasible_cost : float or None
        Of the local solver's point, on which the coordinates are centred. A value clearly above
        it is a solver's error.

    Examples
    --------
    >>> import minsparse
    >>> round(minsparse.relax("case5_pjm").feasible_cost)
    17552
    """

    case: str
    feasible_cost: float | None
    _model: Model
    _formulation: Formulation
    _relaxation: Relaxation

    @property
    def sets(self) -> "pd.DataFrame":
        """The variable sets, each of which has a moment matrix. One inside another is left out.

        Returns
        -------
        DataFrame
            Each set's `order`, its `size` in real variables, the numbers of its `buses`, and its
            `variables`, named as in `Result.moment_matrix`.

        Examples
        --------
        >>> import minsparse
        >>> minsparse.relax("case9", sparsity="minimal").sets["buses"].tolist()[:4]
        [(1, 4), (2, 8), (3, 6), (1, 4, 5, 9)]
        """
        import pandas as pd

        from minsparse.report.moments import variable_names

        formulation, sets = self._formulation, self._relaxation.layout.sets
        names = variable_names(formulation.network, formulation.catalogue.variables)
        numbers = formulation.network.buses.number
        columns = {
            "order": sets.orders,
            "size": formulation.sizes(sets.variables),
            "buses": [tuple(numbers[own].tolist()) for own in formulation.buses_in(sets.variables)],
            "variables": [tuple(names[k] for k in own) for own in sets.variables],
        }
        return pd.DataFrame(columns).rename_axis("set")

    def to_cvxpy(self, form: str = "moment") -> "cp.Problem":
        """The program as a cvxpy problem, for any semidefinite solver.

        A solver's value is not a bound: only `minsparse.solve` checks its certificate.

        Parameters
        ----------
        form : {"moment", "sos"}
            Minimise over the moments, or maximise over the Gram matrices of the sums of squares.
            Each is the other's dual. Both are in each set's scaled coordinates, without the
            moments that equalities fix, and a Hermitian block is a real one of twice the size.
            Clarabel solves the second more accurately.

        Returns
        -------
        cvxpy.Problem
            Its value is in the objective's units.

        Examples
        --------
        >>> import minsparse
        >>> program = minsparse.relax("case9", order=1).to_cvxpy("sos")
        >>> round(program.solve(solver="CLARABEL"))
        5297
        """
        import cvxpy as cp  # slow to load

        from minsparse.solvers.external.forms import FORMS

        if not isinstance(form, str) or form not in FORMS:
            raise InputError(f"form must be one of {', '.join(FORMS)}, not {form!r:.60}")
        if not len((flat := FlatSdp(self._relaxation.sdp, 0.0)).cost):
            raise InputError(f"the equalities of {self.case} fix every moment: nothing is to solve")
        problem, value = FORMS[form](flat, 0.0).problem, cp.Variable(name="value")
        # Solvers fail less often with the unit in a constraint than as a factor of the objective.
        excess = value / self._relaxation.unit - problem.objective.expr
        tie = excess >= 0 if form == "moment" else excess <= 0
        return cp.Problem(type(problem.objective)(value), [*problem.constraints, tie])

    def _rows(self) -> Rows:
        sets, sdp = self._relaxation.layout.sets, self._relaxation.sdp
        sizes = self._formulation.sizes(sets.variables)
        rows = [("relaxation", f"of {self.case}: {self._model.sparsity}, not solved")]
        for order in sorted(set(sets.orders.tolist()), reverse=True):
            own = sizes[sets.orders == order]
            count = f"{len(own)} set" + "s" * (len(own) > 1)
            rows.append((f"order {order}", f"{count}, largest {own.max()} variables"))
        moments = sum(len(part.cost) for part in sdp.parts)
        return [*rows, ("size", f"{moments:,} moments, {sdp.link_count:,} links between sets")]
