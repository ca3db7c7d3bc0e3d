PYTHON ?= python3
BIN := .venv/bin
INSTALLED := .venv/.installed
DEVELOPED := .venv/.developed
PEERS := build/peers
LOWEST := build/lowest

.PHONY: demo test test-lowest lint format bench bench-rts matrix check-install constraints

# Install, then solve and compare five plans for ten units under uncertain wind.
demo: $(INSTALLED)
	$(BIN)/hedgewatt run src/hedgewatt/energy/examples/unit-commitment/study.toml --out build/demo

test: $(DEVELOPED)
	$(BIN)/pytest -q -n auto

# The same on the lowest versions that pyproject.toml allows, without PyPSA. ARGS goes to pytest.
test-lowest: $(LOWEST)/.installed
	$(LOWEST)/bin/pytest -q -n auto -k "not pypsa" $(ARGS)

lint: $(DEVELOPED)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy --strict src
	$(BIN)/lint-imports

format: $(DEVELOPED)
	$(BIN)/ruff check --fix-only .
	$(BIN)/ruff format .

# About 90 minutes. DATA names the folder of public data. Each part is a target too: make bench-robust ARGS=--help
FOLDER = "$(or $(DATA),../shared)"
scale = $(FOLDER) $(PEERS) $(if $(ONLY),--only $(ONLY))
robust = $(FOLDER) $(PEERS)
multistage = $(FOLDER) --seconds 600
chance = --valley $(FOLDER)/cases/valley-48/study.toml
ambiguity = $(FOLDER)
bidding = $(FOLDER)
networks = $(FOLDER)
production = $(FOLDER)

bench:
	$(MAKE) -k -j1 $(addprefix bench-,assembly scale robust production gaussian chance ambiguity bidding multistage networks)

bench-%: $(DEVELOPED) $(PEERS)/.installed
	$(BIN)/python benchmarks/$*.py $($*) $(ARGS)

matrix: $(INSTALLED)
	$(BIN)/python benchmarks/matrix.py

# Needs public data that is not in the project; the study says which. DATA names its folder.
bench-rts: $(INSTALLED)
	$(BIN)/hedgewatt run benchmarks/rts-wind/study.toml --out build/rts-wind $(if $(DATA),--data "$(DATA)")

# Install a wheel in a clean environment elsewhere, and run and time every example.
check-install: $(DEVELOPED)
	PYTHON=$(PYTHON) bash .ci/check-install

# Pin what is installed now. Run it after changing the dependencies in pyproject.toml.
constraints:
	$(BIN)/pip list --format=freeze --exclude hedgewatt --exclude pip --exclude setuptools > constraints.txt

$(PEERS)/.installed: benchmarks/peers/requirements.txt
	$(PYTHON) -m venv $(PEERS)
	$(PEERS)/bin/pip install -q -r $<
	touch $@

$(LOWEST)/.installed: pyproject.toml .ci/lowest.py
	$(PYTHON) -m venv --clear $(LOWEST)
	$(LOWEST)/bin/python .ci/lowest.py > $(LOWEST)/requirements.txt
	$(LOWEST)/bin/pip install -q -r $(LOWEST)/requirements.txt -e .
	touch $@

$(BIN)/pip:
	$(PYTHON) -m venv .venv

$(INSTALLED): pyproject.toml constraints.txt | $(BIN)/pip
	$(BIN)/pip install -q -c constraints.txt -e .
	touch $@

$(DEVELOPED): pyproject.toml constraints.txt | $(BIN)/pip
	$(BIN)/pip install -q -c constraints.txt -e ".[dev]"
	touch $@ $(INSTALLED)
