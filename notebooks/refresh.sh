#!/bin/sh
# After a change of code or records: re-execute the notebooks in place, and rewrite figures/.
set -eu
cd "$(dirname "$0")/.."
python="${PYTHON:-.venv/bin/python}"
PYTHONPATH="$PWD${PYTHONPATH:+:$PYTHONPATH}"
export PYTHONPATH

"$python" -m nbconvert --to notebook --execute --inplace \
    --ExecutePreprocessor.record_timing=False --ExecutePreprocessor.startup_timeout=600 \
    notebooks/[0-9]*.ipynb
"$python" -c 'from minsparse.study.reproduce import reproduce; reproduce("stored", "figures")'
