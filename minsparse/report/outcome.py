"""From the bounds that a solve found to its Result, and from a relaxation to its sizes."""

from dataclasses import asdict
from typing import Any

from minsparse.algebra.lists import Lists
from minsparse.bounding.bracket import Bracket
from minsparse.bounding.methods import layout_of, pattern_sets
from minsparse.cases import Case
from minsparse.cases.own_problem import OWN_KEYS
from minsparse.cases.points import OwnPoint
from minsparse.model.settings import Model
from minsparse.relaxation.size import estimate
from minsparse.report import provenance
from minsparse.report.conflict import explain
from minsparse.report.files import Files
from minsparse.report.limits import Limits
from minsparse.report.own_point import judged
from minsparse.report.result import Result, Solved, Status
from minsparse.solvers.outcome import Ending
from minsparse.sparsity.formulation import Formulation, formulate
from minsparse.sparsity.listed import Listed


def result_of(
    case: Case,
    model: Model,
    bracket: Bracket,
    ending: Ending,
    sets: Lists,
    own_point: OwnPoint | None,
    files: Files,
) -> Result:
    """Writes the files first, so that they outlast an interrupted search for a conflict."""
    certificate_sha256, unwritten = files.write(case, model, bracket)
    formulation, run, status = bracket.formulation, bracket.run, status_of(bracket, ending)
    network, best = formulation.network, bracket.local
    remarks = [str(ending)] if status == Status.STOPPED_EARLY else []
    remarks += bracket.remarks
    if reason := bracket.upper_proof.reason:
        remarks.append(f"the upper bound is not proved, as {reason}")
    conflict, unexplained = explain(case, network, run) if bracket.infeasible else (None, [])
    return Result(
        case=case.name,
        status=status,
        lower_bound=None if bracket.infeasible else bracket.lower,
        upper_bound=bracket.upper,
        upper_proved=bracket.upper_proved,
        gap_floor=float(bracket.gap_floor),
        seconds=run.elapsed,
        work=sum(run.work.values()),
        peak_memory_mb=provenance.peak_memory_mb(),
        message="; ".join(remarks + unexplained + unwritten),
        notes=[*case.notes, *(own_point.notes if own_point else ())],
        point=judged(case, network, own_point, bracket.lower) if own_point else None,
        conflicting_limits=conflict,
        sensitivity=_sensitivity(case, bracket),
        buses=network.bus_count,
        variables=_variable_counts(formulation),
        sets=_set_counts(formulation, sets),
        timings=run.timings,
        history=bracket.history,
        settings=asdict(model)
        | {name: getattr(run, name) for name in ("solver", "time_limit", "target_gap", "threads")}
        | {
            "work_limit": run.work_limit,
            "load_scale": case.changes.get("load_scale", 1.0),
            "flow_limit": "current" if network.limits_current else "power",
        }
        | {key: case.changes[key] for key in OWN_KEYS if key in case.changes},
        provenance={
            "case_sha256": case.sha256,
            "case_source": case.source,
            "pglib_version": case.pglib_version,
            "certificate_sha256": certificate_sha256,
            **provenance.machine(*([] if run.solver == "native" else ["cvxpy", run.solver])),
        },
        _solved=Solved(case, network, best, bracket.extraction),
    )


def sizes_of(case: Case, model: Model, listed: Listed) -> dict[str, Any]:
    formulation = formulate(case.network, model, listed.positions)
    network, sets = formulation.network, pattern_sets(formulation, model)
    size = estimate(formulation.problem, layout_of(formulation, model, sets))
    return {
        "case": case.name,
        "buses": network.bus_count,
        "generators": int((network.generators.row > 0).sum()),
        "branches": len(network.branches.row),
        "variables": _variable_counts(formulation),
        "sets": _set_counts(formulation, sets) | {"sizes": formulation.sizes(sets).tolist()},
        "estimate": {"moments": size.moments, "memory_mb": round(size.memory_mb)},
        "settings": asdict(model) | listed.settings,
        "notes": list(case.notes),
    }


def _sensitivity(case: Case, bracket: Bracket) -> dict[str, Any] | None:
    best = bracket.local
    if bracket.settled or not (best and best.multipliers) or not best.cost > bracket.lower:
        return None
    limits = Limits(bracket.formulation.network)
    return limits.most_sensitive(best.multipliers, best.cost - bracket.lower, case)


def _variable_counts(formulation: Formulation) -> dict[str, int | None]:
    return {"added": formulation.added_variables, "total": formulation.total_variables}


def _set_counts(formulation: Formulation, sets: Lists) -> dict[str, int | None]:
    return {"count": len(sets), "max_size": max(formulation.sizes(sets).tolist(), default=None)}


def status_of(bracket: Bracket, ending: Ending) -> Status:
    if bracket.settled:
        return Status.INFEASIBLE if bracket.infeasible else Status.GAP_CLOSED
    # The proof's rise in cost may reopen a gap that had only just closed.
    ended = ending in (Ending.SOLVED, Ending.ENOUGH)
    return Status.GAP_LEFT if ended else Status.STOPPED_EARLY
