"""PowerModels, OPFData and Egret JSON and PSS/E RAW, parsed by powerio, as MATPOWER's matrices.

powerio's own conversions drop three-winding transformers and branch shunts, or keep idle loads,
so the matrices are made here from its tables.
"""

import json
import re
from dataclasses import replace
from typing import Any

import numpy as np

from minsparse.cases.columns import BusType, CostModel
from minsparse.cases.dictionary import read_dictionary
from minsparse.cases.fields import BRANCH_SHUNTS, Fields, refusal
from minsparse.cases.interchange_json import checked_egret, checked_powermodels
from minsparse.cases.notes import listed
from minsparse.grid.network import Floats

Record = dict[str, Any]

NAMES = {
    "powermodels-json": "PowerModels JSON",
    "opfdata-json": "OPFData JSON",
    "egret-json": "Egret JSON",
    "psse": "a PSS/E RAW file",
    "psse-rawx": "a PSS/E RAWX file",
}
_KINDS = {"PQ": BusType.PQ, "PV": BusType.PV, "REF": BusType.REF, "ISOLATED": BusType.NONE}
_GEN = "bus pg qg qmax qmin vg mbase in_service pmax pmin".split()
_DC = "from to in_service pf pt qf qt vf vt pmin pmax qminf qmaxf qmint qmaxt loss0 loss1".split()
# The first line of a three-winding transformer whose STAT is 2, 3 or 4, which powerio takes for 1.
_WINDING_OFF = re.compile(
    r"^ *(?:[1-9]\d*[, ]+){3}(?:'[^'\n]*'|\w+)(?:[, ]+[-+.\dEe]+){6}[, ]+'[^'\n]*'[, ]+[234]\b",
    re.MULTILINE,
)
_PSSE = "Loads draw what they would at 1 per unit voltage. Taps and switched shunts stay as set."
_PSSE_DC = "A DC line carries up to its set point, with no reactive power."


def document_format(document: Any) -> str | None:
    """powerio's name for the format of parsed JSON."""
    if not isinstance(document, dict):
        return None
    if isinstance(document.get("grid"), dict) and "nodes" in document["grid"]:
        return "opfdata-json"
    if isinstance(document.get("elements"), dict) and "system" in document:
        return "egret-json"
    if isinstance(document.get("network"), dict) and "caseid" in document["network"]:
        return "psse-rawx"
    if "nw" in document or all(isinstance(document.get(k), dict) for k in ("bus", "branch")):
        return "powermodels-json"
    return None


def read_document(document: Any, form: str, origin: str) -> Fields:
    notes: list[str] = []
    reactive = None
    if form == "powermodels-json":
        document, notes = checked_powermodels(document, origin)
    if form == "egret-json":
        document, with_reactive_costs, notes = checked_egret(document, origin)
        if with_reactive_costs:
            reactive = _parsed(json.dumps(with_reactive_costs), form, origin)[0].generators
    network, warnings = _parsed(json.dumps(document), form, origin)
    return _fields(network, reactive, form, origin, notes + warnings)


def read_raw(text: str, origin: str) -> Fields:
    text = re.sub(r"[^\S\n]", " ", text)  # powerio would miss a section's end at a no-break space
    header = next((line for line in text.splitlines() if line.strip()[:2] not in ("", "@!")), "")
    revision = re.split(r"\s*,\s*|\s+", header.partition("/")[0].strip())[2:3]
    if revision not in (["32"], ["33"], ["34"], ["35"]):  # powerio would take none for 33
        cause = (
            "this is a PSS/E RAW file that states no revision from 32 to 35. Save it as one of "
            "those, or convert it with MATPOWER's psse2mpc(path, 'grid.m')"
        )
        raise refusal(origin, 1, cause)
    ends = re.findall(r"^ *(?:0 *(?:/.*)?|Q *)$", text, re.MULTILINE)
    if len(ends) < 6 and not any("Q" == end.strip() for end in ends):  # up to the transformers
        raise refusal(origin, None, "this PSS/E RAW file is cut short")
    if found := _WINDING_OFF.search(text):
        cause = "a transformer with one of three windings out of service is not supported"
        raise refusal(origin, text.count("\n", 0, found.start()) + 1, cause)
    network, warnings = _parsed(text[text.index(header) :], "psse", origin)
    return _fields(network, None, "psse", origin, warnings)


def _parsed(text: str, form: str, origin: str) -> tuple[Any, list[str]]:
    try:
        import powerio
    except ImportError:
        cause = f'this is {NAMES[form]}, which needs: pip install "minsparse[formats]"'
        raise refusal(origin, None, cause) from None
    try:
        module = powerio.parse(text.encode(errors="replace"), format=form)
        network = getattr(module.value, "network", module.value)  # OPFData is a solution
    except ValueError as error:
        cause = str(error) if form == "psse" else re.sub(r" at line \d+ column \d+", "", str(error))
        raise refusal(origin, None, f"it cannot be read as {NAMES[form]}: {cause:.400}") from None
    if not isinstance(network, powerio.BalancedNetwork):
        raise refusal(origin, None, f"this is {NAMES[form]} of several periods. Save one of them")
    warnings = [f"powerio: {found.message.rstrip('.')}." for found in module.diagnostics]
    return network, list(dict.fromkeys(warnings))


