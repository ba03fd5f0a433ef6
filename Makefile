PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test test-slow test-cluster lint references setup

demo: setup
	$(BIN)/lagbench run demo --out results/demo

test: setup
	$(BIN)/pytest -n 2 --dist loadfile

test-slow: setup
	$(BIN)/pytest -n 2 --dist loadfile -m slow

# Needs root, and the packages that docs/development.md lists.
test-cluster: setup
	$(BIN)/pytest -m cluster

# Runs the suites for the references that have changed, and saves their scores in the package.
references: setup
	$(BIN)/python -m harness.commands.rebuild results/references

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
