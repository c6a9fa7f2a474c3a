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

.PHONY: install new-venv demo test test-usual test-slow test-newest quick lint types as-installed benchmark clean

install: $(READY)

new-venv:
	@$(PYTHON) $(NEW_ENOUGH) || { \
	  echo "shieldgym needs Python 3.11 or later. Name one: make PYTHON=python3.12" >&2; exit 1; }
	$(PYTHON) -m venv $(if $(wildcard $(VENV)/pyvenv.cfg),--clear) $(VENV)

# torch goes first and pinned, or an open range would pull a CUDA build.
$(READY): pyproject.toml constraints.txt $(UNUSABLE)
	$(BIN)/python -m pip install --quiet -c constraints.txt torch==2.13.0 \
	  $(addprefix --no-deps --index-url=,$(TORCH_INDEX))
	$(BIN)/python -m pip install --quiet -c constraints.txt -e ".[cluster,physics,video,dev]"
	touch $@

demo: $(READY)
	$(BIN)/shieldgym synthesize --env bouncing_ball --preset closed --out shield.json
	$(BIN)/shieldgym compact shield.json --out compact.json
	run=runs/demo-$$(date +%Y%m%d-%H%M%S) && \
	$(BIN)/shieldgym train --env bouncing_ball --shield compact.json --out $$run && \
	$(BIN)/shieldgym evaluate --env bouncing_ball --shield compact.json --agent $$run --runs 10000

# Without bytecode on disk, each process that a test starts would compile the package again.
unexport PYTHONDONTWRITEBYTECODE
PYTEST := $(BIN)/python -m pytest -q -n auto --dist worksteal

# The checks run side by side, so that one uses the core that another leaves idle.
test: $(READY)
	@$(MAKE) --no-print-directory -j4 test-usual test-newest types lint

test-usual: $(READY)
	$(PYTEST) -m "not slow"

test-slow: $(READY)
	$(PYTEST) -m slow

# For use between commits: some fast tests of each package.
QUICK := $(wildcard tests/spec tests/shields tests/test_errors.py tests/test_interface.py \
  tests/adapters/test_variables.py tests/adapters/traced/test_hidden_state.py \
  tests/checks/test_memory.py tests/envs/test_gymnasium_api.py tests/grids/games/test_product.py \
  tests/grids/proofs/test_games.py tests/models/test_model_program.py tests/plots/test_timeline.py \
  tests/rollouts/test_evaluate.py tests/runtime/test_files.py tests/runtime/test_fingerprints.py \
  tests/scripts/test_cli.py tests/synthesis/test_synthesize.py tests/test_release_2.py \
  tests/tracing/test_bytecode.py tests/tracing/test_random_steps.py tests/wrappers/test_memory.py \
  tests/wrappers/test_single.py tests/wrappers/test_vector.py)

quick: lint
	$(PYTEST) -m "not slow" $(QUICK)

# Tracing and fingerprints read Python's bytecode, which changes from version to version.
NEWEST ?= $(shell $(BIN)/python .ci/newest_python.py $(NEWEST_VENV)/conda)
VERSION_BOUND ?= tests/tracing/test_bytecode.py tests/tracing/test_random_steps.py \
  tests/runtime/test_fingerprints.py tests/models/test_model_program.py
WITHOUT_TORCH := cloudpickle gymnasium hypothesis joblib numba numpy psutil pytest rich scipy typer

test-newest: $(READY) as-installed
	@set -e; python='$(NEWEST)'; \
	if [ -z "$$python" ]; then echo "No newer Python here, so no tests run on one."; exit; fi; \
	venv=$(NEWEST_VENV)/$$("$$python" -c 'import sys; print("%d.%d" % sys.version_info[:2])'); \
	echo "Testing what depends on Python's version with $$python"; \
	if ! cat constraints.txt Makefile | cmp -s - $$venv/.installed; then \
	  "$$python" -m venv --clear --without-pip $$venv; \
	  $(BIN)/python -m pip --python $$venv/bin/python install --quiet --no-compile \
	    -c constraints.txt $(WITHOUT_TORCH); \
	  cat constraints.txt Makefile > $$venv/.installed; \
	fi; \
	PYTHONPATH=$(abspath $(TYPED)) NUMBA_CACHE_DIR=$(abspath $(NEWEST_VENV))/kernels \
	  $$venv/bin/python -m pytest -q -o 'pythonpath=$(TYPED) .' $(VERSION_BOUND)

lint: $(READY) as-installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	cd $(TYPED) && $(abspath $(BIN))/lint-imports --no-cache --no-logo $(CURDIR)/pyproject.toml

# mypy and import-linter do not follow setuptools' package-dir, so they read this copy.
# The second Python imports it too.
as-installed:
	rm -rf $(TYPED)/shieldgym && mkdir -p $(TYPED)
	find shieldgym -name '*.py' -o -name py.typed | tar cf - -T - | tar xf - -C $(TYPED)
	find envs agents scripts -name '*.py' | tar cf - -T - | tar xf - -C $(TYPED)/shieldgym

types: $(READY) as-installed
	cd $(TYPED) && $(abspath $(BIN))/mypy --config-file $(CURDIR)/pyproject.toml -p shieldgym

benchmark: $(READY)
	$(BIN)/python -m benchmarks

clean:
	rm -rf build dist *.egg-info .pytest_cache .ruff_cache .hypothesis
