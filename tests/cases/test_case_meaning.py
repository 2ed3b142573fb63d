"""Each form of the data has MATPOWER's meaning."""

import numpy as np
import pytest
from cases.sample_case import SAMPLE, assert_same_grid, edited, sample_dictionary
from numpy import inf

from minsparse.cases import load_case
from minsparse.errors import InputError
from minsparse.grid.network import Cost, DcLine

FIRST_COST = "2 0 0 3 0.02 20 5 0 0 0"
NO_BRANCH_TO_3 = ("3 1 -30", "3 0 -30"), ("1 -20", "0 -20")


def test_units_are_converted(read):
    network = read(SAMPLE).network
    assert network.buses.load.tolist() == [0, 0.4 + 0.1j, 0.9 + 0.3j]
    assert network.buses.shunt[2] == 0.02 + 0.05j
    assert network.branches.rate.tolist() == [1.2, 1.1, 1.3]
    assert network.branches.ratio.tolist() == [1, 0.98, 1]
    assert network.branches.shift[1] == pytest.approx(np.pi / 60)
    assert network.generators.pmin.tolist() == [0.1, 0]
    assert network.generators.active_cost[0] == Cost((5, 2000, 200))


def test_bus_numbers_are_only_labels():
    case = sample_dictionary()
    labels = np.array([0, 70, 0, 5])
    for name, columns in (("bus", 1), ("gen", 1), ("branch", 2)):
        case[name][:, :columns] = labels[case[name][:, :columns].astype(int)]
    case["bus"][:, 9] = 0
    network = load_case(case).network
    assert network.buses.number.tolist() == [70, 0, 5]
    assert network.branches.source.tolist() == [0, 1, 0]
    assert network.branches.target.tolist() == [1, 2, 2]


@pytest.mark.parametrize("width", [21, 25])
def test_further_columns_change_nothing(width):
    case = sample_dictionary()
    case["gen"] = np.pad(case["gen"], ((0, 0), (0, width - 10)))
    case["gen"][:, 16:] = 7
    for name in ("bus", "branch"):
        case[name] = np.pad(case[name], ((0, 0), (0, 4)), constant_values=7)
    assert_same_grid(load_case(case), load_case(sample_dictionary()))


@pytest.mark.parametrize("rate", ["0", "1e10", "Inf"])
def test_no_thermal_limit(read, rate):
    assert read(edited(("120", rate))).network.branches.rate[0] == inf


@pytest.mark.parametrize(
    ("written", "degrees"),
    [
        ("0 0", (-inf, inf)),
        ("-360 360", (-inf, inf)),
        ("0 30", (0, 30)),
        ("-360 0", (-inf, 0)),
        ("-170 400", (-170, inf)),
        ("-120 120", (-120, 120)),
    ],
)
def test_angle_limits(read, written, degrees):
    branches = read(edited(("-30 30", written))).network.branches
    assert np.degrees([branches.angle_min[0], branches.angle_max[0]]) == pytest.approx(degrees)


def test_angle_limits_survive_a_missing_version(read):
    assert_same_grid(read(edited(("mpc.version = '2';", ""))), read(SAMPLE))


def test_odd_branches_are_kept_as_written(read):
    branches = read(
        edited(("1 3 0.001 0.15 0 130 0 0 0 0", "2 1 -1 -2 0 1 0 0 0 90"))
    ).network.branches
    assert (branches.source[2], branches.target[2], branches.impedance[2]) == (1, 0, -1 - 2j)
    assert (branches.ratio[2], branches.shift[2]) == (1, np.pi / 2)


def test_bounds_are_plain(read):
    network = read(edited(("80 -80", "Inf -Inf"), ("200 10", "-5 -5"), ("1.1 0.9", "1 1"))).network
    generators = network.generators
    assert (generators.qmin[0], generators.qmax[0]) == (-inf, inf)
    assert generators.pmin[0] == generators.pmax[0] == -0.05
    assert network.buses.vmin[0] == network.buses.vmax[0] == 1


def test_a_generator_that_is_off_goes_with_its_cost(read):
    case = read(edited(("1 200 10", "0 0 10")))
    assert case.network.generators.row.tolist() == [2]
    assert case.network.generators.active_cost == (Cost((0, 2500, 400)),)
    assert case.network.buses.references.tolist() == [0]
    assert "Left out as out of service: gen row 1." in case.notes


def test_an_isolated_bus_goes_with_what_is_attached(read):
    network = read(edited(("2 2 40", "2 4 40"))).network
    assert network.buses.number.tolist() == [1, 3]
    assert (network.branches.row.tolist(), network.branches.target.tolist()) == ([3], [1])
    assert network.generators.row.tolist() == [1]


@pytest.mark.parametrize(
    ("changes", "references", "note"),
    [
        ([("2 2 40", "2 3 40")], [0], "further reference of its island: bus 2"),
        ([("1 3 0 0", "1 2 0 0"), ("150 0", "250 0")], [1], "had none: bus 2"),
        (NO_BRANCH_TO_3, [0, 2], "without a generator: bus 3"),
    ],
)
def test_one_reference_per_island(read, changes, references, note):
    case = read(edited(*changes))
    assert case.network.buses.references.tolist() == references
    assert note in " ".join(case.notes)


@pytest.mark.parametrize(
    ("row", "at_50_mw"),
    [
        ("2 0 0 6 0 0 0 0 3 -900", -750),
        ("2 0 0 4 0.001 0 2 1 0 0", 226),
        ("1 0 0 3 0 0 20 100 80 700", 400),
        ("1 0 0 2 10 50 20 150 0 0", 450),
        ("2 0 0 0 0 0 0 0 0 0", 0),
    ],
)
def test_costs(read, row, at_50_mw):
    cost = read(edited((FIRST_COST, row))).network.generators.active_cost[0]
    assert cost(0.5) == pytest.approx(at_50_mw)
    assert cost.coefficients[-1:] != (0,)


