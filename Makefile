PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test test-compiled test-more test-slow test-floors lint docs examples bench

demo: $(VENV)/.installed
	$(BIN)/jaxlink demo

test: $(VENV)/.installed-test
	$(BIN)/pytest -n auto --maxprocesses 4 --dist worksteal

test-compiled:
	JAXLINK_COMPILE=always $(MAKE) test

test-more: $(VENV)/.installed-test
	$(BIN)/pytest -n auto --maxprocesses 4 -m slow --ignore tests/slow

test-slow: $(VENV)/.installed-test
	$(BIN)/pytest -m slow -s tests/slow

test-floors:
	$(PYTHON) -m venv $(VENV)-floors
	sed -n '/^dependencies/,/^]/s/^ *"\([^>]*\)>=\([^,"]*\).*/\1==\2/p' pyproject.toml > $(VENV)-floors/floors.txt
	$(VENV)-floors/bin/pip install --quiet --editable '.[test]' --constraint $(VENV)-floors/floors.txt
	$(VENV)-floors/bin/pytest -n auto --maxprocesses 4 --dist worksteal

docs: $(VENV)/.installed-docs
	$(BIN)/mkdocs build

examples: $(VENV)/.installed-test
	$(BIN)/python docs/examples.py

lint: $(VENV)/.installed-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

bench: $(VENV)/.installed-bench
	$(BIN)/python -m bench

$(BIN)/pip:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.installed: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable .
	touch $@

$(VENV)/.installed-%: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable '.[$*]'
	touch $@
