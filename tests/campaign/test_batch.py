import csv
import json
import os
import signal
import subprocess
import sys
from dataclasses import replace

import pandas as pd
import psutil
import pytest

import minsparse
from minsparse import InputError
from minsparse.campaign import isolation, machine, points, pool, records, task
from minsparse.campaign.batch import batch, report
from minsparse.campaign.sources import labelled_cases
from minsparse.cases import load_case

FIRST, SECOND = "case3_lmbd", "case5_pjm"  # with 315 and 1,000 MW of load
HANG = "checkpoint.mkdir(parents=True); (checkpoint / 'iterate').touch(); time.sleep(600)"
posix = pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")


@pytest.fixture
def output(tmp_path):
    return tmp_path / "output"


def summary(output):
    with (output / "summary.csv").open(encoding="utf-8", newline="") as file:
        return list(csv.DictReader(file))


def has_ended(pid):
    try:
        return psutil.Process(pid).status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


def started(output, **options):
    """The batch in a process of its own, with the stand-in."""
    code = (
        "import signal; signal.signal(signal.SIGINT, signal.default_int_handler);"
        f"from minsparse.campaign import batch, pool; pool.WORKER = {pool.WORKER!r};"
        f"batch.batch({[FIRST, SECOND]!r}, output={str(output)!r}, jobs=1, **{options!r})"
    )
    environment = os.environ | {"PYTHONPATH": isolation.python_path()}
    return subprocess.Popen([sys.executable, "-c", code], env=environment, stderr=subprocess.PIPE)


def test_real_solves_match_solve_and_their_certificates_verify(output, tmp_path):
    (tmp_path / "loads.csv").write_text("scenario,bus,pd,qd\nlow,2,200,60\nhigh,2,30000,60\n")
    table = batch(SECOND, output=output, scenarios=tmp_path / "loads.csv", jobs=1, order=1)
    direct = minsparse.solve(load_case(SECOND).varied(loads=[(2, 200, 60)]), order=1)
    assert list(table["status"]) == [direct.status, "infeasible"]
    assert table.at[0, "lower_bound"] == pytest.approx(direct.lower_bound, rel=1e-4)
    record = output / table.at[0, "record"]
    proved = minsparse.verify(SECOND, records.certificate_of(record))["lower_bound"]
    assert proved == pytest.approx(table.at[0, "lower_bound"], rel=1e-9)
    assert not any(str(path) in record.read_text() for path in (tmp_path, sys.prefix))


def test_one_worker_solves_every_scenario_and_scale_and_a_rerun_nothing(stand_in, output, tmp_path):
    calls, file = stand_in(), tmp_path / "loads.csv"
    file.write_text("scenario,bus,pd,qd\n=1+1,1,10,0\nPeak,1,210,0\npeak,2,310,0\n../é,3,5,0\n")
    options = {"output": output, "scenarios": file, "load_scale": [1, 2]}
    table = batch(FIRST, jobs=1, **options)
    assert list(table["upper_bound"]) == pytest.approx([215, 430, 415, 830, 515, 1030, 225, 450])
    assert len(set(calls.processes)) == 1 and has_ended(calls.processes[0])
    assert [row["scenario"] for row in summary(output)[::2]] == ["'=1+1", "Peak", "peak", "../é"]
    for suffix in ("json", "certificate"):
        assert len({path.name.lower() for path in output.glob(f"*.{suffix}")}) == 8
    assert batch(FIRST, jobs=2, memory_limit_mb=9999, **options).equals(table)
    assert len(calls.cases) == 8
    file.write_text(file.read_text().replace("3,5,0", "3,6,0"))
    assert batch(FIRST, jobs=1, **options).at[6, "upper_bound"] == pytest.approx(226)
    assert len(calls.cases) == 10 and len(list((output / "replaced").iterdir())) == 4


def test_bad_cases_are_results_and_are_tried_again(stand_in, output, tmp_path, inputs):
    stand_in()
    (tmp_path / "bad.m").write_text("mpc.bus = [")
    cases = [tmp_path / "bad.m", tmp_path / "late.m", "case15_none", FIRST]
    table = batch(cases, output=output, jobs=1)
    assert list(table["status"]) == ["failed"] * 3 + ["gap_left"]
    assert "failed: late: late.m: no such file" in report(table)
    (tmp_path / "late.m").write_bytes((inputs / "cheap_wind.m").read_bytes())
    assert batch(cases, output=output, jobs=1).at[1, "status"] == "gap_left"


