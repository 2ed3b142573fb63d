import json
import os
import re
import subprocess
import sys
from pathlib import Path

import nbformat
import pytest

from minsparse.campaign.isolation import python_path
from minsparse.resources import resource_path

NOTEBOOKS = sorted(resource_path("notebooks").glob("*.ipynb"))
# The code cells of the notebooks of release 0.1.0, which users have copied.
RELEASED = json.loads(Path(__file__).with_name("released_cells.json").read_bytes())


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


@pytest.mark.parametrize("name", RELEASED)
def test_a_copy_of_a_released_notebook_still_runs(name, tmp_path):
    namespace, (defaults, *cells) = {}, RELEASED[name]
    exec(defaults, namespace)
    if name == "6_your_grid":
        namespace |= {"case": "case5_pjm", "output": str(tmp_path)}
    for cell in cells:
        exec(cell, namespace)  # its own asserts are the test


def test_the_study_notebooks_solve_what_is_asked_for_and_not_stored(tmp_path):
    asked = {
        "3_case57": {"instances": 7, "methods": "minimal", "order": 1, "max_set_size": 8},
        "4_pglib": {"cases": "case5_*", "variants": "typ", "methods": "minimal", "order": 1},
    }
    for name, values in asked.items():
        cells = nbformat.read(resource_path("notebooks") / f"{name}.ipynb", 4).cells
        namespace, (defaults, *code) = {}, [c.source for c in cells if c.cell_type == "code"]
        exec(defaults, namespace)
        namespace |= values | {"output": str(tmp_path)}
        for source in code:
            exec(source.replace("export(", "(lambda *_: None)("), namespace)
        assert [cell.origin for cell in namespace["cells"].values()] == ["recomputed"]
    solved = sorted(path.stem for path in (tmp_path / "records").glob("*.certificate"))
    assert solved == ["case57_7.minimal.1.cap_8", "case5_pjm.minimal.1"]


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
