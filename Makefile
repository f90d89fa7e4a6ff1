.DEFAULT_GOAL := install
PYTHON ?= python3
BIN := .venv/bin
INSTALLED := .venv/.installed
TOOLS := .venv/.tools

.PHONY: install demo dev quick kernels test lint docs pictures wheel wheel-newest wheel-lowest bench lock

# Without bytecode, every process that a test starts would compile its imports again.
unexport PYTHONDONTWRITEBYTECODE

# OpenBLAS's idle threads sleep at once, where they would spin on the core of the other test worker.
PYTEST := OPENBLAS_THREAD_TIMEOUT=4 $(BIN)/pytest -q

$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "ctds-dask needs Python 3.11 or later: make PYTHON=python3.12")'
	$(PYTHON) -m venv .venv

# The package and what it needs to run, at the pinned versions.
install: $(INSTALLED)

$(INSTALLED): pyproject.toml requirements.lock | $(BIN)/pip
	$(BIN)/pip install --quiet --no-compile --constraint requirements.lock --editable .
	@touch $@

demo: install
	$(BIN)/ctds demo

# Also every extra, and the tools that the targets below use.
dev: $(TOOLS)

$(TOOLS): pyproject.toml requirements.lock | $(BIN)/pip
	$(BIN)/pip install --quiet --constraint requirements.lock uv
	$(BIN)/uv pip install --quiet --python $(BIN)/python --requirements requirements.lock --editable .
	@touch $(INSTALLED) $@

# For use while editing.
quick: dev
	$(PYTEST) -n 2 -m "not slow"

# Fill Numba's cache in one process, by a few tests that call most kernels. Test workers would each compile them.
kernels: dev
	$(PYTEST) tests/inference/test_kernels.py tests/inference/test_blocks.py tests/commands/test_delayed.py \
		-k "test_kernels or test_blocks or exact_paths"

# A third worker uses the core of one that waits for a cluster. One that runs out of tests takes some of another's.
test: dev
	$(PYTEST) -n 3 --dist worksteal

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
wheel: wheel-newest wheel-lowest

wheel-newest wheel-lowest: wheel-%: dev
	.ci/wheel $*

# One of them: make bench ONLY=imputation
bench: dev
	$(BIN)/python -m benchmarks $(ONLY)

# Pins for every supported Python and system, without the registry's address.
lock:
	$(BIN)/uv pip compile --quiet --universal --python-version 3.11 --extra dev --no-header --no-annotate \
		pyproject.toml -o requirements.lock
