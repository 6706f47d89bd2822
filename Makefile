PYTHON ?= python3
BIN := .venv/bin

.PHONY: run test lint notebooks benchmarks-env

run: .venv/has-core
	$(BIN)/python examples/lennard_jones.py

test: .venv/has-test
	$(BIN)/python -m pytest -n 2

lint: .venv/has-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

# Runs them all. With SAVE=1 it also stores the new outputs.
notebooks: .venv/has-notebooks
	PATH="$(CURDIR)/$(BIN):$$PATH" $(BIN)/python notebooks/run.py $(if $(SAVE),--save)

benchmarks-env: .venv/has-benchmarks

$(BIN)/uv:
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet uv

.venv/has-%: pyproject.toml | $(BIN)/uv
	$(BIN)/uv pip install --quiet --python $(BIN)/python --editable ".$(if $(filter core,$*),,[$*])"
	touch $@
