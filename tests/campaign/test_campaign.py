import json
import subprocess
import sys
import time
from dataclasses import replace
from functools import cache
from pathlib import Path

import psutil
import pytest
from distributed import LocalCluster

import minsparse
from minsparse import InputError, Status
from minsparse.campaign import isolation, records, task
from minsparse.cases import load_case
from minsparse.study import campaign, campaign_cli
from minsparse.study.jobs import Job, case57_jobs, named_buses, pglib_jobs

FIRST, SECOND = Job("case3_lmbd", "minimal", 1), Job("case5_pjm", "minimal", 1)

# The real worker around a stand-in for minsparse.solve, which first runs the test's own lines.
STAND_IN = """
import os, pathlib, signal, sys, time
import minsparse
from minsparse.campaign import records, worker

here = pathlib.Path(__file__).parent

def solve(case, checkpoint, **options):
    with (here / "calls").open("a") as calls:
        print(case, file=calls)
    checkpoint = pathlib.Path(checkpoint)
    answer = records.read(here / f"{{case}}.json")
    if case == "case5_pjm":
        {lines}
    return answer

minsparse.solve = solve
worker.main(*sys.argv[1:])
"""


@pytest.fixture
def stand_in(tmp_path, monkeypatch):
    """Sets what the solve of SECOND does. Returns a function that lists the cases solved."""

    def install(*lines):
        script = tmp_path / "stand_in.py"
        script.write_text(STAND_IN.format(lines="\n        ".join(lines or ["pass"])))
        monkeypatch.setattr(task, "WORKER", (sys.executable, str(script)))
        for job in (FIRST, SECOND):
            records.write(tmp_path / f"{job.case}.json", answer(job))
        return lambda: (tmp_path / "calls").read_text().split()

    return install


@pytest.fixture
def folder(tmp_path):
    return tmp_path / "records"


@cache
def answer(job):
    blank = task.Task.of(job, load_case(job.case)).failure("")
    return replace(blank, status=Status.GAP_LEFT, lower_bound=1.0, upper_bound=2.0)


def wait_until(condition):
    for _ in range(1200):
        if condition():
            return
        time.sleep(0.05)
    pytest.fail("still waiting")


def test_the_study_has_all_its_jobs_under_distinct_keys():
    assert (len(case57_jobs()), len(pglib_jobs())) == (9 * 4, 84 * 2)
    assert len({job.key for job in case57_jobs() + pglib_jobs()}) == 9 * 4 + 84 * 2
    sizes = [named_buses(job.case) for job in pglib_jobs()]
    assert sizes == sorted(sizes)
    assert Job("case14_ieee__api", "auto").key == "case14_ieee__api.auto.2"


def test_a_real_solve_on_a_cluster_is_recorded_and_reused(folder, monkeypatch):
    job = replace(SECOND, threads=1, time_limit=600)
    with LocalCluster(
        n_workers=1,
        threads_per_worker=1,
        processes=False,
        protocol="tcp://",
        host="127.0.0.1",
        dashboard_address="127.0.0.1:0",
        worker_dashboard_address="127.0.0.1:0",
        scheduler_kwargs={"dashboard": False},
    ) as cluster:
        cell = campaign.collect([job], [job], folder.parent, cluster.scheduler_address)[job]
        assert cluster.workers[0].state.executed_count == 1
    assert cell.origin == "recomputed"
    direct = minsparse.solve(job.case, sparsity="minimal", order=1, threads=1)
    assert cell.result.lower_bound == pytest.approx(direct.lower_bound, rel=1e-6)
    text = (folder / f"{job.key}.json").read_text()
    assert json.loads(text)["provenance"].keys() >= {"case_sha256", "versions", "hardware"}
    assert not any(str(path) in text for path in (folder, Path.cwd(), sys.prefix))
    monkeypatch.setattr(task, "WORKER", None)
    assert campaign.run([job], folder) == {job: cell.result}


