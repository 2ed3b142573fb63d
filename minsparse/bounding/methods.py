"""From a network and a choice of relaxation to its sets, its layout and its bounds."""

from threading import Timer

from minsparse.algebra.lists import Lists
from minsparse.bounding.auto import tighten_until_settled
from minsparse.bounding.bracket import Bracket
from minsparse.bounding.ceiling import ScaleBracket
from minsparse.bounding.run import Run
from minsparse.bounding.toy import toy_network
from minsparse.bounding.tuning import TUNING
from minsparse.grid.network import Network, OperatingPoint
from minsparse.local.search import Solver
from minsparse.model.settings import Model
from minsparse.relaxation.assembly import Relaxation
from minsparse.relaxation.certify import best_certificate
from minsparse.relaxation.layout import Layout
from minsparse.relaxation.sets import Sets
from minsparse.relaxation.size import estimate, estimate_sets, require_fit
from minsparse.solvers.native.driver import kernels_loaded
from minsparse.solvers.native.precompile import blank_solution, compiling_beside
from minsparse.solvers.outcome import Ending
from minsparse.sparsity import patterns
from minsparse.sparsity.formulation import Formulation, formulate


def bound(
    network: Network,
    model: Model,
    run: Run,
    start: OperatingPoint | None = None,
    listed: tuple[tuple[int, ...], ...] = (),
) -> tuple[Bracket, Ending, Lists]:
    """The bounds, why the work on them ended, and the variable sets to report."""
    if not run.by_work:
        run.time_limit = model.time_limit(run.time_limit, network.bus_count)
    run.started_from_point = start is not None
    with run.timing("build"):
        formulation = _workable(formulate(network, model, listed), model)
    _compile_kernels(run)
    with run.timing("build"):
        bracket = (Bracket if network.scale_rates is None else ScaleBracket)(formulation, run)
        pattern = None if model.sparsity == "auto" else fitting_pattern(bracket.formulation, model)
    run.say(f"{network.name}: {network.bus_count} buses, {model.sparsity}, order {model.order}")
    ending = _tighten(bracket, model, pattern[1] if pattern else None, start)
    if not bracket.settled and not any(own["ending"] == Ending.SOLVED for own in bracket.history):
        bracket.fall_back()
    if isinstance(bracket, ScaleBracket):
        bracket.close()
    bracket.reconcile()
    if ending == Ending.ENOUGH and not bracket.settled:  # the point that it reached was dropped
        ending = Ending.SOLVED
    bracket.prove_upper(0 if ending == Ending.INTERRUPTED else run.remaining)
    solved = bracket.layout.sets.variables if bracket.layout else Lists.of([])
    return bracket, ending, pattern[0] if pattern else solved


def unsolved(
    network: Network, model: Model, listed: tuple[tuple[int, ...], ...]
) -> tuple[Bracket, Relaxation]:
    """The relaxation that `bound` would solve for a fixed pattern, after the same local search."""
    formulation = _workable(formulate(network, model, listed), model)
    (_, layout), bracket = fitting_pattern(formulation, model), Bracket(formulation, Run())
    bracket.search_locally()
    bracket.resort_to_pounce()
    if bracket.formulation is not formulation:
        _, layout = fitting_pattern(bracket.formulation, model)
    return bracket, bracket.relaxation(layout)


def _workable(formulation: Formulation, model: Model) -> Formulation:
    """Refuse a user's set or polynomial that is too large, before any long work."""
    network, listed = formulation.network, formulation.recipe.listed
    if network.rules or network.objective:
        _ = formulation.side_sets
    for k, variables in enumerate(patterns.listed_sets(formulation) if listed else ()):
        size = estimate_sets(formulation.problem, Sets.of([variables], model.order))
        require_fit(size, f"sets[{k}], with {len(listed[k])} buses at order {model.order},")
    return formulation


