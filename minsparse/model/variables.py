"""The variables that a catalogue lists, tested against the region that they must cover."""

from functools import cached_property

import numpy as np

from minsparse.algebra.balls import Array
from minsparse.algebra.lists import Lists
from minsparse.algebra.problem import Kind
from minsparse.errors import InputError
from minsparse.grid.network import Floats
from minsparse.model.catalogue import DEEPEST, Block, leaves_of
from minsparse.model.region import Region

# A voltage is one complex variable, or its real part and, except at a reference, its imaginary one.
# An output without a variable is fixed, or alone in its balance, which then gives it.
# A `cost` is the largest line of an output's piecewise cost, and a `sum` that of its members.
KINDS = {
    "voltage": Kind.COMPLEX,
    "voltage_real": Kind.ODD,
    "voltage_imaginary": Kind.ODD,
    "output": Kind.EVEN,
    "cost": Kind.EVEN,
    "sum": Kind.EVEN,
}


class Variables:
    """An even variable has two parameters, the ends of its range."""

    def __init__(self, region: Region, blocks: list[Block]) -> None:
        self.region, network, outputs = region, region.network, region.outputs
        self.count = sum(map(len, blocks))
        self.kinds, self.ranges = np.zeros(self.count, np.int64), np.zeros((self.count, 2))
        self.members = Lists.joined([Lists.of([]), *(block.members for block in blocks)])
        self.blocks = {kind: Block.of(kind, np.zeros(0, np.int64)) for kind in KINDS}
        self.numbers = {kind: np.zeros(0, np.int64) for kind in KINDS}
        first = 0
        for block in blocks:
            if block.kind not in KINDS or len(self.blocks[block.kind]):
                raise InputError(
                    f"the certificate has unknown or repeated {block.kind!r} variables"
                )
            numbers = self.numbers[block.kind] = first + np.arange(len(block))
            self.blocks[block.kind], self.kinds[numbers] = block, KINDS[block.kind]
            is_even, first = KINDS[block.kind] == Kind.EVEN, first + len(block)
            block.require(block.parameters.shape[1] == 2 * is_even, "has the wrong parameters")
            block.require((block.members.lengths > 0) == (block.kind == "sum"), "has wrong members")
            self.ranges[numbers] = block.parameters if is_even else 0

        self.voltage, self.real_part, self.imaginary_part = (
            self._by_element(kind, network.bus_count) for kind in list(KINDS)[:3]
        )
        self.output, self.cost = (
            self._by_element(kind, len(outputs)) for kind in ("output", "cost")
        )
        self.is_fixed = (self.output < 0) & (region.ranges[:, 0] == region.ranges[:, 1])
        self.is_substituted = (self.output < 0) & ~self.is_fixed
        self._require_complete()
        self.reach = self._reach()

    def leaves(self, members: Lists) -> Lists:
        """The outputs, flows and terms that some lists of members come to."""
        known = np.append(self._member_counts, self.count)
        if not (members.items // 4 < known[members.items % 4]).all():
            raise InputError("the certificate has an unknown member")
        return leaves_of(members, self.members, 2 * DEEPEST * int(known.sum()))

    def member_numbers(self, members: Array) -> Array:
        """Counted through the outputs, the flows, the terms and the variables."""
        return np.asarray(np.cumsum([0, *self._member_counts])[members % 4] + members // 4)

    @cached_property
    def _member_counts(self) -> Array:
        region = self.region
        flows, terms = 4 * len(region.network.branches.row), len(region.rule_terms.coefficients)
        return np.array([len(region.outputs), flows, terms])

    def _by_element(self, kind: str, count: int) -> Array:
        """Each element's variable of a kind, or -1."""
        block, found = self.blocks[kind], np.full(count, -1)
        block.require(block.elements < count, "does not exist")
        found[block.elements] = self.numbers[kind]
        block.require(found[block.elements] == self.numbers[kind], "is listed twice")
        return found

    def _require_complete(self) -> None:
        network, outputs = self.region.network, self.region.outputs
        real = np.zeros(network.bus_count, bool)
        real[network.buses.references] = True
        in_parts = (self.real_part >= 0) & (real | (self.imaginary_part >= 0)) & (self.voltage < 0)
        whole = (self.voltage >= 0) & (self.real_part < 0) & (self.imaginary_part < 0)
        if not (whole.all() or in_parts.all()):
            raise InputError("the certificate does not have one voltage for each bus")
        alone = np.bincount(outputs.balances)[outputs.balances] == 1
        plain = alone & ~outputs.tied & ~outputs.piecewise & (outputs.degrees <= 4)
        if (self.is_substituted & ~plain).any():
            raise InputError("the certificate has no variable for an output that needs one")
        if ((self.cost >= 0) != (outputs.piecewise & ~self.is_fixed)).any():
            raise InputError("the certificate does not have one variable for each piecewise cost")

    def _reach(self) -> Floats:
        """From the ranges that the region implies, which the stored ones must hold."""
        region, reach = self.region, np.zeros(self.count)
        for kind, block in self.blocks.items():
            if KINDS[kind] != Kind.EVEN:
                reach[self.numbers[kind]] = region.network.buses.vmax[block.elements]
            elif len(block):
                implied = self._implied(block)
                low, high = block.parameters.T
                block.require((low <= implied[:, 0]) & (implied[:, 1] <= high), "is too narrow")
                reach[self.numbers[kind]] = abs(implied).max(axis=1)
        return reach

    def _implied(self, block: Block) -> Floats:
        region = self.region
        if block.kind == "output":
            return region.ranges[block.elements]
        if block.kind == "cost":
            return region.piecewise_ranges(block.elements)
        return sum_ranges(region, self.leaves(block.members), region.carried)


def sum_ranges(region: Region, leaves: Lists, flows: Floats, slack: float = 1e-15) -> Floats:
    """Of sums of outputs, flows and terms, given a bound on each branch's `flows`."""
    kinds, elements = leaves.items % 4, leaves.items // 4
    terms = (
        region.rule_terms.ranges(region.measure_ranges)
        if region.network.rules
        else np.zeros((0, 2))
    )
    tables = [-region.ranges[:, ::-1], flows.repeat(4)[:, None] * [-1, 1], terms]
    ends = np.concatenate(tables)[np.cumsum([0, *map(len, tables)])[kinds] + elements].T
    doubts = slack * leaves.lengths * [leaves.sums(abs(own)) for own in ends]
    return np.column_stack([leaves.sums(ends[0]) - doubts[0], leaves.sums(ends[1]) + doubts[1]])
