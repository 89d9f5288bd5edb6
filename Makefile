# Each target sets up what it needs in .venv.
PYTHON ?= python3
BIN := .venv/bin
INSTALL := $(BIN)/python -m pip install --quiet

.PHONY: demo test test-slow lint wheel bench simulations figures

demo: .venv/.base
	$(BIN)/ordination-xp demo

test: .venv/.dev
	$(BIN)/pytest -q -n auto --maxprocesses 4 -m "not slow"

test-slow: .venv/.dev
	$(BIN)/pytest -q -n auto --maxprocesses 4 -m slow

lint: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

wheel: .venv/.dev
	$(BIN)/python -m build --wheel

bench: .venv/.bench
	$(BIN)/python -m bench.speed $(ARGS)

simulations: .venv/.base
	$(BIN)/python -m bench.validity
	$(BIN)/python -m bench.table1
	$(BIN)/python -m bench.scale

# The manual's examples draw its figures.
figures: .venv/.dev
	KEEP_FIGURES=docs/figures $(BIN)/pytest -q tests/test_docs.py

.venv/.base: pyproject.toml
	$(PYTHON) -m venv .venv
	$(INSTALL) --editable .
	touch $@

.venv/.dev .venv/.bench: .venv/.%: .venv/.base
	$(INSTALL) --editable ".[jax,$*]"
	touch $@
