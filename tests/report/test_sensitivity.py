"""With a gap left, the result says which small change of the data is worth as much."""

from dataclasses import replace

import pytest

import minsparse
from minsparse.local.search import solve_local


def test_the_named_change_moves_the_cost_by_the_gap():
    result = minsparse.solve("case3_lmbd", sparsity="clique", order=1, threads=1)
    limit, table = result.sensitivity, result.binding
    assert limit["name"] == table.name[(table.price * table.limit).abs().idxmax()]
    assert limit["name"] in str(result)
    assert minsparse.Result.from_record(result.to_record()).sensitivity == limit

    network = minsparse.load_case("case3_lmbd").network
    assert limit["kind"] == "rate"
    rate = network.branches.rate.copy()
    rate[limit["element"] - 1] += limit["change"] / network.base_mva
    widened = solve_local(replace(network, branches=replace(network.branches, rate=rate)))
    gap = result.upper_bound - result.lower_bound
    assert result.upper_bound - widened.cost == pytest.approx(gap, rel=0.1)
    assert limit["change_percent"] == pytest.approx(100 * limit["change"] / limit["limit"])


def test_a_closed_gap_names_no_limit():
    assert minsparse.solve("case3_lmbd", threads=1).sensitivity is None
