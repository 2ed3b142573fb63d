"""Many cases, load scales and scenarios in one call."""

import os
import tempfile
import time
from collections.abc import Callable, Iterable
from contextlib import nullcontext, suppress
from functools import partial
from itertools import product
from pathlib import Path
from typing import TYPE_CHECKING, Any

from tqdm import tqdm

from minsparse.campaign import points as point_tables
from minsparse.campaign import records, summary
from minsparse.campaign.job import SOLVE_OPTIONS, Job
from minsparse.campaign.lock import reserved
from minsparse.campaign.runner import log, recorded, solve_all
from minsparse.campaign.scenarios import Scenario, read_scenarios
from minsparse.campaign.sources import labelled_cases
from minsparse.campaign.task import Task, tasks_of
from minsparse.cases import Case, load_case
from minsparse.errors import InputError, require_amount, require_count
from minsparse.hardware import usable_cores, usable_memory
from minsparse.report.result import Result

if TYPE_CHECKING:
    import pandas as pd

MEMORY_SHARE = 0.9  # of the machine's, that one solve may take by default
SUMMARY_SECONDS = 10.0  # between writes of the summary, while the batch runs
SHOWN_ROWS = 40


def batch(
    cases: Any,
    *,
    output: str | os.PathLike[str] | None = None,
    load_scale: float | Iterable[float] | None = None,
    scenarios: str | os.PathLike[str] | None = None,
    points: bool = False,
    jobs: int | None = None,
    scheduler: str | None = None,
    progress: bool = False,
    memory_limit_mb: float | None = None,
    **solve_options: Any,
) -> "pd.DataFrame":
    """Solve each case under each scenario and load scale, and return a row for each solve.

    A case that fails is a row like any other.

    Parameters
    ----------
    cases
        One or several files, folders, names, patterns, or anything else that `solve` takes.
    output
        A folder for the records, the certificates and summary.csv. The same call resumes from
        it. Without one, nothing is kept.
    load_scale
        One or several factors on all loads.
    scenarios
        A CSV file with the columns scenario, bus, pd and qd, in MW and MVAr.
    points
        Also write buses.csv and generators.csv in `output`: each solve's best point and prices,
        with its proved gap, keyed by case, scenario and load_scale.
    jobs
        Solves at a time. The default is one for each core.
    scheduler
        The address of a Dask scheduler, to solve on its cluster.
    progress
        Show a progress bar.
    memory_limit_mb
        For each solve. The default is 90% of the memory that this process may use.
    **solve_options
        Options of `solve` that name no file, such as `target_gap` and `time_limit`.

    Returns
    -------
    pandas.DataFrame
        The columns case, scenario, status, lower_bound, upper_bound, gap_percent, seconds,
        load_scale, buses, message and record.

    Examples
    --------
    >>> import minsparse
    >>> table = minsparse.batch("case9", load_scale=[1, 10], jobs=1)
    >>> list(table["status"])
    ['gap_closed', 'infeasible']
    """
    import pandas as pd

    if jobs is not None:
        require_count("jobs", jobs, 1)
    if points and output is None:
        raise InputError("points are written as files, so they need an output folder")
    if memory_limit_mb is None:
        memory_limit_mb = round(MEMORY_SHARE * usable_memory() / 2**20)
    options = _checked(solve_options | {"memory_limit_mb": memory_limit_mb})
    costs_needed = options.get("objective") != "losses"
    scales, sources = _scales(load_scale), labelled_cases(cases, costs_needed)
    loads = [None] if scenarios is None else _scenarios(scenarios, sources.values())
    tasks = tasks_of(
        Job(case, label=label, scenario=scenario, load_scale=scale, **options)
        for (label, case), scenario, scale in product(sources.items(), loads, scales)
    )
    jobs = jobs or max(1, usable_cores() // (options.get("threads") or 1))
    with tempfile.TemporaryDirectory() if output is None else nullcontext(output) as place:
        folder = _made(place)
        _require_apart(scenarios, folder, [summary.FILE, *point_tables.FILES * bool(points)])
        with reserved(folder):
            solve = partial(solve_all, jobs=jobs, scheduler=scheduler)
            rows = _run(tasks, folder, solve, progress, load_scale is not None, points)
    table = pd.DataFrame(rows).astype(dict.fromkeys(summary.NUMBERS, float) | {"buses": "Int64"})
    return table if output is not None else table.assign(record="")


def report(table: "pd.DataFrame") -> str:
    """The summary for a terminal. Every failure is named, however long the table."""
    texts = table[["case", "scenario", "status", "message"]].map(summary.one_line)
    shown = texts.drop(columns="message").join(table[list(summary.NUMBERS)])
    if table["load_scale"].nunique() > 1:
        shown.insert(2, "load_scale", table["load_scale"].map("{:g}".format))
    if not any(texts["scenario"]):
        del shown["scenario"]
    patterns = ("{:.8g}", "{:.8g}", "{:.4f}", "{:.1f}")
    formats = {name: own.format for name, own in zip(summary.NUMBERS, patterns, strict=True)}
    failed = texts[texts["status"] == "failed"].drop_duplicates(["case", "message"])
    counts = (f"{count} {status}" for status, count in table["status"].value_counts().items())
    return "\n".join(
        [
            shown.to_string(index=False, formatters=formats, na_rep="-", max_rows=SHOWN_ROWS),
            *(f"failed: {own.case}: {own.message}" for own in failed.itertuples()),
            f"{len(table)} in all: {', '.join(counts)}",
        ]
    )


def _run(
    tasks: list[Task],
    folder: Path,
    solve: Callable[..., None],
    progress: bool,
    scaled: bool,
    points: bool,
) -> list[dict[str, Any]]:
    done = recorded(tasks, folder, points)
    rows = {task.key: summary.row(task, done.get(task.key), scaled) for task in tasks}
    waiting, written = [task for task in tasks if task.key not in done], 0.0

    def write_summary() -> None:
        nonlocal written
        records.write_whole(folder / summary.FILE, summary.as_csv(list(rows.values())))
        written = time.monotonic()

    def finished(task: Task, result: Result) -> None:
        rows[task.key] = summary.row(task, result, scaled)
        bar.set_postfix_str(summary.one_line(f"{task.job.name}: {result.status}"), refresh=False)
        bar.update()
        if time.monotonic() > written + SUMMARY_SECONDS:
            with suppress(PermissionError):  # Windows, while a spreadsheet has it open
                write_summary()

    write_summary()
    if waiting and not points and all((folder / name).exists() for name in point_tables.FILES):
        log.warning(
            "%s are of an earlier command; --points renews them", " and ".join(point_tables.FILES)
        )
    with tqdm(total=len(tasks), initial=len(done), unit="solve", disable=not progress) as bar:
        try:
            solve(waiting, folder, finished)
        finally:
            write_summary()
            if points:
                point_tables.write_tables(folder, list(rows.values()))
    return list(rows.values())


def _checked(options: dict[str, Any]) -> dict[str, Any]:
    known = (*SOLVE_OPTIONS, "flow_limit", "objective", "memory_limit_mb")
    if unknown := [name for name in options if name not in known]:
        raise InputError(
            f"batch has no option {unknown[0]}; of solve's it takes {', '.join(known)}"
        )
    if Job("", **options).solver != "native":
        from minsparse.solvers.dispatch import check_solver

        check_solver(options["solver"])
    return options


def _scales(load_scale: Any) -> list[float]:
    several = isinstance(load_scale, Iterable) and not isinstance(load_scale, str)
    scales = list(load_scale) if several else [1.0 if load_scale is None else load_scale]
    for scale in scales or [load_scale]:
        require_amount("load_scale", scale)
    return list(dict.fromkeys(map(float, scales)))


def _scenarios(path: object, cases: Iterable[str | Case]) -> list[Scenario | None]:
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"scenarios is the path of a CSV file, not a {type(path).__name__}")
    file = read_scenarios(Path(path).expanduser())
    for source in cases:
        try:
            case = load_case(source, costs_needed=False)
        except InputError:
            continue  # its solves will record why
        file.require_buses_in(case)
    return [*file.scenarios]


def _require_apart(scenarios: Any, folder: Path, written: list[str]) -> None:
    for name in written if scenarios else ():
        if (folder / name).exists() and (folder / name).samefile(Path(scenarios).expanduser()):
            raise InputError(f"{scenarios}: the batch would overwrite this file; rename or move it")


def _made(output: str | os.PathLike[str]) -> Path:
    folder = Path(output).expanduser()
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        raise InputError(f"{output}: cannot write records there: {error.strerror}") from None
    return folder
