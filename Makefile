# Each target makes the environment that it needs.
PYTHON ?= python3
VENV ?= .venv
DATA := $(or $(GEOSONDE_TEST_DATA),../shared/data)
BIN := $(VENV)/bin
INSTALL := $(BIN)/python -m pip install --quiet --disable-pip-version-check

.PHONY: demo test lint soak bench wheel-check

demo: $(VENV)/.product
	$(BIN)/geosonde demo $(ARGS)

test: $(VENV)/.tools
	$(BIN)/pytest --numprocesses 2 --dist loadfile $(ARGS)

lint: $(VENV)/.tools
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

soak: $(VENV)/.tools
	$(BIN)/python -m tests.support.soak $(ARGS)

bench: $(VENV)/.tools
	$(BIN)/geosonde bench $(DATA)/satellite/msg4_20200906_hrit $(DATA)/nwp/stand_in_20200906
	$(BIN)/python -m benchmarks.scaling
	$(BIN)/python -m benchmarks.page
	$(BIN)/python -m benchmarks.idle

# The built wheel, in an empty environment outside the checkout.
wheel-check:
	set -e; place=$$(mktemp -d); trap 'rm -rf "$$place"' EXIT; \
	$(PYTHON) -m venv "$$place/env"; \
	"$$place/env/bin/python" -m pip wheel --quiet --disable-pip-version-check --no-deps --wheel-dir "$$place" .; \
	cd "$$place"; \
	env/bin/python -m pip install --quiet --disable-pip-version-check --no-compile geosonde-*.whl; \
	env/bin/geosonde demo demo --once --set log.level=warning; \
	test "$$(ls demo/var/export/*.nc | wc -l)" -eq 16

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.product: pyproject.toml | $(BIN)/python
	$(INSTALL) -e .
	touch $@

$(VENV)/.tools: pyproject.toml | $(BIN)/python
	$(INSTALL) -e '.[test,lint]'
	touch $@ $(VENV)/.product
