PYTHON ?= python3
BIN := .venv/bin
INSTALL := $(BIN)/python -m pip install --quiet --no-compile --constraint constraints.txt
# Each test process has one core to itself.
ONE_THREAD := OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1

# Packages are compiled on first use, and without a cache every command would start slowly.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo install test test-airflow lint bench

demo: install
	@$(BIN)/privconv demo

install: .venv/installed

test: .venv/installed-dev
	$(ONE_THREAD) $(BIN)/pytest --numprocesses auto --maxprocesses 4 --dist loadfile $(TESTS)

# It installs each older Airflow under .cache/. Also known: 2.10, 3.0 and 3.2.
VERSIONS ?= 2.11 3.1 3.3
test-airflow: .venv/installed-dev
	VERSIONS="$(VERSIONS)" $(ONE_THREAD) $(BIN)/pytest --durations 0 tests/airflow/versions.py

lint: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy --strict

bench: .venv/installed-dev .venv-peers/installed
	$(BIN)/python -m benchmarks --peers .venv-peers/bin/python $(if $(CSV),--csv "$(CSV)") $(ARGS)

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "privconv needs Python 3.11 or later: make PYTHON=python3.12")'
	$(PYTHON) -m venv --clear .venv || { rm -rf .venv; exit 1; }

.venv/installed: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) --editable .
	@touch $@

.venv/installed-dev: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) --editable '.[dev]'
	@touch $@ .venv/installed

.venv-peers/installed: benchmarks/peers.txt
	$(PYTHON) -m venv .venv-peers
	.venv-peers/bin/python -m pip install --quiet --requirement benchmarks/peers.txt
	@touch $@
