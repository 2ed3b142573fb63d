"""The time to a certified gap, against the time that Ipopt takes to find a point."""

import statistics
from collections.abc import Iterator, Sequence

import numpy as np

from benchmarks.processes import ROOT, Checkout, Row, compared, reached

TARGET = 1.0  # percent
CASES = (
    *("case1354_pegase", "case1803_snem", "case2383wp_k", "case4661_sdet"),
    *("case5658_epigrids", "case6468_rte", "case10000_goc", "case13659_pegase"),
)
COLUMNS = (
    ("name", "Case", ""),
    ("gap_percent", "Gap %", ".3f"),
    ("seconds", "Ours s", ".2f"),
    ("rival_seconds", "Ipopt s", ".2f"),
    ("ratio", "Ratio", ".2f"),
    ("build_percent", "Building %", ".0f"),
    ("first_bound_seconds", "First bound s", ".2f"),
    ("peak_memory_mb", "Peak MB", ".0f"),
    ("rival_steps", "Ipopt's iterations", "d"),
)
BASELINE_COLUMNS = (
    ("baseline_seconds", "Baseline s", ".2f"),
    ("baseline_peak_memory_mb", "Baseline MB", ".0f"),
)
SOLVED = ("Solve_Succeeded", "Solved_To_Acceptable_Level")


def rows(
    ours: Checkout,
    baseline: Checkout | None,
    cases: Sequence[str] | None,
    repeats: int,
    time_limit: float | None,
) -> Iterator[Row]:
    """Each time is the median of `repeats`."""
    for own in filter(None, (ours, baseline)):
        own.solve("case14_ieee")  # compiles, which must not count in a peak of memory

    def warm(own: Checkout, case: str) -> Row:
        script, limit = (
            ROOT / "benchmarks" / "warm_solve.py",
            "" if time_limit is None else time_limit,
        )
        runs = [own.python("-P", script, case, TARGET, limit, threads=1) for _ in range(repeats)]
        runs = [{"seconds": run["wall"]} | run for run in runs]  # one that crashed has no other
        return sorted(runs, key=lambda run: run["seconds"])[repeats // 2]

    for case in cases or CASES:
        plain = ours.python("-m", "benchmarks.plain_ipopt", case, "--repeats", repeats, threads=1)
        if "solve_seconds" not in plain:
            raise SystemExit(f"{case}: Ipopt {plain['status']}")
        run = warm(ours, case)
        times = run["seconds"], plain["solve_seconds"]
        row = compared(case, *times, reached(run, TARGET), plain["status"] in SOLVED)
        row |= {"rival_steps": plain["steps"], "rival_setup_seconds": plain["setup_seconds"]}
        row |= _details(run)
        if baseline:
            before = warm(baseline, case)
            row |= {f"baseline_{key}": before.get(key) for key in ("seconds", "peak_memory_mb")}
        yield row


def summary(rows: list[Row]) -> str:
    sentences = [f"Ratio: {_spread([row['ratio'] for row in rows], '.2f')}."]
    if bounded := [row for row in rows if row["first_bound_seconds"]]:
        shares = _spread([row["build_percent"] for row in bounded], ".0f")
        sentences.append(f"Percent of our time spent on building: {shares}.")
    if len({row["buses"] for row in bounded}) > 1:
        points = np.log([(row["buses"], row["first_bound_seconds"]) for row in bounded])
        exponent = np.polyfit(points[:, 0], points[:, 1], 1)[0]
        sentences.append(f"The time to the first bound grows as buses to the power {exponent:.2f}.")
    return " ".join(sentences)


def _details(run: Row) -> Row:
    timings, rounds = run.get("timings", {}), run.get("history")
    return {key: run.get(key) for key in ("buses", "gap_percent", "peak_memory_mb")} | {
        "timings": timings,
        "build_percent": 100 * timings.get("build", 0.0) / run["seconds"] if timings else None,
        "first_bound_seconds": rounds[0]["seconds"] if rounds else None,
    }


def _spread(values: list[float], form: str) -> str:
    median = statistics.median(values)
    return f"median {median:{form}}, from {min(values):{form}} to {max(values):{form}}"
