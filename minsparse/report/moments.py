"""A set's variables by name, and its moment matrix in them."""

from itertools import groupby

import numpy as np
import pandas as pd

from minsparse.algebra.balls import Array
from minsparse.algebra.frame import Batch
from minsparse.bounding.extraction import SetMoments
from minsparse.grid.network import Network
from minsparse.model.catalogue import Block
from minsparse.relaxation.moments import moments_of

_VOLTAGES = {"voltage": "v", "voltage_real": "re_v", "voltage_imaginary": "im_v"}


def variable_names(network: Network, blocks: list[Block]) -> list[str]:
    rows, names = network.generators.row, []
    for block in blocks:
        for element in block.elements.tolist():
            if block.kind in _VOLTAGES:
                names.append(f"{_VOLTAGES[block.kind]}[{network.buses.number[element]}]")
            elif block.kind == "sum":
                names.append(f"sum[{element + 1}]")
            else:
                generator, side = divmod(element, 2)
                power, number = "pq"[side] + "g", rows[generator]
                if not number:  # the terminals of DC lines come last
                    power, number = "pq"[side] + "dc", generator + 1 - np.count_nonzero(rows)
                names.append(f"{power}_{'pu' if block.kind == 'output' else 'cost'}[{number}]")
    return names


def moment_matrix(network: Network, moments: SetMoments, bus: int) -> pd.DataFrame:
    """Of the set of highest order that holds a bus; of several, the one with most neighbours."""
    frames, branches = moments.frames, network.branches
    around = [*branches.target[branches.source == bus], *branches.source[branches.target == bus]]
    buses, held = moments.bus_of[frames.variables.items], frames.variables.sums
    made_here = [
        np.isin(own.elements // 2, np.flatnonzero(network.generators.bus == bus))
        & (own.kind == "output")
        for own in moments.variables
    ]
    outputs = held(np.concatenate(made_here)[frames.variables.items])
    keys = -frames.variables.lengths, outputs, held(np.isin(buses, around)), frames.orders
    chosen = int(np.lexsort((*keys, held(buses == bus) > 0))[-1])
    (batch,) = frames.select(np.array([chosen])).batches(moments.kinds)
    table = batch.table

    own = np.arange(table.count_up_to(table.shape.order))
    products = table.product(own[:, None], table.conjugate[own][None, :])
    in_coordinates = moments_of(table.shape).of_monomials(moments.values[chosen][None], products)[0]
    # The rows of a negative charge would only repeat those of their conjugates.
    basis = own[table.charge[own] >= 0]
    change = _in_coordinates(batch)[basis]
    matrix = change @ in_coordinates @ change.conj().T
    matrix = (matrix + matrix.conj().T) / 2

    variables = batch.variables[0]
    names = variable_names(network, moments.variables)
    plain, rotating = [names[k] for k in variables.tolist()], table.shape.complex_count
    symbols = ["1", *plain[:rotating], *(f"conj({v})" for v in plain[:rotating]), *plain[rotating:]]
    ranks = np.r_[-1, variables[:rotating], variables[:rotating] + len(names), variables[rotating:]]
    rows = [sorted(row, key=ranks.__getitem__) for row in table.symbols[basis].tolist()]
    order = sorted(range(len(rows)), key=lambda k: ranks[rows[k]].tolist())
    labels = [_monomial([symbols[s] for s in rows[k] if s]) for k in order]
    return pd.DataFrame((matrix if rotating else matrix.real)[np.ix_(order, order)], labels, labels)


def _in_coordinates(batch: Batch) -> Array:
    """Each monomial of the variables up to the order, in the same monomials of the coordinates."""
    table = batch.table
    forward, rotating = batch.matrices[0], table.shape.complex_count
    inverse = np.linalg.inv(np.vstack([np.eye(1, forward.shape[1]), forward]))
    plain = np.r_[: 1 + rotating, 1 + 2 * rotating : table.symbol_count]
    linear, mirrored = np.zeros((table.symbol_count,) * 2, complex), table.conjugate[plain]
    linear[np.ix_(mirrored, mirrored)] = inverse.conj()
    linear[np.ix_(plain, plain)] = inverse
    count, order = table.count_up_to(table.shape.order), table.shape.order
    found = np.eye(1, count, dtype=complex).repeat(count, axis=0)
    for degree, factors in enumerate(table.symbols[:count, -order:].T):
        before, found = found[:, : table.count_up_to(degree)], np.zeros_like(found)
        for symbol, weights in enumerate(linear[factors].T):
            found[:, table.times[: before.shape[1], symbol]] += before * weights[:, None]
    return found


def _monomial(factors: list[str]) -> str:
    powers = [(name, len(list(same))) for name, same in groupby(factors)]
    return "*".join(name + f"**{power}" * (power > 1) for name, power in powers) or "1"
