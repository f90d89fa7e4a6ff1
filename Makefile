PYTHON ?= python3
BIN := .venv/bin
INSTALLED := .venv/.installed
TOOLS := .venv/.tools

.PHONY: install demo dev quick test lint docs pictures wheel bench lock

# The package and what it needs to run, at the pinned versions.
install: $(INSTALLED)

$(INSTALLED): pyproject.toml requirements.lock
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "ctds-dask needs Python 3.11 or later: make PYTHON=python3.12")'
	test -x $(BIN)/pip || $(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --no-compile --constraint requirements.lock --editable .
	@touch $@

demo: install
	$(BIN)/ctds demo

# Also every extra, and the tools that the targets below use.
dev: $(TOOLS)

$(TOOLS): $(INSTALLED)
	$(BIN)/pip install --quiet --no-compile -r requirements.lock
	$(BIN)/python -m compileall -qq -j 0 -x '/(tests?|kubernetes\w*|moto|cfnlint|sympy|playwright)/' .venv/lib || true
	@touch $@

# For use while editing.
quick: dev
	$(BIN)/pytest -q -n 2 -m "not slow"

test: dev
	$(BIN)/pytest -q -n 2

lint: dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache --no-logo

# The manual as a site. A broken link, or a page that no menu lists, fails it.
docs: dev
	$(BIN)/sphinx-build --quiet --fresh-env --fail-on-warning --doctree-dir site/.doctrees docs site
	@echo "The manual is at site/index.html"

pictures: dev
	$(BIN)/python docs/make_pictures.py

# Install the wheel in a clean, read-only environment, and use it.
wheel: dev
	.ci/wheel

# One of them: make bench ONLY=imputation
bench: dev
	$(BIN)/python -m benchmarks $(ONLY)

# Pins for every supported Python and system, without the registry's address.
lock:
	$(BIN)/uv pip compile --quiet --universal --python-version 3.11 --extra dev --no-header --no-annotate \
		pyproject.toml -o requirements.lock
