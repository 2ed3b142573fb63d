"""The memory and cores that this process may use, within its affinity and its container."""

import math
import re
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path, PurePosixPath

import psutil

PROCESS = Path("/proc/self")
# The files of a control group, in versions 1 and 2. A quota is read as time, then period.
_MEMORY_FILES = (("memory.limit_in_bytes",), ("memory.max",), ("memory.high",))
_QUOTA_FILES = (("cpu.cfs_quota_us", "cpu.cfs_period_us"), ("cpu.max",))


def usable_memory() -> int:
    """In bytes."""
    limits = (numbers[0] for numbers in _limits(PROCESS, "memory", _MEMORY_FILES))
    return min([int(psutil.virtual_memory().total), *limits])


def usable_cores() -> int:
    """A quota of one and a half cores counts as two."""
    process = psutil.Process()
    cores = len(process.cpu_affinity()) if hasattr(process, "cpu_affinity") else psutil.cpu_count()
    quotas = (math.ceil(time / period) for time, period in _limits(PROCESS, "cpu", _QUOTA_FILES))
    return min([cores or 1, *quotas])


@cache
def _limits(process: Path, controller: str, kinds: tuple[tuple[str, ...], ...]) -> list[list[int]]:
    """The numbers in each kind of files, wherever they set a limit: not "max", and not -1."""
    found = []
    with suppress(OSError, ValueError):  # not Linux
        for group in _groups(process, controller):
            for names in kinds:
                with suppress(OSError, ValueError):
                    words = " ".join((group / name).read_text() for name in names).split()
                    if min(numbers := [int(word) for word in words]) > 0:
                        found.append(numbers)
    return found


def _groups(process: Path, controller: str) -> Iterator[Path]:
    """The folders of the process's control group and of those above it, whose limits bind too."""
    paths: dict[str, PurePosixPath] = {}
    for line in (process / "cgroup").read_text(errors="replace").splitlines():
        _, controllers, path = line.split(":", 2)
        paths |= dict.fromkeys(controllers.split(","), PurePosixPath(path))  # "" in version 2
    for line in (process / "mountinfo").read_text(errors="replace").splitlines():
        mount, _, system = line.partition(" - ")
        kind, options = system.split()[0], system.split()[-1].split(",")
        name = "" if kind == "cgroup2" else controller
        if name in paths and (kind == "cgroup2" or (kind == "cgroup" and name in options)):
            root, folder = map(_unescaped, mount.split()[3:5])
            # A container may see its own group at the top, under a name from outside.
            inner = paths[name].relative_to(root) if paths[name].is_relative_to(root) else Path()
            yield from (Path(folder, level) for level in (inner, *inner.parents))


def _unescaped(path: str) -> str:
    return re.sub(r"\\([0-7]{3})", lambda found: chr(int(found[1], 8)), path)
