"""From a catalogue to its polynomial problem: the cost, and then each family's rows."""

import numpy as np

from minsparse.algebra.bulk import Polynomials
from minsparse.algebra.lists import starts_of
from minsparse.algebra.problem import COEFFICIENT_ERROR, Problem, Sense
from minsparse.errors import InputError
from minsparse.model.catalogue import Block
from minsparse.model.families import FAMILIES
from minsparse.model.symbols import Symbols

MOST_REPEATS = 8  # of one element in one kind, such as the forms of a balance; it bounds the work


def problem_of(g: Symbols, constraints: list[Block]) -> Problem:
    """Raises InputError unless every constraint holds in the region of the symbols."""
    network, variables = g.network, g.variables
    counts = {
        "bus": network.bus_count,
        "balance": 2 * network.bus_count,
        "branch": len(network.branches.row),
        "end": len(g.near),
        "output": len(g.region.outputs),
        "variable": variables.count,
        "dc_line": len(network.dc_lines),
        "power_factor": len(network.power_factors),
        "capability": len(network.capabilities),
        "held_angle": len(network.held_angles),
        "rule": len(network.rules),
    }
    constraints = [own for own in constraints if len(own)]
    if len({own.kind for own in constraints}) < len(constraints):
        raise InputError("the certificate has two blocks of one kind of constraint")
    pieces = [_cost(g)]
    piece_counts, senses = [np.array([len(pieces[0])])], [np.array([Sense.COST])]
    for rows in constraints:
        if (family := FAMILIES.get(rows.kind)) is None:
            raise InputError(f"the certificate has constraints of the unknown kind {rows.kind!r}")
        rows.require(rows.elements < counts[family.element], "does not exist")
        repeats = np.bincount(rows.elements)[rows.elements]  # a line of a cost is only three terms
        rows.require((repeats <= MOST_REPEATS) | (rows.kind == "cost_line"), "is listed too often")
        rows.require(rows.parameters.shape[1] == family.parameters, "has the wrong parameters")
        rows.require(family.has_members | (rows.members.lengths == 0), "cannot have members")
        with np.errstate(all="ignore"):  # the checker then proves nothing
            pieces.append(family.formula(g, rows))
        piece_counts.append(1 + rows.members.lengths)
        senses.append(np.full(len(rows), family.sense))
    return Problem(
        variables.kinds,
        variables.reach,
        *g.forms(),
        Polynomials.joined(pieces).terms(COEFFICIENT_ERROR),
        starts_of(np.concatenate(piece_counts)),
        np.concatenate(senses),
    )


def _cost(g: Symbols) -> Polynomials:
    """Its pieces: the cost of each output, and then each term of a user's objective."""
    outputs, variables = g.region.outputs, g.variables
    count = len(outputs)
    costs, power = Polynomials.constants(outputs.coefficients[:, 0]), g.output
    for degree in range(1, outputs.degrees.max(initial=0) + 1):
        power = power * (outputs.degrees >= degree)
        power = power * g.output if degree > 1 else power
        costs += power * outputs.coefficients[:, degree]
    if outputs.piecewise.any():
        own, lines = np.flatnonzero(variables.cost >= 0), np.zeros((count, 2))
        for k in np.flatnonzero(outputs.piecewise & variables.is_fixed).tolist():
            own_lines = np.array(outputs.costs[k].lines)
            # Should rounding pick another line, that one is only lower.
            lines[k] = own_lines[np.argmax(own_lines @ [g.region.ranges[k, 0], 1])]
        costs += g.x[variables.cost[own]].placed(own, count) + g.output * lines[:, 0] + lines[:, 1]
    return Polynomials.joined([costs, g.own_terms(g.region.objective)])
