"""Every number that tunes the native solver. docs/method.md gives the reasons behind them.

The *moment side* is the primal problem, whose blocks have a slack matrix. The *SOS side* is its
dual, with a Gram matrix for each block and a price for each link. mu is the barrier parameter: the
duality gap over the sum of the blocks' orders. An iterate is *SOS feasible* if the residual of its
SOS equations is so small against mu that the checker absorbs it at no cost.

Sizes at which a kernel changes its method are compiled into it, and so stand beside it.
"""

from dataclasses import dataclass


@dataclass(frozen=True)
class Correctors:
    """How hard to look for a long step, once the Newton system is factored."""

    centring_factor: float = 1.0  # times Mehrotra's centring parameter
    count: int = 2  # of Gondzio's correctors, at most
    long_enough: float = 0.9  # a step that needs no further one
    products: tuple[float, float] = (0.3, 9.0)  # the range of S X that they aim at, over mu
    weights: tuple[float, ...] = ()  # of a corrector, to try beside 1


@dataclass(frozen=True)
class Settings:
    # The start
    start_mu: float = 1.0  # if nothing is known of the optimum
    depth_per_mu: float = 30.0  # else the first mu is `Controls.depth` over this,
    start_mu_range: tuple[float, float] = (0.02, 10.0)  # within this range
    start_shift: float = 0.3  # of each block into the cone, times the root of mu
    near_start: float = 1e-2  # a larger infeasibility of the given moments means a distant start
    distant_shift: float = 10.0  # of that start, times 1 + the infeasibility
    distant_mu: float = 100.0  # times its shift

    # The direction
    least_mu_ratio: float = 1e-3  # that the predictor is believed to reach
    infeasible_centring: float = 0.2  # the least centring parameter until SOS feasibility
    centring_step: float = 0.8  # that of a *centring step*, which is full and so gains feasibility
    correctors: Correctors = Correctors()
    # On a tree of large cliques, a hundred directions cost less than one factorisation.
    tree_correctors: Correctors = Correctors(0.4, 10, 1.12, (0.7, 2.1), (0.3, 0.6))
    corrector_reach: tuple[float, float] = (1.5, 0.15)  # it aims at a * length + b
    corrector_gain: float = 1.01  # in the product of both lengths, for it to be kept
    refinements: int = 3  # of a direction, at most
    refined_residual: float = 1e-3  # an SOS residual that needs none, over mu

    # The step
    longest_step: float = 1.25  # no more room in the cone is looked for
    step_share: tuple[float, float] = (0.8, 0.15)  # of the room: a + b * the shorter length
    least_step: float = 1e-4  # both lengths together; less is a breakdown

    # SOS feasibility
    feasible_residual: float = 1 / 30  # the SOS residual that counts as feasible, over mu
    usual_moment: float = 5.0  # a part's residual counts more, if it has a larger moment
    projected_residual: float = 3.0  # over mu; below it, a projection is tried
    projection_room: float = 2.0  # the multiple of it that must stay in the cone, to go on from it
    candidate_room: float = 1.002  # and to offer it to the checker only
    late_mu: float = 1e-5  # below it rounding starts to tell, so feasibility is wanted by then
    centring_steps: int = 8  # when late, at most; and as many again at the end
    early_checks: int = 3  # failures of the checker, after which it is not asked again
    absorbed_loss: float = 0.25  # to the checker, over the gap, that no centring step would repay

    # Stopping
    iteration_limit: int = 200
    patience: int = 5  # late iterations without a better candidate
    ruined_residual: float = 1e5  # over mu; from there no late iterate recovers
    stalled_tolerance: float = 0.01  # times the tolerance: solved, even with no better candidate
    troubled_tolerance: float = 30.0  # times the tolerance: solved, though no step is possible
    kept_decades: int = 4  # of mu, from each of which a candidate is kept
    candidate_mu: float = 1e-3  # a larger mu does not excuse a candidate's larger residual
    paced_iterations: int = 2  # that show how long one takes
    checkpoint_seconds: float = 60.0

    # The linear algebra. Work is in flops, at the rate of a large factorisation.
    cancelled_link: float = 1e-12  # a coefficient this small against its row is left by rounding
    link_ridge: float = 1e-14  # of the link system's diagonal, as a pivot for redundant rows
    price_damping: float = 1e-6  # times mu, on that diagonal: keeps their prices from drifting
    front_padding: tuple[int, int] = (4, 16)  # a front joins its parent at a + rows / b zero rows
    tree_work: float = 1e8  # the mean cube of the parts' link counts from which a tree is used
    tree_dependent: float = 1e-8  # a link this near to the others adds nothing
    tree_weak_pivot: float = 0.1  # a smaller one would swamp the parent's Schur block
    tree_noise: float = 1e-13  # in solved links

    # Threads
    least_shared_work: float = 4e8  # of the parts; below it, threads cost more than they save
    least_shared_link_work: float = 5e7  # and of the link system
    largest_batch_work: float = 2e10  # keeps temporary arrays small on large grids
    shares_per_thread: int = 8  # of the parts' factorisations, so that threads end together
    entry_work: float = 250.0  # of a block's entry, in one direction
    front_entry_work: float = 40.0  # of gathering an entry of a front
    shared_front_work: float = 6e7  # of a front at the top of the links' tree that threads share,
    shared_columns: int = 192  # so many columns at a time (a multiple of 16)
    shared_front_speed_up: float = 1.3  # that the top gets from it
    tree_cuts_per_thread: int = 64  # tried, to deal out that tree evenly


DEFAULTS = Settings()
