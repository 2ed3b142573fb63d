"""Whether an arc is convex is decided exactly, though its width rounds to pi."""

import math
from dataclasses import replace
from fractions import Fraction

import numpy as np

from minsparse.cases import load_case
from minsparse.model.outputs import Outputs
from minsparse.model.region import Region

PI = Fraction("3.14159265358979323846264338327950288")


def test_arcs_of_180_degrees_are_convex_only_if_their_doubles_are():
    network, found = load_case("case9").network.simplified(), set()
    for first in range(-270, 90, 9):
        low = np.radians(first + np.arange(9.0))
        high = np.radians(first + 180 + np.arange(9.0))
        own = replace(network, branches=replace(network.branches, angle_min=low, angle_max=high))
        region = Region.of(Outputs(own), math.inf, ())
        for (a, b), convex in zip(region.arcs.tolist(), region.is_convex, strict=True):
            assert convex == (Fraction(b) - Fraction(a) <= PI)
            found.add((bool(convex), b - a == math.pi))
    assert {(True, True), (False, True)} <= found
