# Each target makes the environment that it needs.
PYTHON ?= python3
VENV ?= .venv
DATA := $(or $(GEOSONDE_TEST_DATA),../shared/data)
WHEEL_VENV ?= .venv-wheel
BIN := $(VENV)/bin
PYTEST := $(BIN)/pytest --numprocesses 2 --dist loadfile --no-loadscope-reorder
# Installs for the Python in $(1). Bytecode is written at first use, and only for what is used.
PIP ?= $(1) -m pip install --quiet --disable-pip-version-check --no-compile
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test test-slow lint soak bench wheel-check

demo: $(VENV)/.product
	$(BIN)/geosonde demo $(ARGS)

test: $(VENV)/.tools
	$(PYTEST) -m "not slow" $(ARGS)

test-slow: $(VENV)/.tools
	$(PYTEST) -m slow $(ARGS)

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

# The built wheel in an environment of its own, with nothing but what it requires.
wheel-check:
	$(PYTHON) -m venv --clear $(WHEEL_VENV)
	$(call PIP,$(WHEEL_VENV)/bin/python) .
	cd $(WHEEL_VENV) && bin/geosonde demo demo --once --set log.level=warning
	test "$$(ls $(WHEEL_VENV)/demo/var/export/*.nc | wc -l)" -eq 16

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.product: pyproject.toml | $(BIN)/python
	$(call PIP,$(BIN)/python) -e .
	touch $@

$(VENV)/.tools: pyproject.toml | $(BIN)/python
	$(call PIP,$(BIN)/python) -e '.[test,lint]'
	touch $@ $(VENV)/.product
