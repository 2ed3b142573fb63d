"""Time the native solver against others, and whole runs against a baseline or a local solve."""

import argparse
import math
import sys
import tempfile
from collections.abc import Sequence
from functools import cache
from pathlib import Path
from typing import NamedTuple

from benchmarks import ipopt, processes
from benchmarks.flops import dgemm_gflops
from benchmarks.processes import Checkout
from benchmarks.report import PROCESS_COLUMNS, Report, save, tabulated
from benchmarks.trial import Measurement, Trial, run_trial
from minsparse.cases import load_case
from minsparse.errors import InputError, require_amount, require_count
from minsparse.hardware import usable_cores
from minsparse.model.settings import SPARSITIES
from minsparse.report.provenance import machine
from minsparse.solvers.dispatch import SOLVERS


class Section(NamedTuple):
    caption: str
    cases: tuple[str, ...] = ()
    time_limit: float | None = None


SOLVER_SECTIONS = {
    "threads": Section(
        "The native solver, on several threads and on one.",
        ("case57_84:minimal", "case162_ieee_dtc", "case300_ieee", "case1354_pegase:hybrid:1"),
        900.0,
    ),
    "solvers": Section(
        "Each solver on the same SDP with the same shift, and the gap that it certifies.",
        ("case14_ieee", "case30_ieee"),
        20.0,
    ),
    "clarabel": Section(
        "The native solver and Clarabel on the same SDP, and the gap that each certifies.",
        (
            *(f"{case}:hybrid:1" for case in ("case118_ieee", "case300_ieee", "case1354_pegase")),
            "case57_84",
        ),
        1800.0,
    ),
}
PROCESS_SECTIONS = {
    "start": Section(f"The whole process of solving {processes.START_CASE}, against the baseline."),
    "paper": Section(
        "Time of `auto` to the baseline's recorded gap or 0.01%, against the baseline."
    ),
    "ipopt": Section(
        "The time from the case file to a certified 1% gap in a warm process, against Ipopt's own "
        "solve time without the set-up of its model."
    ),
}
NEED_BASELINE = ("start", "paper")


def main(arguments: Sequence[str] | None = None) -> None:
    parser = _parser()
    options = parser.parse_args(arguments)
    every = [*SOLVER_SECTIONS, *PROCESS_SECTIONS]
    names = options.sections or [n for n in every if options.baseline or n not in NEED_BASELINE]
    with tempfile.TemporaryDirectory() as folder:
        ours = Checkout(processes.ROOT, Path(folder) / "kernels")
        try:
            _check(options)
            if not options.baseline and set(names) & set(NEED_BASELINE):
                raise InputError(f"the sections {' and '.join(NEED_BASELINE)} need --baseline")
            baseline = Checkout.of(options.baseline, Path(folder)) if options.baseline else ours
            options.output.mkdir(parents=True, exist_ok=True)
        except (InputError, OSError) as error:
            parser.error(str(error))
        for name in names:
            if name in SOLVER_SECTIONS:
                print(_compare_solvers(name, options), flush=True)
            else:
                print(_compare_processes(name, options, ours, baseline), flush=True)


