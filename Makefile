PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
INSTALL := $(BIN)/python -m pip install --quiet --no-compile --constraint constraints.txt --editable

.PHONY: demo test lint panel smoke docs tutorials

demo: $(VENV)/.runtime
	$(BIN)/sbi-scorematch demo

test: lint
	OMP_NUM_THREADS=1 $(BIN)/pytest --numprocesses auto --maxprocesses 4 --dist loadfile

lint: $(VENV)/.test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

panel: $(VENV)/.runtime
	rm -f build/panel.jsonl
	$(BIN)/python benchmarks/panel/run.py

smoke: $(VENV)/.runtime
	$(BIN)/sbi-scorematch benchmark --suite smoke --output build/smoke --overwrite --quiet

docs: $(VENV)/.docs
	$(BIN)/mkdocs build --strict

# Runs each notebook from a clean kernel. With TUTORIAL_FLAGS=--inplace it also stores the new outputs.
tutorials: $(VENV)/.docs
	PATH="$(abspath $(BIN)):$$PATH" $(BIN)/jupyter execute $(TUTORIAL_FLAGS) tutorials/*.ipynb

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.runtime: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) .
	touch $@

$(VENV)/.test $(VENV)/.docs: $(VENV)/.%: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) ".[$*]"
	touch $@ $(VENV)/.runtime
