"""minsparse/paper.py and the engine were written apart, so each is a test of the other."""

import doctest
import inspect
import math
import re
from dataclasses import fields, replace

import networkx as nx
import numpy as np
import pytest
from pypower.api import case9

import minsparse
from minsparse import InputError, load_case, paper
from minsparse.grid.network import Capability, Cost, DcLine, HeldAngle, Network, PowerFactor
from minsparse.paper import AcOpf, Pop, Relaxation
from minsparse.polynomial import minimize, variables
from minsparse.polynomial.expression import variables_in
from minsparse.study import published

pytestmark = pytest.mark.filterwarnings("ignore:Solution may be inaccurate")

COUNTS = published.pglib().query("variant == 'typ'")
x, y, z = variables("x y z", -1, 1)


def value(relaxation, program):
    return relaxation.unit * program.solve(solver="CLARABEL", max_threads=1)


def engine(case, **options):
    return minsparse.solve(case, **{"sparsity": "minimal", "target_gap": 1e-6} | options, threads=1)


def odd_grid():
    """With a phase shifter, a tap, shunts, parallel lines, and fixed and unlimited generators."""
    case = case9()
    case["branch"] = np.vstack([case["branch"], case["branch"][4, [1, 0, *range(2, 13)]]])
    case["branch"][1, [8, 9, 11, 12]] = 0.97, 4, -10, 3
    case["branch"][6, 5] = 120
    case["bus"][4, 4:6] = 5, -10
    case["gen"] = case["gen"].astype(float)[[0, 1, 2, 2]]
    case["gen"][3, 8:10], case["gen"][0, 3] = 20, math.inf
    case["gencost"] = case["gencost"][[0, 1, 2, 2]]
    return case


def test_the_examples_run():
    failed, attempted = doctest.testmod(paper)
    assert attempted and not failed


def test_it_imports_nothing_of_the_engine():
    used = re.findall(r"(?:from|import) minsparse(\S*)", inspect.getsource(paper))
    assert set(used) == {".cases", ".errors", ".grid.network", ".polynomial.expression"}


@pytest.mark.parametrize("case", COUNTS.index)
def test_the_counts_of_table_iii(case):
    opf, printed = AcOpf(case, max_set_size=12), COUNTS.loc[case]
    assert 2 * len(opf.sums) == printed["added_variables"]
    assert len(opf.variables) == printed["total_variables"]


@pytest.mark.parametrize("cap", [None, 6, 12])
@pytest.mark.parametrize("case", ["case24_ieee_rts", "case89_pegase", "case57_84"])
def test_the_engine_has_the_same_minimal_sets(case, cap):
    opf = AcOpf(case, cap)
    theirs = minsparse.inspect(case, sparsity="minimal", max_set_size=cap, order=1)
    # The engine counts a fixed power in the total, but not in a set.
    fixed = {x for x in opf.variables for u in variables_in(x) if u.lower == u.upper}
    fixed -= set(opf.v[opf.grid.buses.references[0]].variables)
    sizes = [len(set(own) - fixed) for own in opf.minimal_sets()]
    assert sorted(sizes) == sorted(theirs["sets"]["sizes"])
    assert len(opf.variables) == theirs["variables"]["total"]
    assert max(map(len, opf.minimal_sets())) <= (cap or math.inf)


@pytest.mark.parametrize(("case", "quoted"), [("case162_ieee_dtc",) * 2, ("case57_84", "case57")])
def test_the_sets_of_figure_2_and_tables_i_and_ii(case, quoted):
    opf, printed = AcOpf(case), published.SETS[quoted]
    minimal, cliques = ([set(own) for own in s] for s in (opf.minimal_sets(), opf.clique_sets()))
    assert (len(minimal), max(map(len, minimal))) == printed["minimal"]
    assert max(map(len, cliques)) == printed["clique"][1]
    assert len(cliques) == minsparse.inspect(case, sparsity="clique", order=1)["sets"]["count"]
    assert all(any(own <= clique for clique in cliques) for own in minimal)
    # The running intersection property: in a junction tree, a variable's sets are connected.
    tree = nx.Graph()
    for j, k in np.transpose(np.triu_indices(len(cliques), 1)):
        tree.add_edge(j, k, weight=len(cliques[j] & cliques[k]))
    shared = nx.maximum_spanning_tree(tree).size("weight")
    assert shared == sum(map(len, cliques)) - len(opf.variables)


@pytest.mark.parametrize(
    ("case", "sparsity", "order", "cap"),
    [
        ("case3_lmbd", "minimal", 1, None),
        ("case3_lmbd", "minimal", 2, None),
        ("case5_pjm", "minimal", 1, 6),
        ("case5_pjm", "clique", 1, None),
        ("case14_ieee__sad", "minimal", 1, 8),
        ("case57_84", "minimal", 1, None),
        (odd_grid(), "minimal", 1, 8),
    ],
    ids=lambda value: "odd" if isinstance(value, dict) else None,
)
def test_the_engine_certifies_the_same_value(case, sparsity, order, cap):
    opf = AcOpf(case, cap)
    sets = opf.minimal_sets() if sparsity == "minimal" else opf.clique_sets()
    relaxation = Relaxation(opf.pop(), sets, order)
    bound = engine(case, sparsity=sparsity, order=order, max_set_size=cap).lower_bound
    assert value(relaxation, relaxation.sos_program()) == pytest.approx(bound, rel=1e-5)


