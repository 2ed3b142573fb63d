"""Prove an upper bound on all of PGLib v23.07, or on rewritten grids. A rerun resumes."""

import argparse
import json
import statistics
import time
from fnmatch import fnmatchcase
from pathlib import Path
from typing import Any

from threadpoolctl import threadpool_limits

from benchmarks.report import save, tabulated
from benchmarks.rewrites import rewritten
from minsparse.cases import list_cases, load_case
from minsparse.existence.check import check_witness
from minsparse.grid.network import Network
from minsparse.grid.power_flow import gap_floor
from minsparse.local.proving import prove_upper
from minsparse.local.search import solve_local
from minsparse.report.provenance import machine

COLUMNS = (
    ("grid", "Grid", ""),
    ("buses", "Buses", "d"),
    ("upper_bound", "Proved upper bound", ".12g"),
    ("rise", "Rise in cost", ".1e"),
    ("local_seconds", "Local, CPU s", ".3f"),
    ("prove_seconds", "Find and check, CPU s", ".3f"),
    ("check_seconds", "Check, CPU s", ".3f"),
    ("reason", "Why not", ""),
)


def measured(network: Network, time_limit: float) -> dict[str, Any]:
    began = time.process_time()
    found = solve_local(network, None, time_limit)
    solved = time.process_time()
    row = {"grid": network.name, "buses": network.bus_count, "local_seconds": solved - began}
    if found is None:
        return row | {"reason": "the local solver found no point"}
    bound, witness, reason = prove_upper(network, found.point, time_limit)
    proved = time.process_time()
    row |= {"cost": found.cost, "prove_seconds": proved - solved, "reason": reason}
    if witness is None or bound is None:
        return row
    assert check_witness(network, witness).upper_bound == bound
    row["check_seconds"] = time.process_time() - proved
    scale = max(abs(found.cost), gap_floor(network, found.point))
    return row | {"upper_bound": bound, "rise": (bound - found.cost) / scale}


def summary(rows: list[dict[str, Any]]) -> str:
    rises = [row["rise"] for row in rows if "rise" in row]
    said = f"Proved on {len(rises)} of the {sum('cost' in row for row in rows)} grids with a point."
    if rises:
        median = statistics.median(map(abs, rises))
        said += f" The cost's median change is {median:.0e}, its largest rise {max(rises):.0e}."
    return said


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks.existence", description=__doc__)
    parser.add_argument("--cases", default="*", help="a pattern of names, without the version")
    parser.add_argument("--most-buses", type=int, default=10**6)
    parser.add_argument("--rewritten", type=int, help="so many of the robustness benchmark's grids")
    parser.add_argument("--time-limit", type=float, default=600, help="of each local solve")
    parser.add_argument("--output", type=Path, default=Path("data/benchmarks"))
    options = parser.parse_args()
    if options.rewritten:
        stem, names = "existence_rewritten", [str(1000 + k) for k in range(options.rewritten)]
    else:
        small = [
            own["name"] for own in list_cases("*@v23.07") if own["buses"] <= options.most_buses
        ]
        stem, names = "existence", [n for n in small if fnmatchcase(n.split("@")[0], options.cases)]
    options.output.mkdir(parents=True, exist_ok=True)
    path = options.output / f"{stem}.json"
    rows = json.loads(path.read_text(encoding="utf-8"))["rows"] if path.exists() else {}
    with threadpool_limits(1):
        for name in (name for name in names if name not in rows):
            network = rewritten(int(name)) if options.rewritten else load_case(name).network
            rows[name] = measured(network, options.time_limit)
            print(rows[name], flush=True)
            listed = list(rows.values())
            table = tabulated(stem, summary(listed), COLUMNS, listed)
            save(options.output / stem, machine() | {"rows": rows}, table)
    print(summary(list(rows.values())))


if __name__ == "__main__":
    main()
