# Every target installs what it needs into .venv. Only Python 3.11 or later and make are assumed.
PYTHON ?= python3
HOST ?= 127.0.0.1
BIN := .venv/bin
PIP := $(BIN)/python -m pip install --quiet --disable-pip-version-check --constraint constraints.txt
PARALLEL := OPENBLAS_NUM_THREADS=1 $(BIN)/pytest --quiet --numprocesses auto --maxprocesses 4 --dist worksteal
COVERED_BY := tests/audit tests/access/test_masking.py tests/access/test_withholding.py
PROVIDER := tests/support/provider
ON_PORT := $(if $(PORT),--port $(PORT))

.PHONY: demo run token install test lint test-install test-faults test-soak test-level constraints
.PHONY: test-simulation coverage openapi provider benchmark-reports
.PHONY: benchmark-simulation benchmark-imports benchmark-service benchmark-console

demo: install ## Randomize a synthetic trial on a scratch database, and keep serving
	@exec $(BIN)/equipoise demo $(ON_PORT)

run: install ## Serve for real
	@exec $(BIN)/equipoise serve --host $(HOST) $(ON_PORT)

token: install ## Print a new admin token
	@$(BIN)/equipoise admin-token

install: .venv/installed

test: .venv/installed-test ## The tests, on real PostgreSQL
	@$(BIN)/python -m compileall -q app equipoise migrations
	PYTHONDONTWRITEBYTECODE= $(PARALLEL)

lint: .venv/installed-lint ## Style, types and the direction of imports
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-logo

coverage: .venv/installed-test ## Branch coverage of the events and their verifier
	OPENBLAS_NUM_THREADS=1 $(BIN)/coverage run -m pytest --quiet $(COVERED_BY)
	$(BIN)/coverage report

test-install: .venv/installed-test ## Install from a fresh clone, a wheel and a git URL, and serve
	$(BIN)/pytest --quiet -m long tests/packaging/test_installs.py

test-faults: .venv/installed-test $(if $(shell command -v npm),provider) ## Races, 50 kills under load, long generated runs and whole journeys
	$(PARALLEL) -m long tests --ignore tests/packaging/test_installs.py --ignore tests/analysis --ignore tests/simulation

provider: $(PROVIDER)/node_modules/installed ## The OpenID Connect provider for the sign-on tests; needs npm

test-soak: .venv/installed-test ## 1,000 generated trials, the longest generated runs, and killed jobs
	$(PARALLEL) -m soak

test-level: .venv/installed-test ## Error rates of the analysis and of monitoring, over thousands of trials
	$(BIN)/pytest --quiet --capture=no -m long tests/analysis

test-simulation: .venv/installed-test ## Every published figure, and long trials beside the service
	$(BIN)/pytest --quiet -m long tests/simulation

benchmark-simulation: install ## Each rule against the cost of its random numbers; cores, size, memory
	$(BIN)/python benchmarks/simulator.py

benchmark-imports: install ## How long enrolments wait for an import or a correction
	$(BIN)/python benchmarks/imports.py

benchmark-console: install ## The pages of a running trial, up to 50,000 patients and 2,000 sites
	$(BIN)/python benchmarks/console.py

benchmark-service: install ## Enrolment against a bare insert, under load, at 2,000 sites and at 500,000 patients
	$(BIN)/python benchmarks/service.py

benchmark-reports: install ## Reports, downloads and verification; ROWS="pdf report" runs some
	$(BIN)/python benchmarks/reports.py $(ROWS)

openapi: .venv/installed-test ## Rewrite docs/openapi.json, unless that would break a client
	EQUIPOISE_TEST_REWRITE=1 $(BIN)/pytest --quiet tests/compatibility/test_openapi.py

constraints: ## Pin the newest versions that pyproject.toml allows
	$(PYTHON) -m venv --clear .venv-pins
	.venv-pins/bin/python -m pip install --quiet --editable '.[test,lint]'
	.venv-pins/bin/python -m pip freeze --exclude-editable > constraints.txt
	rm -r .venv-pins

.venv/created:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Python 3.11 or later is needed: make PYTHON=python3.11")'
	@$(PYTHON) -m venv --clear .venv
	@touch $@

.venv/installed: pyproject.toml constraints.txt .venv/created
	@echo "Installing into .venv; the first time takes a minute or two." >&2
	@$(PIP) --editable . >&2
	@touch $@

.venv/installed-%: pyproject.toml constraints.txt .venv/created
	@echo "Installing the $* tools into .venv." >&2
	@$(PIP) --editable '.[$*]' >&2
	@touch $@ .venv/installed

$(PROVIDER)/node_modules/installed: $(PROVIDER)/package.json
	npm install --prefix $(PROVIDER) --no-package-lock --ignore-scripts --no-audit --no-fund --loglevel error
	@touch $@
