"""pandapower's meaning of the matrices that its to_ppc and to_mpc write."""

from dataclasses import replace

import numpy as np

from minsparse.cases.columns import Branch, Gen
from minsparse.cases.fields import BRANCH_SHUNTS, Field, Fields

NO_LIMIT = 1e9  # MW or MVAr: pandapower's stand-in for a missing limit
MEANING = "Read as pandapower does: ratings limit the current, and ±1e9 is no limit."


def is_export(fields: Fields) -> bool:
    return "internal.branch_is" in fields.by_name


def from_export(fields: Fields) -> Fields:
    if fields.has("dcline"):
        cause = (
            "pandapower's DC lines are exported without their buses and limits. "
            "Pass the net itself, in Python: minsparse.solve(net)"
        )
        raise fields.refusal("dcline", cause)
    if not fields.has("gencost"):
        cause = 'this export of pandapower has no costs or limits. Export it with mode="opf"'
        raise fields.refusal("gencost", cause)
    own = {name: field for name, field in fields.by_name.items() if "internal." not in name}
    for name in filter(fields.has, BRANCH_SHUNTS):  # these keep the branches out of service
        values, live = fields.matrix(name).ravel(), fields.matrix("internal.branch_is").ravel()
        if len(values) == len(live):
            own[name] = Field(values[live != 0, None])
    return replace(with_meaning(replace(fields, by_name=own)), as_matpower=fields)


def with_meaning(fields: Fields) -> Fields:
    gen = fields.table("gen", Gen.APF + 1).values[:, : Gen.APF + 1].copy()
    columns = [Gen.PMIN, Gen.PMAX, Gen.QMIN, Gen.QMAX]
    limits = gen[:, columns]
    gen[:, columns] = np.where(abs(limits) >= NO_LIMIT, np.copysign(np.inf, limits), limits)
    branch = fields.table("branch", Branch.PF, optional=True).values[:, : Branch.PF].copy()
    branch[np.isnan(branch[:, Branch.RATE_A]), Branch.RATE_A] = 0
    fields = fields.with_matrices(gen=gen, branch=branch)
    return replace(fields, flow_limit="current", from_pandapower=True, dispatchable_loads=False)