def test_a_killed_campaign_ends_its_solve_and_resumes_from_the_checkpoint(
    stand_in, folder, tmp_path
):
    calls = stand_in(
        "if not checkpoint.exists():",
        "    checkpoint.mkdir(parents=True); (checkpoint / 'iterate').touch(); time.sleep(600)",
    )
    code = (
        "from pathlib import Path; from minsparse.study import campaign, task;"
        f"from minsparse.study.jobs import Job; task.WORKER = {task.WORKER!r};"
        f"campaign.run({[FIRST, SECOND]!r}, Path({str(folder)!r}))"
    )
    root = Path(minsparse.__file__).parents[1]
    with subprocess.Popen([sys.executable, "-c", code], cwd=root) as first_run:
        try:
            wait_until((folder / "checkpoints" / SECOND.key / "iterate").exists)
            (solve,) = psutil.Process(first_run.pid).children()
        finally:
            first_run.kill()
    wait_until(lambda: not solve.is_running() or solve.status() == psutil.STATUS_ZOMBIE)
    assert [path.stem for path in folder.glob("*.json")] == [FIRST.key]
    resumed = replace(answer(SECOND), provenance=answer(SECOND).provenance | {"resumed": True})
    assert campaign.run([FIRST, SECOND], folder) == {FIRST: answer(FIRST), SECOND: resumed}
    assert not any((folder / "checkpoints").iterdir())
    assert calls() == [FIRST.case, SECOND.case, SECOND.case]


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("raise minsparse.InputError('too large')", "too large"),
        ("1 / 0", "ZeroDivisionError: division by zero"),
        ("os.kill(os.getpid(), signal.SIGKILL)", "ended by signal 9"),
        ("held = b'x' * 2**28; time.sleep(600)", "over the memory limit of 200 MB"),
    ],
)
def test_a_failure_is_a_recorded_result(stand_in, folder, line, message):
    calls, job = stand_in(line), replace(SECOND, memory_limit_mb=200)
    for _ in range(2):
        result = campaign.run([job], folder)[job]
        assert (result.status, result.lower_bound) == (Status.FAILED, None)
        assert message in result.message
    assert calls() == [job.case]


def test_a_solve_that_ignores_its_time_limit_is_killed(stand_in, folder, monkeypatch):
    stand_in("signal.signal(signal.SIGINT, signal.SIG_IGN); time.sleep(600)")
    monkeypatch.setattr(task, "START_SECONDS", 0.5)
    monkeypatch.setattr(isolation, "WIND_DOWN_SECONDS", 0.2)
    job = replace(SECOND, time_limit=0.5)
    assert "over the time limit" in campaign.run([job], folder)[job].message


@pytest.mark.parametrize(
    ("part", "change"),
    [
        ("settings", {"max_set_size": 6}),
        ("settings", {"time_limit": 1}),
        ("provenance", {"case_sha256": "0" * 64}),
    ],
)
def test_a_record_that_differs_is_kept_but_not_reused(stand_in, folder, part, change):
    stand_in()
    old = replace(answer(FIRST), **{part: getattr(answer(FIRST), part) | change})
    records.write(folder / f"{FIRST.key}.json", old)
    assert campaign.run([FIRST], folder) == {FIRST: answer(FIRST)}
    assert [records.read(path) for path in (folder / "replaced").iterdir()] == [old]


def test_a_damaged_record_is_reported_and_kept(stand_in, folder, caplog):
    stand_in()
    folder.mkdir()
    (folder / f"{FIRST.key}.json").write_text('{"case":')
    assert campaign.run([FIRST], folder) == {FIRST: answer(FIRST)}
    assert "unreadable record" in caplog.text
    assert [path.read_text() for path in (folder / "replaced").iterdir()] == ['{"case":']


def test_each_cell_says_where_it_is_from(stand_in, folder, monkeypatch):
    stand_in()
    monkeypatch.setattr(campaign, "resource_path", lambda name: folder.parent)
    absent, other_method, other_input = (replace(FIRST, order=order) for order in (2, 3, 4))
    stored = answer(replace(FIRST, time_limit=5))
    records.write(folder / f"{FIRST.key}.json", stored)
    records.write(folder / f"{other_method.key}.json", stored)
    records.write(folder / f"{other_input.key}.json", answer(replace(SECOND, order=4)))
    assert campaign.collect([FIRST, SECOND, absent, other_method, other_input], [SECOND], "") == {
        FIRST: campaign.Cell(stored, "stored"),
        SECOND: campaign.Cell(answer(SECOND), "recomputed"),
        **dict.fromkeys((absent, other_method, other_input), campaign.Cell(None, "not run")),
    }


def test_bad_jobs_are_refused_before_any_solve(stand_in, folder):
    stand_in()
    with pytest.raises(InputError, match=r"absent\.m"):
        campaign.run([FIRST, Job(str(folder / "absent.m"), "auto")], folder)
    with pytest.raises(InputError, match="share the record"):
        campaign.run([FIRST, replace(FIRST, time_limit=1)], folder)
    with pytest.raises(InputError, match="sparsity"):
        Job("case3_lmbd", "../auto")
    assert not folder.exists()


def test_a_scheduler_without_dask_says_what_to_install(folder, monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    with pytest.raises(InputError, match="pip install distributed"):
        campaign.run([FIRST], folder, "inproc://unused")


def test_the_command_filters_jobs(capsys):
    flags = "*__api --sparsity auto --min-buses 5 --max-buses 14 --list"
    assert campaign_cli.main(flags.split()) == 0
    assert capsys.readouterr().out.split() == ["case5_pjm__api.auto.2", "case14_ieee__api.auto.2"]


@pytest.mark.parametrize("flags", ["case15", "--max-buses 2", "--time-limit -1", "--threads 0"])
def test_the_command_refuses_bad_filters(flags, capsys):
    assert campaign_cli.main([*flags.split(), "--list"]) == 2
    assert capsys.readouterr().err.startswith("campaign: ")
