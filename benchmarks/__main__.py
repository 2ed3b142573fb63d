"""Time the native solver against other solvers, and against one thread."""

import argparse
import math
import sys
from collections.abc import Sequence
from functools import cache
from pathlib import Path
from typing import NamedTuple

from benchmarks.flops import dgemm_gflops
from benchmarks.report import Report
from benchmarks.trial import Measurement, Trial, run_trial
from minsparse.cases import load_case
from minsparse.errors import InputError, require_amount, require_count
from minsparse.model.settings import SPARSITIES
from minsparse.report.provenance import usable_cores
from minsparse.solvers.dispatch import SOLVERS


class Section(NamedTuple):
    caption: str
    cases: tuple[str, ...]
    time_limit: float


LARGER_CASES = ("case57_84", "case118_ieee", "case57_84:minimal")
SECTIONS = {
    "threads": Section("The native solver, on several threads and on one.", LARGER_CASES, 600.0),
    "solvers": Section(
        "Each solver on the same SDP with the same shift, and the gap that it certifies.",
        ("case14_ieee", "case30_ieee"),
        20.0,
    ),
}


def main(arguments: Sequence[str] | None = None) -> None:
    parser = _parser()
    options = parser.parse_args(arguments)
    names = options.sections or list(SECTIONS)
    try:
        _check(options)
        options.output.mkdir(parents=True, exist_ok=True)
    except (InputError, OSError) as error:
        parser.error(str(error))

    @cache  # sections share their native rows
    def measured(trial: Trial) -> Measurement:
        print(trial, file=sys.stderr, flush=True)
        repeats = options.repeats if trial.solver == "native" else 1
        runs = [run_trial(trial, options.memory_limit_mb) for _ in range(repeats)]
        return sorted(runs, key=lambda run: run.solve_seconds or math.inf)[repeats // 2]

    rivals = {
        "threads": [("native", 1)],
        "solvers": [(solver, options.threads) for solver in options.solvers],
    }
    dgemm = {threads: dgemm_gflops(threads) for threads in sorted({1, options.threads})}
    for name in names:
        section = SECTIONS[name]
        report = Report(name, section.caption, options.output, dgemm)
        limit = section.time_limit if options.time_limit is None else options.time_limit
        for case, sparsity in map(_split, options.cases or section.cases):
            entrants = dict.fromkeys([("native", options.threads), *rivals[name]])
            trials = [Trial(case, sparsity, *entrant, limit) for entrant in entrants]
            for trial in trials:
                report.add(trial, measured(trial), measured(trials[0]))
        print(report.markdown(), flush=True)


def _split(text: str) -> tuple[str, str]:
    case, _, sparsity = text.rpartition(":")
    return (case, sparsity) if sparsity in SPARSITIES else (text, "hybrid")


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
    add("--sections", nargs="+", choices=SECTIONS, help="default: all")
    add("--cases", nargs="+", metavar="CASE[:SPARSITY]", help="at order 2; hybrid unless stated")
    add("--solvers", nargs="+", choices=SOLVERS[1:], default=["clarabel", "sdpa", "scs"])
    limits = ", ".join(f"{section.time_limit:g} for {name}" for name, section in SECTIONS.items())
    add("--time-limit", type=float, metavar="SECONDS", help=f"of one solve; default: {limits}")
    add("--memory-limit-mb", type=float, default=12_288, help="default: %(default)s")
    add("--threads", type=int, default=min(2, usable_cores()), help="default: %(default)s")
    add("--repeats", type=int, default=3, help="of a native solve; the median counts (default: 3)")
    add("--output", type=Path, default=Path("data/benchmarks"), help="default: %(default)s")
    return parser


if __name__ == "__main__":
    main()
