# The newest JAX needs Python 3.12, so a newer Python is preferred, from the path or from pyenv.
NEWER := python3.13 python3.12 $(wildcard $(HOME)/.pyenv/versions/3.13.*/bin/python3 $(HOME)/.pyenv/versions/3.12.*/bin/python3)
PYTHON ?= $(shell for p in $(NEWER) python3; do $$p -c "import ensurepip" 2>/dev/null && echo $$p && break; done)
BIN := .venv/bin

.PHONY: run test lint test-oldest test-python311 coverage notebooks docs docs-outputs benchmarks-env gpu-check

run: .venv/has-core
	$(BIN)/python examples/lennard_jones.py

test: .venv/has-test
	$(BIN)/python -m pytest -n 2 --dist worksteal

coverage: .venv/has-test
	$(BIN)/python -m pytest -n 2 --dist worksteal --cov

# A short set, on the oldest JAX that pyproject.toml allows, and on the one that Python 3.11 gets.
SHORT_TESTS := -n 2 -m oldest tests/host tests/problem/test_tracing.py tests/problem/test_valid_functions.py tests/problem/test_random_programs.py tests/front/test_transformations.py tests/methods/test_gradient_method.py

test-oldest: .venv/oldest/ready
	.venv/oldest/bin/python -m pytest $(SHORT_TESTS)

test-python311: .venv/python311/ready
	.venv/python311/bin/python -m pytest $(SHORT_TESTS)

# Compiles for an A100 without one. Its environment takes 6 GB.
gpu-check: .venv/gpu/ready
	.venv/gpu/bin/python -m benchmarks.gpu_check

lint: .venv/has-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

# Runs them all. With SAVE=1 it also stores the new outputs.
notebooks: .venv/has-notebooks
	PATH="$(CURDIR)/$(BIN):$$PATH" $(BIN)/python notebooks/run.py $(if $(SAVE),--save)

# Open site/index.html.
docs: .venv/has-docs
	$(BIN)/sphinx-build --fail-on-warning --fresh-env --quiet docs site

# Runs the manual's examples, and stores what they print and draw.
docs-outputs: .venv/has-test
	$(BIN)/python -m docs.outputs

benchmarks-env: .venv/has-benchmarks

SHORT_TOOLS := . chex hypothesis pytest pytest-timeout pytest-xdist scipy
.venv/oldest/ready: EXTRAS = $(SHORT_TOOLS) jax==0.8.0 jaxlib==0.8.0
.venv/python311/ready: EXTRAS = $(SHORT_TOOLS)
.venv/python311/ready: INTERPRETER = 3.11
.venv/gpu/ready: EXTRAS = ".[cuda]"
.venv/%/ready: pyproject.toml | $(BIN)/uv
	$(BIN)/uv venv --quiet --clear --python $(or $(INTERPRETER),$(BIN)/python) $(@D)
	$(BIN)/uv pip install --quiet --compile-bytecode --python $(@D)/bin/python --editable $(EXTRAS)
	touch $@

$(BIN)/uv:
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet uv

.venv/has-%: pyproject.toml | $(BIN)/uv
	$(BIN)/uv pip install --quiet --compile-bytecode --python $(BIN)/python --overrides benchmarks/overrides.txt --editable ".$(if $(filter core,$*),,[$*])"
	touch $@
