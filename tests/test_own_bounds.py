"""The lower bound under a user's constraints and objective."""

import pytest

import minsparse
from minsparse import InputError

CASE = minsparse.load_case("case14_ieee")
OPF = minsparse.opf(CASE)
P, Q, W, FLOW = OPF.pg, OPF.qg, OPF.vm2, OPF.p_from
PLAIN_OPTIMUM = 2178.081
CONSTRAINTS = {
    "corridor": FLOW[1] + FLOW[2] <= 250,
    "area": P[2] + sum(FLOW[k] / 100 for k in range(8, 14)) >= 30,
    "emissions": 1e-3 * P[1] ** 2 + sum(1e-3 * own**2 for own in Q.values()) <= 70,
    "losses": OPF.losses <= 14,
    "equality": W[14] - W[12] == -0.02,
    "long equality": sum(FLOW[k] for k in range(1, 5)) == 370,
    "distant product": P[1] * W[14] <= 250,
    "sextic": (FLOW[1] / 100) ** 3 + FLOW[15] / 100 + FLOW[20] / 100 <= 6,
    "quartic": P[1] ** 4 <= 250**4,
}


def certified(tmp_path, sparsity, **own):
    options = {"sparsity": sparsity, "max_set_size": 8, "target_gap": 0.05, "threads": 1}
    result = minsparse.solve(CASE, certificate=tmp_path / "proof", **options, **own)
    checked = minsparse.verify("case14_ieee", tmp_path / "proof")
    assert checked["verified"] and checked["changes"].keys() == own.keys()
    assert (checked["lower_bound"] or 0) == pytest.approx(result.lower_bound or 0, rel=1e-9)
    return result


@pytest.mark.parametrize(
    "name, sparsity",
    [(name, "auto") for name in CONSTRAINTS]
    + [("emissions", "minimal"), ("long equality", "minimal")]
    + [("losses", "hybrid"), ("distant product", "hybrid")],
)
def test_a_constraint_raises_the_proved_bound(tmp_path, name, sparsity):
    result = certified(tmp_path, sparsity, constraints={name: CONSTRAINTS[name]})
    assert result.status == "gap_closed" and result.upper_proved
    assert result.lower_bound > PLAIN_OPTIMUM and name in set(result.binding["name"])


def test_several_chains_keep_their_own_terms(tmp_path):
    result = certified(tmp_path, "auto", constraints=dict(list(CONSTRAINTS.items())[:4]))
    assert result.status == "gap_closed" and result.lower_bound > 2600


@pytest.mark.parametrize(
    "objective, sparsity",
    [
        ("losses", "minimal"),
        (sum((own - 1) ** 2 for own in W.values()), "auto"),
        (OPF.cost + 10 * OPF.losses + 0.01 * P[1] * P[2], "hybrid"),
    ],
)
def test_an_objective_is_bounded_from_both_sides(tmp_path, objective, sparsity):
    result = certified(tmp_path, sparsity, objective=objective)
    assert result.status == "gap_closed" and result.upper_proved


def test_a_constraint_that_no_point_meets_is_proved_so(tmp_path):
    result = certified(tmp_path, "auto", constraints={"too little": sum(P.values()) <= 200})
    assert result.status == "infeasible" and "too little" in set(result.conflict["name"])


@pytest.mark.parametrize(
    "body, cause",
    [
        (FLOW[1] * FLOW[10] * FLOW[15] * FLOW[20], "a term of the constraint 'mine'.* order 4"),
        (OPF.losses**2 * W[1], "the constraint 'mine': its products need"),
    ],
)
@pytest.mark.parametrize("function", [minsparse.solve, minsparse.relax, minsparse.inspect])
def test_what_no_workable_set_holds_is_refused_before_any_search(
    monkeypatch, function, body, cause
):
    monkeypatch.delattr("minsparse.bounding.incumbent.Incumbent.search")
    with pytest.raises(InputError, match=cause):
        function(CASE, constraints={"mine": body <= 1e6})
