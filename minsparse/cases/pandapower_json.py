"""A net from pandapower's JSON, without importing the modules that the file may name."""

import json
import re
import warnings
from typing import Any

from minsparse.cases.fields import refusal

# The objects of other modules, such as a user's own controllers, play no part in runopp.
_KEPT_MODULES = re.compile(
    r"builtins|numpy|pandas(\.core\.(frame|series|indexes\.\w+))?"
    r"|pandapower\.(auxiliary|(control|timeseries)(\.[a-z]\w*)*)"
)


def is_net_document(document: Any) -> bool:
    if not isinstance(document, dict):
        return False
    bus = document.get("bus")  # at the top in the files of pandapower 2.0
    return document.get("_class") == "pandapowerNet" or (isinstance(bus, dict) and "_class" in bus)


def read_net_document(document: Any, origin: str) -> Any:
    try:
        import pandapower
    except ImportError:
        cause = 'this is pandapower\'s JSON, which needs: pip install "minsparse[pandapower]"'
        raise refusal(origin, None, cause) from None
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return pandapower.from_json_string(json.dumps(_inert(document)), convert=True)
    except Exception as error:  # pandapower reports bad data with any type
        cause = f"pandapower cannot read this JSON: {type(error).__name__}: {error!s:.300}"
        raise refusal(origin, None, cause) from error


def _inert(node: Any) -> Any:
    if isinstance(node, list):
        return [_inert(item) for item in node]
    if not isinstance(node, dict):
        return node
    if "_module" in node:
        if not _KEPT_MODULES.fullmatch(str(node["_module"])) or node.get("_class") == "function":
            return None
        inner = node.get("_object")
        if isinstance(inner, str) and node["_module"] not in ("builtins", "numpy"):
            # Tables are JSON within JSON. pandapower would open any other text as a path.
            node = node | {"_object": json.dumps(_inert(json.loads(inner)))}
    return {key: _inert(value) for key, value in node.items()}
