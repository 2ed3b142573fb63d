"""From a network and a choice of relaxation to its sets, its layout and its bounds."""

from threading import Timer

from minsparse.bounding import patterns
from minsparse.bounding.auto import tighten_until_settled
from minsparse.bounding.bracket import Bracket
from minsparse.bounding.run import Run
from minsparse.bounding.toy import toy_network
from minsparse.grid.network import Network, OperatingPoint
from minsparse.model.formulation import Formulation, Variables
from minsparse.model.settings import Model
from minsparse.relaxation.layout import Layout, VariableSet
from minsparse.relaxation.size import estimate, estimate_sets, require_fit
from minsparse.solvers.native.driver import kernels_loaded
from minsparse.solvers.outcome import Ending

# A single relaxation is solved to this share of its gap, or a thousandth of that at order 1.
PRECISION = 1e-3


def bound(
    network: Network, model: Model, run: Run, start: OperatingPoint | None = None
) -> tuple[Bracket, Ending, list[Variables]]:
    """The bounds, why the work on them ended, and the variable sets to report."""
    _compile_kernels(run)
    run.time_limit = model.time_limit(run.time_limit, network.bus_count)
    with run.timing("build"):
        formulation = model.formulate(network)
        sets, layout = (
            ([], None) if model.sparsity == "auto" else fitting_pattern(formulation, model)
        )
    run.say(f"{network.name}: {network.bus_count} buses, {model.sparsity}, order {model.order}")
    bracket = Bracket(formulation, run)
    try:
        bracket.search_locally(start)
        if bracket.settled:
            ending = Ending.ENOUGH
        elif layout is None:
            ending = tighten_until_settled(bracket, model.order)
        else:
            raised = network.bus_count if model.order > 1 else 0
            ending = bracket.tighten(layout, raised, PRECISION if raised else PRECISION / 1000)
    except KeyboardInterrupt:
        ending = Ending.INTERRUPTED
    except MemoryError:
        ending = Ending.OUT_OF_MEMORY
    if layout is None and bracket.layout:
        sets = [own.variables for own in bracket.layout.sets]
    return bracket, ending, sets


def _compile_kernels(run: Run) -> None:
    """Compile on a toy grid first, so that compiling never eats into a time limit."""
    if run.solver == "native" and not kernels_loaded():
        notice = Timer(5, run.say, ["compiling the solver; only the first run needs this"])
        notice.start()
        try:
            with run.timing("compile"):
                model = Model.checked(False, sparsity="hybrid")
                bracket = Bracket(model.formulate(toy_network()), Run())
                _, layout = fitting_pattern(bracket.formulation, model)
                if bracket.tighten(layout, 0, 1) == Ending.INTERRUPTED:
                    raise KeyboardInterrupt
        finally:
            notice.cancel()


def pattern_sets(formulation: Formulation, model: Model) -> list[Variables]:
    special = {"clique": patterns.clique_sets, "dense": patterns.dense_sets}
    return special.get(model.sparsity, patterns.minimal_sets)(formulation)


def layout_of(formulation: Formulation, model: Model, sets: list[Variables]) -> Layout:
    if model.sparsity in ("auto", "hybrid"):
        return patterns.mixed_layout(
            formulation, patterns.capped_liftings(formulation), model.order
        )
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
