PYTHON ?= python3
VENV ?= .venv
RELEASE := ca6f1dff9a29f5b3a8a3de3e4be410dc9e479643
BIN := $(VENV)/bin

.PHONY: demo test test-more test-slow test-floors lint docs bench

demo: $(VENV)/.installed
	$(BIN)/jaxlink demo

test: $(VENV)/.installed-test
	$(BIN)/pytest -n auto --maxprocesses 4 --dist worksteal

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

lint: $(VENV)/.installed-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

bench: $(VENV)/.installed-bench .released
	$(BIN)/python -m bench

.released: | $(BIN)/pip
	$(BIN)/pip install --quiet --no-deps --target $@ 'git+file://$(CURDIR)@$(RELEASE)'

$(BIN)/pip:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.installed: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable .
	touch $@

$(VENV)/.installed-%: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable '.[$*]'
	touch $@
