"""A grid's quantities as polynomials, for a user's own constraints and objective."""

import html
from collections.abc import Iterator, Mapping
from fractions import Fraction
from functools import cached_property
from typing import TYPE_CHECKING

from minsparse.cases import Case, CaseSource, load_case
from minsparse.cases.own_problem import COST, Quantities
from minsparse.errors import InputError
from minsparse.grid.rules import Measure
from minsparse.polynomial.expression import Constraint, Polynomial, variables

if TYPE_CHECKING:
    import pandas as pd
    from pyomo.core import ConcreteModel

# Of each measure: what its keys are, and what it is.
_MEANINGS = {
    Measure.PG: ("gen row", "active output, MW"),
    Measure.QG: ("gen row", "reactive output, MVAr"),
    Measure.VM2: ("bus", "squared voltage magnitude, per unit"),
    Measure.P_FROM: ("branch row", "active power entering at the from bus, MW"),
    Measure.Q_FROM: ("branch row", "reactive power entering at the from bus, MVAr"),
    Measure.P_TO: ("branch row", "active power entering at the to bus, MW"),
    Measure.Q_TO: ("branch row", "reactive power entering at the to bus, MVAr"),
}


class _NotInService(InputError, KeyError):
    __str__ = InputError.__str__


class _Indexed(Mapping[int, Polynomial]):
    """One measure's variables, by row or bus number."""

    def __init__(self, kind: Measure, keys: Mapping[int, int], case_name: str) -> None:
        self._name, (self._key, self._meaning) = kind.name.lower(), _MEANINGS[kind]
        self._keys, self._case_name = keys, case_name

    def __getitem__(self, key: int) -> Polynomial:
        if isinstance(key, bool | list | slice) or key not in self._keys:
            cause = f"{self._case_name} has no {self._key} {key!r:.40} in service"
            raise _NotInService(f"{self._name}: {cause}")
        return variables([f"{self._name}[{int(key)}]"])[0]

    def __iter__(self) -> Iterator[int]:
        return iter(self._keys)

    def __len__(self) -> int:
        return len(self._keys)

    def described(self) -> tuple[str, str]:
        span = f", from {min(self)} to {max(self)}" if self else ""
        return f"{self._name}[{self._key}]", f"{self._meaning} ({len(self)} in service{span})"

    def __repr__(self) -> str:
        return ": ".join(self.described())


