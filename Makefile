# Each target makes the environment it needs. PYTHON may name any Python from 3.11 on.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test lint api replicate benchmark

demo: $(VENV)/.package
	$(BIN)/gravest demo

test: $(VENV)/.test
	OPENBLAS_NUM_THREADS=1 $(BIN)/python -m pytest -n auto --maxprocesses 4 --dist loadfile \
		--no-loadscope-reorder $(PYTEST_FLAGS)

lint: $(VENV)/.lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports
	$(BIN)/python .ci/no_cycles.py

api: $(VENV)/.package
	$(BIN)/python -m docs.write_api

replicate: $(VENV)/.package
	for script in $(filter-out %/exhibits.py %/nafta_data.py,$(sort $(wildcard replication/*.py))); do $(BIN)/python $$script || exit; done

benchmark: $(VENV)/.test
	$(BIN)/python -m benchmarks.speed

$(VENV)/.package: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

$(VENV)/.test $(VENV)/.lint: $(VENV)/.%: $(VENV)/.package
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@
