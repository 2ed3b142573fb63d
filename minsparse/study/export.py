"""Write a table or a figure in each of its formats."""

import re
from pathlib import Path
from typing import TypeVar

from minsparse.errors import InputError
from minsparse.study.plot import Plot
from minsparse.study.table import Table

Exhibit = TypeVar("Exhibit", Table, Plot)


def export(exhibit: Exhibit, folder: str | Path) -> Exhibit:
    """Write to `folder`, unless that is "". Returns the exhibit, for a notebook to show."""
    if folder == "":
        return exhibit
    stem = re.sub(r"[^\w-]", "_", exhibit.name)  # it may hold a case's name
    try:
        Path(folder).mkdir(parents=True, exist_ok=True)
        for suffix, content in exhibit.files().items():
            Path(folder, f"{stem}.{suffix}").write_bytes(content)
    except OSError as error:
        raise InputError(f"{folder}: cannot write {stem} there: {error.strerror}") from None
    return exhibit
