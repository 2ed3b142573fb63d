"""Whatever is edited in a certificate, `verify` rejects it or says something true.

Keys and arrays are found in the file, so nothing here depends on its format.
"""

import copy
import json
import math
import random
from functools import cache
from pathlib import Path
from unittest.mock import ANY

import numpy as np
import pytest
from verification.archives import unpacked, write

import minsparse
from minsparse.report.text import verdict

TESTS = Path(__file__).parents[1]
GRID, CURRENT = "stored/format2/grid.m", "inputs/current.m"
SAMPLES = {  # a case, and a stored certificate or the options of a solve
    "format 1": ("stored/format1/grid.m", "stored/format1/minimal.cert"),
    "varied": (GRID, "stored/format2/varied.cert"),
    "overloaded": (GRID, "stored/format2/overloaded/infeasible.cert"),
    "cutoff": ("stored/format2_cutoff/grid.m", "stored/format2_cutoff/cutoff.cert"),
    "splits": ("stored/format2_splits/grid.m", "stored/format2_splits/auto.cert"),
    "constraint": ("stored/format3/grid.m", "stored/format3/constraint.cert"),
    "new": (CURRENT, {}),
    "new, infeasible": (CURRENT, {"flow_limit": "power"}),
    "new, simplified": (CURRENT, {"simplified": True, "load_scale": 1.5, "sparsity": "minimal"}),
    "new, splits": ("stored/format2_splits/grid.m", {}),
}
ODD_VALUES = [None, True, 0, -1, 1.5, 1e308, -1e308, 10**400, math.nan, math.inf, "", [], {}, [[]]]
WORDS = ["power", "current", "auto", "minimal", "dense", "sign", "phase", "file"]
REMOVED = object()

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


@cache
def loaded(case):
    return minsparse.load_case(TESTS / case)


@cache
def optimum(case, stated):
    """Bounds on it, from a solve of the problem that `changes` states."""
    changes = json.loads(stated)
    simplified = changes.pop("simplified", False)
    result = minsparse.solve(loaded(case).varied(**changes), simplified=simplified, threads=1)
    if result.status == "infeasible":
        return math.inf, math.inf
    return result.lower_bound, result.upper_bound


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    found = {}
    for name, (case, source) in SAMPLES.items():
        path = TESTS / source if isinstance(source, str) else tmp_path_factory.mktemp("new") / "a"
        if isinstance(source, dict):
            minsparse.solve(loaded(case), certificate=path, threads=1, **source)
        found[name] = unpacked(path)
    return found


@pytest.fixture
def accepts(name, tmp_path, monkeypatch):
    """Verifies a file, and holds what is said against the truth."""
    # A forger would mend the checksum.
    monkeypatch.setattr("minsparse.legacy.arrays.Stored.gram_checksum", lambda _: ANY)
    case = SAMPLES[name][0]

    def check(manifest, arrays):
        found = minsparse.verify(loaded(case), write(tmp_path / "edited", manifest, arrays))
        headline = verdict(found).splitlines()[0]
        if not found["verified"]:
            assert headline.startswith("rejected") and found["lower_bound"] is None
            return False
        changes = found["changes"]
        assert ("without thermal" in headline) == found["simplified"] == ("simplified" in changes)
        assert (", with " in headline) == bool(changes.keys() - {"simplified"})
        least, most = optimum(case, json.dumps(changes))
        assert (math.inf if found["status"] == "infeasible" else found["lower_bound"]) <= most
        if found["upper_bound"] is not None:
            assert found["upper_bound"] >= least - 1e-6 * abs(least)
        return True

    return check


def places(value, place=()):
    """The way to every key at any depth, and to the ends of every list."""
    if isinstance(value, dict | list) and value:
        for key in value if isinstance(value, dict) else sorted({0, len(value) - 1}):
            yield (*place, key), value[key]
            yield from places(value[key], (*place, key))