class Opf:
    """A grid's optimal power flow, with its quantities as polynomials. `minsparse.opf` makes one.

    Attributes
    ----------
    pg, qg : mapping
        A generator's output in MW and MVAr, by its row, which counts from 1.
    vm2 : mapping
        The squared voltage magnitude in per unit, by bus number.
    p_from, q_from, p_to, q_to : mapping
        The power that enters a branch at each end, in MW and MVAr, by its row.
    case : Case

    Examples
    --------
    >>> grid = opf("case9")
    >>> sum(grid.pg.values()) <= 320
    pg[1] + pg[2] + pg[3] <= 320
    """

    def __init__(self, case: Case) -> None:
        self.case = case
        positions = Quantities(case.network, case.bus_numbers).positions
        self._indexed = [_Indexed(kind, positions[kind], case.name) for kind in Measure]
        self.pg, self.qg, self.vm2, self.p_from, self.q_from, self.p_to, self.q_to = self._indexed

    @cached_property
    def cost(self) -> Polynomial:
        """The generators' costs, in the case's money.

        Piecewise linear costs, and those of DC lines, are no polynomial in the outputs. With them
        it is the single variable `cost`, of which an objective may hold a positive multiple.

        Returns
        -------
        Polynomial

        Examples
        --------
        >>> opf("case5_pjm").cost
        14*pg[1] + 15*pg[2] + 30*pg[3] + 40*pg[4] + 10*pg[5]
        """
        if not self.case.has_costs:
            raise InputError(f"{self.case.name} has no costs (gencost is missing or empty)")
        network = self.case.varied(objective=COST).network
        made, base, total = network.generators, Fraction(network.base_mva), Polynomial({})
        for power, costs in ((self.pg, made.active_cost), (self.qg, made.reactive_cost)):
            for row, cost in zip(made.row.tolist(), costs, strict=True):
                if cost.lines or (cost.coefficients and not row):
                    return variables(COST)[0]
                for degree, coefficient in enumerate(cost.coefficients):
                    total += Fraction(coefficient) / base**degree * power[row] ** degree
        return total

    @cached_property
    def losses(self) -> Polynomial:
        """The active power lost in the branches, in MW: the sum of every `p_from` and `p_to`.

        Returns
        -------
        Polynomial

        Examples
        --------
        >>> len(opf("case9").losses.terms())
        18
        """
        return sum((*self.p_from.values(), *self.p_to.values()), Polynomial({}))

    @cached_property
    def constraints(self) -> "pd.DataFrame":
        """The model's constraints, a row for each.

        Returns
        -------
        DataFrame
            The `kind`; the `element`, a bus number or a row of gen, branch or dcline; and the
            `degree` in the voltages and outputs. An output's range is (x - min)(max - x) >= 0,
            and a fixed one has none. Those of `case.varied(constraints=...)` come last, with
            the kind "constraint" and their names as elements.

        Examples
        --------
        >>> opf("case9").constraints.groupby("kind")["degree"].max().loc["rating_from"].item()
        4
        """
        from minsparse.report.constraints import constraint_table  # loads pandas

        return constraint_table(self.case)

    def to_pyomo(
        self,
        constraints: Mapping[str, Constraint] | None = None,
        objective: Polynomial | str | None = None,
    ) -> "ConcreteModel":
        """The problem as a Pyomo model in polar voltages, ready for a local solver.

        Parameters
        ----------
        constraints : dict, optional
            As for `solve`. They become the component `own`, indexed by their names.
        objective : polynomial, "cost" or "losses", optional
            As for `solve`.

        Returns
        -------
        pyomo.core.ConcreteModel
            Its expressions `pg`, `qg`, `vm2`, `p_from`, `q_from`, `p_to` and `q_to` have the keys
            and units that they have here. The variables are `va` in radians, `vm`, and those
            powers in per unit, such as `pg_pu`. The constraints are `active_balance`,
            `reactive_balance`, `active_flow`, `reactive_flow`, `rating`, `angle_min`, `angle_max`,
            `dc_line`, `power_factor`, `capability` and `cost_line`, and `objective` is the cost.

        Examples
        --------
        >>> grid = opf("case9")
        >>> model = grid.to_pyomo({"cap": grid.pg[2] <= 100})
        >>> print(model.own["cap"].expr)
        pg_pu[2] - 1.0  <=  0
        """
        from minsparse.local.polar_model import add_quantities, build_model  # Pyomo is slow to load
        from minsparse.local.problem import Problem
        from minsparse.local.start import starts

        network = self.case.varied(constraints=constraints, objective=objective).network
        network = network.simplified() if self.case.implies_simplified else network
        model = build_model(Problem(network, next(starts(network, None)))).model
        add_quantities(model, network.base_mva)
        return model

    def _rows(self) -> list[tuple[str, str]]:
        costs = [("cost", "the generators' costs")] * self.case.has_costs
        totals = [*costs, ("losses", "the sum of p_from and p_to, MW")]
        return [own.described() for own in self._indexed] + totals

    def __repr__(self) -> str:
        rows = (f"{name:<19} {meaning}" for name, meaning in self._rows())
        return "\n".join([f"The quantities of {self.case.name}", *rows])

    def _repr_html_(self) -> str:
        left = 'style="text-align:left"'
        rows = "".join(
            f"<tr><td {left}><code>{name}</code></td><td {left}>{meaning}</td></tr>"
            for name, meaning in self._rows()
        )
        title = f"The quantities of {html.escape(self.case.name)}"
        plain = 'class="tex2jax_ignore mathjax_ignore"'
        return f'<table {plain}><tr><th colspan="2" {left}>{title}</th></tr>{rows}</table>'


def opf(case: CaseSource) -> Opf:
    """A grid's outputs, voltages and flows as polynomials, to write constraints and objectives in.

    Parameters
    ----------
    case : str, path, dict, pandapower net or Case
        The grid, as `solve` takes it. It needs no costs.

    Returns
    -------
    Opf
        With `pg[row]`, `qg[row]`, `vm2[bus]`, `p_from[row]`, `q_from[row]`, `p_to[row]`,
        `q_to[row]`, `cost`, `losses`, `constraints` and `to_pyomo()`. Powers are in MW and MVAr.

    Examples
    --------
    >>> import minsparse
    >>> grid = minsparse.opf("case9")
    >>> result = minsparse.solve("case9", constraints={"cap": grid.pg[2] <= 100})
    >>> print(round(result.dispatch.p_mw[2], 3), "cap" in set(result.binding["name"]))
    100.0 True
    """
    return Opf(load_case(case, costs_needed=False))
