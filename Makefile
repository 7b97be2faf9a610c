PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: test quick lint verify demo bench reproduce calibrate site

# Side by side, since the type checker keeps only one core busy.
test: $(VENV)/.dev
	$(MAKE) --no-print-directory -j 2 lint quick

quick: $(VENV)/.dev
	$(BIN)/python -m pytest -q -n 2 --dist loadfile

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# The long statistical runs, and installation from a wheel and from git. A run that is stopped, or that is given
# ARGS="--minutes 30", goes on from there the next time. It starts over if the code has changed, unless ARGS=--keep.
verify: $(VENV)/.dev
	$(BIN)/python -m pytest -q -m slow -n 2 --dist loadfile -p tests.support.resume --record .verified $(ARGS)

demo: $(VENV)/.examples
	$(BIN)/python examples/volatility.py

bench: $(VENV)/.examples
	$(BIN)/python -m benchmarks $(ARGS)

reproduce: $(VENV)/.examples
	$(BIN)/python -m examples.theses $(THESIS) $(ARGS)

calibrate: $(VENV)/.examples
	$(BIN)/python -m examples.calibration $(ARGS)

site: $(VENV)/.site
	$(BIN)/mkdocs build --strict

$(BIN)/python:
	$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "ssmppl needs Python 3.11 or later: set PYTHON=")'
	$(PYTHON) -m venv $(VENV)

$(VENV)/.dev $(VENV)/.examples $(VENV)/.site: $(VENV)/.%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q -e ".[$*]"
	touch $@
