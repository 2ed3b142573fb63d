"""A result's tables against PYPOWER's, and its picture."""

import numpy as np
import pytest
from pypower import api as pypower

import minsparse
from minsparse.cases.columns import Branch, Bus
from minsparse.report.layout import MOST_EXACT, positions

TIGHT = {f"PDIPM_{name}TOL": 1e-9 for name in ("GRAD", "COMP", "COST", "FEAS")}


@pytest.fixture(scope="module", params=["power", "current"])
def both(request):
    limit = {"power": 0, "current": 2}[request.param]
    options = pypower.ppoption(VERBOSE=0, OUT_ALL=0, OPF_FLOW_LIM=limit, **TIGHT)
    theirs = pypower.opf(pypower.case30(), options)
    assert theirs["success"]
    return minsparse.solve("case30", order=1, flow_limit=request.param), theirs


def test_prices_are_pypowers(both):
    ours, theirs = both
    assert list(ours.prices.index) == list(theirs["bus"][:, Bus.BUS_I])
    np.testing.assert_allclose(ours.prices, theirs["bus"][:, [Bus.LAM_P, Bus.LAM_Q]], atol=2e-3)


def test_flows_are_pypowers(both):
    ours, branch = both[0].flows, both[1]["branch"]
    columns = [Branch.F_BUS, Branch.T_BUS, Branch.PF, Branch.QF, Branch.PT, Branch.QT]
    np.testing.assert_allclose(ours.iloc[:, :6], branch[:, columns], atol=2e-3)
    congested = branch[:, [Branch.MU_SF, Branch.MU_ST]].sum(axis=1) > 1e-4
    assert congested.any() and list(ours.loading_percent.round(3) == 100) == list(congested)


def test_binding_limits_have_pypowers_multipliers(both):
    ours, theirs = both
    expected = {
        "vmin": theirs["bus"][:, Bus.MU_VMIN],
        "vmax": theirs["bus"][:, Bus.MU_VMAX],
        "rate": theirs["branch"][:, [Branch.MU_SF, Branch.MU_ST]].sum(axis=1),
    }
    expected = {
        (kind, row): price
        for kind, prices in expected.items()
        for row, price in enumerate(prices, 1)
        if price > 1e-4
    }
    found = ours.binding.set_index(["kind", "element"]).price.to_dict()
    assert found == pytest.approx(expected, rel=5e-3)


def test_a_name_stays_text_in_the_picture(tmp_path, inputs):
    path = tmp_path / r"a$^{_$b.m"
    path.write_text((inputs / "shift180.m").read_text())
    figure = minsparse.solve(path).plot()
    assert figure.get_suptitle().startswith(path.stem)
    assert figure._repr_png_().startswith(b"\x89PNG")


def test_an_infeasible_grid_has_empty_tables_and_its_conflict_drawn():
    result = minsparse.solve("case9", load_scale=3)
    assert result.prices.isna().all(axis=None) and result.flows.p_from_mw.isna().all()
    assert result.binding.empty
    (legend,) = result.plot().legends
    assert result.conflict["name"][0] in legend.get_texts()[0].get_text()


def test_a_large_grid_is_drawn_with_its_neighbours_near_but_apart(pglib):
    network = minsparse.load_case(pglib("case588_sdet")).network
    assert network.bus_count > MOST_EXACT
    places = positions(network)
    lengths = np.hypot(*(places[network.branches.source] - places[network.branches.target]).T)
    assert np.median(lengths) < 0.1 * np.ptp(places)
    assert np.percentile(lengths, 5) > 0.2 * np.median(lengths)
