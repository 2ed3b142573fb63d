"""All the constraints that some relaxation of a grid may state, family by family."""

from collections.abc import Iterator

import numpy as np

from minsparse.model.catalogue import Block
from minsparse.model.families import MARGIN
from minsparse.model.limits import SAFETY
from minsparse.model.windows import FLOW
from minsparse.sparsity.unknowns import Unknowns

THIN_BOX = 1e-6  # of its reach; a bus whose power varies less counts as a fixed load
where = np.flatnonzero


def constraints_of(unknowns: Unknowns) -> list[Block]:
    """At most one block of each kind."""
    families = (_voltages, _outputs, _balances, _ratings, _angles, _split_flows)
    blocks = [block for family in families for block in family(unknowns)]
    return [block for block in blocks + unknowns.own.blocks() if len(block)]


def _voltages(unknowns: Unknowns) -> Iterator[Block]:
    network = unknowns.region.network
    low, held = network.buses.vmin.clip(0), np.arange(len(network.held_angles))
    fixed = low == network.buses.vmax
    yield from (Block.of(kind, where(~fixed)) for kind in ("voltage_min", "voltage_max"))
    yield Block.of("voltage_fixed", where(fixed))
    yield from (Block.of(kind, held) for kind in ("held_angle", "held_side"))
    if not unknowns.recipe.phase:
        yield Block.of("held_axis", where([low[own.reference] > 0 for own in network.held_angles]))


def _outputs(unknowns: Unknowns) -> Iterator[Block]:
    network, outputs = unknowns.region.network, unknowns.region.outputs
    ranged = np.repeat(
        [own.parameters.shape[1] > 0 for own in unknowns.blocks], list(map(len, unknowns.blocks))
    )
    yield Block.of("variable_range", where(ranged))
    yield from (
        Block.of(kind, where(unknowns.is_substituted)) for kind in ("output_min", "output_max")
    )
    priced = where(outputs.piecewise & ~unknowns.is_fixed).tolist()
    lines = np.array([(k, *line) for k in priced for line in outputs.costs[k].lines]).reshape(-1, 3)
    yield Block.of("cost_line", lines[:, 0].astype(np.int64), *lines[:, 1:].T)
    yield Block.of("dc_line", np.arange(len(network.dc_lines)))
    yield Block.of("power_factor", np.arange(len(network.power_factors)))
    yield Block.of("capability", np.arange(len(network.capabilities)))


def _balances(unknowns: Unknowns) -> Iterator[Block]:
    region, buses, sums = unknowns.region, unknowns.region.network.buses, unknowns.sums
    yield unknowns.balances()
    if sums.members:
        numbers = sums.first + np.arange(len(sums.members))
        yield Block.of("partial_sum", numbers, members=unknowns.blocks[-1].members)
    live = (unknowns.ends.lengths > 0) & (buses.vmin > 0)
    idle = live & (unknowns.made.lengths == 0) & (buses.load == 0)
    yield Block.of("no_current", where(idle))
    if unknowns.recipe.tuned:
        cut = where(live & ~idle)
        boxes = region.injected_ranges(cut, 1e-14).reshape(-1, 4)
        reach = np.sqrt((boxes**2).reshape(-1, 2, 2).max(axis=2).sum(axis=1))
        thin = boxes[:, 1] - boxes[:, 0] + boxes[:, 3] - boxes[:, 2] <= THIN_BOX * reach
        yield Block.of("injection_cut", cut[thin], *boxes[thin].T)
        for kind in ("injection_cut_low", "injection_cut_high"):
            yield Block.of(kind, cut[~thin], *boxes[~thin].T)


def _ratings(unknowns: Unknowns) -> Iterator[Block]:
    network = unknowns.region.network
    branches = network.branches
    rated = np.isfinite(branches.rate).repeat(2)
    if network.limits_current:
        yield Block.of("current_rating", where(rated))
        return
    yield from (Block.of(kind, where(rated)) for kind in ("rating", "rating_disc"))
    if unknowns.recipe.tuned:
        near = branches.end_buses
        yield Block.of("current_cut", where(rated & (network.buses.vmin[near] > 0)))


def _angles(unknowns: Unknowns) -> Iterator[Block]:
    network, widths = unknowns.region.network, np.diff(unknowns.region.arcs)[:, 0]
    convex = unknowns.region.is_convex
    yield from (Block.of(kind, where(convex)) for kind in ("angle_min", "angle_max"))
    yield Block.of("angle_chord", where(~convex & (widths <= 2 * np.pi)))
    if unknowns.recipe.tuned:
        live = (
            network.buses.vmax[[network.branches.source, network.branches.target]].min(axis=0) > 0
        )
        narrow = where(live & (np.cos(np.minimum(widths, np.pi) / 2) > 2 * MARGIN))
        yield from (Block.of(kind, narrow) for kind in ("angle_cut_low", "angle_cut_high"))


def _split_flows(unknowns: Unknowns) -> Iterator[Block]:
    region = unknowns.region
    if split := {split.element for split, _ in region.window if split.kind == FLOW}:
        branches = np.array(sorted(split))
        ranges, largest = region.active_flows[branches], region.carried[branches, None]
        ranges = np.where(ranges == largest * [-1, 1], ranges * SAFETY, ranges)
        for kind in ("flow_min", "flow_max", "flow_range"):
            yield Block.of(kind, branches, *ranges.T)
