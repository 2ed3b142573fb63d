"""Which set holds each constraint, and which sets must agree on which moments."""

from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from functools import cache
from typing import NamedTuple

from minsparse.algebra.problem import COST, Problem, Sense, Variables

EQUALITIES = (Sense.ZERO, Sense.COMPLEX_ZERO)


class VariableSet(NamedTuple):
    variables: Variables
    order: int


@dataclass
class Overlap:
    """Two sets that agree on shared moments. Level l stands for degrees 2l - 1 and 2l.

    `levels` gives, for each level to tie, the subsets whose moments are tied already.
    """

    later: int
    earlier: int
    shared: Variables
    levels: dict[int, list[Variables]] = field(default_factory=dict)


@dataclass(frozen=True)
class Layout:
    sets: list[VariableSet]
    held: list[list[int]]  # the constraints of each set
    spread: dict[int, list[int]]  # the cost, and equalities read across sets: each term's set
    overlaps: list[Overlap]


class Holders:
    """Finds the sets that hold some variables."""

    def __init__(self, sets: Iterable[VariableSet] = ()) -> None:
        self.sets: list[VariableSet] = []
        self.of_variable: dict[int, set[int]] = defaultdict(set)
        for variable_set in sets:
            self.add(variable_set)

    def add(self, variable_set: VariableSet) -> None:
        for variable in variable_set.variables:
            self.of_variable[variable].add(len(self.sets))
        self.sets.append(variable_set)

    def holding(self, variables: Variables, degree: int) -> list[int]:
        if not variables:
            return list(range(len(self.sets)))
        found = set.intersection(*(self.of_variable[variable] for variable in variables))
        return sorted(k for k in found if 2 * self.sets[k].order >= degree)

    def best(self, candidates: list[int]) -> int:
        """The first of the highest order. At order 1 the place changes only the work."""
        order = max(self.sets[k].order for k in candidates)
        if order == 1:
            return min(candidates, key=lambda k: len(self.sets[k].variables))
        return next(k for k in candidates if self.sets[k].order == order)


def without_subsets(sets: Sequence[VariableSet]) -> list[VariableSet]:
    """Drop each set that lies inside another of at least its order. The rest keep their order."""
    holders, kept = Holders(), []
    for k in sorted(range(len(sets)), key=lambda k: (-len(sets[k].variables), -sets[k].order)):
        if sets[k].variables and not holders.holding(sets[k].variables, 2 * sets[k].order):
            holders.add(sets[k])
            kept.append(k)
    return [sets[k] for k in sorted(kept)]


def lay_out(
    problem: Problem, sets: list[VariableSet], constraints: Iterable[int], everywhere: bool = False
) -> Layout:
    """Place the constraints. An inequality that no set can hold is left out, which is safe.

    An inequality goes to one set, or with `everywhere` to all that can multiply it.
    """
    holders = Holders(sets)
    holding = cache(holders.holding)

    held: list[list[int]] = [[] for _ in sets]
    spread = [COST]
    senses = problem.senses.tolist()
    for constraint in constraints:
        degree, support = problem.degrees[constraint], problem.supports[constraint]
        sense = senses[constraint]
        candidates = holding(support, degree) if support else []
        multiplying = [k for k in candidates if 2 * sets[k].order > degree]
        if sense == Sense.ZERO and not multiplying:
            spread.append(constraint)
            continue
        if sense in EQUALITIES:
            places = multiplying or candidates[:1]
        elif everywhere and multiplying:
            places = multiplying
        else:
            places = [holders.best(candidates)] if candidates else []
        for k in places:
            held[k].append(constraint)
    homes = {
        polynomial: _term_homes(problem, polynomial, holders, holding) for polynomial in spread
    }
    return Layout(sets, held, homes, _overlaps(sets))


def _term_homes(
    problem: Problem,
    polynomial: int,
    holders: Holders,
    holding: Callable[[Variables, int], list[int]],
) -> list[int]:
    terms = slice(*problem.polynomials.starts[polynomial : polynomial + 2].tolist())
    needs = list(zip(problem.term_supports[terms], problem.term_degrees[terms], strict=True))
    options = {need: holding(*need) for need in needs if need[0]}
    homes = {}
    # An equality's row ties together all the sets that read it, so each term joins the busiest.
    busy = Counter(k for sets in options.values() for k in sets)
    for (support, degree), sets in options.items():
        if not sets:
            raise ValueError(f"no set holds a term of degree {degree} in {sorted(support)}")
        is_cost = polynomial == COST
        homes[support, degree] = holders.best(sets) if is_cost else max(sets, key=busy.__getitem__)
    anywhere = max(homes.values(), default=0)
    return [homes.get(need, anywhere) for need in needs]


def _overlaps(sets: list[VariableSet]) -> list[Overlap]:
    """Tie each moment of each set to one earlier set that has it, by as few overlaps as we can."""
    earlier = Holders()
    overlaps: list[Overlap] = []
    for later, (variables, order) in enumerate(sets):
        near = set().union(*(earlier.of_variable[variable] for variable in variables))
        shared = {k: variables & sets[k].variables for k in near}
        ranked = sorted(near, key=lambda k: (-len(shared[k]), k))
        found: dict[int, Overlap] = {}
        for level in range(1, order + 1):
            tied: list[Variables] = []
            for k in ranked:
                if sets[k].order >= level and not any(shared[k] <= done for done in tied):
                    overlap = found.setdefault(k, Overlap(later, k, shared[k]))
                    overlap.levels[level] = list(
                        {shared[k] & done for done in tied} - {frozenset()}
                    )
                    tied.append(shared[k])
        overlaps += found.values()
        earlier.add(sets[later])
    return overlaps
