# Each target sets up what it needs in a local virtual environment.
PYTHON ?= python3
# The release that the figures were measured with. Override it for another build: make test TORCH=torch
PINNED = torch==2.13.0
TORCH ?= $(PINNED)
# pip's options for torch alone, such as --index-url.
TORCH_OPTIONS ?=
# Any other TORCH has an environment of its own, such as .venv-torch-2.6.0.
ifeq ($(TORCH),$(PINNED))
VENV ?= .venv
else
VENV ?= .venv-$(shell printf %s '$(TORCH)' | tr -cs 'A-Za-z0-9.' -)
endif
DEVICE ?= cpu
TESTS ?= tests
# The sweep's draws. By default they start at a new seed each time.
DRAWS ?= 2000
FIRST ?= $(shell date +%s)
BIN = $(VENV)/bin
# Most installed modules are never imported. So pip compiles none, and Python caches those that it imports.
unexport PYTHONDONTWRITEBYTECODE
INSTALL = $(BIN)/python -m pip install --quiet --no-compile "$(TORCH)"
PYTEST = $(BIN)/python -m pytest -n 2 --dist worksteal
# Succeeds if a Python condition on the installed torch holds.
torch_meets = $(BIN)/python -c 'import sys, torch; sys.exit(not ($(1)))'

.PHONY: demo install test test-emulated sweep coverage lint docs benchmark clean

demo: $(VENV)/.examples
	$(BIN)/python examples/demo.py --device $(DEVICE)

install: $(VENV)/.dev $(VENV)/.docs $(VENV)/.pogo

test: $(VENV)/.dev $(VENV)/.pogo
	$(PYTEST) --device $(DEVICE) $(TESTS)

test-emulated: $(VENV)/.dev $(VENV)/.pogo
	@if $(call torch_meets,torch.__version__.startswith("2.13.") and not torch.version.cuda); \
	then $(PYTEST) --device emulated $(TESTS) && $(PYTEST) --device emulated-mps $(TESTS); \
	else echo "Skipping the emulated GPUs: they need the CPU build of torch 2.13."; fi

sweep: $(VENV)/.dev
	$(PYTEST) --device $(DEVICE) --draws $(DRAWS) --first-draw $(FIRST) tests/optim/test_sweep.py

coverage: $(VENV)/.dev $(VENV)/.pogo
	$(PYTEST) --device $(DEVICE) --cov --cov-report=term --cov-report=html $(TESTS)

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# From scratch, since Sphinx checks the links only of the pages that it writes.
docs: $(VENV)/.docs
	rm -rf build/site
	$(BIN)/python -m sphinx --quiet --fail-on-warning --conf-dir docs/site . build/site
	cp build/site/README.html build/site/index.html
	@echo "The manual is at build/site/index.html"

benchmark: $(VENV)/.benchmarks
	$(BIN)/python -m benchmarks --device $(DEVICE)

# torch's dependencies come with the extras, from pip's usual index.
$(VENV)/.torch:
	$(PYTHON) -m venv $(VENV)
	$(INSTALL) --no-deps $(TORCH_OPTIONS)
	touch $@

$(VENV)/.examples $(VENV)/.benchmarks $(VENV)/.docs $(VENV)/.dev: $(VENV)/.%: setup.cfg $(VENV)/.torch
	$(INSTALL) --editable ".[$*]"
	touch $@

$(VENV)/.pogo: $(VENV)/.dev
	@if $(call torch_meets,torch.__version__ >= "2.9.1"); then $(INSTALL) pogo-torch; \
	else echo "Not installing POGO: it needs torch 2.9.1 or later."; fi
	touch $@

clean:
	rm -rf $(VENV) build dist output *.egg-info .coverage