def with_value(manifest, place, value):
    holder = manifest = copy.deepcopy(manifest)
    for key in place[:-1]:
        holder = holder[key]
    if value is REMOVED:
        del holder[place[-1]]
    else:
        holder[place[-1]] = value
    return manifest


def plausible(value, rng):
    if isinstance(value, bool):
        return [not value]
    if isinstance(value, int):
        return [value - 1, value + 1]
    if isinstance(value, float):
        return [value * 0.9, value * 1.1]
    if isinstance(value, dict):
        return [value | rng.choice([{"colour": 1}, {"cutoff": 1.0}, {"load_scale": 0.5}])]
    return [value[::-1], value * 2] if isinstance(value, list) else [rng.choice(WORDS), 1.0]


def without_claim(manifest):
    """So that whatever an edited proof still proves is reported, and tested."""
    return with_value(manifest, ("header", "lower_bound"), -1e300)


def edited_arrays(array, rng):
    yield rng.choice([array[:-1], np.append(array, np.ones(1, array.dtype)), array.astype("<f4")])
    if not array.size:
        return
    yield rng.choice([array[::-1], np.roll(array, 1), array * 0, array * 2, -array])
    one, at = array.copy(), rng.choice(np.flatnonzero(array).tolist() or [0])
    if array.dtype.kind in "fc":
        extreme = [0, 1e-300, 1e17, -1e300, math.nan]
        one.flat[at] = rng.choice([one.flat[at] * 1.001, -one.flat[at], rng.choice(extreme)])
    else:
        one.flat[at] = rng.choice([0, one.flat[at] - 1, one.flat[at] + 1, np.iinfo(one.dtype).max])
    yield one


@pytest.mark.parametrize("name", SAMPLES)
def test_every_key_edited(name, files, accepts):
    (manifest, arrays), rng = files[name], random.Random(name)
    assert accepts(manifest, arrays)
    for place, value in places(manifest):
        for other in [REMOVED, *plausible(value, rng), *rng.sample(ODD_VALUES, 2)]:
            edited = with_value(manifest, place, other)
            if isinstance(edited.get("header"), dict) and "lower_bound" not in place:
                edited = rng.choice([edited, without_claim(edited)])
            accepts(edited, arrays)


@pytest.mark.parametrize("name", SAMPLES)
def test_a_header_has_no_key_to_spare_and_takes_no_other(name, files, accepts):
    manifest, arrays = files[name]
    for key in manifest["header"]:
        assert not accepts(with_value(manifest, ("header", key), REMOVED), arrays), key
    assert not accepts(with_value(manifest, ("header", "colour"), 1), arrays)
    for version in set(range(5)) - {manifest["format_version"]}:
        assert not accepts(manifest | {"format_version": version}, arrays)


@pytest.mark.parametrize("name", SAMPLES)
def test_every_array_edited(name, files, accepts):
    (manifest, arrays), rng = files[name], random.Random(name)
    manifest, accepted = without_claim(manifest), 0
    shuffled = rng.sample(sorted(arrays), len(arrays))
    for member in {own.lstrip("0123456789"): own for own in shuffled}.values():  # in one part each
        for other in edited_arrays(arrays[member], rng):
            accepted += accepts(manifest, arrays | {member: other})
    assert accepted  # else nothing was held against the truth


@pytest.mark.parametrize("name", ["varied", "overloaded", "new, infeasible", "new, simplified"])
def test_a_proof_under_the_header_of_another_problem(name, files, accepts):
    manifest, arrays = files[name]
    for other, (case, _) in SAMPLES.items():
        donor, donated = files[other]
        if case == SAMPLES[name][0] and donor["format_version"] == manifest["format_version"]:
            point = {
                key: array for key, array in donated.items() if key.startswith(("point", "witness"))
            }
            for claim in (manifest["header"]["lower_bound"], -1e300):
                header = donor["header"] | {"lower_bound": claim}
                header |= {key: manifest["header"][key] for key in header.keys() & {"parts"}}
                own = {key: array for key, array in arrays.items() if "witness" not in key}
                accepts(donor | {"header": header}, own | point)