def test_reactive_costs_follow_their_generator(read):
    rows = "mpc.gencost = [mpc.gencost; 2 0 0 1 7 0 0 0 0 0; 2 0 0 2 3 0 0 0 0 0];"
    generators = read(edited(("1 200", "0 200"), rows)).network.generators
    assert generators.reactive_cost == (Cost((0, 300)),)


@pytest.mark.parametrize(
    ("limits", "pmin", "pmax"),
    [
        ("10 50", [-0.5, -inf], [-0.1, inf]),
        ("-20 50", [-0.5, -0.2], [inf, inf]),
        ("-20 -10", [-inf, -0.2], [inf, -0.1]),
    ],
)
def test_a_dc_line_is_two_tied_generators(read, limits, pmin, pmax):
    row = f"0 0 0 0 1 1 {limits} -1 2 -3 4 1 0.05"
    network = read(
        edited(
            f"mpc.dcline = [1 2 0 {row}; 1 3 1 {row}];",
            "mpc.dclinecost = [2 0 0 2 9 0; 2 0 0 2 2 0];",
        )
    ).network
    generators = network.generators
    assert network.dc_lines == (DcLine(2, 3, 0.01, 0.05),)
    assert generators.bus[2:].tolist() == [0, 2]
    assert (generators.pmin[2:].tolist(), generators.pmax[2:].tolist()) == (pmin, pmax)
    assert generators.qmin[2:].tolist() == [-0.01, -0.03]
    assert [cost(-0.3) for cost in generators.active_cost[2:]] == [60, 0]


def test_unknown_fields_are_reported(read):
    notes = read(edited("mpc.storage = [];", "mpc.coordinates = [1 2];")).notes
    assert notes == ("Not read, being no part of the model: coordinates.",)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (("mpc.gencost", "unused"), r"sample\.m: this case has no costs"),
        (("0.01 0.1", "0 0"), "line 14: branch row 1: zero impedance"),
        (("2 3 0.02", "2 9 0.02"), "line 15: branch row 2: unknown bus 9"),
        (("2 3 0.02", "2 2 0.02"), "line 15: branch row 2: it joins bus 2 to itself"),
        (("2 0 0 60", "2.5 0 0 60"), "line 11: gen row 2: unknown bus 2.5"),
        (("3 1 90", "2 1 90"), "line 7: bus row 3: duplicate bus 2"),
        (("1.05 0.95", "0.95 1.05"), "line 7: bus row 3: VMIN 1.05 is above VMAX 0.95"),
        (("200 10", "5 10"), "line 10: gen row 1: PMIN 10 is above PMAX 5"),
        (("40 10", "Inf 10"), "line 6: bus row 2: PD is inf"),
        (("= 100", "= 0"), "line 3: baseMVA must be"),
        (("'2'", "'3'"), "line 2: version must be"),
        ((FIRST_COST, "1 0 0 3 0 0 20 400 80 700"), "line 19: gencost row 1: non-convex"),
        ((FIRST_COST, "1 0 0 3 0 0 20 40 20 70"), "line 19: .* breakpoints must increase"),
        (("3 0.02 20", "7 0.02 20"), "line 19: .* calls for 7 numbers, but 6 follow"),
        ((FIRST_COST + ";", ""), "line 18: gencost has 1 rows"),
        ("mpc.storage = [1 2];", "line 22: the field storage"),
        ("mpc.switch = [1 2];", "line 22: the field switch"),
        ("mpc.A = [1 2];", r"line 22: the field A \(user constraints\)"),
        ("mpc.reserves.req = 5;", "line 22: the field reserves"),
    ],
)
def test_bad_data_is_refused(read, change, message):
    with pytest.raises(InputError, match=message):
        read(edited(change))


def test_nan_in_cells_that_the_model_does_not_use(read):
    changes = [
        ("1 100 1 200", "NaN NaN 1 200"),
        ("120 0 0", "120 NaN NaN"),
        ("5 0 0 0", "5 NaN 0 0"),
    ]
    assert_same_grid(read(edited(*changes)), read(SAMPLE))


def test_a_repeated_point_of_a_cost_is_dropped(read):
    repeated, plain = "1 0 0 3 0 0 50 900 50 900", "1 0 0 2 0 0 50 900 0 0"
    assert_same_grid(read(edited((FIRST_COST, repeated))), read(edited((FIRST_COST, plain))))
    single = (FIRST_COST, "1 0 0 3 50 900 50 900 50 900")
    assert read(edited(single, ("200 10", "50 50"))).network.generators.active_cost[0](0.5) == 900
    with pytest.raises(InputError, match="2 different points"):
        read(edited(single))


@pytest.mark.parametrize(
    ("shift", "written", "arc", "one_sided"),
    [
        (180, "150 210", (150, 210), False),
        (330, "300 360", (300, 360), False),
        (-330, "-360 -300", (-360, -300), False),
        (150, "120 360", (120, 330), True),
        (0, "-360 30", (-180, 30), True),
    ],
)
def test_the_arc_of_a_shifting_transformer(read, shift, written, arc, one_sided):
    case = read(edited(("0 0 1 -30 30", f"0 {shift} 1 {written}")))
    assert np.degrees(case.network.branches.arcs)[:, 0] == pytest.approx(arc)
    assert any("one-sided" in note for note in case.notes) == one_sided
