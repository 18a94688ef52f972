PYTHON ?= python3
HOST ?= 127.0.0.1
PORT ?= 8000
BIN := .venv/bin

.PHONY: run test lint openapi

run: .venv/run-ready
	$(BIN)/logdet serve --host $(HOST) --port $(PORT)

# The loops are compiled first, or every process that the tests start would do it at once.
test: .venv/dev-ready
	$(BIN)/python -c "from app.jobs.warmup import warm_up; warm_up()"
	$(BIN)/pytest -n 2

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