def _tighten(
    bracket: Bracket, model: Model, layout: Layout | None, start: OperatingPoint | None
) -> Ending:
    try:
        if layout is None:
            bracket.search_locally(start)
            ending = tighten_until_settled(bracket, model.order)
        else:
            ending = _tighten_pattern(bracket, model, layout, start)
        if ending != Ending.INTERRUPTED:
            bracket.resort_to_pounce()
    except KeyboardInterrupt:
        return Ending.INTERRUPTED
    except MemoryError:
        return Ending.OUT_OF_MEMORY
    return ending


def _tighten_pattern(
    bracket: Bracket, model: Model, layout: Layout, start: OperatingPoint | None
) -> Ending:
    run, written = bracket.run, bracket.formulation
    bracket.search_locally(start)
    if not bracket.local:  # a long solve should not go without a point to aim at
        usual = TUNING.usual_iterations * estimate(written.problem, layout).work
        if bracket.incumbent.work_of(Solver.POUNCE) < TUNING.search_share * usual:
            bracket.resort_to_pounce()
    raised = written.network.bus_count if model.order > 1 else 0
    precision = TUNING.single_precision if raised else TUNING.first_order_precision
    for _ in range(2):  # the second time if the first point turns up, or the only one is dropped
        if bracket.settled:
            return Ending.ENOUGH
        if bracket.formulation is not written:
            with run.timing("build"):
                written, layout = (
                    bracket.formulation,
                    fitting_pattern(bracket.formulation, model)[1],
                )
        had_point = bracket.local is not None
        ending = bracket.tighten(layout, raised, precision)
        if ending not in (Ending.SOLVED, Ending.ENOUGH, Ending.BREAKDOWN):
            break
        bracket.search_from_moments()
        if had_point == (bracket.local is not None) or run.limit_reached:
            break
    return ending


def _compile_kernels(run: Run) -> None:
    """Compile on a toy grid first, so that compiling never eats into a time limit."""
    if run.solver == "native" and not kernels_loaded():
        notice = Timer(5, run.say, ["compiling the solver; only the first run needs this"])
        notice.start()
        try:
            with run.timing("compile"), compiling_beside(run.threads) as beside:
                model = Model.checked(False, sparsity="hybrid")
                bracket = Bracket(formulate(toy_network(), model), Run())
                _, layout = fitting_pattern(bracket.formulation, model)
                if beside:  # the checker first, while that process is busy with the solver
                    relaxation = bracket.relaxation(layout)
                    best_certificate(relaxation, [blank_solution(relaxation.sdp)])
                if bracket.tighten(layout, 0, 1) == Ending.INTERRUPTED:
                    raise KeyboardInterrupt
        finally:
            notice.cancel()


def pattern_sets(formulation: Formulation, model: Model) -> Lists:
    special = {"clique": patterns.clique_sets, "dense": patterns.dense_sets}
    sets = special.get(model.sparsity, patterns.minimal_sets)(formulation)
    return Lists.joined([patterns.listed_sets(formulation), sets])  # the first gets an inequality


def layout_of(formulation: Formulation, model: Model, sets: Lists) -> Layout:
    if model.sparsity in ("auto", "hybrid"):
        return patterns.hybrid_layout(formulation, sets, model.order)
    return patterns.uniform_layout(formulation, sets, model.order)


def fitting_pattern(formulation: Formulation, model: Model) -> tuple[Lists, Layout]:
    """The sets and their layout, or an InputError if the relaxation would not fit in memory."""
    problem, what = formulation.problem, f"the {model.sparsity} relaxation of order {model.order}"
    if model.sparsity == "clique":  # finding cliques is slow, and they hold the minimal sets
        smaller = Sets.at_order(patterns.minimal_sets(formulation), model.order)
        require_fit(estimate_sets(problem, smaller), what)
    sets = pattern_sets(formulation, model)
    layout = layout_of(formulation, model, sets)
    require_fit(estimate(problem, layout), what)
    return sets, layout