@pytest.mark.parametrize("form", ["moment_program", "sos_program"])
def test_either_program_gives_the_engine_s_minimiser(form):
    opf = AcOpf("case3_lmbd")
    relaxation, best = Relaxation(opf.pop(), opf.minimal_sets(), 2), engine("case3_lmbd")
    program = getattr(relaxation, form)()
    assert value(relaxation, program) == pytest.approx(best.upper_bound, rel=1e-4)
    point = relaxation.minimiser(program)
    v = np.array([complex(point[f"Re(v{bus})"], point[f"Im(v{bus})"]) for bus in (1, 2, 3)])
    assert abs(v) == pytest.approx(best.minimiser.voltages["magnitude"], abs=1e-3)
    assert np.angle(v, deg=True) == pytest.approx(best.minimiser.voltages["angle_degrees"], abs=0.1)
    assert max(abs(h(point)) for h in opf.pop().equalities.values()) < 1e-3


def test_minimize_certifies_these_polynomials_and_finds_their_minimiser():
    opf = AcOpf("case14_ieee")
    pop = opf.pop()
    quadratic = [f for f in pop.inequalities.values() if f.degree == 2]  # no rating binds here
    found = minimize(pop.cost, quadratic, pop.equalities.values(), sets=opf.minimal_sets())
    assert found.status == "optimal"
    assert found.upper_bound == pytest.approx(engine("case14_ieee", order=1).upper_bound, rel=1e-7)


@pytest.mark.parametrize(("order", "least"), [(1, -1.5), (2, -1), (3, -1)])
@pytest.mark.parametrize("odd", [[], [x, y, z], [x]], ids=["plain", "symmetric", "not symmetric"])
def test_any_order_with_or_without_the_symmetry(order, least, odd):
    signs = {repr(u): u**2 - 1 for u in (x, y, z)}
    relaxation = Relaxation(Pop(x * y + y * z + z * x, {}, signs, odd=odd), [[x, y, z]], order)
    for program in (relaxation.moment_program(), relaxation.sos_program()):
        assert value(relaxation, program) == pytest.approx(least, abs=1e-5)


def test_bounds_that_break_the_symmetry_turn_it_off():
    (u,) = variables("u", 1, 2)
    relaxation = Relaxation(Pop(-(u**2), odd=[u]), [[u]], 1)
    assert value(relaxation, relaxation.moment_program()) == pytest.approx(-4, abs=1e-5)


def changed(part=None, **changes):
    case = load_case("case3_lmbd")
    if part:
        changes = {part: replace(getattr(case.network, part), **changes)}
    return replace(case, network=replace(case.network, **changes))


LACKING = {
    "DC lines": {"dc_lines": (DcLine(0, 1, 0, 0),)},
    "limits on current": {"limits_current": True},
    "capability curves": {"capabilities": (Capability(0, 1, 1, 1),)},
    "constant power factors": {"power_factors": (PowerFactor(0, 1, 1),)},
    "held reference angles": {"held_angles": (HeldAngle(1, 0, 0.1),)},
    "a user's constraints": {"rules": (object(),)},
    "a user's constraints or objective": {"objective": (object(),)},
    "piecewise": {"part": "generators", "active_cost": (Cost(lines=((1, 0), (2, -1))),) * 3},
    "costs of reactive power": {"part": "generators", "reactive_cost": (Cost((0, 1)),) * 3},
    "angle ranges": {"part": "branches", "angle_min": np.full(3, -3.0)},
}


@pytest.mark.parametrize("name", LACKING)
def test_what_the_paper_lacks_is_refused_by_name(name):
    with pytest.raises(InputError, match=f"case3_lmbd has {name}"):
        AcOpf(changed(**LACKING[name]))


def test_every_part_of_a_network_is_modelled_or_refused():
    known = {"name", "base_mva", "buses", "branches", "generators"}.union(*LACKING.values())
    assert {field.name for field in fields(Network)} <= known | {"scale_rates"}  # in no case file


@pytest.mark.parametrize(
    ("call", "reason"),
    [
        (lambda: AcOpf("case3_lmbd", 5), "max_set_size must be"),
        (lambda: Relaxation(Pop(x), [[x]], 0), "order must be"),
        (lambda: Relaxation(Pop(x, {"cubic": x**3}), [[x]], 1), "too low for cubic"),
        (lambda: Relaxation(Pop(x, {}, {"tie": x - y}), [[x], [y]], 1), "no set holds tie"),
        (lambda: Relaxation(Pop(x * y), [[x], [y]], 1), r"no set of this order holds x\*y"),
        (lambda: (r := Relaxation(Pop(x), [[x]], 1)).minimiser(r.sos_program()), "no solution"),
    ],
)
def test_bad_input_is_named(call, reason):
    with pytest.raises(InputError, match=reason):
        call()
