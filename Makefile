PYTHON ?= python3
BIN := .venv/bin
BENCHES := $(filter-out runs benches scoring peer_%,$(basename $(notdir $(wildcard bench/*.py))))

.PHONY: demo test test-install test-vm lint mutants bench docs

demo: .venv/installed
	$(BIN)/mixid demo

test: .venv/installed-dev
	$(BIN)/python -m pytest -n 2 --dist loadfile --no-loadscope-reorder -p tests.support.schedule

test-install: .venv/installed-dev
	$(BIN)/pytest -m install tests/project tests/a2l

test-vm: .venv/installed-dev
	tests/vm/run

lint: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

# Some of them: make mutants RULES=procedure.guard
mutants: .venv/installed-mutants
	$(BIN)/python -m tests.mutants.run $(RULES)

# One of them: make bench BENCHES=speed
bench: .venv/installed-dev
	@for name in $(BENCHES); do printf '## %s\n\n' $$name; \
		OPENBLAS_NUM_THREADS=1 $(BIN)/python -m bench.$$name || exit; done

docs: .venv/installed
	$(BIN)/python -m mixid.settings.example > docs/examples/mixid.toml
	$(BIN)/python -m mixid.daemon.schemas docs/schemas

$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.version_info >= (3, 11) or sys.exit("mixid needs Python 3.11 or later: make PYTHON=python3.11")'
	$(PYTHON) -m venv .venv

# The import compiles the kernels, so that it is part of the set-up and not of the first run.
.venv/installed: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable .
	$(BIN)/python -c 'import mixid.pipeline.replay'
	touch $@

.venv/installed-dev: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable '.[dev]'
	$(BIN)/python -c 'import mixid.pipeline.replay, mixid.simulator.physical.engine'
	touch .venv/installed $@

.venv/installed-mutants: .venv/installed-dev
	$(BIN)/pip install --quiet --editable '.[mutants]'
	touch $@
