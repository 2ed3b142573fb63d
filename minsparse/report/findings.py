"""The operating points of a solve, its prices and its limits, as tables."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from minsparse.bounding.extraction import Extraction
from minsparse.cases import Case
from minsparse.errors import InputError
from minsparse.grid.network import Network
from minsparse.grid.power_flow import (
    FEASIBILITY_TOLERANCE,
    branch_flows,
    branch_loads,
    cost,
    violation,
)
from minsparse.local.search import solve_local
from minsparse.local.solution import LocalSolution
from minsparse.report.limits import Limits
from minsparse.report.moments import moment_matrix

REACHED = 1e-6  # per unit or radians from a limit
_LIMIT_COLUMNS = ["kind", "element", "bus", "name", "limit", "unit"]


def conflict_table(limits: Sequence[Mapping[str, Any]]) -> pd.DataFrame:
    table = limit_table(limits, "weight", "relax_to", "enough_alone")
    return table.astype({"weight": float, "relax_to": float, "enough_alone": bool})


def limit_table(limits: Sequence[Mapping[str, Any]], *more: str) -> pd.DataFrame:
    table = pd.DataFrame(limits, columns=[*_LIMIT_COLUMNS, *more])
    return table.astype({"bus": "Int64"}) if table["bus"].isna().any() else table


@dataclass(frozen=True)
class Minimiser:
    """The point read from the moments. If it is feasible and its cost meets the lower bound,
    it is a global minimiser.

    Moments hold only the solver's few digits, so a rank-one point is polished by the local
    solver; `polish_distance` is the largest change of a voltage, per unit.
    """

    rank_one: bool
    rank_defect: float
    feasible: bool
    violation: float
    cost: float
    polish_distance: float
    voltages: pd.DataFrame
    dispatch: pd.DataFrame


@dataclass(frozen=True)
class Findings:
    case: Case
    network: Network
    best: LocalSolution | None
    extraction: Extraction | None

    def voltages(self) -> pd.DataFrame:
        unknown = np.full(self.network.bus_count, np.nan)
        table = self._voltage_table(self.best.point.voltage if self.best else unknown)
        looseness = self.extraction.bus_looseness if self.extraction else unknown
        return self._by_own_bus(table.assign(looseness=looseness * self.network.base_mva))

    def dispatch(self) -> pd.DataFrame:
        unknown = np.full(len(self.network.generators.bus), complex(np.nan, np.nan))
        return self._dispatch_table(self.best.point.power if self.best else unknown)

    def bus_prices(self) -> np.ndarray:
        if self.best and self.best.prices is not None:
            return self.best.prices / self.network.base_mva
        return np.full(self.network.bus_count, complex(np.nan, np.nan))

    def prices(self) -> pd.DataFrame:
        prices = self.bus_prices()
        columns = {"p_per_mwh": prices.real, "q_per_mvarh": prices.imag}
        return self._by_own_bus(pd.DataFrame(columns, self.network.buses.number))

    def flows(self) -> pd.DataFrame:
        network = self.case.network  # with its ratings, even if the solve left them out
        branches, numbers = network.branches, network.buses.number
        voltage = self.best.point.voltage if self.best else np.full(len(numbers), np.nan + 0j)
        with np.errstate(invalid="ignore"):
            sent, returned = (flow * network.base_mva for flow in branch_flows(network, voltage))
            loading = 100 * branch_loads(network, voltage) / branches.rate
        columns = {
            "from_bus": numbers[branches.source],
            "to_bus": numbers[branches.target],
            "p_from_mw": sent.real,
            "q_from_mvar": sent.imag,
            "p_to_mw": returned.real,
            "q_to_mvar": returned.imag,
            "loading_percent": np.where(np.isfinite(branches.rate), loading, np.nan),
        }
        return self._named(pd.DataFrame(columns, pd.Index(branches.row, name="branch")), "branch")

    def binding(self) -> pd.DataFrame:
        limits, rows = Limits(self.network), []
        if self.best:
            reached = limits.excess(self.best.point) > -REACHED
            reached &= ~(limits.is_equality & (limits.sign < 0))  # it has one row, for a rise
            own = self.best.multipliers
            prices = limits.prices(own) if own else np.where(reached, np.nan, 0.0)
            rows = [
                limits.described(k, self.case) | {"price": prices[k] / limits.scale(k)}
                for k in np.flatnonzero(prices).tolist()
            ]
        return limit_table(rows, "price")

    def moment_matrix(self, bus: int) -> pd.DataFrame:
        is_number = isinstance(bus, Real) and not isinstance(bus, bool)
        number = self.case.bus_numbers.get(bus) if is_number else None
        if not len(at := np.flatnonzero(self.network.buses.number == number)):
            raise InputError(f"{self.case.name} has no bus {bus!r:.40} in service")
        if self.extraction is None:
            raise InputError("no relaxation was solved, so there are no moments to read")
        return moment_matrix(self.network, self.extraction.moments, int(at[0]))

    def minimiser(self) -> Minimiser:
        if self.extraction is None:
            raise InputError("no relaxation was solved, so there are no moments to read")
        read, rank_one = self.extraction.point, self.extraction.rank_one
        polished = solve_local(self.network, start=read) if rank_one else None
        point = polished.point if polished else read
        return Minimiser(
            rank_one=rank_one,
            rank_defect=self.extraction.rank_defect,
            feasible=violation(self.network, point) <= FEASIBILITY_TOLERANCE,
            violation=violation(self.network, point),
            cost=cost(self.network, point),
            polish_distance=float(np.abs(point.voltage - read.voltage).max()),
            voltages=self._voltage_table(point.voltage),
            dispatch=self._dispatch_table(point.power),
        )

    def _voltage_table(self, voltage: np.ndarray) -> pd.DataFrame:
        columns = {"magnitude": np.abs(voltage), "angle_degrees": np.angle(voltage, deg=True)}
        return pd.DataFrame(columns, index=pd.Index(self.network.buses.number, name="bus"))

    def _dispatch_table(self, power: np.ndarray) -> pd.DataFrame:
        generators, power = self.network.generators, power * self.network.base_mva
        buses = self.network.buses.number[generators.bus]
        columns = {"bus": buses, "p_mw": power.real, "q_mvar": power.imag}
        return self._named(pd.DataFrame(columns, pd.Index(generators.row, name="generator")), "gen")

    def _by_own_bus(self, table: pd.DataFrame) -> pd.DataFrame:
        """A pandapower net's switches merge some buses, and add others."""
        if self.case.as_read.elements:
            own = self.case.bus_numbers
            table = table.reindex(list(own.values())).set_axis(list(own))
        return table.rename_axis("bus")

    def _named(self, table: pd.DataFrame, matrix: str) -> pd.DataFrame:
        """A pandapower net has no rows that its user would know."""
        if not self.case.as_read.elements:
            return table
        names = [self.case.label(matrix, row) if row else "DC line" for row in table.index]
        return table.assign(name=names)
