PYTHON ?= python3
BIN := .venv/bin
# A file's tests share servers, so they stay together. tests/conftest.py sets the files' order.
PYTEST := OPENBLAS_NUM_THREADS=1 $(BIN)/pytest -n 2 --dist loadfile --no-loadscope-reorder
QUICK := --ignore tests/system -m "not slow"
LOWEST := build/lowest
EXTRAS := qt pyepics async visa ni tiled benchmarks

.PHONY: demo test test-quick test-lowest lint docs hooks benchmarks

demo: .venv/.installed
	$(BIN)/gm-bluesky calibrate

test: .venv/.installed-dev
	$(PYTEST) $(ARGS)

test-quick: .venv/.installed-dev
	$(PYTEST) $(QUICK) $(ARGS)

test-lowest: $(LOWEST)/.installed
	$(PYTEST:$(BIN)/%=$(LOWEST)/bin/%) $(QUICK) $(ARGS)

lint: .venv/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: .venv/.installed-dev
	rm -rf build/site
	MPLBACKEND=Agg $(BIN)/sphinx-build --quiet --fail-on-warning --conf-dir docs/site . build/site

hooks: .venv/.installed-dev
	$(BIN)/pre-commit install

benchmarks: .venv/.installed-dev
	$(BIN)/python -m benchmarks

# uv installs the stack several times faster; pip is there if it cannot.
install = $(BIN)/uv pip install --quiet --compile-bytecode --python $(BIN)/python -e $(1) \
	|| $(BIN)/python -m pip install --quiet -e $(1)

$(BIN)/uv:
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet uv

.venv/.installed: pyproject.toml | $(BIN)/uv
	$(call install,.)
	touch $@

.venv/.installed-dev: pyproject.toml | $(BIN)/uv
	$(call install,'.[dev]')
	touch $@ .venv/.installed

# Each bound is resolved alone and then pinned, so one that another package would lift is an error.
$(LOWEST)/.installed: pyproject.toml | $(BIN)/uv
	$(BIN)/uv venv --quiet --clear --python $(BIN)/python $(LOWEST)
	$(BIN)/uv pip compile --quiet --python $(LOWEST) --resolution lowest-direct --no-deps \
		pyproject.toml $(addprefix --extra ,$(EXTRAS)) --output-file $(LOWEST)/pins.txt
	$(BIN)/uv pip install --quiet --python $(LOWEST) --constraint $(LOWEST)/pins.txt -e '.[dev,tiled]'
	touch $@
