"""The operating points of a solve, as tables."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from minsparse.bounding.extraction import Extraction
from minsparse.cases import Case
from minsparse.errors import InputError
from minsparse.grid.network import Network
from minsparse.grid.power_flow import FEASIBILITY_TOLERANCE, cost, violation
from minsparse.local.search import LocalSolution, solve_local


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
        return table.assign(looseness=looseness * self.network.base_mva)

    def dispatch(self) -> pd.DataFrame:
        unknown = np.full(len(self.network.generators.bus), complex(np.nan, np.nan))
        return self._dispatch_table(self.best.point.power if self.best else unknown)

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
        return pd.DataFrame(columns, index=pd.Index(generators.row, name="generator"))
