"""From a network and a choice of relaxation to its sets, its layout and its bounds."""

from threading import Timer

from minsparse.bounding import patterns
from minsparse.bounding.auto import LEAST_PATIENCE, tighten_until_settled
from minsparse.bounding.bracket import Bracket
from minsparse.bounding.incumbent import Incumbent
from minsparse.bounding.run import Run
from minsparse.bounding.toy import toy_network
from minsparse.grid.network import Network, OperatingPoint
from minsparse.model.formulation import Formulation, Variables
from minsparse.model.settings import Model
from minsparse.relaxation.certify import best_certificate
from minsparse.relaxation.layout import Layout, VariableSet
from minsparse.relaxation.size import estimate, estimate_sets, require_fit
from minsparse.solvers.native.driver import kernels_loaded
from minsparse.solvers.native.precompile import blank_solution, compiling_beside
from minsparse.solvers.outcome import Ending

# A single relaxation is solved to this share of its gap, or a thousandth of that at order 1.
PRECISION = 1e-3
USUAL_RATE = 1e9  # work for each second of a whole solve; as long is spent waiting for a point


def bound(
    network: Network, model: Model, run: Run, start: OperatingPoint | None = None
) -> tuple[Bracket, Ending, list[Variables]]:
    """The bounds, why the work on them ended, and the variable sets to report."""
    run.time_limit = model.time_limit(run.time_limit, network.bus_count)
    run.started_from_point = start is not None
    incumbent = Incumbent(network.simplified() if model.simplified else network, run)
    try:
        _compile_kernels(run)
        incumbent.search(start)
        with run.timing("build"):
            bracket = Bracket(model.formulate(network), run, incumbent)
            pattern = (
                None if model.sparsity == "auto" else fitting_pattern(bracket.formulation, model)
            )
        run.say(f"{network.name}: {network.bus_count} buses, {model.sparsity}, order {model.order}")
        ending = _tighten(bracket, model, pattern[1] if pattern else None)
    finally:
        incumbent.close()
    if not bracket.settled and not any(own["ending"] == Ending.SOLVED for own in bracket.history):
        bracket.fall_back()
    bracket.prove_upper(0 if ending == Ending.INTERRUPTED else run.remaining)
    bracket.require_consistent()
    solved = [own.variables for own in bracket.layout.sets] if bracket.layout else []
    return bracket, ending, pattern[0] if pattern else solved


def _tighten(bracket: Bracket, model: Model, layout: Layout | None) -> Ending:
    try:
        if layout is None:
            ending = tighten_until_settled(bracket, model.order)
        else:
            ending = _tighten_once(bracket, model, layout)
        if ending != Ending.INTERRUPTED and not bracket.infeasible:
            # A point may still be missing, or its prices.
            known = bracket.local and bracket.local.prices is not None
            bracket.incumbent.wait(0 if known and (bracket.settled or layout is None) else None)
    except KeyboardInterrupt:
        return Ending.INTERRUPTED
    except MemoryError:
        return Ending.OUT_OF_MEMORY
    return ending


def _tighten_once(bracket: Bracket, model: Model, layout: Layout) -> Ending:
    run, written = bracket.run, bracket.formulation
    seconds = estimate(written.problem, layout).work / USUAL_RATE
    bracket.await_point(
        max(min(seconds + 10 * run.timings["build"], run.remaining / 2), LEAST_PATIENCE)
    )
    if bracket.settled:
        return Ending.ENOUGH
    if bracket.formulation is not written:
        with run.timing("build"):
            layout = fitting_pattern(bracket.formulation, model)[1]
    raised = written.network.bus_count if model.order > 1 else 0
    precision = PRECISION if raised else PRECISION / 1000
    tries_early = bool(raised) and model.sparsity == "minimal"
    ending = bracket.tighten(layout, raised, precision, tries_early=tries_early)
    if ending == Ending.SOLVED:
        bracket.search_from_moments(0)
    return ending


def _compile_kernels(run: Run) -> None:
    """Compile on a toy grid first, so that compiling never eats into a time limit."""
    if run.solver == "native" and not kernels_loaded():
        notice = Timer(5, run.say, ["compiling the solver; only the first run needs this"])
        notice.start()
        try:
            with run.timing("compile"), compiling_beside(run.threads) as beside:
                model = Model.checked(False, sparsity="hybrid")
                bracket = Bracket(model.formulate(toy_network()), Run())
                _, layout = fitting_pattern(bracket.formulation, model)
                if beside:  # the checker first, while that process is busy with the solver
                    relaxation = bracket.relaxation(layout)
                    best_certificate(relaxation, [blank_solution(relaxation.sdp)])
                if bracket.tighten(layout, 0, 1) == Ending.INTERRUPTED:
                    raise KeyboardInterrupt
        finally:
            notice.cancel()


def pattern_sets(formulation: Formulation, model: Model) -> list[Variables]:
    special = {"clique": patterns.clique_sets, "dense": patterns.dense_sets}
    return special.get(model.sparsity, patterns.minimal_sets)(formulation)


def layout_of(formulation: Formulation, model: Model, sets: list[Variables]) -> Layout:
    if model.sparsity in ("auto", "hybrid"):
        return patterns.hybrid_layout(formulation, model.order)
    return patterns.uniform_layout(formulation, sets, model.order)


def fitting_pattern(formulation: Formulation, model: Model) -> tuple[list[Variables], Layout]:
    """The sets and their layout, or an InputError if the relaxation would not fit in memory."""
    problem, what = formulation.problem, f"the {model.sparsity} relaxation of order {model.order}"
    if model.sparsity == "clique":  # finding cliques is slow, and they hold the minimal sets
        smaller = [VariableSet(s, model.order) for s in patterns.minimal_sets(formulation)]
        require_fit(estimate_sets(problem, smaller), what)
    sets = pattern_sets(formulation, model)
    layout = layout_of(formulation, model, sets)
    require_fit(estimate(problem, layout), what)
    return sets, layout
