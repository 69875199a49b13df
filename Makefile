PYTHON ?= $(shell .ci/newest-python)
VENV ?= .venv
BIN := $(VENV)/bin

# The lowest versions that pyproject.toml allows have an environment of their own.
LOWEST_PYTHON ?= python3.11
LOWEST_VENV ?= .venv-lowest

TESTS ?= -n 2 --dist worksteal
# Each commit runs the next share of the slow tests.
TURN ?= $(shell git rev-list --count HEAD 2>/dev/null || echo 0)
# The extra that gives JAX its accelerator. Set it for an older CUDA, as in `make gpu-check JAX_EXTRA=cuda12`.
JAX_EXTRA ?= $(if $(shell command -v nvidia-smi),cuda13)

.PHONY: demo docs gpu-check test test-all test-lowest lint

demo: $(VENV)/has-examples
	$(BIN)/python examples/wages.py

# The manual and the reference, as build/site/index.html. A broken link stops the build.
docs: $(VENV)/has-docs
	$(BIN)/python docs/site/gather.py
	$(BIN)/zensical build --clean --strict

gpu-check: $(VENV)/has-dev
	$(if $(JAX_EXTRA),$(BIN)/python -m pip install --quiet 'jax[$(JAX_EXTRA)]')
	$(BIN)/python -m benchmarks.speed.device

test: $(VENV)/has-dev
	$(BIN)/pytest $(TESTS) --turn $(TURN)

test-all: $(VENV)/has-dev
	$(BIN)/pytest $(TESTS) --all

test-lowest: $(LOWEST_VENV)/has-lowest
	$(LOWEST_VENV)/bin/pytest $(TESTS) --all

lint: $(VENV)/has-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

$(BIN)/python:
	'$(PYTHON)' -m venv $(VENV)

$(VENV)/has-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable '.[$*]'
	touch $@

# pip cannot choose lowest versions, and uv can. An installed version would satisfy a lowered bound, so this starts anew.
$(LOWEST_VENV)/has-lowest: pyproject.toml
	$(LOWEST_PYTHON) -m venv --clear $(LOWEST_VENV)
	$(LOWEST_VENV)/bin/python -m pip install --quiet uv
	$(LOWEST_VENV)/bin/uv pip install --quiet --python $(LOWEST_VENV) --resolution lowest-direct --editable '.[dev]'
	touch $@
