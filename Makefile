PYTHON ?= python3
BIN := .venv/bin
INSTALLED := .venv/.installed

.PHONY: install demo test lint wheel bench lock

install: $(INSTALLED)

$(INSTALLED): pyproject.toml requirements.lock
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "ctds-dask needs Python 3.11 or later: make PYTHON=python3.12")'
	test -x $(BIN)/pip || $(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --no-compile -r requirements.lock
	$(BIN)/python -m compileall -qq -j 0 -x '/(tests?|kubernetes\w*|moto|cfnlint|sympy|playwright)/' .venv/lib || true
	$(BIN)/pip install --quiet --no-deps --editable .
	@touch $@

demo: install
	$(BIN)/ctds demo

test: install
	$(BIN)/pytest -q -n 2

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

# Install the wheel in a clean, read-only environment, and use it.
wheel: install
	.ci/wheel

# One of them: make bench ONLY=imputation
bench: install
	$(BIN)/python -m benchmarks $(ONLY)

# Pins for every supported Python and system, without the registry's address.
lock:
	$(BIN)/uv pip compile --quiet --universal --python-version 3.11 --extra dev --no-header --no-annotate \
		pyproject.toml -o requirements.lock
