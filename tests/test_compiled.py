"""The kernel cache follows the code, and only the code."""

import ast
import os
import shutil
import subprocess
import sys
from collections import namedtuple
from pathlib import Path

import numba
import pytest

import minsparse
from minsparse import compiled

PACKAGE = Path(minsparse.__file__).parent
TREES = {
    ".".join(path.relative_to(PACKAGE).with_suffix("").parts): ast.parse(path.read_bytes())
    for path in PACKAGE.rglob("*.py")
}


def names_in(*nodes):
    return {part.id for node in nodes for part in ast.walk(node) if isinstance(part, ast.Name)}


def modules_read(module, name, seen):
    """The modules that define a global name and all that its definition mentions."""
    if (module, name) in seen:
        return set()
    seen.add((module, name))
    found = set()
    for statement in TREES[module].body:
        mentioned = set()
        if isinstance(statement, ast.ImportFrom) and statement.module.startswith("minsparse"):
            for alias in statement.names:
                if name == (alias.asname or alias.name):
                    origin = statement.module.removeprefix("minsparse.")
                    found |= {origin} | modules_read(origin, alias.name, seen)
        elif isinstance(statement, ast.FunctionDef) and statement.name == name:
            mentioned = names_in(*statement.body, *statement.args.defaults)
        elif isinstance(statement, ast.ClassDef) and statement.name == name:
            mentioned = names_in(*(part for part in statement.body if isinstance(part, ast.Assign)))
        elif isinstance(statement, ast.Assign | ast.AnnAssign) and name in names_in(statement):
            mentioned = names_in(statement)
        for other in mentioned:
            found |= modules_read(module, other, seen)
    return found


def test_the_hashed_sources_are_exactly_those_that_kernels_read():
    needed = {"compiled"}
    for module, tree in TREES.items():
        assert module == "compiled" or not {"njit", "jit"} & names_in(tree)
        for function in ast.walk(tree):
            if {"kernel", "helper"} & names_in(*getattr(function, "decorator_list", ())):
                read = {module} | modules_read(module, function.name, set())
                allowed = compiled.SOURCES[: compiled.SOURCES.index(module) + 1]
                assert read <= set(allowed), function.name
                needed |= read
    assert needed == set(compiled.SOURCES)


def test_reordered_fields_are_another_signature():
    first, second = (namedtuple("Pair", fields)(1, 2) for fields in ("a b", "b a"))
    assert compiled._describe(numba.typeof(first)) != compiled._describe(numba.typeof(second))


@pytest.fixture
def install(tmp_path):
    """A package of empty modules, but for a kernel in one that reads a constant from another."""
    package = tmp_path / "first" / "minsparse"
    for module in compiled.SOURCES:
        path = package / f"{module.replace('.', '/')}.py"
        path.parent.mkdir(parents=True, exist_ok=True)
        path.touch()
    shutil.copy(compiled.__file__, package)
    (package / "__init__.py").touch()
    (package / "algebra/balls.py").write_text("VALUE = 1\n")
    (package / "algebra/frame.py").write_text(
        "from minsparse.algebra.balls import VALUE\nfrom minsparse.compiled import kernel\n"
        "@kernel\ndef value():\n    return VALUE\n"
    )
    return package


def value_and_hits(package, cache, **variables):
    script = "from minsparse.algebra.frame import value as f; print(f(), len(f.stats.cache_hits))"
    variables |= {"NUMBA_CACHE_DIR": str(cache), "PYTHONPATH": str(package.parent)}
    output = subprocess.check_output(
        [sys.executable, "-B", "-c", script], cwd=package.parent, env=os.environ | variables
    )
    return tuple(map(int, output.split()))


def test_a_moved_install_shares_the_cache_and_an_edited_constant_does_not(install, tmp_path):
    assert value_and_hits(install, tmp_path / "cache") == (1, 0)
    moved = shutil.copytree(install, tmp_path / "second" / "minsparse", copy_function=shutil.copy)
    assert value_and_hits(moved, tmp_path / "cache") == (1, 1)
    (moved / "algebra/balls.py").write_text("VALUE = 2\n")
    assert value_and_hits(moved, tmp_path / "cache") == (2, 0)


@pytest.mark.skipif(sys.platform == "win32", reason="the private folder is for POSIX systems")
def test_an_unwritable_cache_gives_way_to_a_private_folder_and_then_to_none(install, tmp_path):
    unwritable = install / "__init__.py" / "cache"  # below a file, which stops root too
    assert value_and_hits(install, unwritable, TMPDIR=str(tmp_path)) == (1, 0)
    assert value_and_hits(install, unwritable, TMPDIR=str(tmp_path)) == (1, 1)
    (tmp_path / f"minsparse-kernels-{os.getuid()}").chmod(0o777)
    assert value_and_hits(install, unwritable, TMPDIR=str(tmp_path)) == (1, 0)


def test_the_toy_grid_loads_every_kernel_that_a_solve_needs():
    program = """
import gc, minsparse
from minsparse.bounding import methods, run
from minsparse.compiled import _Kernel
methods._compile_kernels(run.Run())
kernels = [own for own in gc.get_objects() if type(own) is _Kernel]
before = [len(own.signatures) for own in kernels]
minsparse.solve("case30_as__sad", target_gap=0.05)
print([own.__name__ for own, count in zip(kernels, before) if len(own.signatures) > count])
"""
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert done.stdout.strip() == "[]", done.stdout + done.stderr
