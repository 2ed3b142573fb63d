"""From a file, a name or a dictionary to a network. Trusted by `verify`."""

from minsparse.cases.listing import list_cases
from minsparse.cases.loading import Case, CaseSource, load_case

__all__ = ["Case", "CaseSource", "list_cases", "load_case"]