def _fields(
    network: Any, reactive: list[Record] | None, form: str, origin: str, notes: list[str]
) -> Fields:
    for name, records, flag in (
        ("storage", network.storage, "in_service"),
        ("closed switches", network.switches, "closed"),
        ("static var compensators", network.static_var_compensators, "in_service"),
    ):
        if any(record[flag] for record in records):
            raise refusal(origin, None, f"it has {name}, which the model does not support")
    buses, branches, generators, dc = (
        network.buses,
        network.branches,
        network.generators,
        network.hvdc,
    )
    if form.startswith("psse"):
        notes = [*notes, _PSSE, *([_PSSE_DC] if dc else [])]
    stars = [_add_star(own, buses, branches) for own in network.transformers_3w]
    notes += listed("Added as the star point of a three-winding transformer", "bus", stars)
    shunts = np.array([_branch_shunts(branch) for branch in branches]).reshape(-1, 3)
    case = {
        "version": "2",
        "baseMVA": network.base_mva,
        "bus": _bus_matrix(buses, network.loads, network.shunts),
        "gen": [[float(own[key]) for key in _GEN] for own in generators],
        "branch": [_branch_row(branch) for branch in branches],
        "dcline": [[float(own[key]) for key in _DC] for own in dc],
        **{name: shunts[:, [k]] for k, name in enumerate(BRANCH_SHUNTS) if shunts[:, k].any()},
    }
    if any(own["cost"] for own in generators):
        case["gencost"] = _cost_matrix(generators + (reactive or []))
        free = [k for k, own in enumerate(generators, 1) if own["in_service"] and not own["cost"]]
        notes += listed("Free of charge, having no cost", "gen row", free)
    if any(own["cost"] for own in dc):
        case["dclinecost"] = _cost_matrix(dc)
    curved = [k for k, own in enumerate(generators, 1) if own["caps"][0] != own["caps"][1]]
    notes += listed("Capability curve left out, as in this format's own solver", "gen row", curved)
    limited = [k for k, own in enumerate(branches, 1) if own["c_rating_a"]]
    notes += listed("Current rating left out; only the power rating holds", "branch row", limited)
    return replace(read_dictionary(case, origin), notes=tuple(notes), dispatchable_loads=False)


def _bus_matrix(
    buses: list[Record], loads: list[Record], shunts: list[Record]
) -> list[list[float]]:
    drawn = {bus["id"]: np.zeros(4) for bus in buses}
    for load in loads:
        drawn[load["bus"]][:2] += (load["p"], load["q"]) if load["in_service"] else 0
    for shunt in shunts:
        drawn[shunt["bus"]][2:] += (shunt["g"], shunt["b"]) if shunt["in_service"] else 0
    rest = "area vm va base_kv zone vmax vmin".split()
    return [
        [bus["id"], _KINDS[bus["kind"]], *drawn[bus["id"]], *(bus[key] for key in rest)]
        for bus in buses
    ]


def _branch_row(branch: Record) -> list[float]:
    keys = "from_id to_id r x b rate_a rate_b rate_c tap shift in_service angmin angmax".split()
    return [float((branch | {"b": 2 * branch["b_fr"]})[key]) for key in keys]


def _branch_shunts(branch: Record) -> tuple[float, float, float]:
    g, b = branch["g_fr"], branch["b_fr"]
    return 2 * g, 2 * (branch["g_to"] - g), 2 * (branch["b_to"] - b)


def _add_star(transformer: Record, buses: list[Record], branches: list[Record]) -> int:
    """Add a bus with a branch to each winding, and MATPOWER's voltage limits for such a bus."""
    number, on = max(bus["id"] for bus in buses) + 1, transformer["in_service"]
    star = {"id": number, "kind": "PQ" if on else "ISOLATED", "vmin": 0.9, "vmax": 1.1}
    buses.append(buses[0] | star | {"vm": transformer["star_vm"], "va": transformer["star_va"]})
    z12, z23, z31 = (complex(z["r"], z["x"]) for z in transformer["z"])
    impedances = (z12 + z31 - z23) / 2, (z12 + z23 - z31) / 2, (z23 + z31 - z12) / 2
    plain = dict.fromkeys(["g_fr", "b_fr", "g_to", "b_to", "angmin", "angmax", "c_rating_a"], 0.0)
    for winding, z in zip(transformer["windings"], impedances, strict=True):
        ends = {"from_id": winding["bus"], "to_id": number, "in_service": on}
        branches.append(plain | winding | ends | {"r": z.real, "x": z.imag})
    first = branches[-3]  # the magnetising admittance is at its bus, outside the tap
    first["g_fr"], first["b_fr"] = (transformer[k] * first["tap"] ** 2 for k in ("mag_g", "mag_b"))
    return int(number)


def _cost_matrix(records: list[Record]) -> Floats:
    free: Record = {"model": CostModel.POLYNOMIAL, "ncost": 1, "coeffs": [0]}
    costs = [record["cost"] or free for record in records]
    matrix = np.zeros((len(costs), 4 + max(len(cost["coeffs"]) for cost in costs)))
    for row, cost in zip(matrix, costs, strict=True):
        row[: 4 + len(cost["coeffs"])] = cost["model"], 0, 0, cost["ncost"], *cost["coeffs"]
    return matrix
