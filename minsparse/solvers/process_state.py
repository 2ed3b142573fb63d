"""Settings of the whole process that a solver changes, and that concurrent solves must restore.

A context that saves a setting and puts it back is not enough: if two threads overlap, the second
saves what the first has set, and restores that for good.
"""

import threading
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from typing import Any

from threadpoolctl import ThreadpoolController


class SharedContext:
    """Entered by the first thread that needs it, and left by the last."""

    def __init__(self, context: Callable[[], AbstractContextManager[Any]]) -> None:
        self._context, self._lock, self._users = context, threading.Lock(), 0
        self._entered = ExitStack()

    def __enter__(self) -> None:
        with self._lock:
            if not self._users:
                self._entered.enter_context(self._context())
            self._users += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._users -= 1
            if not self._users:
                self._entered.close()


class _BlasThreads:
    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._libraries: list[Any] = []
        self._wishes: dict[int, list[int]] = {}  # of each thread, the innermost last
        self._before: dict[str, int] = {}  # by library

    @contextmanager
    def __call__(self, count: int, *, new_libraries: bool = False) -> Iterator[None]:
        """A context in which BLAS has `count` threads, or fewer if another thread asks for that.

        Finding the libraries takes milliseconds, so it is repeated only for `new_libraries`.
        """
        thread = threading.get_ident()
        with self._lock:
            if new_libraries or not self._libraries:
                self._libraries = ThreadpoolController().select(user_api="blas").lib_controllers
            self._wishes.setdefault(thread, []).append(count)
        try:
            self._apply()
            yield
        finally:
            with self._lock:
                self._wishes[thread].pop()
            self._apply()

    def _apply(self) -> None:
        with self._lock:
            least = min((count for own in self._wishes.values() for count in own[-1:]), default=0)
            for library in self._libraries:
                before = self._before.setdefault(library.filepath, library.num_threads)
                library.set_num_threads(least or before)
            if not least:
                self._before.clear()
                self._wishes.clear()


blas_threads = _BlasThreads()
