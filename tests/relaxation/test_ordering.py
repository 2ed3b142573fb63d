import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from minsparse.relaxation.ordering import factor_cost, incidence, order_elimination


@settings(max_examples=50)
@given(st.integers(0, 999), st.integers(1, 60))
def test_the_fronts_hold_exactly_the_fill_of_their_order(seed, count):
    rng = np.random.default_rng(seed)
    parts = [np.unique(rng.integers(0, count, rng.integers(0, 5))) for _ in range(count)]
    weights = rng.integers(1, 4, count)
    found = order_elimination(incidence(parts, count), weights)
    rows = [first + np.arange(weight) for first, weight in zip(found.place, weights, strict=True)]
    assert sorted(np.concatenate(rows)) == list(range(weights.sum()))
    filled = np.eye(weights.sum(), dtype=bool)
    for groups in [*filter(len, parts), *np.arange(count)[:, None]]:
        own = np.concatenate([rows[group] for group in groups])
        filled[np.ix_(own, own)] = True
    for k in range(len(filled)):
        filled[k:, k:] |= np.outer(filled[k:, k], filled[k:, k])
    ends = np.cumsum(found.pivots)
    for front, end in enumerate(ends):
        runs = range(found.start[front], found.start[front + 1])
        later = [found.run_first[k] + step for k in runs for step in range(found.run_length[k])]
        wanted = end + np.flatnonzero(filled[end:, end - found.pivots[front]])
        assert sorted(later) == wanted.tolist()


def test_a_star_is_eliminated_from_its_leaves():
    parts = [np.array([0, leaf]) for leaf in range(1, 100)]
    _, entries = factor_cost(parts, np.ones(100, int))
    assert entries == 98 * 2 + 4
