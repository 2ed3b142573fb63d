import json
import signal
import subprocess
import sys

import pytest
from cases.sample_case import edited

from minsparse.cli import main


def run(capsys, *arguments):
    try:
        status = main([str(argument) for argument in arguments])
    except SystemExit as stop:
        status = stop.code
    return status, *capsys.readouterr()


def test_solve_prints_one_record_and_verify_accepts_its_proof(capsys, tmp_path):
    proof = tmp_path / "proof"
    status, out, err = run(capsys, "solve", "case5_pjm", "--json", "--certificate", proof)
    record = json.loads(out)
    assert (status, record["status"], record["certified"]) == (0, "gap_closed", True)
    assert record["variables"].keys() == {"added", "total"}
    assert record["provenance"]["pglib_version"] == "v21.07"
    assert "certified" in err
    status, out, _ = run(capsys, "verify", "case5_pjm", proof)
    assert (status, out[:8]) == (0, "verified")
    status, out, _ = run(capsys, "verify", "case3_lmbd", proof, "--json")
    assert (status, json.loads(out)["verified"]) == (1, False)


def test_inspect_reports_sizes(capsys):
    flags = ["--max-set-size"]
    status, out, _ = run(capsys, "inspect", "case24_ieee_rts", *flags, "12", "--json")
    assert (status, json.loads(out)["variables"]) == (0, {"added": 24, "total": 138})
    assert "114, of which 0 added" in run(capsys, "inspect", "case24_ieee_rts", *flags, "none")[1]


def test_export_writes_an_sdpa_file(capsys, tmp_path):
    path = tmp_path / "case3.dat-s"
    assert run(capsys, "export", "case3_lmbd", path, "--order", "1")[0] == 0
    header = [line for line in path.read_text().splitlines() if line[0] not in '"*']
    assert len(header[3].split()) == int(header[0].split()[0])


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["solve", "no_such_case"], "no_such_case"),
        (["solve", "case5_pjm", "--max-set-size", "few"], "whole number or 'none'"),
        (["solve", "case5_pjm", "--order", "0"], "order must be"),
        (["solve", "case5_pjm", "--certificate", "no/such/folder/x"], "cannot write"),
        (["verify", "case5_pjm", "missing"], "no such file"),
        ([], "required"),
    ],
)
def test_a_mistake_exits_with_2_and_its_cause(capsys, arguments, cause):
    status, out, err = run(capsys, *arguments)
    assert (status, out) == (2, "")
    assert cause in err


def test_a_bad_file_is_named_with_its_line(capsys, tmp_path):
    (tmp_path / "bad.m").write_text(edited(("0.01 0.1", "0 0")))
    status, _, err = run(capsys, "solve", tmp_path / "bad.m")
    assert status == 2
    assert "bad.m" in err and "14" in err and "impedance" in err


@pytest.mark.skipif(sys.platform == "win32", reason="sends SIGINT")
def test_ctrl_c_returns_the_best_bound_so_far():
    command = [sys.executable, "-m", "minsparse", "solve", "case162_ieee_dtc", "--json"]
    with subprocess.Popen(
        command,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as process:
        next(line for line in process.stderr if "buses raised" in line and " 0 buses" not in line)
        process.send_signal(signal.SIGINT)
        record = json.loads(process.communicate()[0])
    assert (process.returncode, record["message"]) == (0, "interrupted")
    assert 0 < record["gap_percent"] < 2
