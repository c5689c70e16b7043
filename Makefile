PYTHON ?= python3
BIN := .venv/bin
SOURCE := imsolve recipes benchmarks

.PHONY: demo test lint bench wheel-test

demo: .venv/base
	$(BIN)/python recipes/ct_tv.py --subsets 10

test: .venv/test
	$(BIN)/python -m pytest

lint: .venv/test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy $(SOURCE)

bench: .venv/bench
	$(BIN)/python benchmarks/run.py $(ONLY)

wheel-test: .venv/test
	.ci/try-wheel $(BIN)/python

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
