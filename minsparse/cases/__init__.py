"""From a file, a name or a dictionary to a network."""

from minsparse.cases.loading import Case, load_case

__all__ = ["Case", "load_case"]