def test_folders_patterns_and_namesakes(tmp_path):
    for name in ("a/grid.m", "a/grid.mat", "a/notes.txt", "b[1]/grid.m", "b[1]/other.M"):
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).touch()
    given = [tmp_path / "a", tmp_path / "b[1]", str(tmp_path / "a" / "*.m"), "case5_*", SECOND]
    assert list(labelled_cases(given)) == [
        *("a/grid.m", "a/grid.mat", "b[1]/grid.m", "other"),
        *(SECOND, f"{SECOND}__api", f"{SECOND}__sad"),
    ]
    twins = labelled_cases([load_case(FIRST), load_case(FIRST).varied(2)])
    assert list(twins) == [f"{FIRST} (1)", f"{FIRST} (2)"]


@pytest.mark.parametrize(
    ("cases", "options", "message"),
    [
        ([], {}, "no case"),
        ("nothing*", {}, "no case file and no known name"),
        (FIRST, {"jobs": 0}, "jobs must"),
        (FIRST, {"load_scale": [1, -1]}, "load_scale must"),
        (FIRST, {"load_scale": []}, "load_scale must"),
        (FIRST, {"certificate": "a"}, "no option certificate"),
        (FIRST, {"sparsity": "../auto"}, "sparsity must"),
        (FIRST, {"flow_limit": "amps"}, "flow_limit must"),
    ],
)
def test_bad_options_are_refused_before_anything_is_written(output, cases, options, message):
    with pytest.raises(InputError, match=message):
        batch(cases, output=output, **options)
    assert not output.exists()


@pytest.mark.parametrize(
    ("line", "message", "again"),
    [
        ("raise minsparse.InputError('too large')", "too large", False),
        ("1 / 0", "ZeroDivisionError: division by zero", False),
        ("held = b'x' * 2**28; time.sleep(600)", "over the memory limit of 250 MB", False),
        pytest.param("os.kill(os.getpid(), signal.SIGKILL)", "by signal 9", True, marks=posix),
        ("raise PermissionError('of a scratch file')", "PermissionError", True),
    ],
)
def test_a_failure_is_recorded_and_only_an_accident_is_repeated(
    stand_in, output, line, message, again
):
    calls = stand_in("print('noise', flush=True)", line)
    for _ in range(2):
        table = batch([SECOND, FIRST], output=output, jobs=1, memory_limit_mb=250)
        assert list(table["status"]) == ["failed", "gap_left"]
        assert message in table.at[0, "message"]
    assert calls.cases == [SECOND, FIRST] + [SECOND] * again


def test_a_solve_that_ignores_its_time_limit_is_killed(stand_in, monkeypatch):
    stand_in("signal.signal(signal.SIGINT, signal.SIG_IGN); time.sleep(600)")
    monkeypatch.setattr(pool, "START_SECONDS", 0.5)
    monkeypatch.setattr(isolation, "WIND_DOWN_SECONDS", 0.2)
    assert "over the time limit" in batch(SECOND, time_limit=0.1).at[0, "message"]


@posix
def test_cores_are_shared_and_a_killed_solve_is_tried_alone(stand_in, monkeypatch):
    calls = stand_in("if options['threads'] < 4: os.kill(os.getpid(), signal.SIGKILL)")
    monkeypatch.setattr(machine, "usable_cores", lambda: 4)
    assert list(batch([SECOND, FIRST], jobs=8)["status"]) == ["gap_left"] * 2
    assert calls.threads == [2, 2, 4]


def test_a_case_that_needs_most_of_the_memory_runs_alone(stand_in, monkeypatch):
    calls, events, solve = stand_in(), [], pool.Pool.solve

    def watched(*arguments):
        events.append("start")
        outcome = solve(*arguments)
        events.append("end")
        return outcome

    monkeypatch.setattr(pool.Pool, "solve", watched)
    monkeypatch.setattr(machine, "usable_cores", lambda: 2)
    monkeypatch.setattr(machine, "memory_available_mb", lambda: 7000)
    monkeypatch.setattr(task, "MB_PER_BUS", {"adaptive": 1000})
    assert list(batch([FIRST, SECOND], jobs=2)["status"]) == ["gap_left"] * 2
    assert events == ["start", "end"] * 2
    assert calls.threads == [1, 2]


