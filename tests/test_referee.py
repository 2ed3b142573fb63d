"""The stand-alone checker, against `verify`, on fresh, edited and shipped certificates."""

import ast
import io
import json
import math
import random
import shutil
import subprocess
import sys
import zipfile
from fractions import Fraction
from pathlib import Path

import numpy as np
import pytest

import minsparse
from minsparse import referee

ROOT = Path(__file__).parents[1]
INPUTS = ROOT / "tests" / "inputs"

# Bus 4 is isolated, a branch and a generator are off, one resistance is negative, one branch shifts
# the phase, bus 2 has a fixed voltage, and the last generator takes power at any power factor.
QUIRKS = """function mpc = pglib_opf_quirks
mpc.version = '2';  % a comment
mpc.baseMVA = 100;
mpc.areas = [1 1];
mpc.bus = [
 1 3 10 5 0 0 1 1 0 100 1 1.1 0.9;
 2 2 60 20 2 5 1 1 0 100 1 1.02 1.02;
 4 4 30 10 0 0 1 1 0 100 1 1.1 0.9;
 7 1 90 30 0 0 1 1 0 100 1 1.1 0.9;
];
mpc.gen = [
 1 0 0 100 -100 1 100 1 200 0;
 2 0 0 100 -100 1 100 1 150 10;
 2 0 0 100 -100 1 100 0 150 10;
 4 0 0 100 -100 1 100 1 150 10;
 7 0 0 10 -10 1 100 1 0 -20;
];
mpc.branch = [
 1 2 0.02 0.1 0.02 80 0 0 0 0 1 -30 30;
 2 1 0.03 0.2 0.02 0 0 0 0 0 1 0 0;
 1 7 -0.001 0.1 0 70 0 0 1.05 3 1 -30 30;
 2 7 0.02 0.1 0.02 80 0 0 0 0 1 -4 4;
 2 7 0.02 0.1 0.02 80 0 0 0 0 0 -30 30;
 4 7 0.02 0.1 0.02 80 0 0 0 0 1 -30 30;
];
mpc.gencost = [
 2 0 0 3 0.01 10 5;
 2 0 0 3 0.02 30 0;
 2 0 0 3 0 1 0;
 2 0 0 3 0 1 0;
 2 0 0 3 0 25 0;
];
"""

# Two generators at one bus have no real limits, so only the cutoff keeps them from trading.
UNLIMITED = """function mpc = unlimited
mpc.version = '2';
mpc.baseMVA = 100;
mpc.bus = [1 3 0 0 0 0 1 1 0 100 1 1.1 0.9; 2 1 90 30 0 0 1 1 0 100 1 1.1 0.9];
mpc.gen = [1 0 0 Inf -Inf 1 100 1 1e9 -1e9; 1 0 0 Inf -Inf 1 100 1 1e9 -1e9];
mpc.branch = [1 2 0.02 0.1 0.02 0 0 0 0 0 1 -360 360];
mpc.gencost = [2 0 0 3 0.01 10 5; 2 0 0 3 0.02 12 0];
"""


def read(path):
    with zipfile.ZipFile(path) as file:
        manifest = json.loads(file.read("certificate.json"))
        names = [name for name in file.namelist() if name.endswith(".npy")]
        return manifest, {name[:-4]: np.load(io.BytesIO(file.read(name))) for name in names}


def write(path, manifest, arrays):
    with zipfile.ZipFile(path, "w") as file:
        file.writestr("certificate.json", json.dumps(manifest))
        for name, array in arrays.items():
            np.save(buffer := io.BytesIO(), array)
            file.writestr(name + ".npy", buffer.getvalue())
    return path


def plain_file(name, folder):
    """Find a named case's file. Godard's instances have none, so a solve writes one."""
    try:
        path = minsparse.load_case(name).path
    except minsparse.InputError as error:
        pytest.skip(f"{name} is not at hand: {error}")
    if path is None:
        path = folder / "solved.m"
        minsparse.solve(name, solution=path, target_gap=100, threads=1)
    return Path(path)


def features(path):
    """Name what a certificate uses, so that a sample cannot silently stop testing it."""
    manifest, arrays = read(path)
    header = manifest["header"]
    found = {block[0] for p in header["parts"] for block in p["variables"] + p["constraints"]}
    found |= {f"split {node[0]}" for node in header["splits"] if node} | set(header["changes"])
    found |= {name.split("/")[-1] for name, array in arrays.items() if array.size}
    flags = {
        "cutoff": header["cutoff"] is not None,
        "price": header["parts"][0]["price"] > 0,
        "infeasible": header["lower_bound"] is None,
        "simplified": header["model"]["simplified"],
    }
    return found | {name for name, present in flags.items() if present}


