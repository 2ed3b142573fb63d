"""Where the data and notebooks that ship with the package are."""

from pathlib import Path
from typing import Literal


def resource_path(name: Literal["data", "notebooks"]) -> Path:
    """The folder bundled in an installed wheel, or else the top-level one of a checkout."""
    package = Path(__file__).resolve().parent
    bundled = package / "_bundled" / name
    return bundled if bundled.is_dir() else package.parent / name
