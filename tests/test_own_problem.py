"""A user's constraints and objective, from `minsparse.opf` to the tables of a result."""

import doctest
import json
from pathlib import Path

import numpy as np
import pytest

import minsparse
from minsparse import InputError, load_case, modelling
from minsparse.grid.power_flow import cost
from minsparse.local import ipopt
from minsparse.local.deadline import Deadline
from minsparse.local.search import solve_local
from minsparse.polynomial import variables
from minsparse.report.conflict import conflict_of
from minsparse.report.findings import Findings
from minsparse.report.own_point import judged

CASE = load_case("case9")
OPF = minsparse.opf(CASE)
CAP = {"name": "cap", "terms": [[1.0, "pg[1]"]], "sense": "<=", "bound": 50.0}


def solved(case=CASE, **own):
    case = case.varied(**own)
    return Findings(case, case.network, solve_local(case.network), None)


def values(found):
    """Of every quantity, by its name, as the result's tables give them."""
    dispatch, flows = found.dispatch(), found.flows()
    columns = {"pg": dispatch.p_mw, "qg": dispatch.q_mvar, "vm2": found.voltages().magnitude ** 2}
    for end in ("from", "to"):
        columns |= {f"p_{end}": flows[f"p_{end}_mw"], f"q_{end}": flows[f"q_{end}_mvar"]}
    return {f"{name}[{k}]": own for name, column in columns.items() for k, own in column.items()}


def test_the_examples_in_the_docstrings():
    failed, attempted = doctest.testmod(modelling)
    assert attempted and not failed


@pytest.mark.parametrize("name", ["case9", "case30Q"])
def test_cost_and_losses_are_those_of_the_tables(name):
    case = load_case(name)
    opf, found = minsparse.opf(case), solved(case)
    assert opf.cost(values(found)) == pytest.approx(found.best.cost, rel=1e-12)
    unused = found.dispatch().p_mw.sum() - 100 * case.network.buses.load.real.sum()
    assert opf.losses(values(found)) == pytest.approx(unused, abs=1e-6)


@pytest.mark.parametrize(
    "body, sense, bound, unit",
    [
        (OPF.pg[2] + OPF.pg[3], "<=", 200, "MW"),
        (OPF.qg[1], ">=", 30, "MVAr"),
        (OPF.p_from[3] - OPF.p_to[8], "==", 20, "MW"),
        (OPF.vm2[5], "<=", 1.1, ""),
        (1e-3 * OPF.pg[2] ** 2 + 0.4 * OPF.pg[3], "<=", 45, ""),
        (OPF.q_to[4] ** 2 + OPF.p_to[4] ** 2 * OPF.vm2[6], "<=", 6400, ""),
        (OPF.pg[2] ** 8, "<=", 30**8, ""),
    ],
)
def test_a_constraint_is_met_and_priced_in_its_own_unit(body, sense, bound, unit):
    def stated(bound):
        return {"own": {"<=": body <= bound, ">=": body >= bound, "==": body == bound}[sense]}

    found = solved(constraints=stated(bound))
    assert body(values(found)) == pytest.approx(bound, rel=1e-6)
    row = found.binding().set_index("name").loc["own"]
    assert (row.kind, row.element, row.limit, row.unit) == ("constraint", 1, bound, unit)
    step = 1e-4 * bound * (-1 if sense == ">=" else 1)
    saved = found.best.cost - solved(constraints=stated(bound + step)).best.cost
    assert row.price == pytest.approx(saved / abs(step), rel=2e-2)

    case = CASE.varied(constraints=stated(bound))
    verdict = judged(case, case.network, solved().best.point, 0.0)
    assert not verdict["feasible"] and verdict["worst"].startswith("own, passed by")


@pytest.mark.parametrize(
    "stated, bound",
    [
        (lambda bound: sum(OPF.pg.values()) <= bound, 300),
        (lambda bound: OPF.p_from[1] >= bound, 400),
        (lambda bound: OPF.vm2[5] == bound, 1.5),
    ],
)
def test_a_conflict_names_a_constraint_and_its_advice_works(stated, bound):
    case = CASE.varied(constraints={"idle": OPF.pg[2] <= 290, "own": stated(bound)})
    first = conflict_of(case, case.network, Deadline())[0]
    assert (first["name"], first["element"], first["limit"]) == ("own", 2, bound)
    assert first["enough_alone"] and solved(constraints={"own": stated(first["relax_to"])}).best


