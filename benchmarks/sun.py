"""Both bounds proved on Sun's 26 grids, each with that gap as the target. A rerun resumes."""

import argparse
import csv
import json
import tempfile
import time
from pathlib import Path
from typing import Any

import minsparse
from benchmarks.report import save, tabulated
from minsparse.report.provenance import machine

REFERENCE = Path(__file__).parents[1] / "data" / "reference" / "sun2026.csv"
COLUMNS = (
    ("grid", "Grid", ""),
    ("lower_bound", "Lower bound", ".12g"),
    ("upper_bound", "Upper bound", ".12g"),
    ("gap_percent", "Gap %", ".2e"),
    ("quoted_gap_percent", "Sun's gap % (quoted)", ".2e"),
    ("no_wider", "Proved, and no wider", ""),
    ("solve_seconds", "Solve, CPU s", ".1f"),
    ("check_seconds", "Check, CPU s", ".2f"),
    ("quoted_check_seconds", "Sun's check, s (quoted)", ".0f"),
)


def measured(quoted: dict[str, str]) -> dict[str, Any]:
    case, target = minsparse.load_case(f"{quoted['case']}@v23.07"), float(quoted["gap_percent"])
    work = 60 + case.network.bus_count / 50
    with tempfile.TemporaryDirectory() as folder:
        path, began = Path(folder) / "proof", time.process_time()
        minsparse.solve(case, target_gap=target, work_limit=work, threads=1, certificate=path)
        solved = time.process_time()
        found = minsparse.verify(case, path)
    width = float(quoted["upper"]) - float(quoted["lower"])
    proved = found["upper_proved"]
    return {key: found[key] for key in ("lower_bound", "upper_bound", "gap_percent")} | {
        "grid": quoted["case"],
        "quoted_gap_percent": target,
        "no_wider": proved and found["upper_bound"] - found["lower_bound"] <= width,
        "solve_seconds": solved - began,
        "check_seconds": time.process_time() - solved,
        "quoted_check_seconds": float(quoted["check_seconds"]),
    }


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks.sun", description=__doc__)
    parser.add_argument("--output", type=Path, default=Path("data/benchmarks"))
    stem = parser.parse_args().output / "sun"
    path = stem.with_suffix(".json")
    rows = json.loads(path.read_text(encoding="utf-8"))["rows"] if path.exists() else {}
    minsparse.solve("case9", threads=1)  # loads the kernels
    for quoted in csv.DictReader(REFERENCE.read_text(encoding="utf-8").splitlines()):
        if quoted["case"] not in rows:
            rows[quoted["case"]] = measured(quoted)
            listed = list(rows.values())
            count = sum(row["no_wider"] for row in listed)
            said = (
                f"Both bounds are proved, in an interval no wider than Sun's, on {count} of "
                f"{len(listed)} grids. The work limit is 60, plus 1 for every 50 buses. "
                "Sun's times are from another machine."
            )
            save(stem, machine() | {"rows": rows}, tabulated("sun", said, COLUMNS, listed))
            print(listed[-1], flush=True)


if __name__ == "__main__":
    main()
