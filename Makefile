# Each target makes the environment that it needs.
PYTHON ?= python3
VENV ?= .venv
DATA := $(or $(GEOSONDE_TEST_DATA),../shared/data)
BIN := $(VENV)/bin
# Installs for the Python in $(1). Bytecode is written at first use, and only for what is used.
PIP ?= $(1) -m pip install --quiet --disable-pip-version-check --no-compile
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo kernels test lint soak bench wheel-check

demo: $(VENV)/.product
	$(BIN)/geosonde demo $(ARGS)

# Or every process of the first tests would compile them for itself.
kernels: $(VENV)/.tools
	$(BIN)/python -c 'from geosonde.steps.warm_up import compile_kernels; compile_kernels()'

test: kernels
	$(BIN)/pytest --numprocesses 2 --dist loadfile --no-loadscope-reorder $(ARGS)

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
	$(call PIP,"$$place/env/bin/python") .; \
	cd "$$place"; \
	env/bin/geosonde demo demo --once --set log.level=warning; \
	test "$$(ls demo/var/export/*.nc | wc -l)" -eq 16

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.product: pyproject.toml | $(BIN)/python
	$(call PIP,$(BIN)/python) -e .
	touch $@

$(VENV)/.tools: pyproject.toml | $(BIN)/python
	$(call PIP,$(BIN)/python) -e '.[test,lint]'
	touch $@ $(VENV)/.product
