# Each target sets up its own environment in $(VENV). It needs only Python 3.11 or later.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test lint wheel bench clean bytecode

demo: $(VENV)/has-base
	$(BIN)/wgcli study configs/zigzag.yaml

# Two processes fill two cores, where threads would only contend. Tests of threads set their own.
test: $(VENV)/has-dev bytecode
	WGCLI_THREADS=1 $(BIN)/pytest -n 2 --dist worksteal

lint: $(VENV)/has-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

wheel: | $(BIN)/python
	$(BIN)/python -m pip wheel --quiet --no-deps --wheel-dir dist .

bench: $(VENV)/has-bench bytecode
	$(BIN)/python tests/benchmarks/run.py $(ARGS)

# As installing a wheel does. Where Python may not write its cache, each start would compile anew.
bytecode: | $(BIN)/python
	@$(BIN)/python -m compileall -q wgcli

clean:
	rm -rf .venv build dist .mypy_cache .pytest_cache .ruff_cache

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(0 if sys.version_info >= (3, 11) else \
		"wgcli needs Python 3.11 or later. Name one, as in: make PYTHON=python3.12")'
	$(PYTHON) -m venv $(VENV)

$(VENV)/has-base: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --editable .
	@touch $@

$(VENV)/has-dev $(VENV)/has-bench: $(VENV)/has-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --editable '.[$*]'
	@touch $@
