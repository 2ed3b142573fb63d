"""The decorator of every compiled kernel, with a cache tied to the code it was built from.

numba's own cache watches only the file that defines a kernel, so it serves stale code when a
callee or a constant in another file changes. It also fails when no folder can be written.
"""

import hashlib
import os
import pickle
import sys
import tempfile
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cache, partial
from glob import glob
from pathlib import Path
from typing import Any

import numba
import numpy as np
from numba.core.caching import NullCache
from numba.core.compiler import CompileResult
from numba.core.registry import CPUDispatcher
from numba.core.runtime import rtsys
from numba.core.serialize import dumps
from platformdirs import user_cache_path

# The modules that hold a kernel or something that one reads. Each reads only from earlier ones.
SOURCES = (
    "compiled",
    "algebra.balls",
    "relaxation.elimination",
    "relaxation.ordering",
    "solvers.native.lapack",
    "solvers.native.lanes",
    "solvers.native.tiles",
    "solvers.native.square",
    "solvers.native.strips",
    "solvers.native.spectrum",
    "solvers.native.blocks",
    "solvers.native.assembly",
    "solvers.native.dense",
    "solvers.native.substitution",
    "solvers.native.schur",
    "solvers.native.link_system",
    "relaxation.chordal",
    "sparsity.trees",
    "relaxation.moments",
    "proof.gram",
    "algebra.frame",
)
# The same for all: numba compiles its own array functions anew for each set of options.
_OPTIONS = {"nopython": True, "nogil": True, "no_cfunc_wrapper": True, "error_model": "numpy"}


def kernel(function: Callable[..., Any] | None = None, *, allocates: bool = True) -> Any:
    """Compile a function on its first call, or load it. It runs without the interpreter's lock.

    One that makes no array compiles and runs faster if it says so, as it counts no references.
    """
    if function is None:
        return partial(kernel, allocates=allocates)
    dispatcher: Any = _Kernel(function, targetoptions=_OPTIONS | {"_nrt": allocates})
    dispatcher._cache = _KernelCache(function)
    return dispatcher


def helper(
    function: Callable[..., Any] | None = None, *, allocates: bool = False, reorders: bool = False
) -> Any:
    """A function that is compiled only as part of kernels. Python calls it uncompiled.

    If it `reorders` its sums they can be vectorised; nothing that a proof rests on may.
    """
    if function is None:
        return partial(helper, allocates=allocates, reorders=reorders)
    options = {"_nrt": allocates, "no_cpython_wrapper": True, "fastmath": reorders}
    return _Helper(function, targetoptions=_OPTIONS | options)


def is_stored(dispatcher: Any) -> bool:
    """Whether the cache has some compiled form of a kernel."""
    own = dispatcher._cache
    return any(glob(f"{own.name}-*.nbc", root_dir=root / own.stamp) for root in _roots())


class _Kernel(CPUDispatcher):
    def get_call_template(self, args: Any, kws: Any) -> Any:
        """numba would compile once more for each constant that a caller passes."""
        return super().get_call_template(tuple(map(numba.types.unliteral, args)), kws)


class _Helper(_Kernel):
    def __call__(self, *arguments: Any) -> Any:
        return self.py_func(*arguments)


class _KernelCache(NullCache):
    """One file per signature and no index, so that processes can fill the cache together."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self.name = function.__name__
        self.stamp = _stamp(function.__module__.removeprefix("minsparse."))

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        rtsys.initialize(target_context)  # all that loading needs of numba's slow `refresh`
        for path in self._paths(sig, target_context.codegen()):
            with suppress(OSError, EOFError, pickle.UnpicklingError):
                return CompileResult._rebuild(target_context, *pickle.loads(path.read_bytes()))
        return None

    def save_overload(self, sig: Any, cres: Any) -> None:
        if cres.library.has_dynamic_globals:  # addresses that hold in this process only
            return
        for path in self._paths(sig, cres.codegen):
            with suppress(OSError):
                path.parent.mkdir(parents=True, exist_ok=True)
                draft = path.with_suffix(f".{os.urandom(6).hex()}")
                draft.write_bytes(dumps(cres._reduce()))
                draft.replace(path)
                return

    def _paths(self, signature: Any, codegen: Any) -> Iterator[Path]:
        key = _digest(_describe(signature), codegen.magic_tuple())
        return (root / self.stamp / f"{self.name}-{key}.nbc" for root in _roots())


def _roots() -> Iterator[Path]:
    """Where kernels are kept, best first."""
    if chosen := os.environ.get("NUMBA_CACHE_DIR"):
        yield Path(chosen) / "minsparse"
    else:
        yield user_cache_path("minsparse", appauthor=False) / "kernels"
    if sys.platform != "win32":
        with suppress(OSError):
            private = Path(tempfile.gettempdir()) / f"minsparse-kernels-{os.getuid()}"
            private.mkdir(mode=0o700, exist_ok=True)
            status = private.lstat()
            # What is loaded is run, so nobody else may be able to write here.
            if status.st_uid == os.getuid() and not status.st_mode & 0o077:
                yield private


@cache
def _stamp(module: str) -> str:
    """A hash of all that the module's kernels are built from, wherever it is installed."""
    *earlier, _ = SOURCES[: SOURCES.index(module) + 1]
    _imported[module] = _source(module)
    texts = [_imported.get(name) or _source(name) for name in (*earlier, module)]
    return _digest(texts, sys.implementation.cache_tag, numba.__version__, np.__version__)


_imported: dict[str, bytes] = {}  # sources as they were at import, should an upgrade follow it


def _source(module: str) -> bytes:
    text = (Path(__file__).parent / f"{module.replace('.', '/')}.py").read_bytes()
    return hashlib.sha256(text).digest()


def _describe(kind: Any) -> Any:
    """numba's name for a named tuple leaves out the order of its fields."""
    if isinstance(kind, tuple) or hasattr(kind, "types"):
        return getattr(kind, "fields", None), [_describe(part) for part in kind]
    return str(kind)


def _digest(*parts: Any) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:20]
