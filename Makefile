PYTHON ?= python3
BIN := .venv/bin
INSTALL := $(BIN)/python -m pip install --quiet --constraint constraints.txt

.PHONY: install fit test lint engines

install: .venv/installed

fit: install
	$(BIN)/python -m simopt fit --config ppo.yaml $(ARGS)

# Three processes keep two cores busy while the tests of Slurm wait for their jobs.
test: .venv/installed-dev
	$(BIN)/python -m pytest --numprocesses 3 --dist worksteal $(ARGS)

lint: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# Sionna also needs LLVM 19 from the system: see docs/antenna.md.
engines: .venv/installed-dev
	$(INSTALL) --editable ".[sionna,geant4,examples]"

.venv/installed: pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(INSTALL) --editable .
	touch $@

.venv/installed-dev: .venv/installed
	$(INSTALL) --editable ".[dev,dask,gest,cma,bo,flow,boston,benchmark,cluster,hosts]"
	touch $@
