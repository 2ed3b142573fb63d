"""A pandapower net as the matrices that its runopp solves, in the net's own numbering."""

import copy
import warnings
from dataclasses import replace
from typing import Any

import numpy as np

from minsparse.cases.columns import Branch, Bus, BusType, Gen
from minsparse.cases.dictionary import read_dictionary
from minsparse.cases.elements import Element, Elements
from minsparse.cases.fields import BRANCH_SHUNTS, Fields, refusal
from minsparse.cases.notes import listed
from minsparse.cases.pandapower_costs import ORIGIN, net_costs
from minsparse.cases.pandapower_dc import dc_matrices
from minsparse.cases.pandapower_export import with_meaning
from minsparse.errors import InputError
from minsparse.grid.network import Floats, Ints

_UNSUPPORTED = ("svc", "tcsc", "ssc", "vsc", "vsc_stacked", "vsc_bipolar", "line_dc", "source_dc")
# What an empty flag means, where runopp fails on it or guesses. These are pandapower's defaults.
_FLAGS = {"in_service": True, "slack": False, "closed": True, "controllable": False}
_FLAGGED = "bus line trafo trafo3w impedance switch dcline ext_grid gen sgen load storage".split()
_FLAGGED += ["shunt", "ward", "xward", "motor"]
_ENDS = {"line": ("from", "to"), "trafo": ("hv", "lv"), "xward": ("", "internal")}
_WINDINGS = {"hv": ("hv", "internal"), "mv": ("internal", "mv"), "lv": ("internal", "lv")}


def is_net(case: object) -> bool:
    return any(kind.__name__ == "pandapowerNet" for kind in type(case).__mro__)


def read_net(net: Any) -> Fields:
    for table in _UNSUPPORTED:
        if table in net and net[table].in_service.any():
            raise refusal(ORIGIN, None, f"the elements in net.{table} are not supported")
    try:
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("ignore")
            return _Translation(net).fields()
    except InputError:
        raise
    except ImportError as error:
        raise refusal(
            ORIGIN, None, f"this version of pandapower is not supported: {error}"
        ) from None
    except Exception as error:  # pandapower reports bad data with any type, even UserWarning
        cause = f"pandapower cannot set up its optimal power flow: {type(error).__name__}: {error}"
        raise refusal(ORIGIN, None, cause) from error


