PYTHON ?= python3
BIN := .venv/bin
# Three workers suit two cores, since tests also wait for the disk.
PYTEST := -q -n 3 --dist worksteal
QUICK := -m "not wide"

.PHONY: demo test test-all test-conda test-windows lint bench paper clean

demo: .venv/run
	PATH="$(CURDIR)/$(BIN):$$PATH" sh examples/demo.sh

test test-all: .venv/dev
	$(BIN)/python -m compileall -q bri_cli # or each of hundreds of commands might compile it again
	OPENBLAS_NUM_THREADS=1 $(BIN)/pytest $(PYTEST) $(if $(filter test,$@),$(QUICK)) $(ARGS)

test-conda:
	scripts/conda.sh -m pytest $(PYTEST) $(QUICK) -rs $(ARGS)

test-windows: .venv/run
	OPENBLAS_NUM_THREADS=1 scripts/windows.sh -m pytest $(PYTEST) $(QUICK) -rs -n 2 -p no:cacheprovider $(ARGS)

lint: .venv/dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

bench: .venv/dev
	$(BIN)/python -m compileall -q bri_cli
	$(BIN)/python scripts/bench.py $(ARGS)

paper: .venv/dev
	$(BIN)/python scripts/paper.py

clean:
	rm -rf .venv build dist

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/run: pyproject.toml | $(BIN)/python
	$(BIN)/pip install -q -e .
	touch $@

.venv/dev: pyproject.toml | $(BIN)/python
	$(BIN)/pip install -q --no-compile -e '.[dev]'
	-$(BIN)/python -m compileall -qq -j 0 -x '[.]venv/.*/tests/' .venv/lib # as pip would, in a third of the time
	touch $@ .venv/run
