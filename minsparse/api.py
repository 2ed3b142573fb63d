"""The public functions that take a case: solve, inspect and export."""

import os
from dataclasses import asdict
from pathlib import Path
from typing import Any

from minsparse.bounding.bracket import Bracket, Run
from minsparse.bounding.methods import bound, fitting_pattern, layout_of, pattern_sets
from minsparse.cases import Case, CaseSource, load_case
from minsparse.errors import require_amount, require_count
from minsparse.model.formulation import Formulation, Variables
from minsparse.model.settings import TARGET_GAP, Cap, Model
from minsparse.relaxation.assembly import Relaxation
from minsparse.relaxation.size import estimate
from minsparse.report import provenance
from minsparse.report.findings import Findings
from minsparse.report.result import Result, Status
from minsparse.solvers.dispatch import check_solver
from minsparse.solvers.native.checkpoint import clear_checkpoints
from minsparse.solvers.outcome import SHIFT, Ending
from minsparse.solvers.sdpa_format import write_sdpa
from minsparse.verification.verify import require_writable, save_certificate


def solve(
    case: CaseSource,
    *,
    order: int = 2,
    sparsity: str = "auto",
    max_set_size: Cap = "default",
    simplified: bool = False,
    solver: str = "native",
    symmetry: str | None = None,
    time_limit: float | None = None,
    target_gap: float = TARGET_GAP,
    threads: int | None = None,
    certificate: str | os.PathLike[str] | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool = False,
) -> Result:
    """Bound the cheapest dispatch of a grid from both sides. docs/usage.md lists the options.

    Raises InputError for a bad case or option, and for a relaxation too large for the machine.
    """
    require_amount("target_gap", target_gap)
    require_amount("time_limit", 0 if time_limit is None else time_limit)
    threads = provenance.usable_cores() if threads is None else threads
    require_count("threads", threads, 1)
    check_solver(solver)
    if certificate is not None:
        require_writable(Path(certificate))
    folder = None if checkpoint is None else Path(checkpoint)
    if folder is not None:
        folder.mkdir(parents=True, exist_ok=True)
    run = Run(solver, int(threads), time_limit, target_gap, folder, progress)
    with run.timing("read"):
        loaded = load_case(case)
    model = Model.checked(
        loaded.implies_simplified, order, sparsity, max_set_size, simplified, symmetry
    )
    bracket, ending, sets = bound(loaded.network, model, run)
    if certificate is not None and bracket.certificate is not None:
        save_certificate(Path(certificate), loaded, model, bracket.certificate, bracket.lower)
    if folder is not None and ending in (Ending.SOLVED, Ending.ENOUGH):
        clear_checkpoints(folder)
    return _result(loaded, model, bracket, ending, sets)


def inspect(
    case: CaseSource,
    *,
    order: int = 2,
    sparsity: str = "auto",
    max_set_size: Cap = "default",
    simplified: bool = False,
    symmetry: str | None = None,
) -> dict[str, Any]:
    """Sizes and data checks, without solving.

    `auto` finds its sets as it goes, so the sizes given for it are those of `hybrid`.
    """
    loaded, sparsity = load_case(case), "hybrid" if sparsity == "auto" else sparsity
    model = Model.checked(
        loaded.implies_simplified, order, sparsity, max_set_size, simplified, symmetry
    )
    formulation = model.formulate(loaded.network)
    network, sets = formulation.network, pattern_sets(formulation, model)
    size = estimate(formulation.problem, layout_of(formulation, model, sets))
    return {
        "case": loaded.name,
        "buses": network.bus_count,
        "generators": int((network.generators.row > 0).sum()),
        "branches": len(network.branches.row),
        "variables": _variable_counts(formulation),
        "sets": _set_counts(formulation, sets) | {"sizes": [formulation.size(s) for s in sets]},
        "estimate": {"moments": size.moments, "memory_mb": round(size.memory_mb)},
        "settings": asdict(model),
        "notes": list(loaded.notes),
    }


def export_sdpa(
    case: CaseSource,
    path: str | os.PathLike[str],
    *,
    order: int = 2,
    sparsity: str = "hybrid",
    max_set_size: Cap = "default",
    simplified: bool = False,
    symmetry: str | None = None,
) -> None:
    """Write the SDP that `solve` would solve, in SDPA's sparse format."""
    require_writable(Path(path))
    relaxation, _ = build_relaxation(
        case,
        order=order,
        sparsity=sparsity,
        max_set_size=max_set_size,
        simplified=simplified,
        symmetry=symmetry,
    )
    write_sdpa(relaxation.sdp, path, SHIFT, relaxation.unit)


def build_relaxation(case: CaseSource, **options: Any) -> tuple[Relaxation, float | None]:
    """The SDP that `solve` would pass to a solver, and the local solver's cost."""
    loaded = load_case(case)
    model = Model.checked(loaded.implies_simplified, **options)
    formulation = model.formulate(loaded.network)
    (_, layout), bracket = fitting_pattern(formulation, model), Bracket(formulation, Run())
    bracket.search_locally()
    return bracket.relaxation(layout), bracket.upper


def _variable_counts(formulation: Formulation) -> dict[str, int | None]:
    return {"added": formulation.added_variables, "total": formulation.total_variables}


def _set_counts(formulation: Formulation, sets: list[Variables]) -> dict[str, int | None]:
    return {"count": len(sets), "max_size": max(map(formulation.size, sets), default=None)}


def _status(bracket: Bracket, ending: Ending) -> Status:
    if bracket.certificate is None:
        return Status.FAILED
    if bracket.settled:
        return Status.INFEASIBLE if bracket.infeasible else Status.GAP_CLOSED
    return Status.GAP_LEFT if ending == Ending.SOLVED else Status.STOPPED_EARLY


def _result(
    case: Case, model: Model, bracket: Bracket, ending: Ending, sets: list[Variables]
) -> Result:
    formulation, run, status = bracket.formulation, bracket.run, _status(bracket, ending)
    notes = [str(ending)] if status in (Status.FAILED, Status.STOPPED_EARLY) else []
    if bracket.local is None and status != Status.INFEASIBLE:
        notes.append("the local solver found no feasible point")
    best = bracket.local.point if bracket.local else None
    return Result(
        case=case.name,
        status=status,
        lower_bound=None if status in (Status.FAILED, Status.INFEASIBLE) else bracket.lower,
        upper_bound=bracket.upper,
        seconds=run.elapsed,
        peak_memory_mb=provenance.peak_memory_mb(),
        message="; ".join(notes),
        buses=formulation.network.bus_count,
        variables=_variable_counts(formulation),
        sets=_set_counts(formulation, sets),
        timings=run.timings,
        history=bracket.history,
        settings=asdict(model)
        | {name: getattr(run, name) for name in ("solver", "time_limit", "target_gap", "threads")},
        provenance={
            "case_sha256": case.sha256,
            "case_source": case.source,
            "pglib_version": case.pglib_version,
            **provenance.machine(*([] if run.solver == "native" else ["cvxpy", run.solver])),
        },
        _findings=Findings(formulation.network, best, bracket.extraction),
    )
