PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
INSTALL := $(BIN)/pip install --quiet --disable-pip-version-check --constraint requirements.lock

.PHONY: demo reproduce test lab benchmark lock

demo: $(VENV)/.core
	$(BIN)/minsparse solve case14_ieee

reproduce: $(VENV)/.core
	$(BIN)/minsparse reproduce --profile quick

test: $(VENV)/.with-test $(VENV)/.tried-mosek $(VENV)/.tried-sdpa
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/pytest -n 2 --dist worksteal
	$(BIN)/pytest -n 2 --dist loadscope --nbval --nbval-current-env notebooks

lab: $(VENV)/.with-lab
	$(BIN)/jupyter lab notebooks

benchmark: $(VENV)/.with-benchmark $(VENV)/.tried-sdpa
	$(BIN)/python -m benchmarks

# After a change of dependencies. Pins that still fit are kept.
lock: $(BIN)/uv
	$(BIN)/uv pip compile pyproject.toml --all-extras --universal --python-version 3.11 \
		--no-annotate --custom-compile-command "make lock" --quiet -o requirements.lock

$(BIN)/pip:
	$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Python 3.11 or later is needed: make PYTHON=...")'
	$(PYTHON) -m venv $(VENV)

$(BIN)/uv: | $(BIN)/pip
	$(BIN)/pip install --quiet uv

$(VENV)/.core: requirements.lock pyproject.toml | $(BIN)/pip
	$(INSTALL) --editable .
	touch $@

$(VENV)/.with-%: requirements.lock pyproject.toml | $(BIN)/pip
	$(INSTALL) --editable '.[$*]'
	touch $@ $(VENV)/.core

# These solvers have no wheel for some systems.
$(VENV)/.tried-%: $(VENV)/.core
	$(INSTALL) --only-binary mosek,sdpa-python --editable '.[$*]' \
		|| echo "The extra '$*' cannot be installed here. Its tests will skip."
	touch $@
