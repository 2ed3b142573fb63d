"""What the notebooks of commit 5a0da0b import, read and call still exists. Nothing is solved."""

import ast
import inspect
import json
import re
import sys
from pathlib import Path
from typing import NamedTuple

import pytest

from minsparse.report import findings

RELEASED = json.loads(Path(__file__).with_name("released_cells_5a0da0b.json").read_bytes())


class Instance(NamedTuple):
    """Stands for what a call or a field would give, by its annotation."""

    kind: type


def is_ours(thing):
    return re.match(r"minsparse\b", getattr(thing, "__module__", getattr(thing, "__name__", "")))


def instance_of(annotation, owner):
    if isinstance(annotation, str):  # quoted, and perhaps imported only for a type checker
        homes = [sys.modules[owner.__module__], findings]
        annotation = next(filter(None, (getattr(home, annotation, None) for home in homes)), None)
    return Instance(annotation) if isinstance(annotation, type) and is_ours(annotation) else None


class Reader(ast.NodeVisitor):
    """Follows our modules, functions and objects through a notebook's names. The rest is None."""

    def __init__(self):
        self.names, self.calls = {}, 0

    def visit_Import(self, node):
        exec(ast.unparse(node), self.names)

    visit_ImportFrom = visit_Import

    def visit_Assign(self, node):
        value = self.visit(node.value)
        for target in node.targets:
            self.visit(target)
            if isinstance(target, ast.Name):
                self.names[target.id] = value

    def visit_Name(self, node):
        if isinstance(node.ctx, ast.Store):
            self.names[node.id] = None
        found = self.names.get(node.id)
        return found if isinstance(found, Instance) or is_ours(found) else None

    def visit_Attribute(self, node):
        owner = self.visit(node.value)
        if not isinstance(owner, Instance):
            return getattr(owner, node.attr) if is_ours(owner) else None
        if node.attr in (annotations := inspect.get_annotations(owner.kind)):
            return instance_of(annotations[node.attr], owner.kind)
        member = getattr(owner.kind, node.attr)
        if isinstance(member, property):
            return instance_of(inspect.signature(member.fget).return_annotation, member.fget)
        return member.__get__(owner) if inspect.isfunction(member) else None

    def visit_Call(self, node):
        called = self.visit(node.func)
        for argument in [*node.args, *node.keywords]:
            self.visit(argument)
        if not (callable(called) and is_ours(called)):
            return None
        signature, named = inspect.signature(called), {word.arg: 0 for word in node.keywords}
        bind = signature.bind_partial if named.pop(None, None) is not None else signature.bind
        bind(*node.args, **named)
        self.calls += 1
        return instance_of(signature.return_annotation, called)


def calls_in(source):
    reader = Reader()
    reader.visit(ast.parse(source))
    return reader.calls


@pytest.mark.parametrize("name", RELEASED)
def test_what_a_released_notebook_uses_still_exists(name):
    assert calls_in("\n".join(RELEASED[name])) >= 5


@pytest.mark.parametrize(
    "source",
    [
        "from minsparse.study.export import gone",
        "minsparse.gone()",
        "minsparse.solve('case9', gone=1)",
        "minsparse.verify('case9')",
        "result = minsparse.solve('case9'); print(result.gone)",
        "minsparse.solve('case9').minimiser.gone",
        "minsparse.load_case('case9').varied(gone=1)",
    ],
)
def test_a_lost_name_or_argument_is_noticed(source):
    with pytest.raises((ImportError, AttributeError, TypeError), match="gone|missing"):
        calls_in(f"import minsparse\n{source}")
