"""Which parts of a case the model leaves out: refused if they could change the optimum."""

from minsparse.cases.fields import BRANCH_SHUNTS, Fields

_MODELLED = {"version", "baseMVA", "bus", "gen", "branch", "gencost", "dcline", "dclinecost"}
_MODELLED |= {*BRANCH_SHUNTS, "flow_limit", "dispatchable_loads"}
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
