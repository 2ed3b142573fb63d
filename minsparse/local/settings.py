"""The constants that tune the local solvers. None affects whether a point counts as feasible."""

from dataclasses import dataclass


@dataclass(frozen=True)
class LocalSettings:
    """Powers and voltages are in per unit, angles in radians, and money in a usual price."""

    # When to stop.
    feasibility: float = 5e-10  # the worst violation
    stationarity: float = 1e-6  # the Lagrangian's gradient, relative to the prices
    loosest_stationarity: float = 1e-4  # accepted if rounding keeps the former out of reach
    gap_per_limit: float = 1e-11  # the relative duality gap, within the next two
    tightest_gap: float = 5e-10
    loosest_gap: float = 1e-7  # the cost's error is less, as most limits do not bind
    stall: int = 3  # steps without progress, after which the looser tolerances will do
    near_gap: float = 1e-4  # above this gap, a stall is not put down to a degenerate optimum
    patience: int = 40  # steps in which neither the infeasibility nor the barrier halves
    most_steps: int = 200

    # The start.
    widest_start: float = 0.7  # the angle across a branch in the DC power flow
    cold_margin: float = 0.1  # the share of its range by which a variable is moved inside
    cold_bound_slack: float = 0.3  # the least slack of a bound
    cold_slack: float = 1.0  # and of any other limit
    cold_barrier: float = 10.0  # or the highest price, if that is more
    warm_barrier: float = 1e-4  # also the margin and least slack; it keeps a start in its basin
    early_barrier: float = 0.1  # while above both of these, the duals say little about the prices
    early_infeasibility: float = 1e-2

    # A step.
    most_turn: float = 0.5  # by which it may change the angle across a branch
    boundary: float = 0.995  # the share of the way to a limit that it may go
    fastest_fall: float = 0.01  # the least share of the barrier that it leaves
    shifted_fall: float = 0.5  # the same, if the Hessian needed more than `large_shift`
    large_shift: float = 1e-5
    correctors: int = 2  # Gondzio's, tried while the step is shorter than `long_step`
    long_step: float = 0.8

    # The Newton system.
    predictor_accuracy: float = 1e-6  # the relative residual at which refinement stops
    step_accuracy: float = 1e-9
    refinements: int = 5
    primal_pivot: float = 1e-8  # added to the diagonal for the factors only; refinement undoes it
    dual_pivot: float = 1e-11
    first_shift: float = 1e-4  # added to a Hessian that does not lead to a minimum, then raised
    most_shift: float = 1e12
    least_damping: float = 1e-10  # holds the variables that nothing else does
    valley_damping: float = 1e-6  # the first that is used once the cost has settled
    most_stiffness: float = 1e12  # a binding limit gives way, so as to add no more to the matrix
    most_give: float = 1e-5  # per unit of its dual
    firming_gap: float = 1e-6  # below this gap, limits that are still broken give way less
    least_pliancy: float = 1e-6  # the share of their give that they always keep

    # Reading the problem and its solution.
    fixed_range: float = 1e-10  # a variable with no more room is a constant
    binding_slack: float = 1e-6  # the most slack of a limit that is said to bind
    least_multiplier: float = 1e-8  # a smaller one is the barrier's residue

    # POUNCE.
    pounce_tolerance: float = 1e-9  # on its optimality error, and on its constraints
    pounce_steps: int = 500


DEFAULTS = LocalSettings()
