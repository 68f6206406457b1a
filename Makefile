# Every target sets up what it needs in .venv. ARGS goes to the experiment, or to pytest.
PYTHON ?= python3
BIN := .venv/bin
OLDEST ?= .venv-oldest

.PHONY: demo demo-clip test test-oldest lint docs install-check browser figure

demo: .venv/.installed
	@$(BIN)/python train.py output_dir=outputs/demo $(ARGS)

demo-clip: .venv/.installed
	@$(BIN)/python train.py experiment=paris_london_clip output_dir=outputs/demo-clip $(ARGS)

test: .venv/.installed-dev
	OMP_NUM_THREADS=1 $(BIN)/python -m pytest --numprocesses 2 --dist loadfile $(ARGS)

# The tests on the declared minimum of every dependency, torch included, in a venv of their own.
test-oldest: $(OLDEST)/.installed
	OMP_NUM_THREADS=1 $(OLDEST)/bin/python -m pytest --numprocesses 2 --dist loadfile $(ARGS)

lint: .venv/.installed-dev
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy

docs: .venv/.installed-dev
	PYTHONPATH=scripts PATH="$(CURDIR)/$(BIN):$$PATH" $(BIN)/zensical build --clean --strict

install-check: .venv/.installed-dev
	$(BIN)/python scripts/check_install.py

# Debian's Chromium, for the tests of the HTML report.
browser: SUDO = $(if $(filter 0,$(shell id -u)),,sudo)
browser:
	$(SUDO) apt-get update -qq
	$(SUDO) env DEBIAN_FRONTEND=noninteractive apt-get install -qq --no-install-recommends chromium fonts-dejavu-core

figure: .venv/.installed
	$(BIN)/python scripts/draw_idea.py
	$(BIN)/python train.py output_dir=outputs/figure
	cp outputs/figure/paris_london.png docs/images/paris-london.png

$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.version_info >= (3, 11) or sys.exit("Python 3.11 or later is needed: make PYTHON=python3.11")'
	$(PYTHON) -m venv .venv

.venv/.installed: pyproject.toml | $(BIN)/pip
	$(BIN)/python -m pip install --disable-pip-version-check --editable .
	@touch $@

.venv/.installed-dev: pyproject.toml | $(BIN)/pip
	$(BIN)/python -m pip install --disable-pip-version-check --editable '.[dev]'
	@touch .venv/.installed $@

$(OLDEST)/.installed: pyproject.toml
	$(PYTHON) -m venv $(OLDEST)
	$(OLDEST)/bin/python scripts/oldest.py > $(OLDEST)/pins.txt
	$(OLDEST)/bin/python -m pip install --disable-pip-version-check --requirement $(OLDEST)/pins.txt --editable .
	@touch $@
