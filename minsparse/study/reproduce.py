"""Execute the notebooks, which write every table and figure."""

import os
import sys
import time
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import suppress
from pathlib import Path
from typing import Any

import papermill
import psutil
import zmq
from ipykernel.kernelspec import get_kernel_dict
from jupyter_client.kernelspec import NATIVE_KERNEL_NAME, KernelSpec, KernelSpecManager
from jupyter_client.manager import AsyncKernelManager

from minsparse.campaign.isolation import python_path
from minsparse.errors import InputError
from minsparse.resources import resource_path
from minsparse.study.cells import require_cases
from minsparse.study.jobs import godard_jobs, table_jobs
from minsparse.study.parameters import PROFILES
from minsparse.study.profiles import expected_time


class NotebookError(RuntimeError):
    """A notebook stopped at an error."""


def reproduce(
    profile: str = "quick",
    output: str | os.PathLike[str] = "figures",
    scheduler: str | None = None,
) -> list[Path]:
    """Write the figures and tables to `output`, and return the executed notebooks' paths.

    A notebook that fails does not stop the others: NotebookError names it at the end.
    """
    if profile not in PROFILES:
        raise InputError(f"profile must be one of {', '.join(PROFILES)}, not {profile!r}")
    folder, home = Path(output).resolve(), resource_path("notebooks")
    sources = sorted(home.glob("[0-9]*.ipynb"))
    if not sources:
        raise InputError(f"{home} holds no notebooks")
    if folder / "notebooks" == home.resolve():
        raise InputError(f"writing to {folder} would replace the notebooks: choose another folder")
    if profile == "full":
        jobs = list(dict.fromkeys(table_jobs() + godard_jobs()))
        print(expected_time(jobs), file=sys.stderr, flush=True)
        require_cases(table_jobs())
    (folder / "notebooks").mkdir(parents=True, exist_ok=True)
    executed = [folder / "notebooks" / source.name for source in sources]
    values = {"profile": profile, "output": str(folder), "scheduler": scheduler or ""}
    failures = []
    for count, (source, target) in enumerate(zip(sources, executed, strict=True), 1):
        print(f"notebook {count} of {len(sources)}: {source.stem}", file=sys.stderr, flush=True)
        start, ending = time.monotonic(), "done"
        try:
            _supervise(source, target, values)
        except papermill.PapermillExecutionError as error:
            ending = "failed"
            failures.append(f"{target}, cell {error.exec_count}: {error.ename}: {error.evalue}")
        except RuntimeError as error:  # the kernel died, or never started
            ending = "failed"
            failures.append(f"{target}: {error}")
        print(f"{ending} after {time.monotonic() - start:.0f} s", file=sys.stderr, flush=True)
    if failures:
        raise NotebookError("\n".join(failures))
    return executed


def _supervise(source: Path, target: Path, values: dict[str, str]) -> None:
    """In the main thread, papermill would take Ctrl-C for itself and report a dead kernel."""
    before = set(psutil.Process().children())
    with ThreadPoolExecutor(1) as thread:
        running = thread.submit(_execute, source, target, values)
        try:
            while not running.done():
                wait([running], 0.5)
        finally:
            while not running.done():
                for kernel in set(psutil.Process().children()) - before:
                    with suppress(psutil.NoSuchProcess):
                        kernel.kill()  # its solves end with it
                wait([running], 0.5)
    running.result()


def _execute(source: Path, target: Path, values: dict[str, str]) -> None:
    taken = papermill.inspect_notebook(_literal(source))
    papermill.execute_notebook(
        _literal(source),
        _literal(target),
        parameters={name: value for name, value in values.items() if name in taken},
        kernel_name=NATIVE_KERNEL_NAME,
        kernel_manager_class=_OwnKernelManager,
        progress_bar=False,
        start_timeout=600,  # the default is too short for a busy machine
        stderr_file=sys.stderr,
    )


def _literal(path: Path) -> str:
    """papermill reads a path as a format string."""
    return str(path).replace("{", "{{").replace("}", "}}")


class _OwnKernelSpecs(KernelSpecManager):
    """This interpreter, whatever kernels the user has registered."""

    def get_kernel_spec(self, kernel_name: str) -> KernelSpec:
        launch = [sys.executable, "-m", "ipykernel_launcher", "-f", "{connection_file}"]
        return KernelSpec(
            argv=launch,
            env={"PYTHONPATH": python_path().replace("$", "$$")},  # Jupyter expands $NAME here
            language="python",
            metadata=get_kernel_dict()["metadata"],  # says whether it can encrypt
        )


class _OwnKernelManager(AsyncKernelManager):
    def __init__(self, **options: Any) -> None:
        super().__init__(**options, kernel_spec_manager=_OwnKernelSpecs())
        if zmq.has("curve"):  # a kernel warns of a plain connection; older clients ignore this
            self.transport_encryption = "auto"
