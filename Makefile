# Each target sets up .venv itself. `make demo PYTHON=python3.12` chooses the interpreter.
PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test lint vignettes

demo: .venv/.core
	$(BIN)/crsstat demo

test: .venv/.dev
	$(BIN)/python -m pytest -n 2

lint: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

vignettes: .venv/.dev
	$(BIN)/python vignettes/refresh.py

# The stamps are written last, so an interrupted install is tried again.
.venv/.made: setup.cfg pyproject.toml
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "crsstat needs Python 3.11 or later. Name one: make PYTHON=python3.11")'
	$(PYTHON) -m venv --clear .venv
	touch $@

.venv/.core: .venv/.made
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --editable .
	touch $@

.venv/.dev: .venv/.made
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --editable ".[dev]"
	touch .venv/.core $@
