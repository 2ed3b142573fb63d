import ast
import sys
import tomllib
import zipfile
from importlib.metadata import packages_distributions
from pathlib import Path

import yaml
from hatchling.builders.wheel import WheelBuilder
from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

ROOT = Path(__file__).parents[1]
PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
EXTRAS = PROJECT["optional-dependencies"]


def declared(extras):
    lines = PROJECT["dependencies"] + [line for extra in extras for line in EXTRAS[extra]]
    return [Requirement(line) for line in lines if not line.startswith("minsparse")]


def imported_modules(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name.partition(".")[0] for alias in node.names)
        elif isinstance(node, ast.ImportFrom) and not node.level:
            yield node.module.partition(".")[0]


def test_conda_environment_agrees_with_pyproject():
    python, _, pip = yaml.safe_load((ROOT / "environment.yml").read_text())["dependencies"]
    *requirements, project = pip["pip"]
    assert python == "python" + PROJECT["requires-python"]
    assert project == "-e ."
    assert set(map(Requirement, requirements)) == set(declared(["lab"]))


def test_lock_file_pins_every_requirement_within_its_range():
    lines = (ROOT / "requirements.lock").read_text().splitlines()
    pinned = {}
    for pin in (Requirement(line) for line in lines if not line.startswith("#")):
        (specifier,) = pin.specifier
        assert specifier.operator == "=="
        pinned.setdefault(canonicalize_name(pin.name), []).append(specifier.version)
    for requirement in declared(EXTRAS):
        for version in pinned[canonicalize_name(requirement.name)]:
            assert version in requirement.specifier, requirement


def test_every_import_of_the_package_is_declared():
    names = {canonicalize_name(r.name) for r in declared(EXTRAS.keys() - {"test"})}
    providers = {"sdpap": ["sdpa-python"]} | dict(packages_distributions())  # extras may be absent
    undeclared = {
        (module, path.name)
        for path in (ROOT / "minsparse").rglob("*.py")
        for module in set(imported_modules(path)) - sys.stdlib_module_names - {"minsparse"}
        if names.isdisjoint(map(canonicalize_name, providers.get(module, [module])))
    }
    assert not undeclared


def test_the_test_extra_needs_no_solver_that_lacks_wheels():
    (own,) = (Requirement(line) for line in EXTRAS["test"] if line.startswith("minsparse"))
    names = {requirement.name for requirement in declared(["test", *own.extras])}
    assert names.isdisjoint({"mosek", "sdpa-python"})


def test_the_citation_names_this_version():
    citation = yaml.safe_load((ROOT / "CITATION.cff").read_text(encoding="utf-8"))
    assert citation["version"] == PROJECT["version"]


def test_wheel_holds_the_source_the_data_and_the_notebooks(tmp_path):
    (wheel,) = WheelBuilder(str(ROOT)).build(directory=str(tmp_path), versions=["standard"])
    with zipfile.ZipFile(wheel) as archive:
        held = set(archive.namelist())
    for prefix, pattern in [
        ("", "minsparse/**/*.py"),
        ("minsparse/_bundled/", "data/**/*.*"),
        ("minsparse/_bundled/", "notebooks/*.ipynb"),
    ]:
        files = filter(Path.is_file, ROOT.glob(pattern))
        wanted = {prefix + path.relative_to(ROOT).as_posix() for path in files}
        assert wanted, pattern
        assert wanted <= held
