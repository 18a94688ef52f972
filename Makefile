PYTHON ?= python3
HOST ?= 127.0.0.1
PORT ?= 8000
BIN := .venv/bin
BROWSER_PACKAGES := chromium curl
CLIENT_PACKAGES := curl npm octave r-cran-httr r-cran-jsonlite r-cran-nlme

# Packages are installed uncompiled. Without bytecode, each process that a test starts would compile them anew.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: run test lint openapi page clients wheel compiled system-packages

run: .venv/run-ready
	$(BIN)/logdet serve --host $(HOST) --port $(PORT)

# Tests often wait on a server, so it takes three processes to keep two cores busy. BLAS threads would only add to the queue.
test: .venv/dev-ready compiled
	OPENBLAS_NUM_THREADS=1 $(BIN)/pytest -n 3

lint: .venv/dev-ready
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

openapi: .venv/run-ready
	$(BIN)/python -c 'import json, app.main as m; print(json.dumps(m.app.openapi(), indent=2))' > .venv/openapi.json
	mv .venv/openapi.json openapi/openapi.json

page: .venv/dev-ready compiled
	.ci/system-packages $(BROWSER_PACKAGES)
	$(BIN)/pytest tests/outside/test_page.py

clients: .venv/dev-ready compiled
	.ci/system-packages $(CLIENT_PACKAGES)
	cd openapi/clients && npm install --silent --no-audit --no-fund && npm run --silent build
	$(BIN)/pytest tests/outside/test_clients.py tests/outside/test_nlme.py

wheel: .venv/dev-ready compiled
	$(BIN)/pytest tests/outside/test_wheel.py

system-packages:
	.ci/system-packages $(BROWSER_PACKAGES) $(CLIENT_PACKAGES)

# Otherwise every process that the tests start would compile the loops at once.
compiled: .venv/run-ready
	$(BIN)/python -c "from app.jobs.warmup import warm_up; warm_up()"

# The pip that comes with Python 3.11 takes nearly twice as long over the rest.
$(BIN)/pip:
	$(PYTHON) -m venv .venv
	$@ install --quiet --no-compile --constraint constraints.txt --upgrade pip

.venv/run-ready: pyproject.toml constraints.txt | $(BIN)/pip
	$(BIN)/pip install --quiet --no-compile --constraint constraints.txt --editable .
	touch $@

.venv/dev-ready: .venv/run-ready
	$(BIN)/pip install --quiet --no-compile --constraint constraints.txt --editable '.[dev]'
	touch $@
