PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

# The two ends of what pyproject.toml allows. Each has its own environment.
LOWEST_PYTHON ?= python3.11
LOWEST_VENV ?= .venv-lowest
NEWEST_PYTHON ?= python3.13
NEWEST_VENV ?= .venv-newest
TESTS ?= -n 2 --dist worksteal

.PHONY: demo docs test test-all test-lowest test-newest lint

demo: $(VENV)/has-examples
	$(BIN)/python examples/wages.py

# The manual and the reference, as build/site/index.html. A broken link stops the build.
docs: $(VENV)/has-docs
	$(BIN)/python docs/site/gather.py
	$(BIN)/zensical build --clean --strict

test: $(VENV)/has-dev
	$(BIN)/pytest $(TESTS)

test-all: $(VENV)/has-dev
	$(BIN)/pytest $(TESTS) -m ""

test-lowest: $(LOWEST_VENV)/has-lowest
	$(LOWEST_VENV)/bin/pytest $(TESTS) -m ""

# There is no lock file, so every run asks for what is newest today.
test-newest: | $(NEWEST_VENV)/bin/uv
	$(NEWEST_VENV)/bin/uv pip install --quiet --python $(NEWEST_VENV) --upgrade --editable '.[dev]'
	$(NEWEST_VENV)/bin/pytest $(TESTS) -m ""

lint: $(VENV)/has-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/has-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable '.[$*]'
	touch $@

# pip cannot choose lowest versions, and uv can. An installed version would satisfy a lowered bound, so this starts anew.
$(LOWEST_VENV)/has-lowest: pyproject.toml
	$(LOWEST_PYTHON) -m venv --clear $(LOWEST_VENV)
	$(LOWEST_VENV)/bin/python -m pip install --quiet uv
	$(LOWEST_VENV)/bin/uv pip install --quiet --python $(LOWEST_VENV) --resolution lowest-direct --editable '.[dev]'
	touch $@

$(NEWEST_VENV)/bin/uv:
	$(NEWEST_PYTHON) -m venv $(NEWEST_VENV)
	$(NEWEST_VENV)/bin/python -m pip install --quiet uv
