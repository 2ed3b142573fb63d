"""Solve many rewritten grids with the defaults, and count those whose gap closes."""

import argparse
import json
from collections import Counter
from pathlib import Path
from typing import Any

from benchmarks.rewrites import rewritten
from minsparse.bounding.methods import bound
from minsparse.bounding.run import Run
from minsparse.model.settings import Model
from minsparse.proof.gap import gap_percent
from minsparse.report.provenance import machine

CLOSED = 0.01  # percent


def outcome(
    seed: int, most_buses: int = 120, sparsity: str = "auto", including: str | None = None
) -> dict[str, Any]:
    network, run = rewritten(seed, most_buses, including), Run(target_gap=0.9 * CLOSED)
    row = {"seed": seed, "grid": network.name, "buses": network.bus_count}
    bracket, ending, _ = bound(network, Model.checked(False, sparsity=sparsity), run)
    gap = gap_percent(bracket.lower, bracket.upper, bracket.gap_floor)
    return row | {"gap_percent": gap, "ending": str(ending), "seconds": round(run.elapsed, 2)}


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks.robustness", description=__doc__)
    parser.add_argument("--grids", type=int, default=500)
    parser.add_argument("--first-seed", type=int, default=1000, help="the tests use those below")
    parser.add_argument("--output", type=Path, default=Path("data/benchmarks/robustness.json"))
    options = parser.parse_args()
    endings: Counter[str] = Counter()
    report: dict[str, Any] = machine() | {"first_seed": options.first_seed, "grids": 0, "open": []}
    for seed in range(options.first_seed, options.first_seed + options.grids):
        try:
            row = outcome(seed)
        except Exception as error:  # counted, and the run goes on
            row = {"seed": seed, "gap_percent": None, "ending": f"exception: {error!r}"}
        endings[row["ending"]] += 1
        if row["gap_percent"] is None or row["gap_percent"] >= CLOSED:
            report["open"].append(row)
            print(row, flush=True)
        report |= {"grids": endings.total(), "endings": endings}
        options.output.write_text(json.dumps(report, indent=1) + "\n")
    print(f"{report['grids'] - len(report['open'])} of {report['grids']} under {CLOSED} %")


if __name__ == "__main__":
    main()
