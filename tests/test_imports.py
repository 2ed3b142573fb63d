"""Imports point only backwards along the flow of data, as docs/code.md lists it."""

import ast
from graphlib import TopologicalSorter
from pathlib import Path

import pytest

PACKAGE = Path(__file__).parents[1] / "minsparse"
HELPERS = {"errors", "display", "resources", "compiled", "hardware"}
GENERAL = ["algebra", "proof", "relaxation", "solvers", "polynomial"]
TRUSTED = ["grid", "cases", "existence", "algebra", "model", "proof", "legacy", "verification"]
FLOW = [*TRUSTED, "relaxation", "solvers", "polynomial", "local", "sparsity", "bounding", "report"]
FLOW += ["api", "modelling", "campaign", "paper", "study", "cli", "referee"]


def imports_of(path):
    """Dotted names, lazy imports included."""
    found = set()
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.ImportFrom):
            assert not node.level, f"{path} has a relative import"
            found |= {f"{node.module}.{alias.name}" for alias in node.names}
        elif isinstance(node, ast.Import):
            found |= {alias.name for alias in node.names}
    return found


def imported_by(name):
    """The package's folders and top-level modules."""
    paths = [*(PACKAGE / name).rglob("*.py"), *PACKAGE.glob(f"{name}.py")]
    found = set().union(*map(imports_of, paths))
    return {own.split(".")[1] for own in found if own.startswith("minsparse.")} - {name}


def test_every_folder_has_its_place():
    names = {path.stem for path in PACKAGE.iterdir() if not path.name.startswith("_")}
    assert names - {"py"} == {*FLOW, *HELPERS}  # py.typed is no module


@pytest.mark.parametrize("name", FLOW)
def test_imports_point_backwards(name):
    assert imported_by(name) <= {*FLOW[: FLOW.index(name)], *HELPERS}


def test_no_modules_import_each_other_in_a_circle():
    graph = {}
    for path in PACKAGE.rglob("[!_]*.py"):
        module, names = path.relative_to(PACKAGE.parent).with_suffix("").parts, imports_of(path)
        graph[".".join(module)] = names | {name.rpartition(".")[0] for name in names}
    assert set(TopologicalSorter(graph).static_order()) >= set(graph)  # or it raises CycleError


@pytest.mark.parametrize("name", GENERAL)
def test_the_general_layers_know_nothing_of_grids(name):
    assert imported_by(name) <= {*GENERAL, *HELPERS}


@pytest.mark.parametrize("name", sorted(HELPERS))
def test_the_helpers_import_no_layer(name):
    assert imported_by(name) <= HELPERS


@pytest.mark.parametrize("name", FLOW[:-1])
def test_a_folder_says_whether_verify_trusts_it(name):
    path = PACKAGE / name / "__init__.py"
    says = path.is_file() and "Trusted by `verify`" in path.read_text(encoding="utf-8")
    assert says == (name in TRUSTED)
