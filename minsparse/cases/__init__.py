"""From a file, a name or a dictionary to a network."""

from minsparse.cases.loading import Case, CaseSource, load_case

__all__ = ["Case", "CaseSource", "load_case"]
