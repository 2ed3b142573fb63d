"""Problems whose minimisers are mirror images, so that their mean is none of them."""

from itertools import pairwise

import numpy as np
import pytest

from minsparse.polynomial import minimize, variables

COUNT = 24
SIGNS = np.random.default_rng(0).choice([-1, 1], COUNT).tolist()


@pytest.mark.parametrize("centre", [0, 0.5])
def test_all_signs_change_together(centre):
    x = [u - centre for u in variables([f"x{k}" for k in range(COUNT)], -2, 3)]
    ties = [sign * a * b - 1 for sign, (a, b) in zip(SIGNS, pairwise(x), strict=False)]
    found = minimize(sum(a**2 for a in x), ties)
    assert found.status == "optimal" and not found.rank_one
    assert found.upper_bound == pytest.approx(COUNT)


@pytest.mark.parametrize("degree", [3, 4])
def test_signs_that_only_higher_moments_relate(degree):
    x = variables([f"x{k}" for k in range(COUNT)])
    products = [SIGNS[k] * np.prod(x[k : k + degree]) for k in range(0, COUNT - degree, 2)]
    found = minimize(sum(products), equalities=[a**2 - 1 for a in x])
    assert found.status == "optimal" and found.upper_bound == pytest.approx(-len(products))
