import subprocess
import sys
from dataclasses import replace

import pytest
from cases.sample_case import SAMPLE, edited

import minsparse
from minsparse.proof.storage import read_certificate, write_certificate


@pytest.fixture
def proved(tmp_path):
    case, proof = tmp_path / "grid.m", tmp_path / "grid.proof"
    case.write_text(SAMPLE)
    minsparse.solve(case, sparsity="hybrid", certificate=proof)
    return case, proof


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


def test_the_same_numbers_saved_another_way_are_verified(proved):
    case, proof = proved
    case.write_text("% again\r\n" + SAMPLE.replace("\n", "\r\n"), encoding="utf-16")
    assert minsparse.verify(case, proof)["verified"]


def test_other_data_is_rejected(proved):
    case, proof = proved
    case.write_text(edited(("90 30", "89.9 30")))
    assert "for other data" in reason(case, proof)


def test_the_proof_does_not_rest_on_the_fingerprint(proved):
    case, proof = proved
    case.write_text(edited(("90 30", "80 30")))
    certificate, header = read_certificate(proof)
    forged = minsparse.cases.load_case(case).network.fingerprint()
    write_certificate(proof, certificate, header | {"fingerprint": forged})
    assert "proves only" in reason(case, proof)


def test_a_raised_bound_is_rejected(proved):
    case, proof = proved
    certificate, header = read_certificate(proof)
    raised = header["lower_bound"] * (1 + 1e-7)
    write_certificate(proof, certificate, header | {"lower_bound": raised})
    assert "bound was raised" in reason(case, proof)


@pytest.mark.parametrize(("factor", "cause"), [(-100, "proves only"), (1 + 1e-14, "checksum")])
def test_a_damaged_gram_matrix_is_rejected(proved, factor, cause):
    case, proof = proved
    certificate, header = read_certificate(proof)
    *rest, last = certificate.sets
    grams = [gram.copy() for gram in last.grams]
    grams[0][1, 1] *= factor
    damaged = replace(certificate, sets=[*rest, replace(last, grams=grams)])
    write_certificate(proof, damaged, header)
    assert "Gram matrix" in reason(case, proof) and cause in reason(case, proof)


def test_a_truncated_file_is_rejected(proved):
    case, proof = proved
    proof.write_bytes(proof.read_bytes()[:-100])
    assert "truncated" in reason(case, proof)


@pytest.mark.parametrize("model", [None, {"order": "two"}, {"colour": 1}, {"max_set_size": 2}])
def test_a_damaged_header_is_rejected(proved, model):
    case, proof = proved
    certificate, header = read_certificate(proof)
    write_certificate(proof, certificate, header | {"model": model})
    assert "header is damaged" in reason(case, proof)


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
