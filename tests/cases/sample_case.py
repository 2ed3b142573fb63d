"""A small grid of our own, and ways to edit and compare it."""

import re
from dataclasses import asdict

import numpy as np

SAMPLE = """\
function mpc = sample
mpc.version = '2';
mpc.baseMVA = 100;
mpc.bus = [
	1 3 0 0 0 0 1 1 0 230 1 1.1 0.9;
	2 2 40 10 0 0 1 1 0 230 1 1.1 0.9;
	3 1 90 30 2 5 1 1 0 230 1 1.05 0.95;
];
mpc.gen = [
	1 0 0 80 -80 1 100 1 200 10;
	2 0 0 60 -60 1 100 1 150 0;
];
mpc.branch = [
	1 2 0.01 0.1 0.02 120 0 0 0 0 1 -30 30;
	2 3 0.02 0.2 0.04 110 0 0 0.98 3 1 -30 30;
	1 3 0.001 0.15 0 130 0 0 0 0 1 -20 25;
];
mpc.gencost = [
	2 0 0 3 0.02 20 5 0 0 0;
	2 0 0 3 0.04 25 0 0 0 0;
];
"""


def edited(*changes):
    """The sample with each (old, new) pair replaced once, and each lone string appended."""
    text = SAMPLE
    for change in changes:
        if isinstance(change, str):
            text += change + "\n"
        else:
            assert change[0] in text
            text = text.replace(*change, 1)
    return text


def sample_dictionary():
    matrices = {
        name: np.array([row.split() for row in body.split(";")[:-1]], dtype=float)
        for name, body in re.findall(r"mpc\.(\w+) = \[(.*?)\]", SAMPLE, re.DOTALL)
    }
    return {"version": "2", "baseMVA": 100.0, **matrices}


def assert_same_grid(case, expected):
    np.testing.assert_equal(
        asdict(case.network) | {"name": ""}, asdict(expected.network) | {"name": ""}
    )
