PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test test-cluster lint setup

demo: setup
	$(BIN)/lagbench run demo --out results/demo

test: setup
	$(BIN)/pytest -n 2 --dist loadfile

# Needs root, and the packages that docs/development.md lists.
test-cluster: setup
	$(BIN)/pytest -m cluster

lint: .venv/installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

setup: .venv/installed
	@sh .ci/install-r $(BIN)/python

.venv/installed: pyproject.toml constraints.txt
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "lagbench needs Python 3.11 or later; try make PYTHON=python3.11")'
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet -c constraints.txt -e '.[cluster,dev]'
	@touch $@
