"""Each family holds wherever the checker accepts it, and is refused where it would not."""

import math
import re
from collections import defaultdict
from dataclasses import replace
from fractions import Fraction
from functools import cache
from itertools import product
from pathlib import Path

import numpy as np
import pytest
from algebra.test_balls import Exact, exact
from model.test_branches import with_branches
from model.test_formulation import evaluate, polynomials_at
from random_grids import random_feasible, with_random_rules

from minsparse import InputError
from minsparse.algebra.lists import Lists
from minsparse.algebra.problem import COST
from minsparse.grid.network import Capability, Cost, HeldAngle, PowerFactor
from minsparse.grid.power_flow import branch_flows, branch_loads, cost, mismatch, violation
from minsparse.grid.rules import Measure, Rule, Term
from minsparse.model.catalogue import Block, Member
from minsparse.model.families import FAMILIES
from minsparse.model.outputs import Outputs
from minsparse.model.region import Region
from minsparse.model.statement import problem_of
from minsparse.model.symbols import Symbols
from minsparse.model.variables import KINDS, Variables
from minsparse.model.windows import ANGLE, FLOW, OUTPUT, Split
from minsparse.sparsity.formulation import Formulation, Recipe

RECIPES = [Recipe(False, 6, 0, True), Recipe(True, 8, 0, True), Recipe(False, None, 4)]
DOCS = Path(__file__).parents[2] / "docs" / "certificate.md"


def with_columns(network, table, **columns):
    return replace(network, **{table: replace(getattr(network, table), **columns)})


def balanced(network, point):
    """With the loads that make the point feasible. Idle buses stay idle."""
    load = network.buses.load + mismatch(network, point)
    return with_columns(network, "buses", load=np.where(abs(load) < 1e-12, 0, load))


