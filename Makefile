# Each target sets up what it needs in a local virtual environment.
PYTHON ?= python3
VENV ?= .venv
# The release that the figures were measured with. Override it for another build: make test TORCH=torch
TORCH ?= torch==2.13.0
DEVICE ?= cpu
BIN = $(VENV)/bin

.PHONY: demo test lint benchmark clean

demo: $(VENV)/.examples
	$(BIN)/python examples/demo.py --device $(DEVICE)

test: $(VENV)/.dev
	$(BIN)/python -m pytest -n 2 --dist worksteal --device $(DEVICE)

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

benchmark: $(VENV)/.benchmarks
	$(BIN)/python -m benchmarks --device $(DEVICE)

$(VENV)/.torch:
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet "$(TORCH)"
	touch $@

$(VENV)/.examples $(VENV)/.benchmarks $(VENV)/.dev: $(VENV)/.%: setup.cfg $(VENV)/.torch
	$(BIN)/python -m pip install --quiet "$(TORCH)" --editable ".[$*]"
	touch $@

clean:
	rm -rf $(VENV) build dist output *.egg-info
