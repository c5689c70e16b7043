PYTHON ?= python3
BIN := .venv/bin
SOURCE := imsolve recipes benchmarks

.PHONY: demo test lint

demo: .venv/base
	$(BIN)/python recipes/ct_tv.py --subsets 10

test: .venv/test
	$(BIN)/python -m pytest

lint: .venv/test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy $(SOURCE)

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/base: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -e .
	touch $@

.venv/test: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -e ".[test,bm3d]"
	touch $@ .venv/base
