PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
# The tested versions, for every platform and Python from 3.10. `pip install .` is not held to them.
PINS := .ci/constraints.txt
UPGRADE ?= --upgrade

.PHONY: demo test quick gpu lint docs pins clean

demo: $(VENV)/.recipes
	$(BIN)/torch-fw train digits

test: $(VENV)/.dev
	$(BIN)/python -m pytest -n 2 $(ARGS)

# The update rules, the sets and `constrain`, in about a minute.
QUICK := tests/constraints tests/optim/constrain/test_any_loop.py tests/optim/constrain/test_within.py \
	tests/optim/test_formulas.py tests/optim/test_checkpoints.py tests/optim/test_update.py tests/released

quick: $(VENV)/.dev
	$(BIN)/python -m pytest -n 2 -q -m "not slow" $(QUICK) $(ARGS)

# With the Python at hand, since a GPU's machine may have no network.
gpu:
	$(PYTHON) -m benchmarks.gpu $(ARGS)

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: $(VENV)/.dev
	$(BIN)/mkdocs build --strict

# Takes the newest release of everything. With UPGRADE= it only follows setup.cfg.
pins: | $(BIN)/python
	$(BIN)/python -m pip install --quiet --upgrade uv
	$(BIN)/uv pip compile setup.cfg --extra dev --universal --python-version 3.10 $(UPGRADE) \
		--quiet --no-annotate --custom-compile-command "make pins" --output-file $(PINS)

clean:
	rm -rf build dist site *.egg-info

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

# One stamp for each extra, so that the demo does not wait for the test tools.
$(VENV)/.recipes $(VENV)/.dev: $(VENV)/.%: setup.cfg $(PINS) | $(BIN)/python
	PIP_CONSTRAINT=$(PINS) PIP_BUILD_CONSTRAINT=$(PINS) $(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@
