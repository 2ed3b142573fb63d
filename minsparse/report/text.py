"""What the public functions return, in words: rows of a label and a sentence."""

from collections import Counter
from collections.abc import Mapping, Sequence
from decimal import ROUND_CEILING, ROUND_FLOOR, Context
from typing import Any

from minsparse.display import Rows, aligned

SHOWN_LIMITS = 6
_SIMPLIFIED = "without thermal and angle limits"
_MEANINGS = {
    "gap_closed": "globally optimal, to within the target gap",
    "gap_left": "relaxation solved, gap left",
    "infeasible": "proved to have no feasible point",
}


def result_rows(record: Mapping[str, Any]) -> Rows:
    settings, sets, status = record["settings"], record["sets"], record["status"]
    problem = f", {_SIMPLIFIED}" if settings.get("simplified") else ""
    reasons = "; ".join(filter(None, [_MEANINGS.get(status), record["message"]]))
    rows = [("case", record["case"]), ("status", status + (f" ({reasons})" if reasons else ""))]
    if status != "infeasible":
        gap = _shown(record["gap_percent"], "{:.4f} %")
        if record["upper_bound"] is not None:
            if (floor := record.get("gap_floor", 0)) > abs(record["upper_bound"]):
                gap += f" of {floor:.4g}, as the cost is near zero"
        kind = "proved" if record.get("upper_proved") else "not proved: feasible within tolerance"
        rows += [
            ("lower bound", _shown(record["lower_bound"], f"{{:.10g}} (certified{problem})")),
            ("upper bound", _shown(record["upper_bound"], f"{{:.10g}} ({kind}{problem})")),
            ("gap", gap),
        ]
    if limit := record.get("sensitivity"):
        change = "{change:.3g} {unit}".format(**limit).rstrip()
        worth = "{} in {name}, which is {change_percent:.2g} % of it".format(change, **limit)
        rows.append(("", f"the gap is worth a change of {worth}"))
    if record.get("point"):
        rows += _point_rows(record["point"])
    rows += _conflict_rows(record.get("conflict") or [])
    if sets["count"]:
        method = f"{settings['sparsity']}, order {settings['order']}"
        rows.append(("sets", f"{sets['count']}, largest {sets['max_size']} variables ({method})"))
    return [*rows, ("time", _shown(record["seconds"], "{:.1f} s")), *_notes(record)]


def loadability_rows(record: Mapping[str, Any]) -> Rows:
    status, scale = record["status"], record["feasible_scale"]
    meaning = {"infeasible": "proved to have no feasible point at any scale"}.get(status)
    reasons = "; ".join(filter(None, [meaning, record["message"]]))
    problem = f", {_SIMPLIFIED}" if record["settings"]["simplified"] else ""
    rows = [("case", record["case"]), ("status", status + (f" ({reasons})" if reasons else ""))]
    if status != "infeasible":
        kind = "proved" if record["feasible_proved"] else "not proved: within tolerance"
        ceiling = _rounded(record["infeasible_above"], ROUND_CEILING)
        rows += [
            ("feasible", _shown(scale, f"with all loads times {{:.7g}} ({kind}{problem})")),
            ("infeasible", f"at every scale above {ceiling} (certified)"),
            ("gap", _shown(record["gap_percent"], "{:.4f} %")),
        ]
    limits = ["{name} = {limit:.6g} {unit}".format(**own).rstrip() for own in record["binding"]]
    if (more := len(limits) - SHOWN_LIMITS) > 0:
        limits[SHOWN_LIMITS:] = [f"and {more} more, which `binding` lists"]
    rows += [("" if k else "binding", line) for k, line in enumerate(limits)]
    return [*rows, ("time", f"{record['seconds']:.1f} s"), *_notes(record)]


def inspection(found: Mapping[str, Any]) -> str:
    variables, sets, size = found["variables"], found["sets"], found["estimate"]
    title = "{case}: {buses} buses, {generators} generators, {branches} branches".format(**found)
    rows = [
        ("variables", f"{variables['total']}, of which {variables['added']} added by the cap"),
        ("sets", f"{sets['count']}, largest {sets['max_size']} variables"),
        ("estimate", f"{size['moments']:,} moments, {size['memory_mb']:,} MB"),
    ]
    return f"{title}\n{aligned(rows + _notes(found))}"