def test_constraints_survive_json_and_later_variations():
    case = CASE.varied(constraints={"cap": OPF.pg[1] <= 50})
    assert case.changes == {"constraints": [CAP]}
    assert case.notes == ("The problem has the constraint 'cap' (pg[1] <= 50).",)
    later = case.varied(1.1).varied(flow_limit="current").varied(loads=[(5, 10, 0)])
    assert later.network.rules == case.network.rules
    replayed = CASE.varied(**json.loads(json.dumps(later.changes)))
    assert replayed.network.rules == case.network.rules
    assert replayed.network.fingerprint() == later.network.fingerprint()
    again = case.varied(constraints={"low": np.float64(20) <= OPF.pg[2], "cap": OPF.pg[1] <= 60})
    assert [(own["name"], own["bound"]) for own in again.changes["constraints"]] == [
        ("cap", 60),
        ("low", 20),
    ]
    assert len(again.notes) == 2


@pytest.mark.parametrize(
    "constraints, cause",
    [
        ([OPF.pg[1] <= 50], "must be a dictionary"),
        ({"a": True}, "constraint 'a': True is not a <="),
        ({"a": OPF.pg[1]}, "constraint 'a': pg.1. is not a <="),
        ({"a": OPF.pg[1] - OPF.pg[1] <= 3}, "constraint 'a': it depends on no quantity"),
        ({"a": variables("x")[0] <= 3}, "constraint 'a': 'x' is no quantity in service in case9"),
        ({"a": minsparse.opf("case14").pg[5] <= 3}, "'pg.5.' is no quantity"),
        ({"a": OPF.pg[1] * OPF.vm2[1] ** 4 <= 3}, r"'a': pg.1.\*vm2.1.\*\*4 has degree 9"),
        ({"a": OPF.pg[1] <= 10**400}, "'a': a number must be"),
        ({"a\nverified": OPF.pg[1] <= 50}, "name must be one line"),
        ({1: OPF.pg[1] <= 50}, "name must be"),
        ([CAP, CAP], "given twice"),
        ([CAP | {"more": 1}], "must be a dictionary"),
        ([CAP | {"sense": "<"}], "is not <="),
        ([CAP | {"bound": float("nan")}], "a number must be"),
        ([CAP | {"bound": True}], "a number must be"),
        ([CAP | {"terms": [[1e-320, "pg[1]"]]}], "a number must be"),
        ([CAP | {"terms": [[1, ["pg[1]"]]]}], "not a number followed by names"),
        ([CAP | {"terms": "pg[1]"}], "not a polynomial"),
        ([CAP | {"terms": [[1, "cost"]]}], "only be added to an objective"),
        ([CAP | {"terms": [[1e20, "pg[1]"], [-1e20, "pg[1]"]]}], "depends on no quantity"),
    ],
)
def test_bad_constraints_are_refused_by_name(constraints, cause):
    with pytest.raises(InputError, match=cause):
        CASE.varied(constraints=constraints)


def test_a_missing_row_and_a_chained_comparison_are_clear_errors():
    with pytest.raises(InputError, match="pg: case9 has no gen row 0 in service"):
        OPF.pg[0]
    assert 0 not in OPF.pg and list(OPF.pg) == [1, 2, 3]
    with pytest.raises(InputError, match="two constraints"):
        CASE.varied(constraints={"both": 10 <= OPF.pg[1] <= 50})


def test_a_name_stays_text_in_a_notebook(tmp_path, inputs):
    (path := tmp_path / "<b>.m").write_text((inputs / "shift180.m").read_text())
    shown = minsparse.opf(path)._repr_html_()
    assert "&lt;b&gt;" in shown and "p_from[branch row]" in shown


def pounce_solves(model, folder):
    from pyomo.environ import value
    from pyomo.repn.plugins.nl_writer import NLWriter

    path = Path(folder, "model.nl")
    with path.open("w", newline="") as stream:
        written = NLWriter().write(model, stream, linear_presolve=False)
    assert ipopt._call(path, {}, Deadline())
    found, converged = ipopt._read_solution(path.with_suffix(".sol"), len(written.variables))
    assert converged
    for variable, own in zip(written.variables, found, strict=True):
        variable.set_value(own, skip_validation=True)
    return value


@pytest.mark.parametrize(
    "name", ["case30pwl", "dispatchable_load.m", "capability_curve.m", "two_references.m"]
)
def test_pounce_solves_the_pyomo_model_to_our_cost(name, inputs, tmp_path):
    case = load_case(inputs / name if name.endswith(".m") else name)
    opf = minsparse.opf(case)
    constraints = {"cap": opf.p_from[1] <= 0.98 * solved(case).flows().p_from_mw[1]}
    model, ours = opf.to_pyomo(constraints), solved(case, constraints=constraints)
    value = pounce_solves(model, tmp_path)
    assert value(model.objective) == pytest.approx(cost(case.network, ours.best.point), rel=1e-6)
    assert value(model.p_from[1]) == pytest.approx(ours.flows().p_from_mw[1], abs=1e-3)
    assert list(model.own) == ["cap"] and list(model.active_balance) == list(opf.vm2)
