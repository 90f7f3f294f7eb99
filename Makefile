PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test lint docs tutorial bench gpu

demo: $(VENV)/installed-experiments
	$(BIN)/python -m experiments.flights

# One thread in each of the test processes, so that they do not fight over the cores.
test: $(VENV)/installed-dev
	OMP_NUM_THREADS=1 $(BIN)/python -m pytest -n auto --maxprocesses 4 $(ARGS)

# Without a GPU, the first line says so and stops.
gpu: $(VENV)/installed-dev
	OMP_NUM_THREADS=1 $(BIN)/python -m pytest --device cuda --long -n auto --maxprocesses 4 --dist load \
		tests/devices/test_fits.py tests/devices/test_replay.py tests/devices/test_ranks.py
	$(BIN)/python -m experiments.benchmarks.gpu $(ARGS)

lint: $(VENV)/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: $(VENV)/installed-docs
	$(BIN)/python -m mkdocs build --strict

tutorial: $(VENV)/installed-experiments
	$(BIN)/python docs/tools/rerun_tutorial.py

# particles pins NumPy 1, which the other peers have left behind, and runs on NumPy 2.
bench: $(VENV)/installed-bench
	$(BIN)/python -m pip install --quiet --no-deps particles==0.4
	$(BIN)/python -m experiments.benchmarks.regressions
	$(BIN)/python -m experiments.benchmarks.multilevel --cases flights
	$(BIN)/python -m experiments.benchmarks.headline $(ARGS)

$(VENV)/installed-%: setup.cfg pyproject.toml
	test -x $(BIN)/python || $(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet torch==2.13.0
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@
