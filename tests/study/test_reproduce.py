import json
import os
import signal
import subprocess
import sys

import nbformat
import papermill
import psutil
import pytest
from nbformat.v4 import new_code_cell, new_notebook

from minsparse import InputError
from minsparse.campaign.isolation import python_path
from minsparse.study import reproduce as runner

CHECK = "from minsparse.study.parameters import check\ncheck(globals(), output=str)"


@pytest.fixture
def notebooks(tmp_path, monkeypatch):
    folder = tmp_path / "source" / "notebooks"
    folder.mkdir(parents=True)
    monkeypatch.setattr(runner, "resource_path", lambda name: folder)
    return folder


def write_notebook(path, parameters, code):
    cells = [new_code_cell(parameters, metadata={"tags": ["parameters"]}), new_code_cell(code)]
    kernel = {"name": "python3", "language": "python", "display_name": "Python"}
    nbformat.write(new_notebook(cells=cells, metadata={"kernelspec": kernel}), path)


def test_notebooks_run_in_this_interpreter_even_after_one_fails(
    notebooks, tmp_path, monkeypatch, capfd
):
    registered = tmp_path / "jupyter" / "kernels" / "python3"
    registered.mkdir(parents=True)
    (registered / "kernel.json").write_text(json.dumps({"argv": [str(tmp_path / "no-python")]}))
    monkeypatch.setenv("JUPYTER_PATH", str(tmp_path / "jupyter"))
    monkeypatch.chdir(tmp_path)
    write_notebook(notebooks / "0_dead.ipynb", 'output = ""', "import os; os._exit(1)")
    write_notebook(notebooks / "1_wrong.ipynb", 'output = ""', f"{CHECK}\nassert 1 > 2, 'gap'")
    write_notebook(
        notebooks / "2_right.ipynb",
        'output = ""\nprofile = "stored"',
        "import pathlib, sys\nprint('one solved', file=sys.stderr)\n"
        "pathlib.Path(output, 'seen').write_text(f'{profile} {sys.executable}')",
    )
    output = tmp_path / 'é {a} "b" $HOME'
    failures = r"0_dead.ipynb: Kernel died\n.*1_wrong.ipynb, cell 3: AssertionError: gap$"
    with pytest.raises(runner.NotebookError, match=failures):
        runner.reproduce("quick", output.name)
    assert (output / "seen").read_text() == f"quick {sys.executable}"
    assert (output / "notebooks" / "2_right.ipynb").exists()
    printed = capfd.readouterr()
    assert "notebook 3 of 3: 2_right\n" in printed.err
    assert "one solved\n" in printed.err and "without encryption" not in printed.err
    assert printed.out == ""


@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")
def test_ctrl_c_ends_the_kernel_without_a_traceback(notebooks, tmp_path):
    wait = "import os, sys, time; print(os.getpid(), file=sys.stderr, flush=True); time.sleep(600)"
    for name in ("1.ipynb", "2.ipynb"):
        write_notebook(notebooks / name, 'output = ""', wait)
    code = (
        "import pathlib, signal; signal.signal(signal.SIGINT, signal.default_int_handler);"
        "from minsparse.cli import main; from minsparse.study import reproduce;"
        f"reproduce.resource_path = lambda name: pathlib.Path({str(notebooks)!r});"
        "raise SystemExit(main(['reproduce']))"
    )
    options = {"cwd": tmp_path, "env": os.environ | {"PYTHONPATH": python_path()}, "text": True}
    with subprocess.Popen([sys.executable, "-c", code], stderr=subprocess.PIPE, **options) as run:
        try:
            kernel = int(next(line for line in run.stderr if line.strip().isdecimal()))
            run.send_signal(signal.SIGINT)
            rest = run.stderr.read()
            assert run.wait(60) == 1
        finally:
            run.kill()
    assert "interrupted" in rest and "Traceback" not in rest and "notebook 2" not in rest
    assert not psutil.pid_exists(kernel)


def test_the_full_profile_first_names_every_missing_case(notebooks, tmp_path, monkeypatch, capsys):
    def load(case):
        if case in ("case5_pjm__api", "case6515_rte__sad"):
            raise InputError("not on this machine")

    monkeypatch.setattr("minsparse.study.cells.load_case", load)
    monkeypatch.setattr("minsparse.study.cells.mismatch", lambda job, result: [])
    write_notebook(notebooks / "1.ipynb", 'output = ""', CHECK)
    with pytest.raises(InputError, match="2 cases are missing: case5_pjm__api, case6515_rte__sad"):
        runner.reproduce("full", tmp_path / "out")
    assert "hours on one core" in capsys.readouterr().err and not (tmp_path / "out").exists()


def test_papermill_fails_on_an_unknown_parameter(notebooks):
    write_notebook(notebooks / "1.ipynb", 'output = ""', CHECK)
    with pytest.raises(papermill.PapermillExecutionError, match="unknown parameter outptu"):
        papermill.execute_notebook(
            notebooks / "1.ipynb",
            None,
            {"outptu": "a"},
            progress_bar=False,
            kernel_manager_class=runner._OwnKernelManager,
        )


def test_bad_requests_are_refused(notebooks, tmp_path):
    with pytest.raises(InputError, match="profile must be one of"):
        runner.reproduce("fast", tmp_path)
    with pytest.raises(InputError, match="holds no notebooks"):
        runner.reproduce("quick", tmp_path)
    write_notebook(notebooks / "1.ipynb", 'output = ""', CHECK)
    with pytest.raises(InputError, match="would replace the notebooks"):
        runner.reproduce("quick", notebooks.parent)
