"""From files, folders, names and patterns to a list of cases, each with a label of its own."""

import glob
import os
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

from minsparse.campaign.job import case_name
from minsparse.cases import Case, list_cases, load_case
from minsparse.errors import InputError

SUFFIXES = (".m", ".mat")
NAMED_SUFFIXES = (
    ".json",
    ".raw",
    ".rawx",
)  # only by a pattern that ends so, as records are JSON too


def labelled_cases(cases: Any, costs_needed: bool = True) -> dict[str, str | Case]:
    """Files and names stay unread. One that is given twice counts once."""
    single = isinstance(cases, str | os.PathLike | Mapping) or not isinstance(cases, Iterable)
    distinct: dict[object, str | Case] = {}
    for given in [cases] if single else cases:
        for case in _expanded(given, costs_needed):
            distinct.setdefault(_identity(case), case)
    if not distinct:
        raise InputError("no case was given")
    namesakes = defaultdict(list)
    for identity, case in distinct.items():
        namesakes[case_name(case)].append(identity)
    labels: dict[object, str] = {}
    for name, identities in namesakes.items():
        own = _told_apart(name, [distinct[identity] for identity in identities])
        labels |= zip(identities, own, strict=True)
    return {labels[identity]: case for identity, case in distinct.items()}


def _expanded(given: Any, costs_needed: bool) -> Iterator[str | Case]:
    if not isinstance(given, str | os.PathLike):
        yield load_case(given, costs_needed=costs_needed)
        return
    text = os.path.expanduser(os.fsdecode(given))
    if os.path.isdir(text):
        found = _case_files(os.path.join(glob.escape(text), "*"))
        absent = f"{text}: this folder holds no .m or .mat file"
    elif set(text) & set("*?[") and not os.path.exists(text):
        found = _case_files(text) or [row["name"] for row in list_cases(text)]
        absent = f"no case file and no known name matches {text!r}"
    else:
        found, absent = [text] if text else [], "a case cannot be the empty text"
    if not found:
        raise InputError(absent)
    yield from found


def _case_files(pattern: str) -> list[str]:
    paths = glob.glob(pattern, recursive=True)
    wanted = NAMED_SUFFIXES if pattern.lower().endswith(NAMED_SUFFIXES) else SUFFIXES
    return sorted(p for p in paths if p.lower().endswith(wanted) and not os.path.isdir(p))


def _identity(case: str | Case) -> object:
    if isinstance(case, Case):
        return id(case)
    return os.path.abspath(case) if os.path.isfile(case) else case


def _told_apart(name: str, cases: list[str | Case]) -> list[str]:
    """By as few folders as will do, then by suffix, and failing that by a number."""
    if len(cases) == 1:
        return [name]
    files = [case if isinstance(case, str) and os.path.isfile(case) else None for case in cases]
    paths = [Path(os.path.abspath(file)) if file else None for file in files]
    for depth in range(1, max((len(path.parts) for path in paths if path), default=0)):
        for end in ("stem", "name"):
            labels = [
                "/".join([*path.parts[-depth:-1], getattr(path, end)]) if path else name
                for path in paths
            ]
            if len(set(labels)) == len(labels):
                return labels
    return [f"{name} ({count})" for count in range(1, len(cases) + 1)]
