"""A user's constraints and objective, from `minsparse.opf` to the tables of a result."""

import doctest
import json
from pathlib import Path
from zipfile import ZipFile

import numpy as np
import pytest

import minsparse
from minsparse import InputError, load_case, modelling
from minsparse.campaign.job import Job
from minsparse.campaign.task import tasks_of
from minsparse.cli import main
from minsparse.grid.power_flow import cost
from minsparse.local import ipopt
from minsparse.local.deadline import Deadline
from minsparse.local.search import solve_local
from minsparse.polynomial import variables
from minsparse.proof.storage import MANIFEST
from minsparse.report import text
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


@pytest.mark.parametrize(
    "objective, on_network",
    [
        (OPF.cost, 0),
        (3 + OPF.pg[1] ** 2 - 40 * OPF.pg[1] + 0.1 * OPF.qg[2] ** 4 + OPF.pg[3], 0),
        (OPF.cost + 50 * OPF.losses + 0.01 * OPF.pg[1] * OPF.pg[2] - 7, 20),
        (sum((own - 1) ** 2 for own in OPF.vm2.values()), 19),
    ],
)
def test_an_objective_takes_the_place_of_the_costs(objective, on_network):
    found, cheapest = solved(objective=objective), solved()
    assert len(found.network.objective) == on_network
    assert found.best.cost == pytest.approx(objective(values(found)), rel=1e-9)
    assert found.best.cost < objective(values(cheapest)) + 1e-6
    assert found.case.varied(1.1).network.generators is found.network.generators
    back = found.case.varied(objective="cost")
    assert (back.changes, back.notes) == ({}, ())
    assert back.network.fingerprint() == CASE.network.fingerprint()


def test_a_piecewise_cost_may_only_be_a_positive_part_of_an_objective():
    case = load_case("case30pwl")
    opf = minsparse.opf(case)
    found = solved(case, objective=2 * opf.cost + 30 * opf.pg[1])
    paid = cost(case.network, found.best.point)
    assert found.best.cost == pytest.approx(2 * paid + 30 * values(found)["pg[1]"], rel=1e-12)
    assert paid > solved(case).best.cost + 1
    for objective in (-opf.cost, opf.cost**2, opf.cost * opf.pg[1]):
        with pytest.raises(InputError, match="the objective: this case's cost is piecewise"):
            case.varied(objective=objective)


@pytest.mark.parametrize("objective", ["price", True, OPF.pg[1] <= 3, [["pg[1]"]], {}])
def test_a_bad_objective_is_refused(objective):
    with pytest.raises(InputError, match="the objective: "):
        CASE.varied(objective=objective)


def test_losses_are_minimised_and_verified_on_a_case_without_costs(tmp_path, inputs, capsys):
    whole = (inputs / "capability_curve.m").read_text()
    (path := tmp_path / "free.m").write_text(whole[: whole.index("mpc.gencost")])
    proof, opf = str(tmp_path / "proof"), minsparse.opf(path)
    assert opf.case.varied(objective=opf.losses).changes == {"objective": "losses"}
    assert main(["solve", str(path)]) == 2
    assert (
        main(["solve", str(path), "--objective", "losses", "--certificate", proof, "--json"]) == 0
    )
    record = json.loads(capsys.readouterr().out)
    assert record["status"] == "gap_closed" and record["settings"]["objective"] == "losses"
    model = opf.to_pyomo(objective="losses")
    least = pounce_solves(model, tmp_path)(model.objective)
    assert record["upper_bound"] == pytest.approx(least, rel=1e-5)
    assert main(["verify", str(path), proof]) == 0
    assert "free, with the losses in MW as its cost, costs less" in capsys.readouterr().out
    assert minsparse.inspect(path, objective="losses")["buses"] == 3


def test_a_certificate_states_its_problem(tmp_path):
    own = {"constraints": {"cap": OPF.pg[2] + OPF.pg[3] <= 200}, "objective": 2 * OPF.cost}
    files = {"certificate": tmp_path / "proof", "solution": tmp_path / "solved.m"}
    result = minsparse.solve(CASE, load_scale=1.1, **own, **files)
    assert result.status == "gap_closed" and "cap" in set(result.binding["name"])
    stated = CASE.varied(1.1, **own)
    for case in ("case9", stated, CASE.varied(1.1), files["solution"]):
        found = minsparse.verify(case, files["certificate"])
        assert found["lower_bound"] == pytest.approx(result.lower_bound)
        assert found["changes"]["constraints"] == stated.changes["constraints"]
        assert "'cap' (pg[2] + pg[3] <= 200)" in text.verdict(found).splitlines()[0]

    looser = [stated.changes["constraints"][0] | {"bound": 300.0}]
    for edit in ({"constraints": []}, {"constraints": looser}, {"objective": "cost"}):
        with ZipFile(files["certificate"]) as old, ZipFile(tmp_path / "edited", "w") as new:
            manifest = json.loads(old.read(MANIFEST))
            manifest["header"]["changes"] |= edit
            for name in old.namelist():
                new.writestr(name, json.dumps(manifest) if name == MANIFEST else old.read(name))
        assert minsparse.verify("case9", tmp_path / "edited")["status"] == "rejected"


def test_an_infeasible_constraint_is_proved_so_and_drawn():
    result = minsparse.solve(CASE, constraints={"cap $^": sum(OPF.pg.values()) <= 300})
    assert result.status == "infeasible" and "cap $^ = 300 MW: relax it to" in str(result)
    assert result.conflict["bus"].isna()[0]
    assert result.plot()._repr_png_().startswith(b"\x89PNG")


def test_a_batch_tells_own_problems_apart():
    cases = [CASE, *(CASE.varied(constraints={"cap": OPF.pg[1] <= most}) for most in (50, 60))]
    jobs = [*map(Job, cases), Job(CASE, objective="losses")]
    assert len({json.dumps(task.request) for task in tasks_of(jobs)}) == 4
    with pytest.raises(InputError, match="a batch's objective must be"):
        Job(CASE, objective=minsparse.opf("case30pwl").cost)