@posix
@pytest.mark.parametrize("ending", ["SIGINT", "SIGKILL"])
def test_a_batch_keeps_its_folder_until_it_is_stopped_and_then_resumes(
    stand_in, output, wait_until, ending
):
    calls = stand_in(f"if not checkpoint.exists(): {HANG}")
    with started(output) as first_run:
        try:
            wait_until(lambda: any(output.glob("checkpoints/*/iterate")))
            with pytest.raises(InputError, match="another batch is writing there"):
                batch(FIRST, output=output, load_scale=2)
            first_run.send_signal(getattr(signal, ending))
            first_run.wait(60)
        finally:
            first_run.kill()
    wait_until(lambda: has_ended(calls.processes[0]))
    if ending == "SIGINT":
        assert [row["status"] for row in summary(output)] == ["gap_left", "not run"]
    table = batch([FIRST, SECOND], output=output, jobs=1)
    assert records.read(output / table.at[1, "record"]).provenance["resumed"]
    assert calls.cases == [FIRST, SECOND, SECOND] and not (output / "checkpoints").exists()


def test_a_damaged_record_is_reported_and_kept(stand_in, output, caplog):
    stand_in()
    output.mkdir()
    (output / f"{FIRST}.auto.2.json").write_text('{"case":')
    assert batch(FIRST, output=output).at[0, "status"] == "gap_left"
    assert "unreadable record" in caplog.text
    assert [path.read_text() for path in (output / "replaced").iterdir()] == ['{"case":']


@pytest.mark.parametrize(
    ("part", "change", "differing"),
    [
        ("settings", {}, []),
        ("settings", {"max_set_size": 6}, ["max_set_size"]),
        ("settings", {"time_limit": 1}, ["time_limit"]),
        ("provenance", {"case_sha256": "0" * 64}, ["case_sha256"]),
    ],
)
def test_a_record_of_the_first_release_is_matched_by_its_settings(part, change, differing):
    (own,) = task.tasks_of([task.Job(FIRST)])
    old = replace(own.blank(load_case(FIRST)), status=minsparse.Status.GAP_LEFT)
    del old.settings["grouping"]
    assert own.differences(replace(old, **{part: getattr(old, part) | change})) == differing


def test_an_unmarked_kill_or_a_record_of_other_bytes_is_not_reused(inputs):
    (own,) = task.tasks_of([task.Job(str(inputs / "cheap_wind.m"))])
    blank = own.stamped(own.blank(load_case(own.job.case)))
    assert own.differences(replace(blank, message="too large")) == []
    assert own.differences(replace(blank, message="the process was ended by signal 9 (Killed)"))
    edited = blank.provenance | {"case_sha256": "0" * 64}
    assert own.differences(replace(blank, provenance=edited)) == ["case"]


def test_a_file_edited_during_the_batch_is_stored_as_what_was_read(
    stand_in, output, tmp_path, inputs, caplog
):
    file, old, new = tmp_path / "grid.m", inputs / "cheap_wind.m", inputs / "noload.m"
    calls = stand_in(f"(here / 'grid.m').write_bytes(pathlib.Path({str(new)!r}).read_bytes())")
    file.write_bytes(old.read_bytes())
    assert batch([SECOND, file], output=output, jobs=1).at[1, "upper_bound"] == 0
    assert "changed during the batch" in caplog.text
    assert batch(file, output=output).at[0, "upper_bound"] == 0 and len(calls.cases) == 2
    file.write_bytes(old.read_bytes())
    assert batch(file, output=output).at[0, "upper_bound"] > 0


def test_a_damaged_certificate_or_an_interrupt_from_outside_is_solved_again(stand_in, output):
    early = "minsparse.Status.STOPPED_EARLY"
    calls = stand_in(f"return minsparse.Result(case='a', status={early}, message='interrupted')")
    cases, certificate = [FIRST, SECOND], output / f"{FIRST}.auto.2.certificate"
    batch(cases, output=output, jobs=1)
    certificate.write_bytes(b"")
    batch(cases, output=output, jobs=1)
    assert calls.cases == cases * 2 and certificate.read_text() == FIRST


def test_a_scenario_file_is_not_overwritten_by_a_table(tmp_path):
    (file := tmp_path / "buses.csv").write_text("scenario,bus,pd,qd\nlow,2,200,60\n")
    with pytest.raises(InputError, match="would overwrite"):
        batch(SECOND, scenarios=file, output=tmp_path, points=True)


