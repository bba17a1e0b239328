PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test lint install benchmark validation

demo: install
	$(BIN)/mrstat demo

test: install
	$(BIN)/pytest

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

install: .venv/installed

.venv/installed: pyproject.toml
	test -x $(BIN)/python || $(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --editable '.[dev]'
	$(BIN)/python -m compileall -q mrstat gadgets  # as pip does for a wheel; it halves the start-up
	touch $@

benchmark: install
	$(BIN)/python benchmarks/speed.py
	$(BIN)/python benchmarks/bart.py

validation: install
	$(BIN)/python benchmarks/reproduce.py