@cache
def sampled(seed):
    """A grid with all that a case may have, a feasible point, and a part that holds it.

    About half of all limits are moved onto the point, where a formula has no room to be wrong.
    """
    network, point = random_feasible(seed, 6 + seed % 4, exotic=seed % 2 == 1)
    rng, (voltage, power) = np.random.default_rng(seed), (point.voltage, point.power)

    def pinned(limits, values):
        return np.where(rng.random(len(values)) < 0.5, values, limits)

    buses, branches, made = network.buses, network.branches, network.generators
    count = len(branches.row)
    shunts = rng.uniform(0, 0.03, (2, count)) + 1j * rng.uniform(-0.1, 0.1, (2, count))
    network = with_branches(network, extra_shunts=shunts if seed % 3 == 1 else None)
    network = balanced(replace(network, limits_current=seed % 4 == 2), point)
    angle = np.angle(voltage[branches.source] / voltage[branches.target])
    low, high = (angle + sign * rng.choice([0, 0, 0.3, 3.2], count) for sign in (-1, 1))
    rate = pinned(np.inf, branch_loads(network, voltage))
    network = with_branches(network, rate=rate, angle_min=low, angle_max=high)
    vmin, vmax = (pinned(own, abs(voltage)) for own in (buses.vmin, buses.vmax))
    vmin[2] *= seed % 3 > 0
    network = with_columns(network, "buses", vmin=vmin, vmax=vmax)
    values = dict(pmin=power.real, pmax=power.real, qmin=power.imag, qmax=power.imag)
    limits = {name: pinned(getattr(made, name), own) for name, own in values.items()}
    network = with_columns(network, "generators", **limits)
    if seed % 3:
        network = replace(
            with_random_rules(seed, network, point),
            power_factors=(PowerFactor(0, -2 * power[0].real, -2 * power[0].imag),),
            capabilities=(Capability(1, 0.6, -0.8, 0.6 * power[1].real - 0.8 * power[1].imag),),
            held_angles=(HeldAngle(1, 0, float(np.angle(voltage[1]))),),
        )
    assert violation(network, point) < 1e-9

    flow, upper = float(branch_flows(network, voltage)[0][1].real), bool(seed // 2 % 2)
    window = [(Split(FLOW, 1, flow), upper), (Split(OUTPUT, 0, float(power[0].real)), upper)]
    window += [(Split(ANGLE, int(k), angle[k]), upper) for k in np.flatnonzero(high - low < 6)[:1]]
    return network, point, tuple(window)


def formulated(seed, recipe=RECIPES[0]):
    network, _, window = sampled(seed)
    return Formulation.of(network, recipe).within(window)


def margins(values, senses):
    """Negative where a constraint is broken."""
    found = [0 * values.real, values.real, -abs(values.real), -abs(values), 1 - abs(values)]
    return np.choose(senses, found)


def test_each_family_holds_at_feasible_points_and_is_tight_at_some():
    least = defaultdict(lambda: math.inf)
    for seed, recipe in product(range(24), RECIPES):
        (network, point, _), formulation = sampled(seed), formulated(seed, recipe)
        if seed % 2:
            formulation = Formulation.of(network, recipe).below(cost(network, point) + 1e-6)
        problem, values = formulation.problem, polynomials_at(formulation, point)
        assert values[COST].real == pytest.approx(cost(network, point), rel=1e-10)
        assert formulation.region.least_cost <= values[COST].real + 1e-9
        assert (abs(formulation.values_at(point)) <= problem.reach + 1e-12).all()
        forms = evaluate(problem.forms, formulation.values_at(point))
        assert (abs(forms) <= problem.form_reach + 1e-14).all()
        found = margins(values, problem.senses)
        for kind in (block.kind for block in formulation.catalogue.constraints):
            least[kind] = min(least[kind], found[formulation.rows(kind)[0]].min())
    assert least.keys() == FAMILIES.keys()
    assert not [kind for kind, margin in least.items() if not margin > -1e-9]
    assert {kind for kind, margin in least.items() if margin > 1e-9} == {"held_side", "rule_limit"}


@pytest.mark.parametrize("seed", range(6))
def test_any_row_that_the_checker_accepts_holds(seed):
    """Also those that no solve would list: each element of each kind, with shaken parameters."""
    formulation, rng = formulated(seed, RECIPES[seed % 3]), np.random.default_rng(seed)
    symbols, known = Symbols(formulation.variables), formulation.values_at(sampled(seed)[1])
    listed = {block.kind: block for block in formulation.catalogue.constraints}
    accepted = 0
    for (kind, family), element in product(FAMILIES.items(), range(8)):
        row = Block.of(kind, np.array([element]), *rng.normal(size=(family.parameters, 1)))
        if kind in listed and (family.parameters or family.has_members):
            row = listed[kind].select(rng.integers(len(listed[kind]), size=1))
            noise = rng.choice([0, 0, -0.1, 0.1], row.parameters.shape)
            row = replace(row, parameters=row.parameters + noise)
            row = replace(row, elements=np.array([element])) if element % 2 else row
        try:
            problem = problem_of(symbols, [row])
        except InputError:
            continue
        values = evaluate(problem.polynomials, evaluate(problem.forms, known))
        assert margins(values, problem.senses)[1] > -1e-9, (kind, element)
        accepted += 1
    assert 50 < accepted < 7 * len(FAMILIES)


@pytest.mark.parametrize(("title", "kinds"), [("Constraints", FAMILIES), ("Variables", KINDS)])
def test_the_manual_lists_each_kind(title, kinds):
    section = DOCS.read_text(encoding="utf-8").split(f"\n### {title}\n")[1].split("\n#")[0]
    firsts = " ".join(line.split("|")[1] for line in section.splitlines() if line.startswith("| `"))
    assert sorted(re.findall(r"`(\w+)`", firsts)) == sorted(kinds)


# Rows that must be refused.


@cache
def plain():
    """Bus 0 has generators 0 and 1, bus 4 is idle, and every branch has a rate and a narrow arc."""
    network, point = random_feasible(0, 5)
    kinked = Cost(lines=((1000.0, 0.0), (2000.0, -500.0)))
    costs = (kinked, *network.generators.active_cost[1:])
    network = with_columns(with_random_rules(0, network, point), "generators", active_cost=costs)
    return replace(network, held_angles=(HeldAngle(1, 0, float(np.angle(point.voltage[1]))),))


def no_vmin(network):
    return with_columns(network, "buses", vmin=0 * network.buses.vmin)


def no_vmax(network):
    return with_columns(no_vmin(network), "buses", vmax=0 * network.buses.vmax)


def no_rates(network):
    return with_branches(network, rate=network.branches.rate + np.inf)


def on_current(network):
    return replace(network, limits_current=True)


def arcs_of(width):
    """Without a least voltage, no drop narrows them."""

    def change(network):
        half = np.full(len(network.branches.row), width / 2)
        return with_branches(no_vmin(network), angle_min=-half, angle_max=half)

    return change


def loaded_everywhere(network):
    return with_columns(network, "buses", load=network.buses.load + 1e-12j)


def unloaded(network):
    return with_columns(network, "buses", load=0 * network.buses.load)


def as_it_is(network):
    return network


def accept(network, kind, element, parameters=(), members=(), phase=False):
    columns = np.array(parameters, float)[:, None]
    row = Block.of(kind, np.array([element]), *columns, members=Lists.of([members]))
    problem_of(Symbols(Formulation.of(network, Recipe(phase, 6, 0)).variables), [row])


BOX, ARCS = (-99, 99, -99, 99), ("angle_min", "angle_max", "angle_cut_low", "angle_cut_high")
RATED, NEEDS_L = ("rating", "rating_disc", "current_cut"), ("injection_cut", "injection_cut_high")
FALSE_CONDITIONS = [
    (as_it_is, "voltage_fixed", 0, (), "is not fixed"),
    (as_it_is, "variable_range", 0, (), "has no range"),
    *((own, kind, 0, (), "no such rating") for own in (no_rates, on_current) for kind in RATED),
    (as_it_is, "current_rating", 0, (), "no such rating"),
    (lambda own: no_rates(on_current(own)), "current_rating", 0, (), "no such rating"),
    *((arcs_of(w), kind, 0, (), "narrower arc") for w in (np.pi + 1e-9, np.inf) for kind in ARCS),
    *((own, k, 0, (), "narrower arc") for own in (arcs_of(np.pi), no_vmax) for k in ARCS[2:]),
    (arcs_of(np.pi), "angle_chord", 0, (), "over half a turn"),
    (arcs_of(np.inf), "angle_chord", 0, (), "narrower arc"),
    (as_it_is, "cost_line", 0, (1000, 1e-12), "no line of its cost"),
    (as_it_is, "cost_line", 2, (1000, 0), "no line of its cost"),
    (no_vmin, "held_axis", 0, (), "real reference"),
    (loaded_everywhere, "no_current", 4, (), "not idle"),
    (unloaded, "no_current", 0, (), "not idle"),
    (no_vmin, "no_current", 4, (), "not idle"),
    (no_vmin, "current_cut", 0, (), "above 0"),
    *((no_vmin, kind, 0, BOX, "above 0") for kind in NEEDS_L),
    (as_it_is, "rule_equality", 1, (), "no equality"),
    (as_it_is, "partial_sum", 0, (), "no sum"),
    (as_it_is, "voltage_min", 0, (1.0,), "wrong parameters"),
    (as_it_is, "colour", 0, (), "unknown kind"),
]


@pytest.mark.parametrize(("change", "kind", "element", "parameters", "reason"), FALSE_CONDITIONS)
def test_a_row_whose_condition_is_false_is_refused(change, kind, element, parameters, reason):
    with pytest.raises(InputError, match=reason):
        accept(change(plain()), kind, element, parameters)


def test_a_complex_reference_has_no_axis():
    accept(plain(), "held_axis", 0)
    with pytest.raises(InputError, match="real reference"):
        accept(plain(), "held_axis", 0, phase=True)


def test_an_element_past_the_last_or_members_where_none_belong_are_refused():
    formulation = Formulation.of(plain(), RECIPES[0])
    symbols, branches = Symbols(formulation.variables), len(plain().branches.row)
    counts = {"bus": 5, "balance": 10, "branch": branches, "end": 2 * branches, "output": 6}
    counts |= {"variable": formulation.variables.count, "held_angle": 1, "rule": 3}
    for kind, family in FAMILIES.items():
        with pytest.raises(InputError, match="does not exist"):
            problem_of(symbols, [Block.of(kind, np.array([counts.get(family.element, 0)]))])
    with pytest.raises(InputError, match="cannot have members"):
        accept(plain(), "voltage_min", 0, members=[Member.FLOW])


def test_a_file_cannot_ask_for_the_same_work_over_and_over():
    symbols = Symbols(Formulation.of(plain(), RECIPES[0]).variables)
    once, often = (Block.of("rating", np.zeros(count, np.int64)) for count in (1, 9))
    for blocks, reason in (([once, once], "two blocks"), ([often], "too often")):
        with pytest.raises(InputError, match=reason):
            problem_of(symbols, blocks)


@pytest.mark.parametrize("kind", [kind for kind, own in FAMILIES.items() if own.parameters])
def test_a_parameter_that_is_moved_inwards_is_refused(kind):
    window = ((Split(FLOW, 0, 0.01), True),)
    formulation = Formulation.of(plain(), RECIPES[0]).within(window)
    symbols = Symbols(formulation.variables)
    (block,) = (own for own in formulation.catalogue.constraints if own.kind == kind)
    problem_of(symbols, [block])
    for column in range(block.parameters.shape[1]):
        parameters = block.parameters.copy()
        parameters[-1, column] += 1e-7 * (-1) ** column
        with pytest.raises(InputError, match="too narrow|too small a box|no line"):
            problem_of(symbols, [replace(block, parameters=parameters)])


@pytest.mark.parametrize("kind", [kind for kind, own in FAMILIES.items() if own.has_members])
def test_a_member_that_is_missing_repeated_or_foreign_is_refused(kind):
    formulation = Formulation.of(plain(), RECIPES[0])
    symbols = Symbols(formulation.variables)
    (block,) = (own for own in formulation.catalogue.constraints if own.kind == kind)
    for row in (block.select(np.array([k])) for k in (0, len(block) - 1)):
        (members,) = row.members
        problem_of(symbols, [replace(row, members=Lists.of([members[::-1]]))])
        wrong = [members[1:], [*members, members[0]], [members[0] ^ 4, *members[1:]]]
        for own in [*wrong, [*members[1:], 4 * 10**6 + members[0] % 4]]:
            with pytest.raises(InputError, match="wrong members|unknown member|no sum"):
                problem_of(symbols, [replace(row, members=Lists.of([own]))])


# Variables that must be refused.


def without(kind, *rows):
    return lambda own: own | {kind: own[kind].select(np.delete(np.arange(len(own[kind])), rows))}


def changed(kind, field, change):
    return lambda own: (
        own | {kind: replace(own[kind], **{field: change(getattr(own[kind], field))})}
    )


def first_sum_of(members):
    def change(own):
        first = sum(map(len, own.values())) - len(own["sum"])
        lists = Lists.of([members(first), *list(own["sum"].members)[1:]])
        return own | {"sum": replace(own["sum"], members=lists)}

    return change


@pytest.mark.parametrize(
    ("change", "reason"),
    [
        (without("voltage_real", 0), "one voltage for each bus"),
        (without("voltage_imaginary", 0), "one voltage for each bus"),
        (lambda own: {"voltage": Block.of("voltage", np.arange(5))} | own, "one voltage"),
        (lambda own: own | {"again": own["output"]}, "repeated"),
        (lambda own: own | {"colour": Block.of("colour", np.arange(1))}, "unknown"),
        (changed("voltage_real", "elements", lambda old: old + 1), "does not exist"),
        (changed("output", "elements", lambda old: old + 1), "does not exist"),
        (changed("output", "elements", lambda old: old // 2), "listed twice"),
        (changed("output", "parameters", lambda old: old[:, :1]), "wrong parameters"),
        (changed("output", "members", lambda old: Lists.of([[0]] * len(old))), "wrong members"),
        (without("output", 1), "an output that needs one"),
        (without("cost", 0), "each piecewise cost"),
        (changed("cost", "elements", lambda old: old + 2), "each piecewise cost"),
        *(
            (changed(kind, "parameters", lambda old, step=step: old + step), "too narrow")
            for kind, step in product(["output", "cost"], [(1e-4, 0), (0, -1e-4)])
        ),
        (changed("sum", "parameters", lambda old: old * 1e-3), "too narrow"),
        (first_sum_of(lambda first: []), "wrong members"),
        (first_sum_of(lambda first: [4 * 10**6]), "unknown member"),
        (first_sum_of(lambda first: [Member.SUM.of(0)]), "no sum"),
        (first_sum_of(lambda first: [Member.SUM.of(first)]), "without end"),
        (first_sum_of(lambda first: [Member.SUM.of(first)] * 2), "without end"),
    ],
)
def test_variables_that_do_not_cover_the_region_are_refused(change, reason):
    formulation = Formulation.of(plain(), RECIPES[0])
    blocks = change({block.kind: block for block in formulation.catalogue.variables})
    with pytest.raises(InputError, match=reason):
        Variables(formulation.region, list(blocks.values()))


@pytest.mark.parametrize(
    "change",
    [
        {"active_cost": Cost(lines=((1.0, 0.0),))},
        {"active_cost": Cost((0.0,) * 5 + (1.0,))},
        {"power_factors": (PowerFactor(0, 1.0, 0.0),)},
        {"capabilities": (Capability(0, 1.0, 0.0, 9.0),)},
        {"objective": (Term(1.0, ((Measure.PG, 0),)),)},
        {"rules": (Rule("", (Term(-1.0, ((Measure.PG, 0),)),)),)},
    ],
    ids=lambda change: next(iter(change)),
)
def test_only_a_plain_output_can_be_given_by_its_balance(change):
    network = with_columns(random_feasible(0, 5)[0], "generators", bus=np.arange(3))
    voltages = [Block.of("voltage", np.arange(5))]
    assert Variables(Region.of(Outputs(network), math.inf, ()), voltages).is_substituted.all()
    if "active_cost" in change:
        network = with_columns(network, "generators", active_cost=(change["active_cost"],) * 3)
    else:
        network = replace(network, **change)
    with pytest.raises(InputError, match="an output that needs one"):
        Variables(Region.of(Outputs(network), math.inf, ()), voltages)


# The formulas on their own, at voltages that need meet no balance.


def two_buses(vmin, vmax, arc=(-1, 1), rate=np.inf):
    """Joined by one plain line of reactance 1."""
    network = random_feasible(0, 2)[0]
    columns = dict(source=0, target=1, row=1, impedance=1j, charging=0.0, ratio=1.0, shift=0.0)
    columns |= dict(rate=rate, angle_min=float(arc[0]), angle_max=float(arc[1]))
    network = with_branches(network, **{name: np.array([own]) for name, own in columns.items()})
    none = np.zeros(2, complex)
    return with_columns(
        network, "buses", vmin=np.array(vmin), vmax=np.array(vmax), load=none, shunt=none
    )


def rows_of(network, *blocks):
    """As a problem in the two voltages, which are its first variables. No drop narrows its arc."""
    region = Region.of(Outputs(network), math.inf, ())
    vars(region)["arcs"] = np.column_stack(network.branches.arcs)
    outputs = Block.of("output", np.arange(len(region.ranges)), *region.ranges.T)
    symbols = Symbols(Variables(region, [Block.of("voltage", np.arange(2)), outputs]))
    return problem_of(symbols, list(blocks))


def values_of(problem, *voltages):
    values = np.append(voltages, np.zeros(len(problem.kinds) - 2))
    return evaluate(problem.polynomials, evaluate(problem.forms, values))[1:].real


FIRST = np.zeros(1, np.int64)


def arc_rows(width):
    return [Block.of(kind, FIRST) for kind in (ARCS if width < np.pi else ["angle_chord"])]


@pytest.mark.parametrize("seed", range(20))
def test_angle_limits_and_cuts_hold_on_the_whole_arc(seed):
    rng = np.random.default_rng(seed)
    low, width = rng.uniform(-7, 7), rng.uniform(0, 6.2)
    problem = rows_of(two_buses([0.9, 0.5], [1.1, 1.3], (low, low + width)), *arc_rows(width))
    for a, b, along in product([0.9, 1, 1.1], [0.5, 0.8, 1.3], [0, rng.random(), 1]):
        assert values_of(problem, a * np.exp(1j * (low + along * width)), b).min() > -1e-14


def test_angle_limits_cut_off_what_is_outside_a_narrow_arc():
    problem = rows_of(two_buses([0.9] * 2, [1.1] * 2, (-0.2, 0.5)), *arc_rows(0.7)[:2])
    assert all(values_of(problem, np.exp(1j * angle), 1).min() < 0 for angle in (-0.21, 0.51, 3))


def test_the_cut_on_a_rated_current_holds_at_every_voltage():
    problem = rows_of(two_buses([0.9, 0], [1.1, 9], rate=2.0), Block.of("current_cut", FIRST))
    found = [values_of(problem, v, v - 2j / v)[0] for v in np.linspace(0.9, 1.1, 9)]
    assert abs(found[0]) + abs(found[-1]) < 1e-14 < min(found[1:-1])


def injection_cuts(box, vmin=0.9, vmax=1.1):
    """At bus 1, which is given no generator, and a load in the box."""
    network = two_buses([0, vmin], [9, vmax])
    network = with_columns(network, "generators", bus=0 * network.generators.bus)
    load = -complex(sum(box[:2]), sum(box[2:])) / 2
    network = with_columns(network, "buses", load=np.array([0, load]))
    kinds = ("injection_cut_low", "injection_cut_high", "injection_cut")
    return rows_of(network, *(Block.of(kind, FIRST + 1, *np.array(box)[:, None]) for kind in kinds))


@pytest.mark.parametrize("seed", range(10))
def test_the_cuts_on_an_injected_current_hold_on_the_whole_box(seed):
    rng = np.random.default_rng(seed)
    sides = np.sort(rng.uniform(-3, 3, (2, 2)))
    problem = injection_cuts(sides.ravel())
    for v, p, q in product(*([a, b, rng.uniform(a, b)] for a, b in [(0.9, 1.1), *sides])):
        assert values_of(problem, v - 1j * (p - 1j * q) / v, v).min() > -1e-13


def test_those_cuts_refuse_a_current_that_carries_too_much_power():
    for box in ([0.5, 0.5, 0.0, 0.0], [0.4, 0.6, -0.1, 0.1]):
        assert values_of(injection_cuts(box), 1 - 1j * (0.5 + 0.75**0.5 * 1j), 1).max() < 0


def turned(length, angle):
    """To 1e-40."""
    terms = [
        length * Fraction(angle) ** k / math.factorial(k) * (-1) ** (k // 2) for k in range(60)
    ]
    return Exact(sum(terms[::2]), sum(terms[1::2]))


def exactly(terms, of):
    """With the coefficients as they were rounded."""
    both, found = [side for z in of for side in (z, Exact(z.real, -z.imag))], []
    for first, last in zip(terms.starts, terms.starts[1:], strict=False):
        found.append(Exact())
        for c, factors in zip(
            terms.coefficients[first:last], terms.factors[first:last], strict=True
        ):
            found[-1] += math.prod((both[f] for f in factors if f >= 0), start=exact(c))
    return found


def exact_values(problem, *voltages):
    values = [*voltages, *[Exact()] * (len(problem.kinds) - 2)]
    return [z.real for z in exactly(problem.polynomials, exactly(problem.forms, values))[1:]]


DRAWS = np.random.default_rng(0).uniform(0.5, 2, (20, 4)).tolist()


@pytest.mark.parametrize(("kind", "width"), [("angle_chord", 3.2), ("angle_cut_high", 0.1)])
def test_a_cut_holds_exactly_at_the_end_of_its_arc(kind, width):
    for low, more, a, b in DRAWS:
        network = two_buses([0.4, 0.4], [a, b], (-low, width + more - low))
        problem = rows_of(network, Block.of(kind, FIRST))
        assert 0 <= exact_values(problem, turned(Fraction(a), -low), exact(b))[0] < 1e-10


def test_a_cut_on_the_injected_current_holds_exactly_at_a_corner():
    for p, q, low, more in DRAWS:
        problem, v = injection_cuts([-more, p, -more, q], low, 2.5), Fraction(low)
        far = Exact(v - Fraction(q) / v, -Fraction(p) / v)
        assert 0 <= exact_values(problem, far, exact(low))[0] < 1e-10
