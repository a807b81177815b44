PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
NOTEBOOKS ?= $(sort $(wildcard notebooks/*.ipynb))

.PHONY: demo test test-slow lint notebooks benchmark gpu-compile pictures

demo: $(VENV)/base
	$(BIN)/rps-jax demo

test: $(VENV)/dev
	$(BIN)/pytest -q -n 2 -rs -m "not slow"

test-slow: $(VENV)/dev
	$(BIN)/pytest -q -n 2 -m slow

lint: $(VENV)/dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

notebooks: $(VENV)/dev
	$(BIN)/python notebooks/execute.py $(NOTEBOOKS)

benchmark: $(VENV)/dev
	$(BIN)/python benchmarks/run.py $(if $(CASES),--cases $(CASES))

# The plugin lies apart, so that nothing else here goes looking for a GPU.
gpu-compile: $(VENV)/gpu
	JAX_PLATFORMS=cpu PYTHONPATH=$(VENV)/gpu $(BIN)/python benchmarks/compile_for_gpu.py

$(VENV)/gpu: $(VENV)/base
	version=$$($(BIN)/python -c "import jaxlib; print(jaxlib.__version__)"); \
	$(BIN)/python -m pip install --quiet --upgrade --no-deps --target $@ \
		jax-cuda12-plugin==$$version jax-cuda12-pjrt==$$version nvidia-cuda-nvcc-cu12

pictures: $(VENV)/dev
	$(BIN)/python docs/images/draw.py

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/base: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

$(VENV)/dev: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[dev]"
	touch $@
