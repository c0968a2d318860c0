PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin

.PHONY: audit test test-slow lint

audit: $(VENV)/.installed
	$(BIN)/nnrare audit $(ARGS)

test: $(VENV)/.installed
	$(BIN)/pytest -q -n 2 --dist worksteal -m "not slow" $(ARGS)

test-slow: $(VENV)/.installed
	$(BIN)/pytest -q -n 2 --dist worksteal -m slow $(ARGS)

lint: $(VENV)/.installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

$(VENV)/.installed: pyproject.toml
	test -x $(BIN)/pip || $(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet --editable ".[dev]"
	touch $@