@pytest.fixture
def cluster():
    distributed = pytest.importorskip("distributed")
    with distributed.LocalCluster(
        n_workers=1,
        threads_per_worker=1,
        processes=False,
        protocol="tcp://",
        host="127.0.0.1",
        dashboard_address="127.0.0.1:0",
        worker_dashboard_address="127.0.0.1:0",
        scheduler_kwargs={"dashboard": False},
    ) as own:
        yield own


def test_a_cluster_reuses_its_worker_and_sends_back_certificates(stand_in, output, cluster):
    calls = stand_in()
    table = batch([FIRST, SECOND], output=output, scheduler=cluster.scheduler_address)
    assert list(table["upper_bound"]) == pytest.approx([315, 1000])
    assert cluster.workers[0].state.executed_count == 2
    assert len(set(calls.processes)) == 1 and has_ended(calls.processes[0])
    assert (output / f"{SECOND}.auto.2.certificate").read_text() == SECOND


def test_points_are_gathered_later_and_from_a_cluster(output, cluster):
    options = {"output": output, "load_scale": [1, 0.8, 50], "order": 1, "threads": 1}
    first = batch(SECOND, jobs=1, **options)
    assert not (output / "buses.csv").exists()
    records.point_of(output / first.at[1, "record"]).write_text("{")
    table = batch(SECOND, points=True, scheduler=cluster.scheduler_address, **options)
    assert cluster.workers[0].state.executed_count == 1

    direct = minsparse.solve(SECOND, load_scale=0.8, order=1, threads=1)
    wanted = {"buses": direct.voltages.join(direct.prices), "generators": direct.dispatch}
    summarised = pd.read_csv(output / "summary.csv")
    for name, columns in points.COLUMNS.items():
        found = pd.read_csv(output / f"{name}.csv")
        joined = found.merge(summarised, on=list(points.KEY), validate="many_to_one")
        assert list(joined["load_scale"]) == [1] * 5 + [0.8] * 5
        assert list(joined["gap_percent_x"]) == list(joined["gap_percent_y"])
        own = found[5:][list(columns)].to_numpy(float)
        assert own == pytest.approx(wanted[name].reset_index()[list(columns)].to_numpy(), abs=1e-4)
    assert table.at[2, "status"] == "infeasible"
    with pytest.raises(InputError, match="need an output folder"):
        batch(SECOND, points=True)


def test_only_some_cases_name_their_generators(tmp_path):
    plain = {"generator": [1], "bus": [7], "p_mw": [0.1], "q_mvar": [None]}
    rows = []
    for case, table in {"=a": plain, "b": plain | {"name": ["@gen 0"]}}.items():
        content = {"buses": {"bus": []}, "generators": table}
        records.point_of(tmp_path / f"{case}.json").write_text(json.dumps(content))
        rows += [{"case": case, "scenario": "", "load_scale": 1.0, "record": f"{case}.json"}]
    points.write_tables(tmp_path, [row | {"upper_bound": 1, "gap_percent": 0.5} for row in rows])
    assert (tmp_path / "generators.csv").read_text().splitlines() == [
        "case,scenario,load_scale,generator,bus,p_mw,q_mvar,name,gap_percent",
        "'=a,,1.0,1,7,0.1,,,0.5",
        "b,,1.0,1,7,0.1,,'@gen 0,0.5",
    ]


@posix
@pytest.mark.parametrize("lost", [False, True], ids=["ctrl-c", "lost scheduler"])
def test_a_batch_on_a_cluster_ends_with_its_solve(stand_in, output, cluster, wait_until, lost):
    calls = stand_in(HANG)
    with started(output, scheduler=cluster.scheduler_address) as run:
        try:
            wait_until(lambda: any(output.glob("checkpoints/*/iterate")))
            wait_until(lambda: any(output.glob("*.json")))
            cluster.sync(cluster.scheduler.close) if lost else run.send_signal(signal.SIGINT)
            last_line = run.communicate(timeout=60)[1].decode().strip().splitlines()[-1]
        finally:
            run.kill()
    assert ("the same command resumes" if lost else "KeyboardInterrupt") in last_line
    wait_until(lambda: has_ended(calls.processes[-1]))
    assert [row["status"] for row in summary(output)] == ["gap_left", "not run"]


def test_a_scheduler_without_dask_says_what_to_install(monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    with pytest.raises(InputError, match="pip install distributed"):
        batch(FIRST, scheduler="inproc://unused")
