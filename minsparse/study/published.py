"""Figures quoted from the paper, from its peers and from PGLib. Nothing here is computed by us."""

import pandas as pd

from minsparse.resources import resource_path
from minsparse.study.jobs import named_buses

ROUNDING = 0.005  # of a gap printed with two decimals
QUOTED = "paper (quoted)"
SOURCES = {
    "paper": "the paper",
    "wang2022": "Wang et al. 2022",
    "wang_magron2022": "Wang and Magron 2022",
    "oustry2023": "Oustry 2023",
    "narimani2025": "Narimani et al. 2025",
}

# (count, largest) of the sets without a cap, from Figure 2 and Tables I and II.
SETS = {
    "case162_ieee_dtc": {"clique": (126, 70), "minimal": (162, 22)},
    "case57": {"clique": (38, 26), "minimal": (57, 14)},
}

CLAIMS = {
    ("Up to 1,000 buses", "gap under 1%"): 47,
    ("Up to 1,000 buses", "gap of 1% or more"): 8,
    ("Up to 1,000 buses", "no result"): 5,
    ("Up to 1,000 buses", "most memory, GB"): 10,
    ("RTE", "negative gap (invalid)"): 1,
    ("RTE", "no result"): 16,
    ("Against CS-TSSOS", "both have a gap"): 31,
    ("Against CS-TSSOS", "smaller gap"): 14,
    ("Against CS-TSSOS", "larger gap"): 8,
}


def case57(pattern: str, order: int) -> pd.DataFrame:
    """One order of Table I or II, by case."""
    table = _read("paper_case57.csv")
    table["case"] = "case57_" + table["instance"].astype(str)
    return table[(table["pattern"] == pattern) & (table["order"] == order)].set_index("case")


def pglib() -> pd.DataFrame:
    """Table III and PGLib's baseline cost, by instance. `gap` omits an invalid, negative one."""
    table = _by_instance(_read("paper_pglib.csv")).rename(columns={"gap_percent": "printed_gap"})
    return table.assign(
        gap=table["printed_gap"].where(table["printed_gap"] >= 0),
        buses=table.index.map(named_buses),
        baseline_cost=_files()["baseline_ac_cost"],
    )


def peers() -> pd.DataFrame:
    """The gaps of other methods that their sources do not flag, several to an instance."""
    table = _by_instance(_read("peers.csv")).rename(columns={"gap_percent": "gap"})
    return table[table["reliable"] & table["gap"].notna()]


def whole_library() -> pd.DataFrame:
    """PGLib v23.07 by size: `buses`, PGLib's `cost` and `qc_gap`, and the best `peer_gap`.

    The peers used older releases, so they do not count where we know that the numbers changed.
    """
    table = _by_instance(_read("pglib_v23.07_baseline.csv"))
    table = table.rename(columns={"ac_cost": "cost", "qc_gap_percent": "qc_gap"})
    others = _read("peers_other_grids.csv").rename(columns={"gap_percent": "gap"}).set_index("case")
    paper = pglib().dropna(subset="gap").assign(source="paper")
    rivals = pd.concat([rows[["gap", "source"]] for rows in (paper, peers(), others)])
    rivals = rivals[~rivals.index.isin(needing_download())].sort_values("gap", kind="stable")
    best = rivals[~rivals.index.duplicated()]
    table = table.assign(peer_gap=best["gap"], peer=best["source"].map(SOURCES))
    columns = ["case", "variant", "buses", "cost", "qc_gap", "peer_gap", "peer"]
    return table[columns].sort_values("buses", kind="stable")


def needing_download() -> set[str]:
    """The paper's instances whose numbers are not in the installed release of PGLib."""
    files = _files()
    return set(files.index[~files["same_numbers_in_v23.07"]])


def _files() -> pd.DataFrame:
    files = _read("pglib_v21.07.csv")
    return files.set_index(files["file"].str.removeprefix("pglib_opf_").str.removesuffix(".m"))


def _read(name: str) -> pd.DataFrame:
    return pd.read_csv(resource_path("data") / "reference" / name)


def _by_instance(table: pd.DataFrame) -> pd.DataFrame:
    names = (table["case"] + "__" + table["variant"]).str.removesuffix("__typ")
    return table.set_index(names.rename("instance"))
