PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
READY := $(VENV)/.installed
TYPED ?= build/typed

.PHONY: install demo test lint types as-installed benchmark clean

install: $(READY)

# torch goes first and pinned: an open range would pull a CUDA build of several GB.
$(READY): pyproject.toml constraints.txt
	test -x $(BIN)/python || $(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet -c constraints.txt torch==2.13.0
	$(BIN)/python -m pip install --quiet -c constraints.txt -e ".[cluster,video,dev]"
	touch $@

demo: $(READY)
	$(BIN)/shieldgym synthesize --env bouncing_ball --out shield.json
	$(BIN)/shieldgym compact shield.json --out compact.json
	run=runs/demo-$$(date +%Y%m%d-%H%M%S) && \
	$(BIN)/shieldgym train --env bouncing_ball --shield compact.json --out $$run && \
	$(BIN)/shieldgym evaluate --env bouncing_ball --shield compact.json --agent $$run --runs 10000

test: lint types
	$(BIN)/python -m pytest -q -n auto --dist loadfile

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
