# Each target sets up what it needs in .venv, given only Python 3.11+ and make.
PYTHON ?= python3
BIN := .venv/bin
PYTEST := $(BIN)/pytest -n 2 --dist worksteal
# Python compiles a module when it first imports it, and must keep the result: see INSTALL.
unexport PYTHONDONTWRITEBYTECODE
# Compiling every module of every dependency would take most of a minute, and few of them are ever imported.
INSTALL := $(BIN)/pip install --quiet --no-compile

.PHONY: demo quick test test-long lint bench clean

demo: .venv/.base
	$(BIN)/fadekey demo

quick: .venv/.kernels
	$(PYTEST) -m "not slow and not long" --ignore tests/integration $(ARGS)

test: .venv/.kernels
	$(PYTEST) -m "not long" $(ARGS)

test-long: .venv/.kernels
	$(PYTEST) -m long $(ARGS)

lint: .venv/.lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/lint-imports --no-cache
	$(BIN)/mypy
	$(BIN)/mypy --platform win32 --cache-dir .mypy_cache/win32
	$(BIN)/mypy --platform darwin --cache-dir .mypy_cache/darwin

bench: .venv/.bench
	for name in rates attacks speed decoder hashing modem model; do $(BIN)/python -m benchmarks.$$name || exit; done

clean:
	rm -rf .venv .mypy_cache .ruff_cache .pytest_cache

$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "fadekey needs Python 3.11 or later: try make PYTHON=python3.11")'
	$(PYTHON) -m venv .venv
	@# The pip that comes with Python 3.11 takes over twice as long to install the dependencies.
	$(INSTALL) --upgrade pip

.venv/.kernels: .venv/.test
	$(BIN)/python -m tests.compile_kernels
	touch $@

.venv/.base: pyproject.toml | $(BIN)/pip
	$(INSTALL) --editable .
	touch $@

.venv/.%: pyproject.toml | $(BIN)/pip
	$(INSTALL) --editable '.[$*]'
	touch $@ .venv/.base
