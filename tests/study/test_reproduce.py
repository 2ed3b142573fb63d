import json
import sys

import nbformat
import papermill
import pytest
from nbformat.v4 import new_code_cell, new_notebook

from minsparse import InputError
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
    notebooks, tmp_path, monkeypatch, capsys
):
    registered = tmp_path / "jupyter" / "kernels" / "python3"
    registered.mkdir(parents=True)
    (registered / "kernel.json").write_text(json.dumps({"argv": [str(tmp_path / "no-python")]}))
    monkeypatch.setenv("JUPYTER_PATH", str(tmp_path / "jupyter"))
    monkeypatch.chdir(tmp_path)
    write_notebook(notebooks / "1_wrong.ipynb", 'output = ""', f"{CHECK}\nassert 1 > 2, 'gap'")
    write_notebook(
        notebooks / "2_right.ipynb",
        'output = ""\nprofile = "stored"',
        "import pathlib, sys\nfrom minsparse.study.campaign import log\nlog.info('one solved')\n"
        "pathlib.Path(output, 'seen').write_text(f'{profile} {sys.executable}')",
    )
    output = tmp_path / 'é {a} "b" $HOME'
    with pytest.raises(runner.NotebookError, match=r"1_wrong.ipynb, cell 3: AssertionError: gap$"):
        runner.reproduce("full", output.name)
    assert (output / "seen").read_text() == f"full {sys.executable}"
    assert (output / "notebooks" / "2_right.ipynb").exists()
    printed = capsys.readouterr()
    assert "notebook 2 of 2: 2_right\n" in printed.err
    assert "one solved\n" in printed.err
    assert printed.out == ""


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
