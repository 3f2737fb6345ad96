# Each target sets up .venv itself. `make demo PYTHON=python3.12` chooses the interpreter.
PYTHON ?= python3
BIN := .venv/bin
LOWEST := .venv-lowest/bin
LOWEST_TESTS ?= tests crsstat

.PHONY: demo test test-slow test-lowest lint vignettes docs

demo: .venv/.core
	$(BIN)/crsstat demo

test: .venv/.dev
	$(BIN)/python -m pytest -n 2

# The notebooks, the longer calibrations and the clusters that lose a worker.
test-slow: .venv/.dev
	$(BIN)/python -m pytest -n 2 -m slow

# On the oldest versions that setup.cfg allows. Set LOWEST_TESTS=tests/files to run a part.
test-lowest: .venv-lowest/.dev
	$(LOWEST)/python -m pytest -n 2 $(LOWEST_TESTS)

lint: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

vignettes: .venv/.dev
	$(BIN)/python vignettes/refresh.py

# The site, in build/site. A warning or a broken link fails it.
docs: .venv/.docs
	$(BIN)/python docs/build.py

# The stamps are written last, so an interrupted install is tried again.
.venv/.made: setup.cfg pyproject.toml
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "crsstat needs Python 3.11 or later. Name one: make PYTHON=python3.11")'
	$(PYTHON) -m venv --clear .venv
	touch $@

.venv/.core: .venv/.made
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --editable .
	touch $@

# uv installs the many tools in seconds, where pip takes minutes.
.venv/.dev: .venv/.made
	$(BIN)/python -m pip install --quiet --disable-pip-version-check uv
	$(BIN)/uv pip install --quiet --python $(BIN)/python --editable ".[dev]"
	touch .venv/.core $@

.venv/.docs: .venv/.made
	$(BIN)/python -m pip install --quiet --disable-pip-version-check uv
	$(BIN)/uv pip install --quiet --python $(BIN)/python --editable ".[docs]"
	touch .venv/.core $@

# uv can choose the lowest versions that go together, which pip cannot. Tools stay current.
.venv-lowest/.dev: setup.cfg pyproject.toml
	$(PYTHON) -m venv --clear .venv-lowest
	$(LOWEST)/python -m pip install --quiet --disable-pip-version-check uv
	$(LOWEST)/uv pip install --quiet --python $(LOWEST)/python --resolution lowest-direct --editable ".[all]"
	$(LOWEST)/uv pip install --quiet --python $(LOWEST)/python --editable ".[dev]"
	touch $@
