"""The constraints of a grid's model as a table, in the user's rows and bus numbers."""

from dataclasses import replace

import numpy as np
import pandas as pd

from minsparse.cases import Case
from minsparse.grid.rules import Measure, Rule
from minsparse.model.families import FAMILIES
from minsparse.sparsity.formulation import Formulation
from minsparse.sparsity.unknowns import Recipe

_IMPLIED = ("rating_disc", "no_current")
_SIDES = ("active_{}", "reactive_{}")
_PAIRED = {"balance": _SIDES, "output": _SIDES, "end": ("{}_from", "{}_to")}


def constraint_table(case: Case) -> pd.DataFrame:
    network = case.network.simplified() if case.implies_simplified else case.network
    formulation = Formulation.of(replace(network, rules=()), Recipe(True, None, 0))
    buses, generators = network.buses.number, network.generators.row
    numbers = {
        "bus": buses,
        "balance": buses.repeat(2),
        "branch": network.branches.row,
        "end": network.branches.row.repeat(2),
        "output": generators.repeat(2),
        "dc_line": case.dc_rows,
        "power_factor": generators[[own.generator for own in network.power_factors]],
        "capability": generators[[own.generator for own in network.capabilities]],
        "held_angle": buses[[own.bus for own in network.held_angles]],
    }
    rows = []
    for kind in (own.kind for own in formulation.catalogue.constraints if own.kind not in _IMPLIED):
        (found, elements), of = formulation.rows(kind), FAMILIES[kind].element
        if of == "variable":  # the outputs come first; a piecewise cost's range is no constraint
            elements = np.flatnonzero(formulation.variables.output >= 0)
            kind, of, found = "range", "output", found[: len(elements)]
        names = [pattern.format(kind) for pattern in _PAIRED.get(of, ("{}", "{}"))]
        for element, degree in zip(elements, formulation.problem.degrees[found], strict=True):
            rows.append((names[element % 2], int(numbers[of][element]), int(degree)))
    rows += [("constraint", rule.name, _degree(rule)) for rule in network.rules]  # type: ignore[misc]
    return pd.DataFrame(rows, columns=["kind", "element", "degree"])


def _degree(rule: Rule) -> int:
    linear = (Measure.PG, Measure.QG)
    return max(sum(2 - (kind in linear) for kind, _ in term.factors) for term in rule.terms)
