# Each target sets up what it needs, in a virtual environment of its own.
PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin
# The version that the tests use. Where pip's torch brings CUDA, set PIP_EXTRA_INDEX_URL for the CPU build.
TORCH ?= torch==2.13.0
BENCHMARKS = accuracy defaults floods events supervised series products page remote papers seams speed start slow \
	scale processes joins large_output gan

.PHONY: demo test lint docs pictures bench bench-hosts

demo: $(VENV)/.base
	$(BIN)/xcd demo

test: $(VENV)/.test
	OMP_NUM_THREADS=1 $(BIN)/python -m pytest -q -n 2 --dist loadfile

lint: $(VENV)/.test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: $(VENV)/.docs
	$(BIN)/sphinx-build -q -W -b html docs site

pictures: $(VENV)/.test
	$(BIN)/python -m docs.pictures.draw

bench: $(VENV)/.bench
	for name in $(BENCHMARKS); do $(BIN)/python -m benchmarks.$$name || exit 1; done

# This one needs root and iproute2, for network namespaces.
bench-hosts: $(VENV)/.test
	$(BIN)/python -m benchmarks.hosts

$(VENV)/.base: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install -q -e .
	touch $@

$(VENV)/.test: $(VENV)/.base
	$(BIN)/pip install -q '$(TORCH)' -e '.[gan,test,lint]'
	touch $@

$(VENV)/.docs: $(VENV)/.base
	$(BIN)/pip install -q -e '.[docs]'
	touch $@

$(VENV)/.bench: $(VENV)/.test
	$(BIN)/pip install -q -e '.[bench]'
	touch $@
