"""The sums and sets that a user's constraints and objective need."""

import numpy as np
from scipy.sparse.csgraph import connected_components

from minsparse.algebra.balls import Array
from minsparse.algebra.lists import Lists
from minsparse.algebra.problem import Kind, Problem
from minsparse.errors import InputError
from minsparse.model.catalogue import Block, Member
from minsparse.model.own_terms import terms_by_rule
from minsparse.model.region import Region
from minsparse.relaxation.sets import Sets
from minsparse.relaxation.size import moment_counts
from minsparse.sparsity.sums import Sums

LARGEST_SET = 3600  # moments; ten voltages at order 2
LARGEST_JOINT_SET = 700  # moments in a set for several terms, which could each have their own
MOST_MOMENTS = 20_000, 100  # in all the sets of one polynomial: so many, and so many more per bus
FEW = 3  # measures; a constraint on no more, up to degree 4, is stated in one set


class OwnSets:
    """A constraint on many measures is stated on a chain of partial sums of its terms."""

    def __init__(self, region: Region, sums: Sums) -> None:
        self._network, first = region.network, sums.first + len(sums.members)
        measures, members = region.rule_terms.measures, []
        for terms in terms_by_rule(self._network):
            own = [4 * term + Member.TERM for term in terms]
            used = measures[terms]
            degree = ((used >= 0).sum(axis=1) + (used >= len(region.outputs)).sum(axis=1)).max()
            if len(set(used.ravel().tolist()) - {-1}) > (FEW if degree <= 4 else 1):
                varies = (measures[terms, 0] >= 0).tolist()
                pairs = list(zip(own, varies, strict=True))
                own = [sums.chain([m for m, v in pairs if v]), *(m for m, v in pairs if not v)]
            members.append(own)
        self._members = Lists.of(members)
        self.sums = np.arange(first, sums.first + len(sums.members))

    def blocks(self) -> list[Block]:
        equal = np.array([rule.equality for rule in self._network.rules], bool)
        kinds = ("rule_limit", np.flatnonzero(~equal)), ("rule_equality", np.flatnonzero(equal))
        return [Block.of(kind, own, members=self._members.select(own)) for kind, own in kinds]

    def sets(self, problem: Problem, rules: Array, sums: Array) -> Sets:
        """Given the constraint of each rule, and of each of our sums."""
        found = Sets(problem.supports.select(rules), _orders(problem.degrees[rules]))
        names = [f"the constraint {rule.name!r}" for rule in self._network.rules]
        _require_workable(problem, found, names)
        firsts, first_term = problem.first_pieces, 2 * len(self._network.generators.bus)
        chains, done = {"the objective": np.arange(first_term, firsts[1])}, 0
        for name, members in zip(names, self._members, strict=True):
            if members and members[0] % 4 == Member.SUM:  # the last sum of its chain
                last = members[0] // 4 - self.sums[0]
                chains[name], done = np.arange(firsts[sums[done]], firsts[sums[last] + 1]), last + 1
        most = MOST_MOMENTS[0] + MOST_MOMENTS[1] * self._network.bus_count
        for name, pieces in chains.items():
            found += _joint_sets(problem, pieces, name, most)
        return found


def _joint_sets(problem: Problem, pieces: Array, name: str, most: int) -> Sets:
    """A set for each piece. Products that share variables get one together, if it is small."""
    alone = Sets(problem.piece_supports.select(pieces), _orders(problem.piece_degrees[pieces]))
    _require_workable(problem, alone, [f"a term of {name}"] * len(alone))
    variables = alone.variables
    distinct = list({tuple(own): k for k, own in enumerate(variables) if len(own) > 1}.values())
    if distinct:
        own = alone.select(np.array(distinct))
        if (total := moment_counts(problem.kinds, own.variables, own.orders).sum()) > most:
            raise InputError(
                f"no sets of workable size hold {name}: its products need {len(own):,} sets with "
                f"{total:,.0f} moments, against {most:,}. Limit a long sum itself, not its square"
            )
    # A flow alone lies in a clique of the network, which ties it to the others.
    outputs = variables.sums(problem.kinds[variables.items] == Kind.EVEN) > 0
    products = np.flatnonzero((variables.lengths > 1) & (outputs | (alone.orders > 1)))
    if not len(products):
        return alone
    own = alone.select(products)
    members = own.variables.matrix(len(problem.kinds))
    count, groups = connected_components(members @ members.T, directed=False)
    orders = np.ones(count, np.int64)
    np.maximum.at(orders, groups, own.orders)
    joint = Lists.as_sets(groups[own.variables.owners].astype(np.int64), own.variables.items, count)
    small = moment_counts(problem.kinds, joint, orders) <= LARGEST_JOINT_SET
    return alone + Sets(joint, orders).select(np.flatnonzero(small))


def _orders(degrees: Array) -> Array:
    return np.maximum((degrees + 1) // 2, 1)


def _require_workable(problem: Problem, sets: Sets, names: list[str]) -> None:
    counts = moment_counts(problem.kinds, sets.variables, sets.orders) if len(sets) else np.zeros(0)
    for k in np.flatnonzero(counts > LARGEST_SET)[:1].tolist():
        raise InputError(
            f"no set of workable size holds {names[k]}: it needs order {sets.orders[k]} in "
            f"{sets.variables.lengths[k]} variables, which makes {counts[k]:,.0f} moments against "
            f"{LARGEST_SET:,}. Use fewer quantities in one product, or a lower degree"
        )
