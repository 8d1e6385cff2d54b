PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
# The tested versions. `make test CONSTRAINTS= VENV=.venv-newest` takes the newest instead.
CONSTRAINTS ?= constraints.txt
INSTALL := $(BIN)/pip install --quiet --disable-pip-version-check $(if $(CONSTRAINTS),-c $(CONSTRAINTS))

.PHONY: run test test-slow test-kernels lint docs bench bench-quick

run: $(VENV)/minimal
	PYTHONPATH=. $(BIN)/python examples/simulate.py

test: $(VENV)/test
	$(BIN)/pytest -n 2 --dist loadfile -m "not slow" --most-programs 4000

test-slow: $(VENV)/test
	$(BIN)/pytest -n 2 --dist loadfile -m slow --most-programs 7800

# What depends most on the version of JAX.
test-kernels: $(VENV)/test
	$(BIN)/pytest -n 2 --dist loadfile -m "not slow" tests/decoders tests/assays tests/base/test_primitive.py tests/experiments/test_journal.py

lint: $(VENV)/dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

docs: $(VENV)/docs
	NO_MKDOCS_2_WARNING=1 $(BIN)/mkdocs build --strict

bench: $(VENV)/test
	$(BIN)/python -m benchmarks

bench-quick: $(VENV)/minimal
	$(BIN)/python -m benchmarks device --short

$(BIN)/pip:
	$(PYTHON) -m venv $(VENV)

$(VENV)/minimal: $(CONSTRAINTS) | $(BIN)/pip
	$(INSTALL) --no-compile jax jaxtyping lazy_loader
	touch $@

$(VENV)/test $(VENV)/dev $(VENV)/docs: pyproject.toml $(CONSTRAINTS) | $(BIN)/pip
	$(INSTALL) --editable ".[$(@F)]"
	touch $@