SAMPLES = {  # the case, the options of its solve, and what its certificate must use
    "auto": ("case5_pjm", {}, "voltage sum partial_sum rating injection_cut stage_limits givers"),
    "minimal": (
        "case3_lmbd",
        dict(sparsity="minimal", max_set_size=6, order=1),
        "voltage_real sum rating_disc angle_min angle_max",
    ),
    "minimal order 2": ("case3_lmbd", dict(sparsity="minimal"), "voltage_imaginary rating"),
    "no variables": (
        "case14_ieee",
        dict(sparsity="minimal", order=1, simplified=True),
        "output_min output_max simplified",
    ),
    "godard": ("case57_84", dict(target_gap=1), "simplified no_current spread"),
    "quirks": (QUIRKS, {}, "voltage_fixed angle_cut_low angle_cut_high current_cut"),
    "cutoff": (UNLIMITED, {}, "cutoff stage_limits"),
    "output splits": (INPUTS / "concave_cost.m", {}, "split_output angle_max"),
    "flow splits": (INPUTS / "flow_splits.m", dict(work_limit=10), "split_flow flow_range"),
    "no sets": ("case5_pjm", dict(work_limit=1e-9), "price"),
    "loads": ("case3_lmbd", dict(loads=[(2, 80.0, 20.0)], load_scale=0.9), "loads load_scale"),
    "current": ("case5_pjm", dict(flow_limit="current"), "current_rating"),
    "infeasible": ("case14_ieee", dict(load_scale=2.0), "infeasible"),
}


@pytest.fixture(scope="module")
def sample(tmp_path_factory):
    made = {}

    def make(name):
        if name not in made:
            folder = tmp_path_factory.mktemp("referee")
            case, options, _ = SAMPLES[name]
            if case in (QUIRKS, UNLIMITED):
                (folder / "case.m").write_text(case)
                case = folder / "case.m"
            options = dict(options)
            varied = minsparse.load_case(case)
            if "loads" in options:
                varied = varied.varied(loads=options.pop("loads"))
            files = dict(certificate=folder / "proof.cert", solution=folder / "solved.m")
            minsparse.solve(varied, threads=1, **files, **options)
            made[name] = Path(varied.path or files["solution"]), files["certificate"]
        return made[name]

    return make


def assert_agree(case, certificate, lift=0.0):
    ours, theirs = referee.check(case, certificate), minsparse.verify(case, certificate)
    assert ours["verified"], ours["reason"]
    assert ours["status"] == theirs["status"]
    if theirs["status"] == "bound":
        assert ours["lower_bound"] == pytest.approx(theirs["lower_bound"] + lift, rel=1e-9)
    upper = pytest.approx(theirs["upper_bound"], rel=1e-9) if theirs["upper_proved"] else None
    assert ours["upper_bound"] == upper
    return ours


@pytest.mark.parametrize("name", SAMPLES)
def test_agrees_with_verify(sample, name):
    case, certificate = sample(name)
    used = {feature.replace(" ", "_") for feature in features(certificate)}
    assert set(SAMPLES[name][2].split()) <= used
    verdict, header = assert_agree(case, certificate), read(certificate)[0]["header"]
    assert (verdict["upper_bound"] is None) == (name == "infeasible")
    assert verdict["changes"] == header["changes"]
    assert verdict["simplified"] == header["model"]["simplified"]


def test_a_solution_file_has_the_changes_in_it(sample):
    certificate = sample("loads")[1]
    assert assert_agree(certificate.with_name("solved.m"), certificate)["changes"] == {}


SHIPPED = sorted(ROOT.glob("certificates/*.certificate"))
# A Gram matrix of size 37 is positive by less than doubles can show. Only `verify` pays to lift it.
LIFTS = {"case89_pegase__sad.minimal.2": 37 * 2.0**-13}


@pytest.mark.parametrize("certificate", SHIPPED, ids=lambda path: path.stem)
def test_shipped_certificate(certificate, tmp_path):
    case = plain_file(read(certificate)[0]["header"]["case"], tmp_path)
    assert_agree(case, certificate, LIFTS.get(certificate.stem, 0.0))


