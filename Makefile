# Each target sets up all that it needs in .venv.
PYTHON ?= python3
BIN := .venv/bin
PYTEST := $(BIN)/python -m pytest
HAS_GPU := $(BIN)/python -c "import sys, torch; sys.exit(not torch.cuda.is_available())"
# pip compiles no bytecode, since little of torch is ever imported; Python keeps what it compiles.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test test-quick test-slow test-cuda test-platforms check-gpu docs lint format

demo: .venv/.has-examples
	$(BIN)/python examples/demo.py

test: lint test-quick

test-quick: .venv/.has-test
	$(PYTEST) -n auto --maxprocesses 8 --dist loadfile

test-slow: .venv/.has-test
	$(PYTEST) -n auto --maxprocesses 8 -m "slow and not cuda" --ignore tests/platforms

test-cuda: .venv/.has-test
	$(PYTEST) -n auto --maxprocesses 8 -m cuda -rP
	@if $(HAS_GPU); then $(PYTEST) --device cuda && $(BIN)/python -m benchmarks.cuda; \
	else echo "There is no GPU here, so nothing was run on one."; fi

check-gpu: .venv/.has-test
	$(BIN)/python -m benchmarks.cuda

test-platforms: .venv/.has-test
	$(PYTEST) -m "slow or not slow" -rs tests/platforms

docs: .venv/.has-test
	$(BIN)/mkdocs build --strict

lint: .venv/.has-test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

format: .venv/.has-test
	$(BIN)/ruff check --fix-only .
	$(BIN)/ruff format .

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/.has-%: pyproject.toml constraints.txt | $(BIN)/python
	$(BIN)/python -m pip install --quiet --no-compile --constraint constraints.txt --editable ".[$*]"
	touch $@