class _Translation:
    def __init__(self, net: Any) -> None:
        # to_ppc leaves out the DC lines and some of runopp's options, so follow runopp itself.
        from pandapower.auxiliary import _add_auxiliary_elements, _init_runopp_options
        from pandapower.pd2ppc import _pd2ppc

        self.net = net
        self.work = work = copy.deepcopy(net)
        self.notes = _fill_unset(work)
        self.notes += _surprises(work)
        _index_by_position(work)
        self.priced = work.poly_cost, work.pwl_cost
        # With a stand-in, pandapower neither warns of missing costs nor fails on the real ones.
        stand_in = work.poly_cost.iloc[:0].reindex([0], fill_value=0).assign(et="none")
        work.poly_cost, work.pwl_cost = stand_in, work.pwl_cost.iloc[:0]
        _require_limits(work)
        _init_runopp_options(
            work,
            calculate_voltage_angles=True,
            check_connectivity=True,
            switch_rx_ratio=2,
            delta=0,
            init="flat",
            numba=bool((work.switch.et == "b").any()),  # decides whose limits merged buses keep
            trafo3w_losses="hv",
        )
        _add_auxiliary_elements(work)
        self.whole, self.live = _pd2ppc(work)
        self.lookups = work._pd2ppc_lookups
        if not len(self.live["gen"]):
            raise refusal(ORIGIN, None, "it has no ext_grid or slack generator in service")

    def _costs_of_runopp(self) -> Floats | None:
        """But for those of idle elements, which it would charge to its last generator."""
        from pandapower.opf.make_objective import _get_gen_index, _make_objective

        work = self.work
        work.poly_cost, work.pwl_cost = self.priced
        if work.poly_cost.empty and work.pwl_cost.empty:
            return None
        for costs in self.priced:
            costs.loc[(costs.et == "dcline") & ~costs.element.isin(work.dcline.index), "et"] = (
                "none"
            )
            pairs = zip(costs.et, costs.element, strict=True)
            costs.loc[[_get_gen_index(work, *pair) == -1 for pair in pairs], "et"] = "none"
        try:
            return np.asarray(_make_objective(self.live, work)["gencost"])
        except (ValueError, IndexError):
            return None

    def fields(self) -> Fields:
        from pandapower.pypower import idx_brch as extra

        net, whole = self.net, self.whole
        number, bus_of = self._bus_numbers()
        bus, gen = whole["bus"][:, : Bus.LAM_P].copy(), self.live["gen"].copy()
        branch = whole["branch"].real.copy()
        bus[:, Bus.BUS_I] = number
        gen[:, Gen.GEN_BUS] = number[gen[:, Gen.GEN_BUS].astype(int)]
        gen[np.isnan(gen[:, Gen.MBASE]), Gen.MBASE] = net.sn_mva
        branch[:, :2] = number[branch[:, :2].astype(int)]
        bus = bus[number >= 0]
        generators, (branches, ends) = self._generators(), self._branches()
        for element, row in zip(branches, branch, strict=True):
            if row[Branch.BR_STATUS] and row[[extra.BR_R_ASYM, extra.BR_X_ASYM]].any():
                cause = f"{element} has another impedance in each direction, which is not supported"
                raise refusal(ORIGIN, None, cause)
        shunts = branch[:, [extra.BR_G, extra.BR_G_ASYM, extra.BR_B_ASYM]]
        _absorb_loops(bus, branch, shunts, net.sn_mva)

        cost, notes = net_costs(net, generators, gen, self._costs_of_runopp())
        self.notes += notes
        terminal = np.array([element.table == "dcline" for element in generators])
        lines, dc = dc_matrices(net, generators, gen, cost)
        at_ends = dict(zip(branch[:, :2].astype(int).ravel().tolist(), ends, strict=True))
        inner = {k: end for k, end in at_ends.items() if k not in bus_of}
        names = net.bus.name.fillna("").astype(str).to_dict() | {
            k: str(e) for k, e in inner.items()
        }
        elements = Elements(
            gen=tuple(element for element in generators if element.table != "dcline"),
            branch=tuple(branches),
            dcline=lines,
            bus_of=bus_of,
            inner=inner,
            loads=self._loads(),
        )
        case = {
            "version": "2",
            "baseMVA": net.sn_mva,
            "bus": bus,
            "gen": gen[~terminal],
            "branch": branch,
            "gencost": cost[np.resize(~terminal, len(cost))],
            **dc,
            **{name: shunts[:, [k]] for k, name in enumerate(BRANCH_SHUNTS) if shunts[:, k].any()},
            "bus_name": np.array([names[k] for k in bus[:, Bus.BUS_I].astype(int)], dtype=object),
            "gen_name": np.array([*map(str, elements.gen)], dtype=object),
            "branch_name": np.array([*map(str, branches)], dtype=object),
        }
        self.notes += listed(
            "Merged into another bus by closed switches",
            "bus",
            [own for own, merged in bus_of.items() if own != merged],
        )
        kinds = dict(bus[:, [Bus.BUS_I, Bus.BUS_TYPE]].tolist())
        supplies = [e.key for e in generators if e.table == "ext_grid"]
        free = [k for k in supplies if kinds[bus_of[net.ext_grid.bus[k]]] != BusType.REF]
        self.notes += listed(
            "Its angle is free beside another slack, as in runopp", "ext_grid", free
        )
        fields = with_meaning(read_dictionary(case, ORIGIN))
        return replace(fields, elements=elements, notes=tuple(self.notes))

    def _bus_numbers(self) -> tuple[Ints, dict[int, int]]:
        """A number for each of pandapower's rows, or -1 for one left over from merging."""
        index = self.net.bus.index.to_numpy()
        rows = self.lookups["bus"][index]
        number = np.full(len(self.whole["bus"]), -1)
        number[rows] = index.max()
        np.minimum.at(number, rows, index)
        attached = np.unique(self.whole["branch"][:, :2].real.astype(int))
        added = attached[number[attached] < 0]
        number[added] = index.max() + 1 + np.arange(len(added))
        return number, dict(zip(index.tolist(), number[rows].tolist(), strict=True))

    def _generators(self) -> list[Element]:
        net, elements = self.net, []
        terminals = [Element("dcline", k, end) for k in net.dcline.index for end in ("to", "from")]
        for kind in self.work._gen_order:
            table = kind.removesuffix("_controllable")
            every = [Element(table, int(k)) for k in net[table].index]
            every += terminals if table == "gen" else []
            elements += [every[k] for k in np.flatnonzero(self.work._is_elements[kind])]
        return [elements[k] for k in np.flatnonzero(self.live["internal"]["gen_is"])]

    def _branches(self) -> tuple[list[Element], list[Element]]:
        """Each branch, and its two ends as the columns of its results call them."""
        branches, ends = [], []
        for table in self.lookups["branch"]:
            index = self.net[table].index
            if table == "switch":
                index = index[self.work._impedance_bb_switches]
            parts = _WINDINGS if table == "trafo3w" else {"": _ENDS.get(table, ("from", "to"))}
            for part, sides in parts.items():
                branches += [Element(table, int(k), part) for k in index]
                ends += [Element(table, int(k), side) for k in index for side in sides]
        return branches, ends

    def _loads(self) -> dict[int, tuple[float, float]]:
        load = self.net.load[self.work._is_elements["load"]]
        power = load[["p_mw", "q_mvar"]].mul(load.scaling, axis=0).groupby(load.bus).sum()
        power = power.reindex(self.net.bus.index, fill_value=0.0)
        return {int(bus): (float(p), float(q)) for bus, p, q in power.itertuples()}


