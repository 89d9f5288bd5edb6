# Each target sets up what it needs in .venv.
PYTHON ?= python3
BIN := .venv/bin
INSTALL := $(BIN)/python -m pip install --quiet

.PHONY: demo test test-slow test-cupy test-torch test-lowest lint docs serve-docs wheel bench agreement simulations figures

demo: .venv/.base
	$(BIN)/ordination-xp demo

test: .venv/.dev
	$(BIN)/pytest -q -n auto --maxprocesses 4 -m "not slow"

test-slow: .venv/.dev
	$(BIN)/pytest -q -n auto --maxprocesses 4 -m slow -k "not torch"

# The real wheel, on two devices that tests/cupy_on_cpu pretends. It needs g++ and x86-64.
test-cupy: .venv/.dev
	$(INSTALL) cupy-cuda12x==14.3.0
	$(BIN)/pytest -q tests/backends/test_cupy.py
	PYTHONPATH=tests/cupy_on_cpu $(BIN)/pytest -p cpucuda -q -n auto --maxprocesses 4 -m gpu

test-torch: .venv/.dev
	$(BIN)/python -c "import torch" 2>/dev/null || $(INSTALL) torch==2.13.0
	$(BIN)/pytest -q -n auto --maxprocesses 4 -k torch

# The quick suite and JAX's own, on the oldest versions that pyproject.toml allows.
test-lowest: .venv/.dev
	$(PYTHON) -m venv --clear .venv/lowest
	.venv/lowest/bin/pip install --quiet --editable . $$($(BIN)/python -m tests.lowest) \
		array-api-strict hypothesis numpydoc openpyxl polars pytest pytest-xdist xlwt
	.venv/lowest/bin/pytest -q -n auto --maxprocesses 4 -m "not slow or lowest"

lint: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: .venv/.docs
	$(BIN)/mkdocs build --strict

serve-docs: .venv/.docs
	$(BIN)/mkdocs serve --open

wheel: .venv/.dev
	$(BIN)/python -m build --wheel

bench: .venv/.bench
	$(BIN)/python -m bench.speed $(ARGS)

agreement: .venv/.base
	$(BIN)/python -m bench.agreement $(ARGS)

simulations: .venv/.dev
	$(BIN)/python -m bench.validity
	$(BIN)/python -m bench.table1
	$(BIN)/python -m bench.coverage
	$(BIN)/python -m bench.extensions
	$(BIN)/python -m bench.scale

# The manual's examples draw its figures.
figures: .venv/.dev
	KEEP_FIGURES=docs/figures $(BIN)/pytest -q tests/test_docs.py

.venv/.base: pyproject.toml
	$(PYTHON) -m venv .venv
	$(INSTALL) --editable .
	touch $@

.venv/.docs: .venv/.base
	$(INSTALL) --editable ".[docs]"
	touch $@

.venv/.dev .venv/.bench: .venv/.%: .venv/.base
	$(INSTALL) --editable ".[jax,$*]"
	touch $@
