"""The public functions that take a case: solve, inspect and export."""

from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

from minsparse.bounding.bracket import Bracket
from minsparse.bounding.methods import bound, fitting_pattern
from minsparse.bounding.run import Run
from minsparse.cases import CaseSource, load_case
from minsparse.cases.loading import load_to_minimise
from minsparse.cases.points import read_point
from minsparse.errors import require_amount, require_count
from minsparse.hardware import usable_cores
from minsparse.model.settings import TARGET_GAP, Cap, Model
from minsparse.relaxation.assembly import Relaxation
from minsparse.report.files import File, Files
from minsparse.report.outcome import result_of, sizes_of
from minsparse.report.result import Result
from minsparse.solvers.dispatch import check_solver
from minsparse.solvers.native.checkpoint import clear_checkpoints, prepare_checkpoints
from minsparse.solvers.outcome import SHIFT, Ending
from minsparse.solvers.sdpa_format import write_sdpa
from minsparse.sparsity.formulation import formulate
from minsparse.verification.writing import require_writable

if TYPE_CHECKING:
    from minsparse.polynomial import Constraint, Polynomial


def solve(
    case: CaseSource,
    *,
    order: int = 2,
    sparsity: str = "auto",
    max_set_size: Cap = "default",
    simplified: bool = False,
    solver: str = "native",
    symmetry: str | None = None,
    grouping: str = "far",
    constraints: "Mapping[str, Constraint] | None" = None,
    objective: "Polynomial | str | None" = None,
    load_scale: float = 1.0,
    flow_limit: str | None = None,
    time_limit: float | None = None,
    work_limit: float | None = None,
    target_gap: float = TARGET_GAP,
    threads: int | None = None,
    point: CaseSource | None = None,
    solution: File | None = None,
    certificate: File | None = None,
    checkpoint: File | None = None,
    progress: bool = False,
) -> Result:
    """Bound the cheapest dispatch of a grid from both sides. docs/usage.md lists the options.

    Raises InputError for a bad case or option, and for a relaxation too large for the machine.
    """
    require_amount("target_gap", target_gap)
    require_amount("time_limit", 0 if time_limit is None else time_limit)
    require_amount("work_limit", 0 if work_limit is None else work_limit)
    threads = usable_cores() if threads is None else threads
    require_count("threads", threads, 1)
    check_solver(solver)
    folder = None if checkpoint is None else Path(checkpoint)
    if folder is not None:
        prepare_checkpoints(folder)
    run = Run(solver, int(threads), time_limit, target_gap, folder, progress, work_limit)
    with run.timing("read"):
        loaded = load_to_minimise(case, objective)
        loaded = loaded.varied(load_scale, flow_limit, constraints=constraints)
        start = None if point is None else read_point(point, loaded)
    files = Files.checked(certificate, solution, loaded.path, point)
    model = Model.checked(
        loaded.implies_simplified, order, sparsity, max_set_size, simplified, symmetry, grouping
    )
    bracket, ending, sets = bound(loaded.network, model, run, start)
    result = result_of(loaded, model, bracket, ending, sets, start, files)
    if folder is not None and ending in (Ending.SOLVED, Ending.ENOUGH):
        clear_checkpoints(folder)
    return result


def inspect(
    case: CaseSource,
    *,
    order: int = 2,
    sparsity: str = "auto",
    max_set_size: Cap = "default",
    simplified: bool = False,
    symmetry: str | None = None,
    grouping: str = "far",
    constraints: "Mapping[str, Constraint] | None" = None,
    objective: "Polynomial | str | None" = None,
) -> dict[str, Any]:
    """Sizes and data checks, without solving.

    `auto` finds its sets as it goes, so the sizes given for it are those of `hybrid`.
    """
    loaded = load_to_minimise(case, objective).varied(constraints=constraints)
    sparsity = "hybrid" if sparsity == "auto" else sparsity
    model = Model.checked(
        loaded.implies_simplified, order, sparsity, max_set_size, simplified, symmetry, grouping
    )
    return sizes_of(loaded, model)


def export_sdpa(
    case: CaseSource,
    path: File,
    *,
    order: int = 2,
    sparsity: str = "hybrid",
    max_set_size: Cap = "default",
    simplified: bool = False,
    symmetry: str | None = None,
    grouping: str = "far",
    constraints: "Mapping[str, Constraint] | None" = None,
    objective: "Polynomial | str | None" = None,
) -> None:
    """Write the SDP that `solve` would solve, in SDPA's sparse format."""
    require_writable(Path(path))
    relaxation, _ = build_relaxation(
        load_to_minimise(case, objective).varied(constraints=constraints),
        order=order,
        sparsity=sparsity,
        max_set_size=max_set_size,
        simplified=simplified,
        symmetry=symmetry,
        grouping=grouping,
    )
    write_sdpa(relaxation.sdp, path, SHIFT, relaxation.unit)


def build_relaxation(case: CaseSource, **options: Any) -> tuple[Relaxation, float | None]:
    """The SDP that `solve` would pass to a solver, and the local solver's cost."""
    loaded = load_case(case)
    model = Model.checked(loaded.implies_simplified, **options)
    formulation = formulate(loaded.network, model)
    (_, layout), bracket = fitting_pattern(formulation, model), Bracket(formulation, Run())
    bracket.search_locally()
    bracket.resort_to_pounce()
    return bracket.relaxation(layout), bracket.upper
