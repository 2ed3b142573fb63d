"""When, with what and on what a result was computed."""

import hashlib
import platform
import sys
from datetime import UTC, datetime
from functools import cache
from importlib import metadata
from pathlib import Path
from typing import Any

import psutil

from minsparse.hardware import usable_cores, usable_memory

PACKAGES = ("minsparse", "numpy", "scipy", "numba", "qdldl", "pyomo", "pounce-solver", "networkx")


def machine(*more_packages: str) -> dict[str, Any]:
    versions = {"python": platform.python_version()}
    for package in (*PACKAGES, *more_packages):
        if version := _version(package):
            versions[package] = version
    hardware = {
        "cpu": _processor(),
        "cores": usable_cores(),
        "memory_gb": round(usable_memory() / 2**30, 1),
        "platform": f"{platform.system()} {platform.machine()}",
    }
    date = datetime.now(UTC).isoformat(timespec="seconds")
    return {
        "source_sha256": source_sha256(),
        "date": date,
        "versions": versions,
        "hardware": hardware,
    }


@cache
def source_sha256(package: Path = Path(__file__).parents[1]) -> str:
    """A checksum of the code that solves, the same in a checkout and in a wheel, on any system.

    It leaves out study/, which only chooses solves and draws their results.
    """
    digest = hashlib.sha256()
    for name in sorted(path.relative_to(package).as_posix() for path in package.rglob("*.py")):
        parts = name.removesuffix(".py").split("/")
        if parts[0] != "study" and all(part.isidentifier() for part in parts):  # no backups
            code = (package / name).read_bytes().replace(b"\r\n", b"\n")
            digest.update(f"{name} {len(code)}\n".encode() + code)
    return digest.hexdigest()


def peak_memory_mb() -> float:
    """Of this process since it started."""
    if sys.platform == "win32":
        return float(psutil.Process().memory_info().peak_wset / 2**20)
    if peak := _field("/proc/self/status", "VmHWM"):  # getrusage would count the parent's too
        return float(peak.split()[0]) / 2**10
    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20


@cache
def _version(package: str) -> str | None:
    try:
        return metadata.version(package)
    except metadata.PackageNotFoundError:
        return None


def _processor() -> str:
    return _field("/proc/cpuinfo", "model name") or platform.processor()


def _field(path: str, name: str) -> str | None:
    lines = Path(path).read_text().splitlines() if Path(path).exists() else []
    return next((line.partition(":")[2].strip() for line in lines if line.startswith(name)), None)