def test_imports_only_the_standard_library_and_never_asserts():
    nodes = list(ast.walk(ast.parse(Path(referee.__file__).read_text())))
    names = [alias.name for node in nodes if isinstance(node, ast.Import) for alias in node.names]
    names += ["." * node.level + node.module for node in nodes if isinstance(node, ast.ImportFrom)]
    assert {name.split(".")[0] for name in names} <= sys.stdlib_module_names
    assert not any(isinstance(node, ast.Assert) for node in nodes)


def test_runs_as_a_copied_script(sample, tmp_path):
    case, certificate = sample("quirks")
    script = [sys.executable, "-I", "-S", "-O", shutil.copy(referee.__file__, tmp_path)]
    good = subprocess.run([*script, case, certificate], capture_output=True)
    assert (good.returncode, json.loads(good.stdout)) == (0, referee.check(case, certificate))
    bad = subprocess.run([*script, sample("auto")[0], certificate], capture_output=True)
    assert bad.returncode == 1
    assert "other data" in json.loads(bad.stdout)["reason"]
    assert subprocess.run(script, capture_output=True).returncode == 2


# ---- Edited certificates


def array_edits(array, rng):
    """Change one entry in several ways, and the array's length."""
    if not array.size:
        yield np.ones(1, array.dtype)
        return
    yield array[:-1]
    if array.dtype.kind == "i":
        changes = [lambda x: x + 1, lambda x: x - 1, lambda x: x + 4, lambda x: rng.choice(array)]
    else:
        changes = [lambda x: -x, lambda x: 0.9 * x, lambda x: x + 0.01, lambda x: math.nan]
    for change in changes:
        edited, k = array.copy(), rng.randrange(array.size)
        edited[k] = change(array[k])
        yield edited


def header_edits(header):
    lower, upper, (first, *rest) = header["lower_bound"], header["upper_bound"], header["parts"]
    yield from [
        {"case": "another"},
        {"changes": {"load_scale": 1.01}},
        {"changes": {"flow_limit": "current"}},
        {"changes": {"unknown": 1}},
        {"fingerprint": "0" * 64},
        {"model": header["model"] | {"simplified": not header["model"]["simplified"]}},
        {"cutoff": lower - 1},
        {"cutoff": upper + 1},
        {"cutoff": None},
        {"splits": []},
        {"splits": header["splits"] + [None]},
        {"splits": [["output", 0, 0.1], *header["splits"]]},
        {"splits": [node and [*node[:2], node[2] + 0.1] for node in header["splits"]]},
        {"parts": rest},
        {"parts": [first | {"price": -1.0}, *rest]},
        {"parts": [first | {"price": 2 * first["price"]}, *rest]},
        {"parts": [first | {"constraints": first["constraints"][::-1]}, *rest]},
        {"parts": [first | {"variables": first["variables"][::-1]}, *rest]},
        {"lower_bound": lower + 1e-7 * abs(lower)},
        {"lower_bound": lower - 1},
        {"lower_bound": None},
        {"upper_bound": upper - 1e-7 * abs(upper)},
        {"upper_bound": None},
        {"upper_proved": False},
        {"unknown": 1},
    ]


def modest(manifest):
    """Claim nothing, so that only a test of the proof itself can reject it."""
    return manifest | {"header": manifest["header"] | {"lower_bound": -1e300}}


def edits(manifest, arrays, rng, each):
    for change in header_edits(manifest["header"]):
        yield str(change)[:100], manifest | {"header": manifest["header"] | change}, arrays
    for name, array in arrays.items():
        # The referee proves nothing from `point`, and one part is like another.
        if name != "point" and name[0] not in "123456789":
            choices = list(array_edits(array, rng))
            for edited in rng.sample(choices, min(each, len(choices))):
                yield name, modest(manifest), arrays | {name: edited}


@pytest.mark.parametrize(("name", "each"), [("cutoff", 2), ("output splits", 1)])
def test_edits_get_the_same_verdict(sample, name, each, tmp_path):
    case, certificate = sample(name)
    true, accepted = referee.check(case, certificate), []
    for label, *contents in edits(*read(certificate), random.Random(name), each):
        edited = write(tmp_path / "edited.cert", *contents)
        ours, theirs = referee.check(case, edited), minsparse.verify(case, edited)
        for verdict in (ours, theirs):
            if verdict["verified"]:
                assert verdict["lower_bound"] <= true["upper_bound"], label
                assert (verdict["upper_bound"] or math.inf) >= true["lower_bound"], label
        # A far wider ball can still hold a proof, which doubles are too coarse to see.
        if not (label == "witness/reach" and ours["verified"]):
            assert ours["verified"] == theirs["verified"], (label, ours, theirs)
        accepted.append(ours["verified"])
    assert 0.05 < np.mean(accepted) < 0.5


