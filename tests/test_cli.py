import json
import os
import rlcompleter
import signal
import subprocess
import sys

import pytest
from cases.sample_case import SAMPLE, edited

import minsparse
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


def test_a_solution_is_judged_as_ones_own_point_under_the_same_load(capsys, tmp_path):
    case, solved, proof = (tmp_path / name for name in ("grid.m", "solved.m", "proof"))
    case.write_text(SAMPLE)
    scale = "--load-scale", "1.2"
    assert run(capsys, "solve", case, *scale, "--solution", solved, "--certificate", proof)[0] == 0
    for arguments in ([case, *scale], [solved]):
        record = json.loads(run(capsys, "solve", *arguments, "--point", solved, "--json")[1])
        assert record["point"]["feasible"] and record["point"]["gap_percent"] < 0.001
    status, out, _ = run(capsys, "solve", case, "--point", solved)
    assert status == 0 and "not feasible" in out and "balance of bus 3, off by 18 MW" in out
    out = run(capsys, "verify", case, proof)[1]
    assert "loads scaled by 1.2" in out and "upper bound" in out
    assert str(case) in out and minsparse.load_case(case).sha256 in out


def test_notes_and_a_simplified_problem_are_shown(capsys, tmp_path):
    (tmp_path / "grid.m").write_text(edited(("0 0 1 -20 25", "0 0 0 -20 25")))
    lines = run(capsys, "solve", tmp_path / "grid.m", "--simplified")[1].splitlines()
    costs = [line for line in lines if line.startswith(("lower bound", "upper bound"))]
    assert ["without thermal and angle limits" in line for line in costs] == [True, True]
    assert lines[-1].startswith("note") and "branch row 3" in lines[-1]


def test_an_infeasible_grid_gets_its_conflict_and_no_solution(capsys, tmp_path):
    (tmp_path / "grid.m").write_text(edited(("0.04 110", "0.04 30"), ("0 130", "0 30")))
    status, out, _ = run(capsys, "solve", tmp_path / "grid.m", "--solution", tmp_path / "out.m")
    assert status == 0 and "RATE_A of branch row 3 (bus 1 to 3) = 30 MVA" in out
    assert "out.m is not written" in out and not (tmp_path / "out.m").exists()


@pytest.mark.parametrize("flag", ["--solution", "--certificate"])
def test_the_case_is_never_overwritten(capsys, tmp_path, flag):
    (tmp_path / "grid.m").write_text(SAMPLE)
    status, _, err = run(capsys, "solve", tmp_path / "grid.m", flag, tmp_path / "." / "grid.m")
    assert status == 2 and "already" in err
    assert (tmp_path / "grid.m").read_text() == SAMPLE


def test_cases_are_listed(capsys):
    status, out, _ = run(capsys, "cases", "case9")
    assert status == 0 and ["case9", "9", "MATPOWER", "yes"] in map(str.split, out.splitlines())
    assert run(capsys, "cases", "no such name")[1] == "no name matches\n"


def test_a_batch_writes_its_summary(capsys, tmp_path):
    flags = "--output", tmp_path, "--load-scale", 0.9, 1, "--jobs", 1, "--order", 1
    status, out, _ = run(capsys, "batch", "case9", *flags)
    assert status == 0 and "case9" in out
    assert len((tmp_path / "summary.csv").read_text().splitlines()) == 3


def test_a_name_that_the_output_cannot_encode_does_not_lose_the_result(tmp_path):
    (tmp_path / "電網.m").write_text(SAMPLE)
    script = "import sys, minsparse.cli as c; c.main(sys.argv[1:]); print(*sys.modules)"
    ran = subprocess.run(
        [sys.executable, "-c", script, "solve", tmp_path / "電網.m"],
        env=os.environ | {"PYTHONIOENCODING": "ascii"},
        capture_output=True,
        check=True,
    )
    *lines, modules = ran.stdout.decode("ascii").splitlines()
    assert lines[0].endswith(r"\u96fb\u7db2") and "gap_closed" in lines[1]
    assert not {"pandas", "matplotlib", "networkx"} & set(modules.split())  # they load slowly


def test_tab_completion_offers_the_public_names():
    completer = rlcompleter.Completer({"minsparse": minsparse})
    offered = {name.rstrip("()") for name in completer.attr_matches("minsparse.")}
    assert offered == {f"minsparse.{name}" for name in [*minsparse.__all__, "paper", "polynomial"]}
    assert all(callable(getattr(minsparse, name)) for name in minsparse.__all__)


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
        (["solve", "case5_pjm", "--solution", "out.csv"], ".mat"),
        (["solve", "case5_pjm", "--point", "case9"], "another grid"),
        (["solve", "case5_pjm", "--flow-limit", "heat"], "flow_limit"),
        (["solve", "case5_pjm", "--load-scale", "nan"], "load_scale"),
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
        next(line for line in process.stderr if "round 2" in line)
        process.send_signal(signal.SIGINT)
        record = json.loads(process.communicate()[0])
    assert (process.returncode, record["message"]) == (0, "interrupted")
    assert 0 < record["gap_percent"] < 2
