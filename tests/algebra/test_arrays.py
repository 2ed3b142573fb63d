"""Lists and polynomials in bulk, against the same operations on one at a time."""

from collections import Counter

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from minsparse.algebra.bulk import Polynomials
from minsparse.algebra.lists import Lists, is_first, owners_of, ranks_of, spans, starts_of

COUNT = 5
numbers = st.lists(st.integers(0, COUNT - 1), max_size=6)
lists = st.lists(numbers, min_size=COUNT, max_size=COUNT)
# Small Gaussian integers, so that every operation is exact.
weights = st.sampled_from([0, 1, -2, 3j, 1 - 1j])
terms = st.tuples(weights.filter(bool), st.lists(st.integers(0, 5), max_size=3))
polynomials = st.lists(st.lists(terms, max_size=3), min_size=COUNT, max_size=COUNT)


def integers(values):
    return np.array(values, np.int64)


@settings(max_examples=50)
@given(lists, lists, numbers)
def test_lists(plain, other, rows):
    own, flat = Lists.of(plain), [item for row in plain for item in row]
    assert list(own) == plain == [own[k].tolist() for k in range(len(own))]
    assert own.owners.tolist() == owners_of(own.starts).tolist()
    assert own.owners.tolist() == [k for k, row in enumerate(plain) for _ in row]
    assert ranks_of(own.owners).tolist() == [k for row in plain for k in range(len(row))]
    assert is_first(own.items).tolist() == [not k or a != flat[k - 1] for k, a in enumerate(flat)]
    assert spans(own.starts[:-1] + 7, own.lengths).tolist() == list(range(7, 7 + len(flat)))
    assert list(own.select(integers(rows))) == [plain[k] for k in rows]
    assert list(own.where(own.items > 1)) == [[a for a in row if a > 1] for row in plain]
    assert list(own.through(Lists.of(other))) == [[b for a in r for b in other[a]] for r in plain]
    assert list(own.distinct()) == [sorted(set(row)) for row in plain]
    assert list(Lists.joined([own, Lists.of([]), Lists.of(other)])) == plain + other
    backwards = Lists.grouped(own.owners[::-1], own.items[::-1], COUNT + 1)
    assert list(backwards) == [*(row[::-1] for row in plain), []]
    holders = [[k for k, row in enumerate(plain) for a in row if a == b] for b in range(COUNT)]
    assert list(own.transposed(COUNT)) == holders
    assert own.sums(own.items / 2).tolist() == [sum(row) / 2 for row in plain]
    counts = [[row.count(a) for a in range(COUNT)] for row in plain]
    assert own.matrix(COUNT).toarray().tolist() == counts
    assert list(Lists.of_rows(integers(counts))) == counts
    found = own.distinct().has(*np.divmod(np.arange(COUNT**2), COUNT))
    assert found.tolist() == [a in row for row in plain for a in range(COUNT)]


def in_bulk(rows):
    flat = [term for row in rows for term in row]
    width = max((len(factors) for _, factors in flat), default=0)
    factors = integers([own + [-1] * (width - len(own)) for _, own in flat])
    return Polynomials(
        starts_of(integers([len(row) for row in rows])),
        np.array([c for c, _ in flat], complex),
        factors.reshape(len(flat), width),
    )


def assert_same(bulk, rows):
    """Term by term, since none may be merged."""
    factors = [[f for f in own if f >= 0] for own in bulk.factors.tolist()]
    flat = list(zip(bulk.coefficients.tolist(), factors, strict=True))
    found = [flat[a:b] for a, b in zip(bulk.starts, bulk.starts[1:], strict=False)]
    assert bulk.starts[-1] == len(flat)
    for own, row in zip(found, rows, strict=True):
        first, second = (Counter((c, *sorted(f)) for c, f in side if c) for side in (own, row))
        assert first == second


def times(left, right):
    return [(a * b, f + g) for a, f in left for b, g in right]


def conjugated(row):
    return [(complex(c).conjugate(), [f ^ 1 for f in factors]) for c, factors in row]


@settings(max_examples=50)
@given(
    polynomials, polynomials, st.lists(weights, min_size=COUNT, max_size=COUNT), weights, numbers
)
def test_polynomials(p, q, scales, scale, rows):
    a, b, array = in_bulk(p), in_bulk(q), np.array(scales)
    constants, minus = [[(c, [])] for c in scales], [(-1, [])]
    assert_same(a + b, map(list.__add__, p, q))
    assert_same(a - b, (f + times(minus, g) for f, g in zip(p, q, strict=True)))
    assert_same(a * b, map(times, p, q))
    assert_same(a * b.conj() * a, map(times, map(times, p, map(conjugated, q)), p))
    assert_same(array * a, map(times, p, constants))
    assert_same(a * scale, (times(f, [(scale, [])]) for f in p))
    assert_same(a + scale, ([*f, (scale, [])] for f in p))
    assert_same(array - a, (g + times(minus, f) for f, g in zip(p, constants, strict=True)))
    assert_same(a.real(), (times(f + conjugated(f), [(0.5, [])]) for f in p))
    assert_same(a.squared(), map(times, p, map(conjugated, p)))
    assert_same(a[integers(rows)], (p[k] for k in rows))
    assert_same(Polynomials.joined([a, Polynomials.constants(array), b]), p + constants + q)
    assert_same(Polynomials.symbols(integers(rows)), ([(1, [2 * k])] for k in rows))
    assert_same(a.summed(integers([0, 2, 2, 5])), [p[0] + p[1], [], p[2] + p[3] + p[4]])
    assert_same(a.placed(integers([1, 2, 3, 5, 6]), 8), [[], *p[:3], [], *p[3:], []])

    values = np.array([2 - 1j, 3j, -1])
    both = np.column_stack([values, values.conj()]).ravel()
    expected = np.array([sum(c * both[factors].prod() for c, factors in row) for row in p])
    assert (a.at(values) == expected).all() and (a.conj().at(values) == expected.conj()).all()
    stored = a.terms(0.25)
    assert stored.factors.shape[1] and (stored.errors == abs(a.coefficients) / 4).all()
