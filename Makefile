PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
READY := $(VENV)/.installed
TYPED ?= build/typed
NEWEST_VENV ?= build/newest

# PyPI's torch for Linux is a CUDA build of several GB. So unless pip has been told where to look,
# torch comes from PyTorch's CPU index. `make TORCH_INDEX=` takes pip's own choice instead.
OWN_INDEX = $(shell $(BIN)/python -m pip config list | grep -E 'index-url|find-links|no-index')
ON_LINUX = $(filter Linux,$(shell uname -s))
TORCH_INDEX ?= $(if $(OWN_INDEX),,$(if $(ON_LINUX),https://download.pytorch.org/whl/cpu))

NEW_ENOUGH := -c 'import sys; sys.exit(sys.version_info < (3, 11))'
UNUSABLE := $(shell $(BIN)/python $(NEW_ENOUGH) 2>/dev/null || echo new-venv)

.PHONY: install new-venv demo test test-newest lint types as-installed benchmark clean

install: $(READY)

new-venv:
	@$(PYTHON) $(NEW_ENOUGH) || { \
	  echo "shieldgym needs Python 3.11 or later. Name one: make PYTHON=python3.12" >&2; exit 1; }
	$(PYTHON) -m venv $(if $(wildcard $(VENV)/pyvenv.cfg),--clear) $(VENV)

# torch goes first and pinned, or an open range would pull a CUDA build.
$(READY): pyproject.toml constraints.txt $(UNUSABLE)
	$(BIN)/python -m pip install --quiet -c constraints.txt torch==2.13.0 \
	  $(addprefix --no-deps --index-url=,$(TORCH_INDEX))
	$(BIN)/python -m pip install --quiet -c constraints.txt -e ".[cluster,video,dev]"
	touch $@

demo: $(READY)
	$(BIN)/shieldgym synthesize --env bouncing_ball --preset closed --out shield.json
	$(BIN)/shieldgym compact shield.json --out compact.json
	run=runs/demo-$$(date +%Y%m%d-%H%M%S) && \
	$(BIN)/shieldgym train --env bouncing_ball --shield compact.json --out $$run && \
	$(BIN)/shieldgym evaluate --env bouncing_ball --shield compact.json --agent $$run --runs 10000

# mypy and pip each use one core, so they run side by side.
test: $(READY)
	@$(MAKE) --no-print-directory -j2 test-newest lint types
	$(BIN)/python -m pytest -q -n auto --dist loadfile

# Proofs and checkpoints read Python's own code, which changes from version to version.
NEWEST ?= $(shell $(BIN)/python .ci/newest_python.py)
VERSION_BOUND := $(wildcard tests/grids/proofs tests/tracing tests/adapters/traced \
  tests/grids/test_checkpoint.py)
WITHOUT_TORCH := cloudpickle gymnasium hypothesis joblib numba numpy psutil pytest pytest-xdist \
  rich scipy typer

test-newest: $(READY)
	@set -e; python='$(NEWEST)'; \
	if [ -z "$$python" ]; then echo "No newer Python here, so no tests run on one."; exit; fi; \
	venv=$(NEWEST_VENV)/$$("$$python" -c 'import sys; print("%d.%d" % sys.version_info[:2])'); \
	echo "Testing proofs and checkpoints on $$python"; \
	if ! cat pyproject.toml constraints.txt Makefile | cmp -s - $$venv/.installed; then \
	  "$$python" -m venv --clear $$venv; \
	  $$venv/bin/python -m pip install --quiet -c constraints.txt $(WITHOUT_TORCH); \
	  $$venv/bin/python -m pip install --quiet --no-deps -e .; \
	  cat pyproject.toml constraints.txt Makefile > $$venv/.installed; \
	fi; \
	$$venv/bin/python -m pytest -q -n auto --dist loadfile $(VERSION_BOUND)

lint: $(READY) as-installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	cd $(TYPED) && $(abspath $(BIN))/lint-imports --no-cache --no-logo $(CURDIR)/pyproject.toml

# mypy and import-linter do not follow setuptools' package-dir, so they read this copy.
as-installed:
	rm -rf $(TYPED)/shieldgym && mkdir -p $(TYPED)
	cp -Rp shieldgym $(TYPED)/ && cp -Rp envs agents scripts $(TYPED)/shieldgym/

types: $(READY) as-installed
	cd $(TYPED) && $(abspath $(BIN))/mypy --config-file $(CURDIR)/pyproject.toml -p shieldgym

benchmark: $(READY)
	$(BIN)/python -m benchmarks

clean:
	rm -rf build dist *.egg-info .pytest_cache .ruff_cache .hypothesis
