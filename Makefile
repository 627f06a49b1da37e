PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin
PIP ?= $(BIN)/python -m pip
JOBS ?= 2

.PHONY: demo test test-slow lint docs notebooks bench replicate calibration

demo: $(VENV)/.installed-run
	$(BIN)/bayes-spfa demo --out out/demo

test: $(VENV)/.installed-test
	$(BIN)/python -m pytest -m "not slow" -n $(JOBS) --dist loadfile $(ARGS)

test-slow: $(VENV)/.installed-dev
	$(BIN)/python -m pytest -m slow -n $(JOBS) --dist worksteal $(ARGS)

lint: $(VENV)/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

# A broken link or anchor fails the build. Open site/index.html; only its search needs `mkdocs serve`.
docs: $(VENV)/.installed-docs
	$(BIN)/python -m mkdocs build --strict

notebooks: $(VENV)/.installed-dev
	$(BIN)/python notebooks/refresh.py $(ARGS)

# DATA, CANADA, CHESS, TURKEY and LICENSURE name real files: see docs/evidence.md.
bench: $(VENV)/.installed-test
	$(BIN)/python -m benchmarks.speed $(if $(DATA),--data "$(DATA)") $(if $(CANADA),--canada "$(CANADA)") \
		$(if $(CHESS),--chess "$(CHESS)") $(if $(TURKEY),--turkey "$(TURKEY)") \
		$(if $(LICENSURE),--licensure "$(LICENSURE)") $(ARGS)

replicate: $(VENV)/.installed-run
	@test -n "$(DATA)" || { echo "Name the paper's data: make replicate DATA=pisa2015_math.csv" >&2; exit 2; }
	$(BIN)/python -m benchmarks.replicate "$(DATA)" $(ARGS)

calibration: $(VENV)/.installed-run
	$(BIN)/python -m benchmarks.ranks
	$(BIN)/python -m benchmarks.intervals $(ARGS)

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.installed-%: pyproject.toml | $(BIN)/python
	VIRTUAL_ENV=$(VENV) $(PIP) install --quiet --editable ".$(if $(filter run,$*),,[$*])"
	touch $@
