import hashlib
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from cases.sample_case import SAMPLE
from verification.archives import edit, header_of, unpacked, write

import minsparse
from minsparse.algebra.monomials import Monomials, Shape

FORMAT_2 = Path(__file__).parents[1] / "stored" / "format2"


def in_format(version):
    return pytest.mark.parametrize("version", [version])


@pytest.fixture(scope="module")
def originals(tmp_path_factory):
    case, proof = (folder := tmp_path_factory.mktemp("new")) / "grid.m", folder / "grid.proof"
    case.write_text(SAMPLE)
    minsparse.solve(case, sparsity="hybrid", certificate=proof)
    return {2: (FORMAT_2 / "grid.m", FORMAT_2 / "auto.cert"), 3: (case, proof)}


@pytest.fixture(params=[2, 3])
def version(request):
    return request.param


@pytest.fixture
def proved(originals, version, tmp_path):
    return tuple(Path(shutil.copy(path, tmp_path)) for path in originals[version])


def with_load(case, load):
    case.write_text(case.read_text().replace("90 30", f"{load} 30"))


def reason(case, proof):
    found = minsparse.verify(case, proof)
    assert (found["verified"], found["status"], found["lower_bound"]) == (False, "rejected", None)
    return found["reason"]


@pytest.mark.parametrize(
    "options",
    [{"sparsity": name} for name in ("auto", "hybrid", "minimal")]
    + [{"sparsity": name, "order": 1} for name in ("clique", "dense")]
    + [{"simplified": True, "sparsity": "hybrid"}, {"solver": "clarabel", "order": 1}],
    ids=str,
)
def test_every_method_is_verified_to_the_same_bound(options, tmp_path):
    result = minsparse.solve("case5_pjm", certificate=tmp_path / "proof", **options)
    found = minsparse.verify("case5_pjm", tmp_path / "proof")
    assert found["verified"]
    assert found["lower_bound"] == pytest.approx(result.lower_bound, rel=1e-12)
    assert found["upper_bound"] == result.upper_bound
    assert found["gap_percent"] == pytest.approx(result.gap_percent, abs=1e-9)
    assert found["certificate_sha256"] == result.provenance["certificate_sha256"]


def test_the_files_read_are_named_with_their_checksums(proved):
    found = minsparse.verify(*proved)
    checksums = [hashlib.sha256(path.read_bytes()).hexdigest() for path in proved]
    assert [found["case_sha256"], found["certificate_sha256"]] == checksums
    assert found["case_file"] == str(proved[0])


@in_format(3)
def test_changed_loads_and_limits_are_found_in_the_certificate(proved):
    case, proof = proved
    scenario = minsparse.load_case(case).varied(loads=[(2, 55.5, 0)])
    result = minsparse.solve(scenario, load_scale=1.1, flow_limit="current", certificate=proof)
    for given in (case, scenario.varied(1.1, "current")):
        found = minsparse.verify(given, proof)
        assert found["lower_bound"] == pytest.approx(result.lower_bound, rel=1e-12)
        assert found["changes"].keys() == {"load_scale", "flow_limit", "loads"}
    edit(proof, {"changes": {}})
    assert "for other data" in reason(case, proof)


@pytest.mark.parametrize(
    ("change", "claim", "cause"),
    [
        (lambda point: point * (1 - 1e-6 * (np.arange(len(point)) == 3)), 1, "breaks a constraint"),
        (lambda point: point[:-2], 1, "one value for each"),
        (lambda point: point[:0], 1, "one value for each"),
        (lambda point: point, 1 - 1e-7, "but it costs"),
    ],
)
def test_a_false_upper_bound_is_rejected(proved, change, claim, cause):
    case, proof = proved
    edit(proof, {"upper_bound": claim * header_of(proof)["upper_bound"]}, point=change)
    assert cause in reason(case, proof)


def test_a_point_is_stored_from_format_2_on(proved):
    manifest, arrays = unpacked(proved[1])
    del arrays["point.npy"]
    write(proved[1], manifest, arrays)
    assert "no point.npy" in reason(*proved)


def test_a_false_claim_of_infeasibility_is_rejected(proved):
    case, proof = proved
    edit(proof, {"lower_bound": None})
    assert "claims that no point is feasible" in reason(case, proof)


@in_format(2)
@pytest.mark.parametrize("derivation", [None, {"revision": 99}, {"revision": "2"}, {"colour": 1}])
def test_an_unknown_derivation_is_rejected(proved, derivation):
    case, proof = proved
    edit(proof, {"derivation": derivation})
    assert "deriv" in reason(case, proof) or "revision" in reason(case, proof)


