PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test test-conda test-windows lint bench paper clean

demo: .venv/run
	PATH="$(CURDIR)/$(BIN):$$PATH" sh examples/demo.sh

test: .venv/dev
	$(BIN)/python -m compileall -q bri_cli # or each of hundreds of commands might compile it again
	OPENBLAS_NUM_THREADS=1 $(BIN)/pytest -q -n 3 --dist worksteal # on two cores, since tests also wait for the disk

test-conda:
	scripts/conda.sh -m pytest -q -rs -n 3 --dist worksteal $(ARGS)

test-windows: .venv/run
	OPENBLAS_NUM_THREADS=1 scripts/windows.sh -m pytest -q -rs -n 2 --dist worksteal -p no:cacheprovider $(ARGS)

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
