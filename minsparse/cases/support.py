"""Which parts of a case the model leaves out: refused if they could change the optimum."""

import numpy as np

from minsparse.cases.columns import Gen
from minsparse.cases.fields import BRANCH_SHUNTS, Fields, Table

_MODELLED = {"version", "baseMVA", "bus", "gen", "branch", "gencost", "dcline", "dclinecost"}
_MODELLED |= {*BRANCH_SHUNTS, "flow_limit"}
_DESCRIPTIVE = {"areas", "bus_name", "gen_name", "branch_name", "gentype", "genfuel"}
_DESCRIPTIVE |= {"comments", "f"}
_UNSUPPORTED_KINDS = {
    "storage": "storage",
    "switches": "switch",
    "user constraints": "A l u user_constraints",
    "user costs": "N fparm H Cw",
    "user variables": "z0 zl zu",
    "callbacks": "userfcn",
    "zonal reserves": "reserves",
    "interface limits": "if",
    "soft limits": "softlims",
    "DC grids": "busdc convdc branchdc dcbus dcconv dcbranch bus_dc branch_dc source_dc vsc",
    "FACTS devices": "svc tcsc ssc",
    "three-phase grids": "bus3p buslink gen3p load3p line3p xfmr3p shunt3p",
    "impedances that differ by direction": "branch_r_asym branch_x_asym",
}
_UNSUPPORTED = {name: kind for kind, names in _UNSUPPORTED_KINDS.items() for name in names.split()}


def check_fields(fields: Fields) -> list[str]:
    """Refuse the extensions that we know to matter, and list the other fields left unread."""
    unread = []
    for name in filter(fields.has, fields.by_name):
        root = name.partition(".")[0]
        if root in _UNSUPPORTED:
            raise fields.refusal(name, f"the field {root} ({_UNSUPPORTED[root]}) is not supported")
        if root not in _MODELLED | _DESCRIPTIVE:
            unread.append(root)
    if not unread:
        return []
    return [f"Not read, being no part of the model: {', '.join(sorted(set(unread)))}."]


def check_capability_curves(gen: Table) -> None:
    """Refuse a curve that cuts a corner off the generator's box, as MATPOWER's hasPQcap tells."""
    if gen.width <= Gen.QC2MAX:
        return
    gen = gen.select(np.abs(gen.values[:, Gen.PC1] - gen.values[:, Gen.PC2]) > 0)
    first, second = gen.finite(Gen.PC1), gen.finite(Gen.PC2)
    cuts = first > second
    for sign, box, at_first, at_second in (
        (1, Gen.QMAX, Gen.QC1MAX, Gen.QC2MAX),
        (-1, Gen.QMIN, Gen.QC1MIN, Gen.QC2MIN),
    ):
        for end in (Gen.PMIN, Gen.PMAX):
            slope = (gen.finite(at_second) - gen.finite(at_first)) / (second - first)
            curve = gen.finite(at_first) + np.nan_to_num(slope * (gen.limit(end) - first))
            cuts |= sign * curve < sign * gen.limit(box)
    gen.refuse(cuts, "capability curves (PC1 to QC2MAX) are not supported")
