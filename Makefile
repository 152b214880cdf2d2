PYTHON ?= python3
BIN := .venv/bin

# An installed package has its bytecode. Without, each of hundreds of processes compiles the source.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test test-minimum lint benchmarks

# A sweep and a set of chains on synthetic cores, on local workers and on a local Dask cluster.
demo: .venv/installed
	test -d demo/isotopes || $(BIN)/firnfleet new isotopes demo/isotopes
	$(BIN)/firnfleet run demo/isotopes/job.toml --out demo/isotopes/run
	test -d demo/firn || $(BIN)/firnfleet new firn demo/firn
	$(BIN)/firnfleet run demo/firn/job.toml --out demo/firn/run --backend dask

test: .venv/installed-test
	$(BIN)/pytest --numprocesses auto --maxprocesses 8 --dist loadfile \
		--no-loadscope-reorder --durations 10

# A short form of the tests, on the oldest versions that pyproject.toml allows. Use Python 3.11.
MINIMUM := .venv/minimum
test-minimum:
	$(PYTHON) -m venv --clear $(MINIMUM)
	$(MINIMUM)/bin/python -m pip install --quiet uv pytest hypothesis mpich
	$(MINIMUM)/bin/uv pip install --quiet --python $(MINIMUM) --resolution lowest-direct \
		--only-binary :all: --editable '.[mpi]'
	FIRNFLEET_TEST_MINIMUM=1 $(MINIMUM)/bin/pytest tests/test_minimum_versions.py \
		tests/test_released_interface.py tests/test_samples.py tests/reporting/test_export.py \
		tests/runner/test_backends.py tests/runner/test_formats.py tests/runner/test_job_file.py \
		tests/runner/test_store.py tests/readers/test_formats.py \
		tests/slurm/test_modes.py::test_dask_mode_with_a_requeue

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
