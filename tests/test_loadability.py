"""How far the loads can rise: both scales, their proofs, and what a certificate cannot claim."""

import json
from fractions import Fraction
from pathlib import Path

import numpy as np
import pytest
from pypower.api import case9

import minsparse
from minsparse import InputError, load_case
from minsparse.bounding.methods import bound
from minsparse.bounding.run import Run
from minsparse.cli import main
from minsparse.model.load_scale import leading_output, tied_ranges, with_free_scale
from minsparse.model.settings import Model
from minsparse.verification.grid_bound import PartProof, grid_bound


def two_buses(load=100.0, qd=0.0, x=0.5, vmin=0.5, pmin=0.0, pmax=1000.0, at=1):
    """A lossless line from a bus that is held at 1 per unit."""
    return {
        "version": "2",
        "baseMVA": 100.0,
        "bus": [
            [1, 3, 0, 0, 0, 0, 1, 1, 0, 100, 1, 1, 1],
            [2, 1, load, qd, 0, 0, 1, 1, 0, 100, 1, 1.1, vmin],
        ],
        "gen": [[at, 0, 0, 1000, -1000, 1, 100, 1, pmax, pmin]],
        "branch": [[1, 2, 0, x, 0, 0, 0, 0, 0, 0, 1, -360, 360]],
    }


@pytest.mark.parametrize(
    "grid, edge, kinds",
    [
        (two_buses(load=40), 2.5, {"vmax"}),  # the nose, at P = 1 / 2x
        (two_buses(vmin=0.9), 0.9 * 0.19**0.5 / 0.5, {"vmax", "vmin"}),  # infeasible as it is
        (two_buses(load=0, qd=25, pmin=-1), 2.0, {"vmax", "vmin"}),  # Q = 1 / 4x
        (two_buses(load=10, pmin=30, pmax=50), 5.0, {"pmax"}),  # and nothing below 3
        (two_buses(load=-10, pmin=-50), 5.0, {"pmin"}),
    ],
)
def test_the_scales_hold_an_edge_that_is_known_in_closed_form(tmp_path, grid, edge, kinds):
    found = minsparse.loadability(grid, certificate=tmp_path / "proof", threads=1)
    assert edge * (1 - 2e-4) < found.feasible_scale <= edge <= found.infeasible_above
    assert found.status == "gap_closed" and found.feasible_proved and found.gap_percent <= 0.05
    assert set() < set(found.binding["kind"]) <= kinds
    checked = minsparse.verify(grid, tmp_path / "proof")
    assert checked["infeasible_above"] == pytest.approx(found.infeasible_above, rel=1e-9)
    assert found.feasible_scale <= checked["reached_at_least"] <= edge


@pytest.mark.parametrize("name", ["case30", "case14_ieee", "case3_lmbd"])
def test_solve_agrees_on_both_sides(name):
    found = minsparse.loadability(name, threads=1)
    below = minsparse.solve(name, load_scale=found.feasible_scale, target_gap=50, threads=1)
    above = minsparse.solve(name, load_scale=1.01 * found.infeasible_above, threads=1)
    assert below.upper_proved and above.status == "infeasible" and found.gap_percent <= 0.05


def test_a_price_is_the_scale_that_widening_gains():
    grid = case9()
    found = minsparse.loadability(grid, threads=1)
    limit = found.binding.query("kind == 'rate'").iloc[0]
    grid["branch"][limit.element - 1, 5] += 1
    gained = minsparse.loadability(grid, threads=1).feasible_scale - found.feasible_scale
    assert gained == pytest.approx(limit.price, rel=0.02)


def test_a_user_s_constraint_binds_and_is_stated(tmp_path):
    grid, opf = two_buses(load=10), minsparse.opf(two_buses())
    own = {"import": opf.p_from[1] <= 30}
    found = minsparse.loadability(grid, constraints=own, certificate=tmp_path / "proof")
    assert found.feasible_scale <= 3 <= found.infeasible_above < 3.002
    assert found.binding["name"].tolist() == ["import"]
    assert set(minsparse.verify(grid, tmp_path / "proof")["changes"]) == {
        "constraints",
        "loadability",
    }


def test_the_command_and_the_headline_of_its_certificate(tmp_path, capsys):
    proof = str(tmp_path / "proof")
    assert main(["loadability", "case14", "--certificate", proof, "--json"]) == 0
    record = json.loads(capsys.readouterr().out)
    assert 1.9521 < record["feasible_scale"] < record["infeasible_above"] < 1.9536
    assert main(["verify", "case14", proof]) == 0
    headline = capsys.readouterr().out.splitlines()[0]
    assert headline.startswith("verified: case14 has no feasible point with all loads multiplied")
    assert float(headline.split()[-1]) == pytest.approx(record["infeasible_above"], rel=1e-9)
    assert main(["verify", "case14_ieee", proof]) == 1