def put(index, value):
    def edit(array):
        array[index] = value(array) if callable(value) else value

    return edit


def shrink(array):
    array *= 0.999


@pytest.mark.parametrize(
    ("name", "array", "edit", "reason"),
    [
        ("auto", "0/variable_parameters", put(1, lambda a: a[1] - 1e-12), "output 0 is too narrow"),
        ("auto", "0/variable_parameters", put(-1, lambda a: a[-1] - 1e-6), "range of sum"),
        ("minimal", "0/variable_parameters", put(-1, lambda a: 0.9 * a[-1]), "too narrow"),
        ("auto", "0/constraint_parameters", shrink, "injection_cut of"),
        (
            "flow splits",
            "0/constraint_parameters",
            put(-1, lambda a: a[-1] - 1e-6),
            "flow_range of",
        ),
        ("auto", "stage_values", put(0, lambda a: a[0] + 1e-6), "no rule justifies"),
        ("cutoff", "stage_values", shrink, "no rule justifies"),
        ("auto", "0/constraint_members", put(0, lambda a: a[1]), "balance of"),
        ("auto", "0/constraint_members", put(-1, 1), "partial_sum of"),
        ("auto", "0/variable_members", put(0, 4 * 15 + 3), "holds itself"),
        ("auto", "0/share_pieces", put(0, lambda a: a[1]), "in no set, or in two"),
        ("cutoff", "0/spread", put(0, 1), "only a real equality"),
        ("minimal", "0/coordinates", put(1, 0), "diagonal of A"),
        ("minimal", "0/coordinates", put(slice(-2, -1), 0.5), "is not real"),
        ("minimal", "0/multiplier_monomials", put(slice(None), 1), "above its set's degree"),
        ("auto", "witness/high", put(0, lambda a: a[0] + 1e-15), "too far"),
        ("auto", "witness/high", put(-1, 100), "limit of output"),
        ("auto", "witness/high", put(0, 1.2), "VMAX of bus 0"),
        ("auto", "witness/reach", put(slice(None), 1e-25), "not held"),
        ("auto", "witness/scale", put(0, 1), "independent"),
        ("auto", "witness/parent", put(0, 0), "parent has a parent"),
        ("auto", "witness/order", put(0, lambda a: a[1]), "permutation"),
    ],
)
def test_a_false_step_is_named(sample, name, array, edit, reason, tmp_path):
    case, certificate = sample(name)
    manifest, arrays = read(certificate)
    edit(arrays[array])
    edited = write(tmp_path / "edited.cert", modest(manifest), arrays)
    assert reason in referee.check(case, edited).get("reason", "accepted")
    assert not minsparse.verify(case, edited)["verified"]


def test_a_disc_takes_only_a_constant(sample, tmp_path):
    case, certificate = sample("minimal")
    manifest, arrays = read(certificate)
    blocks = manifest["header"]["parts"][0]["constraints"]
    kinds = np.repeat([block[0] for block in blocks], [block[1] for block in blocks])
    of_terms = np.repeat(kinds[arrays["0/constraints"] - 1], arrays["0/multiplier_lengths"])
    arrays["0/multiplier_monomials"][of_terms == "rating_disc"] = 1
    edited = write(tmp_path / "edited.cert", modest(manifest), arrays)
    assert "disc is not a constant" in referee.check(case, edited)["reason"]
    assert not minsparse.verify(case, edited)["verified"]


# ---- What is not covered


