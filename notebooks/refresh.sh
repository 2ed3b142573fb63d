#!/bin/sh
# After a change of code or records: re-execute the notebooks in place, and rewrite figures/.
set -eu
cd "$(dirname "$0")/.."
python="${PYTHON:-.venv/bin/python}"
PYTHONPATH="$PWD${PYTHONPATH:+:$PYTHONPATH}"
export PYTHONPATH

"$python" - <<'END'
from pathlib import Path

import nbclient
import nbformat

from minsparse.study.reproduce import reproduce

for path in sorted(Path("notebooks").glob("[0-9]*.ipynb")):
    notebook = nbformat.read(path, as_version=4)
    nbclient.execute(notebook, cwd="notebooks", record_timing=False, startup_timeout=600)
    nbformat.write(notebook, path)
reproduce("stored", "figures")
END