def test_a_grid_that_no_scale_makes_feasible(tmp_path):
    grid = two_buses(vmin=1.05)
    found = minsparse.loadability(grid, certificate=tmp_path / "proof", threads=1)
    assert (found.status, found.feasible_scale, found.infeasible_above) == ("infeasible", None, 0)
    assert found.binding.empty and "at any scale" in str(found)
    assert minsparse.verify(grid, tmp_path / "proof")["status"] == "infeasible"


def test_without_time_the_ceiling_is_still_proved(tmp_path):
    found = minsparse.loadability("case14", work_limit=0, certificate=tmp_path / "proof")
    assert found.status == "stopped_early" and found.infeasible_above > 1.96
    assert minsparse.verify("case14", tmp_path / "proof")["verified"]


def test_no_load_and_no_ceiling_are_refused():
    with pytest.raises(InputError, match="has no load to scale"):
        minsparse.loadability(two_buses(load=0))
    with pytest.raises(InputError, match="has no ceiling"):
        minsparse.loadability(two_buses(pmax=np.inf, at=2))


def test_the_ties_leave_exactly_one_free_scale():
    network = with_free_scale(load_case("case30"))
    rates = network.scale_rates
    ties = np.zeros((len(network.rules), len(rates)))
    for row, rule in zip(ties, network.rules, strict=True):
        for coefficient, ((side, generator),) in rule.terms:
            row[2 * generator + side] = coefficient
        assert sum(Fraction(a) * Fraction(b) for a, b in zip(row, rates, strict=True)) == 0
    assert np.linalg.matrix_rank(ties) == len(ties) == np.count_nonzero(rates) - 1


def test_tied_ranges_hold_every_scale_that_the_leading_one_does():
    random = np.random.default_rng(0)
    for _ in range(200):
        rates = random.standard_normal(5) * 10.0 ** random.integers(-6, 3, 5)
        ranges, first = np.sort(rates[:, None] * [0, 9], axis=1), leading_output(rates)
        ranges[first] = np.sort(rates[first] * random.uniform(1, 8, 2))
        for rate, (low, high) in zip(rates, tied_ranges(rates, ranges), strict=True):
            ends = sorted(
                Fraction(x) * Fraction(rate) / Fraction(rates[first]) for x in ranges[first]
            )
            assert low <= ends[0] and ends[1] <= high
            assert high - low == pytest.approx(float(ends[1] - ends[0]), rel=1e-9)


def test_every_part_above_the_ceiling_needs_its_proof():
    network = with_free_scale(load_case("case3_lmbd"))
    bracket, _, _ = bound(network, Model.checked(False), Run(target_gap=0.01))
    proof, parts = bracket.proof, bracket.proof.parts
    assert len(parts) > 2 and grid_bound(proof) == bracket.lower
    for k in (k for k, own in enumerate(parts) if own.certificate.set_count):
        weakened = proof._replace(parts=(*parts[:k], PartProof(), *parts[k + 1 :]))
        assert grid_bound(weakened) < bracket.lower - 1e-4


def test_a_pandapower_net_keeps_its_static_generators():
    pp = pytest.importorskip("pandapower")
    net = pp.create_empty_network(sn_mva=10)
    a, b = (pp.create_bus(net, 20, min_vm_pu=0.9, max_vm_pu=1.1) for _ in range(2))
    pp.create_ext_grid(net, a, min_p_mw=0, max_p_mw=3, min_q_mvar=-9, max_q_mvar=9)
    pp.create_line_from_parameters(net, a, b, 1, 0, 0.1, 0, 10)
    pp.create_load(net, b, 2)
    pp.create_sgen(net, b, 1)
    found = minsparse.loadability(net, threads=1)
    assert 1.999 < found.feasible_scale <= 2 <= found.infeasible_above < 2.002


@pytest.mark.parametrize("case, edge", [("case3_lmbd@v23.07", 1.33899), ("case14", 1.95248)])
def test_a_stored_certificate_still_proves_its_ceiling(case, edge):
    path = Path(__file__).parent / "stored" / "loadability" / f"{case.partition('@')[0]}.cert"
    checked = minsparse.verify(case, path)
    assert checked["upper_proved"]
    assert edge < checked["reached_at_least"] < checked["infeasible_above"] < 1.0005 * edge