@pytest.mark.parametrize(
    ("old", "new", "named"),
    [
        ("mpc.areas = [1 1];", "mpc.dcline = [1 2 1];", "DC lines"),
        ("mpc.areas = [1 1];", "mpc.A = [1 2 1];", "mpc.A"),
        ("mpc.areas = [1 1];", "mpc.flow_limit = 'current';", "mpc.flow_limit"),
        ("mpc.areas = [1 1];", "mpc.bus_name = {'a'};", "mpc.bus_name"),
        ("mpc.areas = [1 1];", "mpc.baseMVA = 10;", "second value"),
        ("mpc.areas = [1 1];", "%{\nmpc.areas = [1 1];\n%}", "block comments"),
        ("mpc.areas = [1 1];", "mpc.dispatchable_loads = true;", "dispatchable loads"),
        ("0 25 0;\n];", "0 25 0;\n];\nmpc.bus(:, 3) = 0;", "mpc.bus(:, 3)"),
        ("0 25 0;\n];", "0 25 0;\n] * 2;", "the statement"),
        ("0 25 0;", "0 50/2 0;", "no plain number"),
        ("0 25 0;", "0 NaN 0;", "no plain number"),
        ("'2'", "'1'", "mpc.version"),
        ("pglib_opf_quirks", "quirks", "dispatchable loads"),
        ("2 0 0 3 0.01 10 5", "1 0 0 1 0.01 10 5", "piecewise linear"),
        ("2 2 60", "2 3 60", "several buses of type 3"),
        ("1 3 10", "1 2 10", "without a bus of type 3"),
        ("1 -4 4", "1 4 4", "ANGMIN"),
        ("1 -4 4", "1 300 360", "360 degrees"),
        ("1 1.02 1.02", "1 1.02 -1", "voltage limits"),
    ],
)
def test_uncovered_case_is_named(sample, old, new, named, tmp_path):
    (case := tmp_path / "case.m").write_text(QUIRKS.replace(old, new))
    assert_uncovered(case, sample("quirks")[1], named)


def assert_uncovered(case, certificate, named):
    verdict = referee.check(case, certificate)
    assert not verdict["verified"] and verdict["lower_bound"] is verdict["upper_bound"] is None
    assert verdict["reason"].startswith("not covered") and named in verdict["reason"]


def test_uncovered_generators_are_named(sample, tmp_path):
    assert_uncovered(INPUTS / "capability_curve.m", sample("quirks")[1], "capability curves")
    (case := tmp_path / "case.m").write_text(UNLIMITED.replace("2 0 0 3", "2 0 0 4 1"))
    assert_uncovered(case, sample("cutoff")[1], "degree above 2")


@pytest.mark.parametrize(
    ("old", "new", "named"),
    [
        ('"format_version": 3', '"format_version": 1', "format 1"),
        ('"format_version": 3', '"format_version": 4', "format 4"),
        ('"changes": {}', '"changes": {"constraints": {}}', "a user's own constraints"),
        ('"changes": {}', '"changes": {"objective": []}', "a user's own objective"),
        ('"changes": {}', '"changes": {"loadability": true}', "loadability"),
        ('"changes": {}', '"changes": {"weather": 1}', "weather"),
        ('"splits": [null]', '"splits": [["angle", 0, 0.0], null, null]', "'angle'"),
        ('"angle_min"', '"angle_chord"', "angle_chord"),
        ('"output"', '"cost"', "'cost'"),
    ],
)
def test_uncovered_certificate_is_named(sample, old, new, named, tmp_path):
    case, certificate = sample("quirks")
    manifest, arrays = read(certificate)
    manifest = json.loads(json.dumps(manifest).replace(old, new))
    assert_uncovered(case, write(tmp_path / "edited.cert", manifest, arrays), named)


def test_released_format_is_named():
    assert_uncovered(INPUTS / "flow_splits.m", INPUTS / "flow_splits.cert", "format 2")


# ---- Arithmetic


@pytest.mark.parametrize("seed", range(5))
def test_polynomials_enclose_their_exact_values(seed):
    rng = random.Random(seed)
    t = [Fraction(rng.randint(-99, 99), 99) for _ in range(3)]
    pool = [(referee.symbol(k), x) for k, x in enumerate(t)]
    for _ in range(40):
        (f, x), (g, y) = rng.choice(pool[:6]), rng.choice(pool)
        c = Fraction(rng.randint(-99, 99), 7) * Fraction(2) ** rng.choice([-170, -60, 0, 60])
        poly, value = (f * g * c - g + c, x * y * c - y + c)
        centre = sum(a * math.prod(t[s] for s in m) for m, (a, _) in poly.terms.items())
        assert abs(centre - value * referee.ONE) <= poly.error
        assert poly.bounds()[0] <= value <= poly.bounds()[1]
        pool.append((poly, value))


def test_constants_are_enclosed_tightly():
    # The cosine changes sign between the two halves of the bounds on pi.
    assert referee.turn(referee.PI[0] / 2).bounds()[0] > 0
    assert referee.turn(referee.PI[1] / 2).bounds()[1] < 0
    low, high = (referee.turn(0.3) * referee.turn(-0.3)).bounds()
    assert low <= 1 <= high and high - low < 1e-40
    assert 0 <= referee.hypot(1, 2) ** 2 - 5 < 1e-25
    assert referee.rounded(Fraction(1, 10), -math.inf) < Fraction(1, 10)
    assert referee.rounded(Fraction(1, 3), math.inf) > Fraction(1, 3)
