# Each target installs what it needs into .venv.
ifeq ($(OS),Windows_NT)
PYTHON ?= python
BIN := .venv/Scripts
else
PYTHON ?= python3
BIN := .venv/bin
endif
# To try other versions, as in `make test TORCH=torch==2.7.0`, remove .venv first.
TORCH ?= torch==2.13.0
# If set, this Numba is installed last, whatever the ceiling in pyproject.toml.
NUMBA ?=
# Sionna needs PyTorch 2.9.1. With an older one set `SIONNA=`, and its tests are skipped.
SIONNA ?= sionna-no-rt>=2.0
INSTALL := $(BIN)/pip install --quiet --no-compile --disable-pip-version-check
# With no bytecode, each of the many processes that tests start would compile PyTorch's sources.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: install paper test test-slow test-cuda lint format bench docs notebooks

install: .venv/installed

paper: .venv/installed
	$(BIN)/cfquant paper

test: .venv/installed-dev
	$(MAKE) --no-print-directory --jobs 2 lint compile-single compile-double compile-codec
	$(BIN)/pytest -n 2 --dist worksteal

test-slow: .venv/installed-dev
	$(MAKE) --no-print-directory --jobs 2 compile-single compile-double compile-codec
	$(BIN)/pytest -n 2 --dist worksteal -m slow

test-cuda: .venv/installed-dev
	$(MAKE) --no-print-directory --jobs 2 compile-single compile-double
	$(BIN)/pytest -n 2 --dist worksteal -m "" tests/backends/cuda tests/backends/simd tests/backends/test_devices.py

compile-%: .venv/installed
	$(BIN)/cfquant compile --only $*

lint: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

format: .venv/installed-dev
	$(BIN)/ruff format .
	$(BIN)/ruff check --fix .

docs: .venv/installed-dev
	$(BIN)/sphinx-build --quiet --fail-on-warning --fresh-env --conf-dir docs/site . build/site

notebooks: .venv/installed-dev
	$(BIN)/cfquant compile --only single
	$(BIN)/jupyter execute --inplace notebooks/*.ipynb

bench: .venv/installed-dev
	$(BIN)/python -m benchmarks.speed

.venv/installed: pyproject.toml
	$(PYTHON) -m venv .venv
	$(INSTALL) "$(TORCH)"
	$(INSTALL) --editable .
	touch $@

.venv/installed-dev: .venv/installed requirements-dev.txt
	$(INSTALL) "$(TORCH)" $(if $(SIONNA),"$(SIONNA)") --requirement requirements-dev.txt
	$(if $(NUMBA),$(INSTALL) --upgrade "$(NUMBA)")
	touch $@