def test_the_same_numbers_saved_another_way_are_verified(proved):
    case, proof = proved
    case.write_text("% again\r\n" + case.read_text().replace("\n", "\r\n"), encoding="utf-16")
    assert minsparse.verify(case, proof)["verified"]


def test_other_data_is_rejected(proved):
    case, proof = proved
    with_load(case, 89.9)
    assert "for other data" in reason(case, proof)


def test_the_proof_does_not_rest_on_the_fingerprint(proved):
    case, proof = proved
    with_load(case, 80)
    forged = minsparse.cases.load_case(case).network.fingerprint()
    edit(proof, {"fingerprint": forged})
    assert "proves only" in reason(case, proof)


def test_a_raised_bound_is_rejected(proved):
    case, proof = proved
    raised = header_of(proof)["lower_bound"] * (1 + 1e-7)
    edit(proof, {"lower_bound": raised})
    assert "bound was raised" in reason(case, proof)


def with_a_damaged_gram_matrix(proof, folder, factor):
    """Entry [1, 1] of the first one, which is the third of its triangle."""
    edit(proof, **{f"{folder}grams": lambda old: np.r_[old[:2], factor * old[2], old[3:]]})


@in_format(2)
@pytest.mark.parametrize("factor", [-100, 1 + 1e-14])
def test_a_damaged_gram_matrix_of_format_2_is_rejected(proved, factor):
    with_a_damaged_gram_matrix(proved[1], "", factor)
    assert "Gram matrix" in reason(*proved) and "checksum" in reason(*proved)


@in_format(3)
def test_a_damaged_gram_matrix_is_rejected_unless_the_checker_mends_it(proved):
    with_a_damaged_gram_matrix(proved[1], "0/", 1 + 1e-14)
    assert minsparse.verify(*proved)["verified"]
    with_a_damaged_gram_matrix(proved[1], "0/", -100)
    assert "Gram matrix" in reason(*proved) and "proves only" in reason(*proved)


def test_a_file_that_exhausts_the_memory_is_rejected(proved, monkeypatch):
    def exhausted(*_):
        raise MemoryError

    monkeypatch.setattr("minsparse.proof.check.polynomial_floors", exhausted)
    assert "too large to check" in reason(*proved)


def test_a_truncated_file_is_rejected(proved):
    case, proof = proved
    proof.write_bytes(proof.read_bytes()[:-100])
    assert "truncated" in reason(case, proof)


@pytest.mark.parametrize("model", [None, {"order": "two"}, {"colour": 1}, {"max_set_size": 2}])
def test_a_damaged_header_is_rejected(proved, model):
    case, proof = proved
    edit(proof, {"model": model})
    assert "header is damaged" in reason(case, proof)


@in_format(3)
def test_verifying_imports_no_solver(proved):
    script = (
        "import sys, minsparse; assert minsparse.verify(*sys.argv[1:])['verified'];"
        "print(*sys.modules)"
    )
    ran = subprocess.run([sys.executable, "-c", script, *proved], capture_output=True, check=True)
    loaded = ran.stdout.decode().split()
    assert "minsparse.proof.check" in loaded
    solvers = ("minsparse.solvers", "minsparse.relaxation", "pyomo", "cvxpy", "pounce")
    assert not [name for name in loaded if name.startswith(solvers)]


@in_format(3)
def test_the_documented_numbering_and_checksums_are_those_of_the_files(proved):
    table = Monomials(Shape(complex_count=1, odd_count=0, even_count=1, order=1))
    names = ["".join(["", "z", "Z", "t"][symbol] for symbol in row) for row in table.symbols]
    assert names == ["", "z", "Z", "t", "zz", "zZ", "zt", "ZZ", "Zt", "tt"]
    assert list(table.gram_bases) == [[0, 3], [1]]

    arrays = [[0, 0.4 + 0.1j, 0.9 + 0.3j], [0, 0, 0.02 + 0.05j], [0.9, 0.9, 0.95], [1.1, 1.1, 1.05]]
    arrays += [[0], [0, 1, 0], [1, 2, 2], [0.01 + 0.1j, 0.02 + 0.2j, 0.001 + 0.15j]]
    arrays += [[0.02, 0.04, 0], [1, 0.98, 1], np.radians([0, 3, 0]), [1.2, 1.1, 1.3]]
    arrays += [np.radians([-30, -30, -20]), np.radians([30, 30, 25])]
    arrays += [[0, 1], [0.1, 0], [2, 1.5], [-0.8, -0.6], [0.8, 0.6]]
    arrays += [[5, 2000, 200], [], [0, 2500, 400], [], [], [], [], []]
    numbers = np.array([number for array in arrays for number in [*array, len(array)]], "<c16")
    assert header_of(proved[1])["fingerprint"] == hashlib.sha256(numbers.tobytes()).hexdigest()
