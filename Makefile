PYTHON ?= python3
BIN := .venv/bin
# The tests start hundreds of processes, which should not each compile the source.
unexport PYTHONDONTWRITEBYTECODE
PARTS := model dsp hw calibration recordings

.PHONY: demo test lint benchmarks

demo: .venv/.core
	$(BIN)/tbmimo demo --force

test: lint
	sh .ci/system-packages
	$(BIN)/pytest -n 3 -q

# mypy and import-linter follow folders, not package-dir, so they get the tree as the wheel lays it out.
lint: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	tree=$$(mktemp -d) && trap 'rm -rf "$$tree"' EXIT && cp -Rp testbed "$$tree/tbmimo" \
	&& cp -Rp $(PARTS) "$$tree/tbmimo" && cp pyproject.toml "$$tree" && cd "$$tree" \
	&& "$(CURDIR)/$(BIN)/mypy" --strict --cache-dir "$(CURDIR)/.mypy_cache" -p tbmimo \
	&& "$(CURDIR)/$(BIN)/lint-imports" --no-cache

benchmarks: .venv/.dev
	sh .ci/system-packages
	$(BIN)/python -m benchmarks

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/.core: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q -e .
	touch $@

# pytest-libiio is wanted for its descriptions of real boards, not for its plugin or its dependencies.
.venv/.dev: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q -e ".[dev]"
	$(BIN)/python -m pip install -q --no-deps pytest-libiio==0.2.0
	touch $@
