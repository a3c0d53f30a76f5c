# Every target sets up what it needs in $(VENV). Python 3.11 gets PyMC 5, and later ones PyMC 6:
#   make test PYTHON=python3.13 VENV=.venv-pymc6
PYTHON ?= python3
VENV ?= .venv
BIN := $(abspath $(VENV))/bin
PYTEST := $(BIN)/pytest -n 2 --dist loadgroup
OLDEST_PYTHON ?= python3.11
SAMPLES ?= 8
LOWEST ?= .venv-lowest
LOWEST_INSTALL := $(LOWEST)/bin/uv pip install --quiet --python $(LOWEST)

.PHONY: demo test test-slow test-all test-lowest lint api tutorial docs notebooks check-notebooks check-install audit bench studies bench-all

demo: $(VENV)/has-core
	$(BIN)/python examples/pbc.py

test: $(VENV)/has-test
	$(PYTEST) -m "not slow"

test-slow: $(VENV)/has-test
	$(PYTEST) -m slow

test-all: $(VENV)/has-test
	$(PYTEST)

# The tools of the tests have no lower bounds, so they come second, and leave the rest as it is.
test-lowest:
	$(OLDEST_PYTHON) -m venv --clear $(LOWEST)
	$(LOWEST)/bin/python -m pip install --quiet uv
	$(LOWEST_INSTALL) --resolution lowest-direct --editable '.[dask]'
	$(LOWEST_INSTALL) --editable '.[test]'
	$(LOWEST)/bin/pytest -m "not slow"

lint: $(VENV)/has-test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

api: $(VENV)/has-test
	$(BIN)/python docs/write_api.py

tutorial: $(VENV)/has-notebooks
	$(BIN)/python docs/write_outputs.py

# The README is the front page. A broken link is a warning, and a warning fails the build.
docs: $(VENV)/has-docs
	rm -rf build/manual build/site
	mkdir -p build/manual
	cp -R docs notebooks build/manual
	cat README.md docs/site/contents.md > build/manual/index.md
	$(BIN)/sphinx-build --quiet --fail-on-warning --conf-dir docs/site --doctree-dir build/manual/.doctrees build/manual build/site
	@echo "Open build/site/index.html"

notebooks: $(VENV)/has-notebooks
	$(BIN)/python notebooks/run.py

check-notebooks: $(VENV)/has-notebooks
	$(BIN)/python notebooks/run.py --quick

check-install:
	PYTHON=$(PYTHON) sh .ci/check-install

audit: $(VENV)/has-bench
	$(BIN)/python benchmarks/audit.py
	$(BIN)/python benchmarks/resampling.py $(SAMPLES)

bench: $(VENV)/has-bench
	$(BIN)/python benchmarks/speed.py

studies: $(VENV)/has-bench
	$(BIN)/python benchmarks/studies.py

bench-all: bench studies
	for name in whole_answer scale methods posterior against_nuts calibration nuts stress bands recommended departures remedies peers shared_effects richer sensors routes several_responses dropout classes wearables; do $(BIN)/python benchmarks/$$name.py || exit; done

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11))' || \
		{ echo "Python 3.11 or later is needed. Name one: make PYTHON=python3.13"; exit 1; }
	$(PYTHON) -m venv $(VENV)

$(VENV)/has-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable '.$(if $(filter core,$*),,[$*])'
	touch $@
