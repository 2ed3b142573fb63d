"""The public functions that take a case: solve, loadability, relax, inspect and export."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from minsparse.bounding.methods import bound, unsolved
from minsparse.bounding.run import Run
from minsparse.cases import CaseSource, load_case
from minsparse.cases.loading import load_to_minimise
from minsparse.cases.points import read_point
from minsparse.errors import require_amount, require_count
from minsparse.hardware import usable_cores
from minsparse.model.load_scale import LOADABILITY, with_free_scale
from minsparse.model.settings import TARGET_GAP, Cap, Model
from minsparse.report.files import File, Files
from minsparse.report.loadability import STEPS_BACK, Loadability, loadability_of
from minsparse.report.outcome import result_of, sizes_of
from minsparse.report.program import Program
from minsparse.report.result import Result
from minsparse.solvers.dispatch import check_solver
from minsparse.solvers.native.checkpoint import clear_checkpoints, prepare_checkpoints
from minsparse.solvers.outcome import SHIFT, Ending
from minsparse.solvers.sdpa_format import write_sdpa
from minsparse.sparsity.listed import Listed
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
    sets: Iterable[Iterable[int]] | None = None,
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
    """Bound the least cost of a grid's AC optimal power flow from both sides, with proof.

    A local solver finds an operating point, whose cost is the upper bound. Sparse moment-SOS
    relaxations give the lower bound, which is reported only once its certificate is checked.
    Ctrl-C returns the best bounds so far.

    Parameters
    ----------
    case : str, path, dict, pandapower net or Case
        A case file, a name from `list_cases` such as "case14_ieee", a PYPOWER dictionary, a
        pandapower net, or what `load_case` returns.
    order : int
        Of the relaxation. For "auto" and "hybrid", that of the buses' own sets.
    sparsity : {"auto", "hybrid", "minimal", "clique", "dense"}
        Which variables share a moment matrix. "minimal" has the paper's one set for each bus,
        "clique" the cliques of a chordal extension, and "dense" one set of all. "hybrid" lays the
        minimal sets over cliques of order 1. "auto" starts at order 1, and adds cuts, sets and
        splits where the solution is loose, until the target gap or a limit.
    max_set_size : int or None
        The cap on a minimal set's real variables, from 6 up; None for no cap. The default is 12,
        and none for Godard's instances.
    simplified : bool
        Leave out the thermal and angle limits. Both bounds are then for that problem.
    solver : {"native", "clarabel", "scs", "sdpa", "mosek"}
        Of the semidefinite programs.
    symmetry : {"phase", "sign"}, optional
        Complex voltages that turn together, or real and imaginary parts with a fixed reference.
        The default is "phase" for "auto" and "hybrid", and otherwise "sign".
    grouping : {"far", "file"}
        Which of a bus's lines share a set under the cap: by far bus, or in the file's order.
    sets : lists of bus numbers, optional
        Each list's voltages and generators form one more set of the given order. A set holds a
        bus's balance if it has that bus and all its neighbours.
    constraints : dict, optional
        Named `<=`, `>=` or `==` between polynomials in the quantities of `minsparse.opf`.
    objective : polynomial, "cost" or "losses", optional
        What to minimise. With another than the cost, a case needs no costs.
    load_scale : float
        Multiplies every active and reactive load.
    flow_limit : {"power", "current"}, optional
        What a branch's rating limits. The default is "power", and "current" for pandapower.
    time_limit : float, optional
        In seconds. Without a work limit, "auto" has 60, plus 1 for every 4 buses.
    work_limit : float, optional
        A limit that gives the same result at any speed. A unit is about a second of one core.
    target_gap : float
        Stop at this certified gap, in percent.
    threads : int, optional
        Of the native solver. The default is all cores.
    point : path, dict or pandapower net, optional
        Your own solution, as a solved case, CSV or JSON. It is judged, and used as a start.
    solution : path, optional
        Write the best point there, as a solved .m or .mat case.
    certificate : path, optional
        Write the proof of both bounds there, for `verify`.
    checkpoint : path, optional
        A folder in which to save the iterate each minute. The same call resumes from it.
    progress : bool
        Print progress to standard error.

    Returns
    -------
    Result
        With `status`, `lower_bound`, `upper_bound` and `gap_percent`, and tables such as
        `dispatch`, `prices` and `binding`. An infeasible grid has its `conflict`.

    Raises
    ------
    InputError
        For a bad case or option, and for a relaxation that is too large for the machine.

    Examples
    --------
    >>> import minsparse
    >>> result = minsparse.solve("case9")
    >>> print(result.status, round(result.lower_bound), round(result.upper_bound))
    gap_closed 5297 5297
    """
    check_solver(solver)
    run = _run(time_limit, work_limit, target_gap, threads, progress)
    run.solver, run.checkpoint = solver, None if checkpoint is None else Path(checkpoint)
    if run.checkpoint is not None:
        prepare_checkpoints(run.checkpoint)
    with run.timing("read"):
        loaded = load_to_minimise(case, objective)
        loaded = loaded.varied(load_scale, flow_limit, constraints=constraints)
        start = None if point is None else read_point(point, loaded)
    files = Files.checked(certificate, solution, loaded.path, point)
    model = Model.checked(
        loaded.implies_simplified, order, sparsity, max_set_size, simplified, symmetry, grouping
    )
    listed = Listed.checked(loaded, sets)
    bracket, ending, used = bound(loaded.network, model, run, start, listed.positions)
    result = result_of(loaded, model, bracket, ending, used, start, files)
    if run.checkpoint is not None and ending in (Ending.SOLVED, Ending.ENOUGH):
        clear_checkpoints(run.checkpoint)
    return replace(result, settings=result.settings | listed.settings)


def loadability(
    case: CaseSource,
    *,
    constraints: "Mapping[str, Constraint] | None" = None,
    simplified: bool = False,
    flow_limit: str | None = None,
    time_limit: float | None = None,
    work_limit: float | None = None,
    target_gap: float = 0.05,
    threads: int | None = None,
    certificate: File | None = None,
    progress: bool = False,
) -> Loadability:
    """Find how far all loads can rise by one factor, and prove that they can rise no further.

    The generators may take any outputs and voltages within their limits. Costs play no part.

    Parameters
    ----------
    case : str, path, dict, pandapower net or Case
        The grid, as `solve` takes it. It needs no costs, and need not be feasible as it is.
    target_gap : float
        Stop once the ceiling is this near the scale reached, in percent.
    certificate : path, optional
        Write the proof of the ceiling there, for `verify`.
    constraints, simplified, flow_limit, time_limit, work_limit, threads, progress
        As for `solve`.

    Returns
    -------
    Loadability
        With `feasible_scale`, `infeasible_above`, and the limits that are `binding`.

    Raises
    ------
    InputError
        For a bad case or option, and for a grid that has no load or nothing to limit it.

    Examples
    --------
    >>> import minsparse
    >>> found = minsparse.loadability("case14")
    >>> print(f"{found.feasible_scale:.2f} {found.infeasible_above:.2f}")
    1.95 1.95
    """
    run = _run(time_limit, work_limit, target_gap, threads, progress)
    run.target_gap = max(0.99 * target_gap - 110 * STEPS_BACK[0], 0.0)  # room for the step back
    with run.timing("read"):
        loaded = load_case(case, costs_needed=False).varied(1, flow_limit, constraints=constraints)
        network = with_free_scale(loaded)
    files = Files.checked(certificate, None, loaded.path)
    model = Model.checked(loaded.implies_simplified, simplified=simplified)
    bracket, ending, _ = bound(network, model, run)
    named = replace(loaded, changes=loaded.changes | {LOADABILITY: True})
    checksum, _ = files.write(named, model, bracket)
    settings = loaded.changes | {"simplified": model.simplified, "target_gap": target_gap}
    settings |= {name: getattr(run, name) for name in ("time_limit", "work_limit", "threads")}
    return loadability_of(loaded, bracket, ending, settings, checksum)


def relax(
    case: CaseSource,
    *,
    order: int = 2,
    sparsity: str = "hybrid",
    max_set_size: Cap = "default",
    simplified: bool = False,
    symmetry: str | None = None,
    grouping: str = "far",
    sets: Iterable[Iterable[int]] | None = None,
    constraints: "Mapping[str, Constraint] | None" = None,
    objective: "Polynomial | str | None" = None,
    load_scale: float = 1.0,
    flow_limit: str | None = None,
) -> Program:
    """Build the semidefinite program that `solve` would solve with these options.

    Parameters
    ----------
    case : str, path, dict, pandapower net or Case
        The grid, as `solve` takes it.
    sparsity : {"hybrid", "minimal", "clique", "dense", "auto"}
        As for `solve`. "auto" finds its sets as it goes, so here it is "hybrid" with its cuts.
    order, max_set_size, simplified, symmetry, grouping, sets, constraints, objective
        As for `solve`.
    load_scale, flow_limit
        As for `solve`.

    Returns
    -------
    Program
        With its `sets`, and `to_cvxpy("moment")` or `to_cvxpy("sos")`.

    Examples
    --------
    >>> import minsparse
    >>> program = minsparse.relax("case9", sparsity="minimal", sets=[[4, 5, 6, 7]])
    >>> (4, 5, 6, 7) in set(program.sets["buses"])
    True
    """
    loaded = load_to_minimise(case, objective)
    loaded = loaded.varied(load_scale, flow_limit, constraints=constraints)
    model = Model.checked(
        loaded.implies_simplified, order, sparsity, max_set_size, simplified, symmetry, grouping
    )
    bracket, built = unsolved(loaded.network, model, Listed.checked(loaded, sets).positions)
    return Program(loaded.name, bracket.upper, model, bracket.formulation, built)


def inspect(
    case: CaseSource,
    *,
    order: int = 2,
    sparsity: str = "auto",
    max_set_size: Cap = "default",
    simplified: bool = False,
    symmetry: str | None = None,
    grouping: str = "far",
    sets: Iterable[Iterable[int]] | None = None,
    constraints: "Mapping[str, Constraint] | None" = None,
    objective: "Polynomial | str | None" = None,
) -> dict[str, Any]:
    """Check a grid's data and size its relaxation, without building or solving that.

    Parameters
    ----------
    case : str, path, dict, pandapower net or Case
        The grid, as `solve` takes it. It needs no costs.
    sparsity : str
        As for `solve`. "auto" finds its sets as it goes, so the sizes are those of "hybrid".
    order, max_set_size, simplified, symmetry, grouping, sets, constraints, objective
        As for `solve`.

    Returns
    -------
    dict
        The counts of `buses`, `generators`, `branches` and `variables`; the `sets` with their
        `sizes` in real variables; an `estimate` of moments and memory; `settings` and `notes`.

    Examples
    --------
    >>> import minsparse
    >>> minsparse.inspect("case9", sparsity="minimal")["sets"]
    {'count': 9, 'max_size': 8, 'sizes': [6, 6, 6, 8, 6, 8, 6, 8, 6]}
    """
    loaded = load_case(case, costs_needed=False)
    loaded = loaded.varied(constraints=constraints, objective=objective)
    sparsity = "hybrid" if sparsity == "auto" else sparsity
    model = Model.checked(
        loaded.implies_simplified, order, sparsity, max_set_size, simplified, symmetry, grouping
    )
    return sizes_of(loaded, model, Listed.checked(loaded, sets))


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
    **options: Any,
) -> None:
    """Write the semidefinite program of `relax` in SDPA's sparse format, for any solver.

    Parameters
    ----------
    case : str, path, dict, pandapower net or Case
        The grid, as `solve` takes it.
    path : str or path
        The file to write. Its first lines say how the program's value gives the cost.
    order, sparsity, max_set_size, simplified, symmetry, grouping
        As for `relax`.
    **options
        Its others, such as `sets`, `constraints` and `objective`.

    Returns
    -------
    None

    Examples
    --------
    >>> import minsparse, pathlib, tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     minsparse.export_sdpa("case9", path := pathlib.Path(folder, "case9.dat-s"), order=1)
    ...     print(path.read_text().splitlines()[0])
    * minsparse moment relaxation: cost = unit * (objective + offset)
    """
    require_writable(Path(path))
    options |= {"max_set_size": max_set_size, "simplified": simplified, "grouping": grouping}
    built = relax(case, order=order, sparsity=sparsity, symmetry=symmetry, **options)._relaxation
    write_sdpa(built.sdp, path, SHIFT, built.unit)


def _run(
    time_limit: float | None,
    work_limit: float | None,
    target_gap: float,
    threads: int | None,
    progress: bool,
) -> Run:
    require_amount("target_gap", target_gap)
    require_amount("time_limit", 0 if time_limit is None else time_limit)
    require_amount("work_limit", 0 if work_limit is None else work_limit)
    threads = usable_cores() if threads is None else threads
    require_count("threads", threads, 1)
    return Run("native", int(threads), time_limit, target_gap, None, progress, work_limit)
