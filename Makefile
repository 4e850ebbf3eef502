PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: reproduce test test-slow lint docs notebooks benchmarks gpu

## The paper's experiments, written to results/. Try ARGS=--quick or ARGS=--help.
reproduce: $(VENV)/.package
	$(BIN)/spsa-jax reproduce $(ARGS)

# The workers and their subprocesses share what they compile.
CACHE := JAX_COMPILATION_CACHE_DIR=$(abspath $(VENV))/compiled JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS=0.15
# Each core has a worker, so more threads for linear algebra would only wait for one another.
THREADS := OPENBLAS_NUM_THREADS=1
PYTEST := $(CACHE) $(THREADS) $(BIN)/python -m pytest --numprocesses auto --maxprocesses 4 --dist worksteal
test: $(VENV)/.extra-test
	$(PYTEST) -m "not slow" $(ARGS)

## The tests that take longest to compile or to run.
test-slow: $(VENV)/.extra-test
	$(PYTEST) -m slow $(ARGS)

lint: $(VENV)/.extra-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

## The site, whose front page is build/html/index.html. A broken link or anchor is an error.
docs: $(VENV)/.extra-docs
	$(BIN)/sphinx-build --quiet --fresh-env --fail-on-warning --conf-dir docs . build/html

## Execute the notebooks. ARGS=--inplace also saves their outputs.
notebooks: $(VENV)/.extra-notebooks
	$(BIN)/jupyter execute $(ARGS) notebooks/*.ipynb

## One module of benchmarks/: NAME=speed, blackbox, transformer, digits and so on.
NAME ?= speed
benchmarks: $(VENV)/.extra-benchmarks
	$(BIN)/python -m benchmarks.$(NAME) $(ARGS)

## What only a GPU can tell, in at most eight minutes, written to results/card.md.
## JAX's CUDA libraries are installed first, where NVIDIA's driver is.
CUDA ?= cuda12
gpu: $(VENV)/.package $(if $(shell command -v nvidia-smi),$(VENV)/.$(CUDA))
	$(BIN)/python -m benchmarks.card $(ARGS)

$(VENV)/.$(CUDA): $(VENV)/.package
	$(BIN)/python -m pip install --quiet $(PIP_ARGS) "jax[$(CUDA)]"
	touch $@

$(VENV)/.package: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet $(PIP_ARGS) --editable .
	touch $@

$(VENV)/.extra-%: $(VENV)/.package
	$(BIN)/python -m pip install --quiet $(PIP_ARGS) --editable ".[$*]"
	touch $@