def _compare_solvers(name: str, options: argparse.Namespace) -> str:
    section, threads = SOLVER_SECTIONS[name], options.threads
    rivals = {
        "threads": [("native", 1)],
        "solvers": [(solver, threads) for solver in options.solvers],
        "clarabel": [("clarabel", threads)],
    }
    dgemm = {count: dgemm_gflops(count) for count in sorted({1, threads})}
    report = Report(name, section.caption, options.output, dgemm)
    limit = section.time_limit if options.time_limit is None else options.time_limit

    @cache
    def measured(trial: Trial) -> Measurement:
        print(trial, file=sys.stderr, flush=True)
        repeats = options.repeats if trial.solver == "native" else 1
        runs = [run_trial(trial, options.memory_limit_mb) for _ in range(repeats)]
        return sorted(runs, key=lambda run: run.solve_seconds or math.inf)[repeats // 2]

    for relaxation in map(_split, options.cases or section.cases):
        entrants = dict.fromkeys([("native", threads), *rivals[name]])
        trials = [Trial(*relaxation, *entrant, limit) for entrant in entrants]
        for trial in trials:
            report.add(trial, measured(trial), measured(trials[0]))
    return report.markdown()


def _compare_processes(
    name: str, options: argparse.Namespace, ours: Checkout, baseline: Checkout
) -> str:
    flags = ["--threads", options.threads]
    flags += [] if options.time_limit is None else ["--time-limit", options.time_limit]
    earlier = baseline if options.baseline else None
    coming = {
        "start": processes.start_rows(ours, baseline, options.repeats),
        "paper": processes.paper_rows(ours, baseline, options.cases, *flags),
        "ipopt": ipopt.rows(ours, earlier, options.cases, options.repeats, options.time_limit),
    }
    rows, record, markdown = [], machine("casadi"), f"{name}: no case to run"
    setting = f"{record['hardware']['cpu']}."
    summaries = {"paper": processes.summary, "ipopt": ipopt.summary}
    columns: tuple[tuple[str, str, str], ...] = PROCESS_COLUMNS
    if name == "ipopt":
        columns = ipopt.COLUMNS + (ipopt.BASELINE_COLUMNS if earlier else ())
    if name != "start":
        record["threads"] = 1 if name == "ipopt" else options.threads
        setting = f"Threads: {record['threads']}. {setting}"
    if earlier:  # a folder's name, without the path to it
        record["baseline"] = Path(options.baseline).name
        setting = f"Baseline: {record['baseline']}. {setting}"
    for row in coming[name]:
        print(row, file=sys.stderr, flush=True)
        rows.append(row)
        summary = [] if name == "start" else [summaries[name](rows), processes.misses(rows)]
        caption = " ".join([PROCESS_SECTIONS[name].caption, *summary, setting])
        markdown = tabulated(name, caption, columns, rows)
        save(options.output / name, record | {"rows": rows}, markdown)
    return markdown


def _split(text: str) -> tuple[str, str, int]:
    rest, _, order = text.rpartition(":")
    rest, order = (rest, order) if rest and order.isdecimal() else (text, "2")
    case, _, sparsity = rest.rpartition(":")
    return (case, sparsity, int(order)) if sparsity in SPARSITIES else (rest, "hybrid", int(order))


def _check(options: argparse.Namespace) -> None:
    require_count("--threads", options.threads, 1)
    require_count("--repeats", options.repeats, 1)
    require_amount("--time-limit", options.time_limit or 0)
    require_amount("--memory-limit-mb", options.memory_limit_mb)
    for text in options.cases or ():
        load_case(_split(text)[0])


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser("python -m benchmarks", description=__doc__)
    add = parser.add_argument
    add("--sections", nargs="+", choices=[*SOLVER_SECTIONS, *PROCESS_SECTIONS], help="default: all")
    add("--baseline", metavar="COMMIT|FOLDER", help="for start and paper; optional for ipopt")
    add("--cases", nargs="+", metavar="CASE[:SPARSITY[:ORDER]]", help="hybrid and 2 unless stated")
    add("--solvers", nargs="+", choices=SOLVERS[1:], default=["clarabel", "sdpa", "scs"])
    add("--time-limit", type=float, metavar="SECONDS", help="of one solve; default: by section")
    add("--memory-limit-mb", type=float, default=12_288, help="default: %(default)s")
    add("--threads", type=int, default=min(2, usable_cores()), help="default: %(default)s")
    add("--repeats", type=int, default=3, help="of a timing; the median counts (default: 3)")
    add("--output", type=Path, default=Path("data/benchmarks"), help="default: %(default)s")
    return parser


if __name__ == "__main__":
    main()
