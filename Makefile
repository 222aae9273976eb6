PYTHON ?= python3
BIN := .venv/bin
INSTALL := $(BIN)/python -m pip install --disable-pip-version-check --quiet -c constraints.txt

.PHONY: run test test-slow lint constraints peers

run: .venv/.installed
	$(BIN)/ssldcm run

# The tests start many processes, and each would otherwise compile our source again.
PYTEST := PYTHONDONTWRITEBYTECODE= $(BIN)/python -m pytest -n 2 --dist loadfile --no-loadscope-reorder

test: .venv/.installed-dev
	$(PYTEST) -m "not slow"

# The UI's daemon, and studies that are killed or run side by side.
test-slow: .venv/.installed-dev
	$(PYTEST) -m slow

lint: .venv/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# Pins the newest versions that pyproject.toml allows.
constraints:
	$(PYTHON) -m venv --clear .venv
	$(BIN)/python -m pip install --quiet -e ".[dev]"
	$(BIN)/python -m pip freeze --exclude-editable > constraints.txt

# xlogit, larch and TorchDCM, for benchmarks/peers.py.
peers:
	$(PYTHON) -m venv .peers
	.peers/bin/python -m pip install --quiet xlogit larch torchdcm pyarrow

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.version_info >= (3, 11) or sys.exit("ssldcm needs Python 3.11 or later: make PYTHON=python3.11")'
	$(PYTHON) -m venv .venv

.venv/.installed: pyproject.toml constraints.txt | $(BIN)/python
	@echo "Installing ssldcm in .venv; this takes a few minutes the first time."
	$(INSTALL) -e .
	@touch $@

.venv/.installed-dev: pyproject.toml constraints.txt | $(BIN)/python
	@echo "Installing ssldcm and its test tools in .venv; this takes a few minutes the first time."
	$(INSTALL) -e ".[dev]"
	@touch $@ .venv/.installed
