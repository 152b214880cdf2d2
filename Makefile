PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test lint benchmarks

# A sweep and a set of chains on synthetic cores, on a local Dask cluster.
demo: .venv/installed
	test -d demo/isotopes || $(BIN)/firnfleet new isotopes demo/isotopes
	$(BIN)/firnfleet run demo/isotopes/job.toml --out demo/isotopes/run
	test -d demo/firn || $(BIN)/firnfleet new firn demo/firn
	$(BIN)/firnfleet run demo/firn/job.toml --out demo/firn/run

test: .venv/installed-test
	$(BIN)/pytest --numprocesses auto --maxprocesses 8 --dist loadfile --durations 10

lint: .venv/installed-test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

benchmarks: .venv/installed-benchmark
	$(BIN)/python -m benchmarks

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

.venv/installed-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable '.[$*]'
	touch $@
