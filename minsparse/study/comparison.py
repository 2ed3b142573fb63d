"""Our certified gaps against published ones, and every instance where we are behind."""

from collections.abc import Mapping

import pandas as pd

from minsparse.campaign.job import Job
from minsparse.study import published
from minsparse.study.cells import Cell
from minsparse.study.measures import how_to_check, measures, result_columns
from minsparse.study.pglib import Study
from minsparse.study.published import QUOTED, ROUNDING
from minsparse.study.table import Column, Table

GAP_MARGIN = 0.01  # points of gap within which a run has reached the paper's

_METHODS = {
    "sdp_first_order": "first-order SDP",
    "cs_tssos_1.5": "CS-TSSOS",
    "qc_obbt": "QC with bound tightening",
    "sdp_bound_tightening": "SDP with bound tightening",
    "bound_tightening_milp": "bound tightening and MILP",
}


def standings(ours: pd.DataFrame, theirs: pd.DataFrame) -> pd.DataFrame:
    """Each published gap, with our measures as `our_gap` and so on, and with our `standing`:
    "ahead", "level", "behind" or "not run". A run that gave no gap is behind."""
    table = theirs[theirs["gap"].notna()].join(ours.add_prefix("our_"))
    excess = table["our_gap"] - table["gap"]
    # A gap printed as "at most 0.01" was not rounded, and cannot be beaten.
    limit = table.get("gap_is_upper_limit", pd.Series(False, table.index))
    standing = pd.Series("level", table.index)
    standing = standing.mask((excess < -ROUNDING) & ~limit, "ahead")
    standing = standing.mask(excess.isna() | (excess > ROUNDING * ~limit), "behind")
    return table.assign(standing=standing.where(table["our_run"], "not run"))


def behind_paper_table(study: Study, method: str) -> Table:
    rows = standings(study.methods[method], study.paper).query("standing == 'behind'")
    return Table(
        f"{method}_behind_paper",
        f"Where the paper's printed gap is smaller than the certified gap of {method}, "
        f"beyond rounding. Instances: {len(rows)}.",
        [Column("instance", rows.index), Column("gap %", rows["gap"], ".2f", QUOTED)]
        + _our_columns(rows, method),
    )


def regrouped_table(study: Study, regrouped: Mapping[Job, Cell]) -> Table:
    by_file = measures(regrouped, "minimal")
    cases = by_file.index
    return Table(
        "regrouped",
        "The gap of minimal with a bus's lines grouped by their far bus, and in the file's order. "
        + how_to_check(by_file, "--study regrouped CASE"),
        [
            Column("instance", cases),
            Column("gap %", study.paper.loc[cases, "gap"], ".2f", QUOTED),
            Column("gap %", study.minimal.loc[cases, "gap"], ".4f", "far"),
            *result_columns(by_file, "file"),
        ],
    )


def behind_peers_table(study: Study) -> Table:
    rows = standings(study.auto, published.peers()).query("standing == 'behind'")
    gaps = rows["gap_is_upper_limit"].map({True: "at most", False: "equal to"})
    quoted = "peer (quoted)"
    return Table(
        "auto_behind_peers",
        "Where a peer's published gap is smaller than the certified gap of auto, beyond rounding. "
        f"Instances: {rows.index.nunique()}. Data of v20.07 may differ from ours, of v21.07.",
        [
            Column("instance", rows.index),
            Column("method", _peer_names(rows), group=quoted),
            Column("PGLib", rows["pglib_version"], group=quoted),
            Column("gap is", gaps, group=quoted),
            Column("gap %", rows["gap"], ".2f", quoted),
            *_our_columns(rows, "auto"),
        ],
    )


def standings_table(study: Study) -> Table:
    peers = standings(study.auto, published.peers())
    contests = {
        (name, "the paper", "v21.07"): standings(ours, study.paper)
        for name, ours in study.methods.items()
    }
    peers = peers.assign(peer=_peer_names(peers))
    for (version, peer), rows in peers.groupby(["pglib_version", "peer"]):
        contests["auto", peer, version] = rows
    ours, theirs, versions = zip(*contests, strict=True)
    return Table(
        "standings",
        "Instances by how our certified gap stands against a valid published one. Level means "
        "within the rounding of two decimals, or under a published upper limit.",
        [
            Column("ours", ours),
            Column("against (quoted)", theirs),
            Column("PGLib", versions),
            *(
                Column(word, [(rows["standing"] == word).sum() for rows in contests.values()], "d")
                for word in ("ahead", "level", "behind", "not run")
            ),
        ],
    )


def seconds_to_paper_gap(study: Study) -> pd.Series:
    """When `auto` first held a certified gap within GAP_MARGIN of the paper's; NaN if never."""

    def reached(instance: str) -> float:
        if pd.isna(study.auto.at[instance, "seconds"]):
            return float("nan")
        goal = study.paper.at[instance, "gap"] + GAP_MARGIN
        steps = study.auto.at[instance, "history"]
        gaps = [(step["seconds"], step["gap_percent"]) for step in steps]
        # The local solver may improve the upper bound after the last relaxation.
        gaps.append((study.auto.at[instance, "seconds"], study.auto.at[instance, "gap"]))
        return next((at for at, gap in gaps if gap is not None and gap <= goal), float("nan"))

    instances = study.paper.index
    return pd.Series([reached(instance) for instance in instances], instances, dtype=float)


def _peer_names(rows: pd.DataFrame) -> list[str]:
    return [
        f"{_METHODS[row.method]} ({published.SOURCES[row.source]})" for row in rows.itertuples()
    ]


def _our_columns(rows: pd.DataFrame, method: str) -> list[Column]:
    ours = rows.filter(like="our_").rename(columns=lambda name: name.removeprefix("our_"))
    return result_columns(ours, method)
