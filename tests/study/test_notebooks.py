import os
import re
import subprocess
import sys

import nbformat
import pytest

from minsparse.campaign.isolation import python_path
from minsparse.resources import resource_path

NOTEBOOKS = sorted(resource_path("notebooks").glob("*.ipynb"))


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_a_notebook_is_committed_with_clean_outputs(path):
    # nbval would pass a notebook whose outputs were stripped.
    code = [cell for cell in nbformat.read(path, 4).cells if cell.cell_type == "code"]
    assert [cell.execution_count for cell in code] == list(range(1, len(code) + 1))
    assert code[0].metadata.tags == ["parameters"]
    assert "parameters.check(" in code[1].source
    assert all(cell.outputs for cell in code if "export(" in cell.source)
    for output in (output for cell in code for output in cell.outputs):
        assert output.output_type != "error" and output.get("name") != "stderr"
        text = output.get("text") or output.data["text/plain"]
        assert not re.search(r"(?<![\w.])/\w+/", text)


def test_a_wrong_number_fails_nbval(tmp_path):
    notebook = nbformat.read(resource_path("notebooks") / "2_set_sizes.ipynb", 4)
    code = [cell for cell in notebook.cells if cell.cell_type == "code"]
    table, claim = code[-2].outputs[0].data, code[-1]
    table["text/plain"] = table["text/plain"].replace("| 22 | 0 |", "| 23 | 0 |")
    claim.source = claim.source.replace("(162, 22)", "(162, 23)")
    nbformat.write(notebook, tmp_path / "wrong.ipynb")

    command = [sys.executable, "-m", "pytest", "--nbval", "--nbval-current-env", "-v", "--color=no"]
    environment = os.environ | {"PYTHONPATH": python_path()}
    run = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, text=True)
    verdicts = re.findall(r"Cell \d+ (PASSED|FAILED)", run.stdout)
    assert verdicts == ["PASSED"] * (len(code) - 2) + ["FAILED"] * 2, run.stdout
    assert run.returncode == pytest.ExitCode.TESTS_FAILED
