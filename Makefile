PYTHON ?= python3
BIN := .venv/bin
NATIVE := $(wildcard unfold/detectors/apsm/native/*.h unfold/detectors/apsm/native/*.cpp)

.PHONY: train test bench sanitize test-installed setup

train: setup  ## the main job; pass overrides as ARGS="model=apsm_plus"
	$(BIN)/python train.py $(ARGS)

test: setup
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/pytest -q -n 2 --dist worksteal

bench: setup
	$(BIN)/python benchmarks/speed.py $(ARGS)

sanitize: setup
	scripts/sanitize.sh $(BIN)/python

test-installed: setup
	scripts/installed.sh $(BIN)/python

setup: .venv/installed

.venv/installed: pyproject.toml setup.py constraints.txt $(NATIVE)
	$(PYTHON) -m venv .venv
	@echo "Installing into .venv, which takes a few minutes the first time."
	$(BIN)/python -m pip install -q -c constraints.txt -e ".[dev]"
	touch $@
