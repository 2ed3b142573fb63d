"""Every number that steers the choice of relaxations. None can make a bound invalid."""

from dataclasses import dataclass


@dataclass
class Tuning:
    """The planner's settings. The code reads them from `TUNING`; change a field there to try one.

    *Work* is that of `relaxation.size.Size`: flops at the rate of a large factorisation. The
    *budget* is the work limit if there is one, and else the time limit. A *gain* is the logarithm
    of the ratio of two gaps.
    """

    # The work clock. An iteration costs its `Size.work`, and the other steps as follows.
    work_per_unit: float = 9e10  # the work limit's unit: a second of one core of a Zen 5 EPYC
    writing_per_bus: float = 3e6  # the polynomials
    sizing_per_moment: float = 4e4  # a layout that the planner tries
    building_per_moment: float = 4e5  # the SDP,
    building_overhead: float = 2e9  # and whatever its size
    checking_per_moment: float = 3.7e5  # a certificate
    search_per_bus: float = 1.4e7  # one start of our local solver that converges,
    search_overhead: float = 8e8  # and whatever the grid's size
    failed_search: float = 3  # times that, for a start that does not converge
    pounce_search: float = 30  # times that, for a start of POUNCE

    # Local searches
    search_share: float = 0.25  # of the work on SDPs; until they have had it, another is cheap
    room_to_wait: float = 4  # starts of POUNCE that must fit the budget, for a round to go first
    least_search_seconds: float = 1.0  # given even at the time limit, while no point is known
    cheaper: float = 1e-7  # relative; a smaller saving is the same point
    cutoff_margin: float = 0.1  # above the best cost, so that a cutoff hides no bound that passes

    # How finely a relaxation is solved. A precision is a share of the gap that it leaves.
    round_precision: float = 0.02  # for a round of `auto`
    single_precision: float = 1e-3  # for any other pattern,
    first_order_precision: float = 1e-6  # and for that at order 1
    finest: float = 2e-7  # relative to the cost; no solver is asked for more,
    target_share: float = 0.02  # unless this share of a target gap above 0 is less,
    very_finest: float = 1e-10  # down to this. The solver's shift then shrinks with it
    assumed_gap: float = 0.005  # relative; for a first relaxation that has no point to aim at
    widest_gap: float = 0.05  # relative; a wider one is solved as finely as this
    coarsening: float = 50  # times the precision is enough, if that is finer than the target gap
    coarsest: float = 1 / 6  # and than this precision
    sharpening: float = 4  # times finer, if that may reach the target and so spare a round
    aim: float = 0.95  # of the target gap, since the check gives some of the bound back
    check_loss: float = 100  # tolerances that the check may take off a relaxation that is solved
    clarabel_moments: int = 4000  # the most for a retry with Clarabel, which is slow on more

    # The size of a round
    first_cap: tuple[int, int] = (12, 8)  # buses in a clique that is exact, and in one that is cut
    rough_cap: tuple[int, int] = (9, 7)  # the same, for a target gap
    rough_gap: float = 0.5  # of at least so many percent
    growth: float = 3  # of the work from one round to the next
    growth_range: tuple[float, float] = (1 / 3, 1.3)  # taken: from this share of it to this factor
    small_work: float = 4e9  # too little to be worth dividing into rounds
    covered: float = 0.98  # a round with this share of all the moves' worth
    covered_growth: float = 1.7  # need only grow so much
    room_for_more: float = 2.7  # times a round must fit the budget, or no larger one could follow
    nearly: float = 3  # times the target gap; below it, a round grows by half as much,
    room_when_nearly: float = 1.3  # and need only fit so many times
    trials: int = 5  # layouts to price in search of the right size,
    most_trials: int = 15  # or while none fits
    least_yield: float = 0.25  # of the moves' own work is taken to show in a layout's
    memory_share: float = 0.5  # of the machine's
    memory_aim: float = 0.8  # of that share, after a layout that passed it

    # The end of the budget
    shortest_round: float = 4  # times the writing of the polynomials; with less, none starts
    last_round: tuple[float, float] = (0.85, 1.0)  # its range, as shares of what the budget allows
    least_growth: float = 1.03  # a smaller step is not worth a round
    grace: float = 0.05  # of the budget, by which a round that was sized to it may be late
    # A round's iterations are the geometric mean of the last round's and the usual number, times a
    # power of its growth. Fitted to 71 pairs of rounds on PGLib, this errs by about 15%.
    usual_iterations: float = 22  # on a grid of
    usual_buses: int = 100  # so many buses,
    iterations_by_buses: float = 0.15  # and growing with this power of their number
    iterations_by_growth: float = 0.08
    most_iterations: int = 60  # more are those of an external solver, and count as so many
    more_overhead: float = 1.5  # times the last round's building and checking are planned for
    opening: float = 2  # times all the moves must fit, to add those that they open up
    # Under a time limit, a round is sized again if its pace shows that, of the time left, it takes
    overrun: float = 1.15  # too much to get near its end,
    awkward: tuple[float, float] = (0.3, 0.6)  # or too little, yet too much for another to follow,
    cheap_rebuild: float = 0.05  # while building takes at most this share
    could_grow: float = 0.5  # and its moves filled this share of what was allowed

    # Moves
    largest_set: int = 3600  # moments; ten voltages at order 2
    tight: float = 1e-5  # per unit; less looseness is the solver's own inaccuracy
    rounding_gap: float = 1e-3  # percent; with nothing loose, so is a smaller gap
    base_stake: float = 0.002  # of the typical price: what any looseness is worth
    blind_stake: float = 0.1  # of the average cost of load: the same, where no prices are known
    negative_stake: float = 1 / 3  # of a negative price, at which invented losses pay
    spill: float = 0.1  # of a bus's worth goes to each neighbour, where the source often lies
    # What a move is expected to gain, as a share of what raising a bus would:
    untried_worth: float = 0.3  # unsplitting a bus whose split sets were not tried yet
    first_order_worth: float = 0.5  # a cut, or a wider clique
    join_worth: float = 1 / 3  # one set for two buses or more
    cut_fill: int = 4  # buses by which fill-in widens the clique of a cut
    clique_discount: float = 1.5  # divides a new clique's work, as those it replaces were not free

    # Branch and bound
    concave_share: float = 0.3  # of a gap, that concave costs must explain to be split
    off_arc: float = 1e-6  # radians by which a solution must miss a wide arc to have it split
    split_margin: float = 0.1  # of a range, at each end, where it is not split
    stalled: float = 0.35  # on a part of a wide arc, moves that gain less give way to splits
    # A round that gains less makes the split of a flow worth a try. Above it, larger rounds gain
    # more for their work than parts do, which must each be strengthened.
    stalled_for_flows: float = 0.16
    least_split_gain: float = 0.03  # a split pays if it gains this,
    split_share: float = 0.4  # and this share of that round's gain
    moves_with_split: float = 0.03  # the share of a part's work that moves add with a split,
    moves_without_split: float = 0.7  # and in place of one
    closed_gap: float = 1e-4  # percent; no part is split for less
    # Times that a relaxation must fit the budget. A few splits gain less than one large round.
    room_to_branch: float = 10
    room_to_split: float = 2.2
    room_to_strengthen: float = 1.2


TUNING = Tuning()
