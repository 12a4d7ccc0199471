PYTHON ?= python3
VENV ?= .venv
LOWEST_VENV ?= build/lowest
BIN := $(VENV)/bin
INSTALL := $(BIN)/python -m pip install --quiet --no-compile --constraint constraints.txt --editable
PYTEST_FLAGS ?= --numprocesses auto --maxprocesses 4 --dist loadfile

# The installs compile nothing. Without cached bytecode, each process of a test would compile torch again.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test test-lowest lint panel smoke gpu docs tutorials

demo: $(VENV)/.runtime
	$(BIN)/sbi-scorematch demo

test: lint
	OMP_NUM_THREADS=1 $(BIN)/pytest $(PYTEST_FLAGS)

# The tests at the lowest versions that pyproject.toml allows. PYTHON must be 3.11, which they all have wheels for.
test-lowest: $(LOWEST_VENV)/.lowest
	OMP_NUM_THREADS=1 $(LOWEST_VENV)/bin/python -m pytest $(PYTEST_FLAGS)

lint: $(VENV)/.test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

panel: $(VENV)/.runtime
	rm -f build/panel.jsonl
	$(BIN)/python benchmarks/panel/run.py

smoke: $(VENV)/.runtime
	$(BIN)/sbi-scorematch benchmark --suite smoke --output build/smoke --overwrite --quiet

gpu: $(VENV)/.test
	@$(BIN)/python -c 'import torch; exit(0 if torch.accelerator.is_available() else f"torch {torch.__version__} finds no GPU.")'
	OMP_NUM_THREADS=1 $(BIN)/pytest -m gpu
	$(BIN)/sbi-scorematch benchmark --suite gpu --device gpu --output build/gpu/gpu --overwrite --quiet
	$(BIN)/sbi-scorematch benchmark --suite gpu --device cpu --output build/gpu/cpu --overwrite --quiet
	rm -f build/gpu/panel_*.jsonl
	set -e; for device in gpu cpu; do for choice in "stepwise --models bandit_30" "dependent --models garch" \
		"hard --models star"; do \
		$(BIN)/python benchmarks/panel/run.py --group $$choice --budgets default --data-sets 1 --workers 1 \
			--device $$device --output build/gpu/panel_$$device.jsonl; \
	done; done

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

# Recent releases of pyarrow need NumPy 2, and do not tell pip.
$(LOWEST_VENV)/.lowest: pyproject.toml constraints-lowest.txt
	$(PYTHON) -m venv $(LOWEST_VENV)
	$(LOWEST_VENV)/bin/python -m pip install --quiet --no-compile --prefer-binary \
		--constraint constraints-lowest.txt --editable ".[test]" "pyarrow<21"
	touch $@
