# Each target sets up what it needs in .venv, given only Python 3.11+ and make.
PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo quick test test-long lint bench clean

demo: .venv/.base
	$(BIN)/fadekey demo

quick: .venv/.test
	$(BIN)/pytest -n 2 --dist worksteal -m "not slow and not long" --ignore tests/integration $(ARGS)

# More workers than cores, since many tests only wait for other processes.
test: .venv/.test
	$(BIN)/pytest -n 3 --dist worksteal -m "not long" $(ARGS)

test-long: .venv/.test
	$(BIN)/pytest -n 3 --dist worksteal -m long $(ARGS)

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

.venv/.base: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable .
	touch $@

.venv/.%: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable '.[$*]'
	touch $@ .venv/.base
