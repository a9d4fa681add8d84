# Each target installs what it needs into $(VENV). Choose another Python with
#   make test PYTHON=python3.13 VENV=.venv-3.13
PYTHON ?= python3
VENV ?= .venv
PARTICLES_FROM ?= python3
BIN = $(VENV)/bin

PYTEST = $(BIN)/python -m pytest -q -n auto --maxprocesses 8 --dist loadgroup

.PHONY: demo test test-slow test-examples lint bench

demo: $(VENV)/.has-core
	$(BIN)/filtrax run configs/elnino.toml

test: $(VENV)/.has-test
	$(PYTEST) -m "not slow and not example"

test-slow: $(VENV)/.has-test
	$(PYTEST) -m slow

test-examples: $(VENV)/.has-test
	$(PYTEST) -m example

lint: $(VENV)/.has-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy src

bench: $(VENV)/.has-bench .venv-particles/.ready
	PARTICLES_PYTHON=.venv-particles/bin/python $(BIN)/python -m benchmarks $(SUITES)

$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "filtrax needs Python 3.11 or newer: set PYTHON")'
	$(PYTHON) -m venv $(VENV)

$(VENV)/.has-%: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable ".$(if $(filter core,$*),,[$*])"
	@touch $@

# The `particles` package needs an older NumPy than JAX does.
.venv-particles/.ready:
	$(PARTICLES_FROM) -m venv .venv-particles
	.venv-particles/bin/pip install --quiet particles
	@touch $@
