"""Which variables a relaxation of a grid has, and in which of them each balance is written."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from minsparse.algebra.balls import Array
from minsparse.algebra.lists import Lists
from minsparse.grid.network import Floats
from minsparse.model.catalogue import Block, Member, leaves_of
from minsparse.model.limits import SAFETY, flow_limits
from minsparse.model.region import Region
from minsparse.model.variables import sum_ranges
from minsparse.sparsity.own_sets import OwnSets
from minsparse.sparsity.sums import Power, Sums, joined, made_by

THINNEST = 1e-7  # of a range, beside its ends; a thinner one is lost when equalities are solved
THINNEST_COST = 1e-6  # its lines bound a cost, so a wider range loses nothing


@dataclass(frozen=True)
class Recipe:
    phase: bool  # complex voltages that turn together; else real ones with a fixed reference
    cap: int | None
    substitute_degree: int  # a lone generator whose costs stay within this degree gets no variable
    tuned: bool = False  # beyond the paper: valid cuts, and sets that are cheaper for their size
    grouping: str = "far"
    listed: tuple[tuple[int, ...], ...] = ()  # a user's own sets, as buses


class Unknowns:
    """A bus's balance has up to three forms: direct, with its generators pooled, and capped."""

    def __init__(self, region: Region, recipe: Recipe) -> None:
        self.region, self.recipe, network = region, recipe, region.network
        count, outputs, branches = network.bus_count, region.outputs, network.branches
        near = branches.end_buses
        self.ends = Lists.grouped(near, np.arange(len(near)), count)
        self.far = Lists(self.ends.starts, near[self.ends.items ^ 1])
        self.made = Lists.grouped(network.generators.bus, np.arange(len(outputs) // 2), count)
        lines = (self.far.distinct() if recipe.tuned else self.far).lengths
        room = recipe.cap // 2 - 1 if recipe.cap else np.inf

        self.is_fixed = region.ranges[:, 0] == region.ranges[:, 1]
        simple = (
            ~outputs.tied & ~outputs.piecewise & (2 * outputs.degrees <= recipe.substitute_degree)
        )
        alone = ((self.made.lengths == 1) & (lines <= room))[network.generators.bus]
        self.lone = alone & simple.reshape(-1, 2).all(axis=1) & (recipe.substitute_degree > 0)
        self.is_substituted = self.lone.repeat(2) & ~self.is_fixed
        self._blocks = [*self._voltages(), *self._outputs()]

        self.sums = Sums(
            sum(map(len, self._blocks)),
            self.is_fixed.tolist(),
            recipe.cap,
            recipe.tuned,
            recipe.grouping,
        )
        self.pooled: dict[int, Power] = {}
        self.capped: dict[int, Power] = {}
        supplies = self.made.lengths - np.bincount(
            network.generators.bus[self.lone], minlength=count
        )
        pools = (supplies > 1) & recipe.tuned
        splits = np.where(pools, 1, supplies) + lines > room
        for bus in np.flatnonzero(pools | splits).tolist():
            supply = [made_by(generator) for generator in self.made[bus].tolist()]
            ends = self.ends[bus].tolist()
            if pools[bus]:
                supply = self.sums.pool(bus, supply)
                flows = [8 * end + Member.FLOW for end in ends]
                self.pooled[bus] = joined([(flows, [own + 4 for own in flows]), *supply])
            if splits[bus]:
                far = list(zip(self.far[bus].tolist(), ends, strict=True))
                self.capped[bus] = joined(self.sums.split(bus, far, supply))
        self.own = OwnSets(region, self.sums)

    @cached_property
    def blocks(self) -> list[Block]:
        members, sums = Lists.of(self.sums.members), np.arange(len(self.sums.members))
        if not len(sums):
            return self._blocks
        widest = flow_limits(self.region.network) * SAFETY
        ranges = _widened(sum_ranges(self.region, self.leaves, widest, 1e-13), THINNEST)
        return [*self._blocks, Block.of("sum", sums, *ranges.T, members=members)]

    @cached_property
    def leaves(self) -> Lists:
        """Of each sum."""
        members = Lists.of(self.sums.members)
        before = Lists(np.zeros(self.sums.first + 1, np.int64), members.items[:0])
        return leaves_of(members, Lists.joined([before, members]), np.iinfo(np.int64).max)

    def balances(self) -> Block:
        """Each bus's two direct ones, then those of the pooled buses, then those of the capped."""
        count, members = len(self.ends), []
        for side in range(2):
            owners = 2 * np.append(self.ends.owners, self.made.owners) + side
            flows, outputs = 2 * self.ends.items + side, 2 * self.made.items + side
            members.append((owners, np.append(Member.FLOW.of(flows), Member.OUTPUT.of(outputs))))
        owners, items = np.concatenate(members, axis=1)
        direct = Lists.grouped(owners, items, 2 * count)
        lifted = Lists.of(
            side for own in (self.pooled, self.capped) for p in own.values() for side in p
        )
        buses = np.array([*range(count), *self.pooled, *self.capped])
        elements = (2 * buses[:, None] + [0, 1]).ravel()
        return Block.of("balance", elements, members=Lists.joined([direct, lifted]))

    def _voltages(self) -> list[Block]:
        network = self.region.network
        buses = np.arange(network.bus_count)
        if self.recipe.phase:
            return [Block.of("voltage", buses)]
        turning = np.delete(buses, network.buses.references)
        return [Block.of("voltage_real", buses), Block.of("voltage_imaginary", turning)]

    def _outputs(self) -> list[Block]:
        region = self.region
        own = np.flatnonzero(~self.is_fixed & ~self.is_substituted)
        blocks = [Block.of("output", own, *_widened(region.ranges[own], THINNEST).T)]
        if len(priced := own[region.outputs.piecewise[own]]):
            ranges = region.piecewise_ranges(priced)
            ranges += (SAFETY - 1) * abs(ranges).max(axis=1)[:, None] * [-1, 1]
            blocks.append(Block.of("cost", priced, *_widened(ranges, THINNEST_COST).T))
        return blocks


def _widened(ranges: Floats, thinnest: float) -> Array:
    lacking = thinnest * abs(ranges).max(axis=1, initial=1e-3) - (ranges[:, 1] - ranges[:, 0])
    return np.asarray(ranges + lacking.clip(0)[:, None] * [-0.5, 0.5])