def _fill_unset(net: Any) -> list[str]:
    notes = []
    for name in _FLAGGED:
        table = net[name]
        for limit in table.filter(regex="^m(in|ax)_").select_dtypes(object):  # None, after JSON
            table[limit] = table[limit].astype(float)
        for flag in table.columns.intersection(list(_FLAGS)):
            if flag == "controllable" and name != "ext_grid":  # runopp fills these in itself
                continue
            unset = table[flag].isna()
            message = f"An unset `{flag}` counts as {_FLAGS[flag]}"
            notes += listed(message, name, table.index[unset].tolist())
            table[flag] = table[flag].astype(object).mask(unset, _FLAGS[flag]).astype(bool)
    return notes


def _index_by_position(work: Any) -> None:
    """runopp assumes that generators are indexed by their position."""
    for table in ("ext_grid", "gen"):
        for costs in (work.poly_cost, work.pwl_cost):
            own = costs.et == table
            positions = work[table].index.get_indexer(costs.element[own])
            costs["element"] = costs.element.astype(np.int64)
            costs.loc[own, "element"] = np.where(positions < 0, 2**31, positions)
        work[table] = work[table].reset_index(drop=True)


def _require_limits(work: Any) -> None:
    from pandapower.opf.validate_opf_input import _check_necessary_opf_parameters

    complaints = _Complaints()
    try:
        _check_necessary_opf_parameters(work, complaints)
    except KeyError:
        raise refusal(ORIGIN, None, f"runopp needs more limits. {'. '.join(complaints)}") from None


class _Complaints(list[str]):
    """Stands in for pandapower's logger, to keep its errors for our message."""

    def error(self, message: str) -> None:
        self.append(message)

    def info(self, message: str) -> None:
        pass

    debug = warning = info


def _absorb_loops(bus: Floats, branch: Floats, shunts: Floats, base: float) -> None:
    """Replace each line that closed switches short by its admittance to ground."""
    plain = np.isin(branch[:, Branch.TAP], (0, 1)) & (branch[:, Branch.SHIFT] == 0)
    looped = (branch[:, Branch.F_BUS] == branch[:, Branch.T_BUS]) & plain
    for k in np.flatnonzero(looped & (branch[:, Branch.BR_STATUS] > 0)):
        g, g_asym, b_asym = shunts[k]
        here = (bus[:, Bus.BUS_I] == branch[k, Branch.F_BUS]) & (bus[:, 1] != BusType.NONE)
        bus[here, Bus.GS] += base * (g + g_asym / 2)
        bus[here, Bus.BS] += base * (branch[k, Branch.BR_B] + b_asym / 2)
        branch[k, Branch.BR_STATUS] = 0


def _surprises(net: Any) -> list[str]:
    """Where runopp, and so our model, does not do what the tables seem to say."""
    dc = net.dcline[net.dcline.in_service]
    varying = net.load.filter(regex="^const_[zi]").fillna(0)
    asymmetric = [t for t in ("asymmetric_load", "asymmetric_sgen") if net[t].in_service.any()]
    found = {
        f"The loss_mw of DC lines counts in per unit, so {net.sn_mva:g} times over": (
            net.sn_mva != 1 and dc.loss_mw.any()
        ),
        "Loads draw constant power, whatever their voltage dependence": varying.to_numpy().any(),
        f"The tables {' and '.join(asymmetric)} are not read": asymmetric,
        "Controllers are not run": len(net.get("controller", ())),
    }
    notes = [f"{note}, as in runopp." for note, applies in found.items() if applies]
    for name in ("gen", "sgen", "load", "storage"):
        table = net[name][net[name].in_service]
        dispatched = table if name == "gen" else table[_is_set(table, "controllable")]
        message = "`scaling` is ignored, as in runopp but not in a power flow"
        notes += listed(message, name, dispatched.index[dispatched.scaling != 1].tolist())
        if "id_q_capability_characteristic" in table and "q_capability_characteristic" in net:
            curved = dispatched.index[_is_set(dispatched, "reactive_capability_curve")]
            message = "The capability curve is read at the set point `p_mw` only, as in runopp"
            notes += listed(message, name, curved.tolist())
    return notes


def _is_set(table: Any, flag: str) -> Any:
    return table.reindex(columns=[flag])[flag].isin([True])
