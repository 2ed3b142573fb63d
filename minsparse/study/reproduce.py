"""Execute the notebooks, which write every table and figure."""

import os
import sys
import time
from pathlib import Path
from typing import Any

import papermill
from jupyter_client.kernelspec import NATIVE_KERNEL_NAME, KernelSpec, KernelSpecManager
from jupyter_client.manager import AsyncKernelManager

from minsparse.campaign.isolation import python_path
from minsparse.errors import InputError
from minsparse.resources import resource_path
from minsparse.study.parameters import PROFILES

_SHOW_PROGRESS = "__import__('minsparse.study.campaign').study.campaign.show_progress()"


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
    (folder / "notebooks").mkdir(parents=True, exist_ok=True)
    executed = [folder / "notebooks" / source.name for source in sources]
    values = {"profile": profile, "output": str(folder), "scheduler": scheduler or ""}
    failures = []
    for count, (source, target) in enumerate(zip(sources, executed, strict=True), 1):
        print(f"notebook {count} of {len(sources)}: {source.stem}", file=sys.stderr, flush=True)
        start, ending = time.monotonic(), "done"
        try:
            _execute(source, target, values)
        except papermill.PapermillExecutionError as error:
            ending = "failed"
            failures.append(f"{target}, cell {error.exec_count}: {error.ename}: {error.evalue}")
        print(f"{ending} after {time.monotonic() - start:.0f} s", file=sys.stderr, flush=True)
    if failures:
        raise NotebookError("\n".join(failures))
    return executed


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
            argv=[*launch, f"--IPKernelApp.exec_lines={_SHOW_PROGRESS}"],
            env={"PYTHONPATH": python_path().replace("$", "$$")},  # Jupyter expands $NAME here
            language="python",
        )


class _OwnKernelManager(AsyncKernelManager):
    def __init__(self, **options: Any) -> None:
        super().__init__(**options, kernel_spec_manager=_OwnKernelSpecs())