def verdict(found: Mapping[str, Any]) -> str:
    if "infeasible_above" in found:
        return _ceiling_verdict(found)
    title = {
        "bound": "verified: no feasible point of {name} costs less than {lower_bound!r}",
        "infeasible": "verified: {name} has no feasible point",
        "rejected": "rejected: {reason}",
    }[found["status"]].format(**found, name=found["case"] + _changed(found["changes"] or {}))
    if found["simplified"]:
        title += f" (even {_SIMPLIFIED})"
    rows = []
    if found["upper_bound"] is not None:
        problem = f", {_SIMPLIFIED}" if found["simplified"] else ""
        gap = f"{found['gap_percent']:.4f} %"
        if found["gap_floor"] > abs(found["upper_bound"]):
            gap += f" of {found['gap_floor']:.4g}, as the cost is near zero"
        kind = (
            "proved: an exactly feasible point costs at most this"
            if found["upper_proved"]
            else "not proved: the stored point is feasible within tolerance"
        )
        rows += [("upper bound", f"{found['upper_bound']!r} ({kind}{problem})"), ("gap", gap)]
    return f"{title}\n{aligned(rows + _origin(found))}"


def _ceiling_verdict(found: Mapping[str, Any]) -> str:
    apart = ("loadability", "objective")  # costs play no part
    changes = {key: own for key, own in found["changes"].items() if key not in apart}
    factor, rows = "any further factor" if "load_scale" in changes else "any factor", []
    factor += (
        f" above {found['infeasible_above']!r}" if found["status"] == "bound" else " from 0 up"
    )
    title = f"verified: {found['case']}{_changed(changes)} has no feasible point"
    title += f" with all loads multiplied by {factor}"
    title += f" (even {_SIMPLIFIED})" if found["simplified"] else ""
    if found["reached_at_least"] is not None:
        kind = "proved" if found["upper_proved"] else "not proved: within tolerance"
        kind += f", {_SIMPLIFIED}" if found["simplified"] else ""
        reached = _rounded(found["reached_at_least"], ROUND_FLOOR)
        rows.append(("feasible", f"at some factor of {reached} or more ({kind})"))
    return f"{title}\n{aligned(rows + _origin(found))}"


def _origin(found: Mapping[str, Any]) -> Rows:
    read = found["case_file"] or f"{found['case']} (from {found['case_source']})"
    return [("read", read), ("sha256", found["case_sha256"]), *_notes(found)]


def _rounded(value: float, towards: str) -> str:
    return str(Context(7, towards).create_decimal(value))


def case_list(cases: Sequence[Mapping[str, Any]]) -> str:
    if not cases:
        return "no name matches"
    names, sets = (max(len(case[key]) for case in cases) for key in ("name", "collection"))
    lines = [("name", "buses", "from", "at hand")] + [
        (case["name"], case["buses"], case["collection"], "yes" if case["at_hand"] else "no")
        for case in cases
    ]
    return "\n".join(f"{a:<{names}}  {b:>6}  {c:<{sets}}  {d}" for a, b, c, d in lines)


def _point_rows(point: Mapping[str, Any]) -> Rows:
    judged = f"feasible to {point['tolerance']:.2g} p.u." if point["feasible"] else "not feasible"
    if point["gap_percent"] is not None:
        judged += f", at most {point['gap_percent']:.4f} % above the optimum"
    rows = [("your point", f"costs {point['cost']:.10g}; {judged}")]
    if point["worst"]:
        rows.append(("", f"worst violation {point['violation']:.2g} p.u.: {point['worst']}"))
    return rows


def _conflict_rows(limits: Sequence[Mapping[str, Any]]) -> Rows:
    lines = []
    for limit in limits[:SHOWN_LIMITS]:
        line = "{name} = {limit:.6g} {unit}".format(**limit).rstrip()
        if limit["relax_to"] is not None:
            enough = "which alone is enough" if limit["enough_alone"] else "along with others"
            line += f": relax it to {limit['relax_to']:.10g}, {enough}"
        lines.append(line)
    if rest := Counter(limit["kind"] for limit in limits[SHOWN_LIMITS:]):
        counts = ", ".join(f"{count} {kind}" for kind, count in rest.most_common())
        lines.append(f"and {rest.total()} more, which the record lists: {counts}")
    return [("" if k else "conflict", line) for k, line in enumerate(lines)]


def _changed(changes: Mapping[str, Any]) -> str:
    from minsparse.cases.own_problem import OWN_KEYS, own_words  # --help needs no numpy

    words = {
        "loads": "the certificate's own loads",
        "load_scale": "loads scaled by {}",
        "flow_limit": "ratings that limit {}",
        "read_as": "pandapower's export read as {} would",
    }
    said = [pattern.format(changes[key]) for key, pattern in words.items() if key in changes]
    said += own_words(changes)
    said += [f"another {key}" for key in changes if key not in (*words, *OWN_KEYS, "simplified")]
    return f", with {' and '.join(said)}," if said else ""


def _notes(found: Mapping[str, Any]) -> Rows:
    return [("note", str(note)) for note in found.get("notes", [])]


def _shown(value: float | None, pattern: str) -> str:
    return "unknown" if value is None else pattern.format(value)
