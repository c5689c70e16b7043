PYTHON ?= python3
BIN := .venv/bin
SOURCE := imsolve recipes benchmarks docs/generate.py

.PHONY: demo test test-slow lint docs bench wheel-test

demo: .venv/base
	$(BIN)/python recipes/ct_tv.py --subsets 10

# A process for each core. Only the tests of kernels ask for more threads, which must not spin.
PYTEST := OMP_NUM_THREADS=1 OMP_WAIT_POLICY=passive $(BIN)/python -m pytest -n auto --maxprocesses 4 --dist worksteal

test: .venv/test
	$(PYTEST) -m "not slow"

test-slow: .venv/test
	$(PYTEST) -m slow

lint: .venv/test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy $(SOURCE)

docs: .venv/docs
	$(BIN)/python docs/generate.py
	$(BIN)/mkdocs build --strict

bench: .venv/bench
	$(BIN)/python benchmarks/run.py $(ONLY)

wheel-test: .venv/test
	.ci/try-wheel $(BIN)/python $(FROM)

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/base: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -e .
	touch $@

.venv/test: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -e ".[test,bm3d]"
	touch $@ .venv/base

.venv/bench: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -e ".[bench]"
	touch $@ .venv/base

.venv/docs: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -e ".[docs]"
	touch $@ .venv/base
