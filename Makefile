PYTHON ?= python3
HOST ?= 127.0.0.1
PORT ?= 8000
BIN := .venv/bin

.PHONY: run test lint openapi

run: .venv/run-ready
	$(BIN)/logdet serve --host $(HOST) --port $(PORT)

test: .venv/dev-ready
	$(BIN)/pytest

lint: .venv/dev-ready
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

openapi: .venv/run-ready
	$(BIN)/python -c 'import json, app.main as m; print(json.dumps(m.app.openapi(), indent=2))' > .venv/openapi.json
	mv .venv/openapi.json openapi/openapi.json

$(BIN)/pip:
	$(PYTHON) -m venv .venv

.venv/run-ready: pyproject.toml constraints.txt | $(BIN)/pip
	$(BIN)/pip install --quiet --constraint constraints.txt --editable .
	touch $@

.venv/dev-ready: pyproject.toml constraints.txt | $(BIN)/pip
	$(BIN)/pip install --quiet --constraint constraints.txt --editable '.[dev]'
	touch $@ .venv/run-ready
