# Every target sets up what it needs in .venv, from the pinned and hashed versions in requirements*.txt.
PYTHON ?= python3
BIN := .venv/bin
LOCK := uv pip compile --quiet --universal --generate-hashes --python-version 3.11 --no-header --no-annotate

.PHONY: demo test test-long lint bench backtest-speed at-meter footprint flats faults guest deb wheels lock clean

demo: .venv/demo.stamp
	@mkdir -p build
	@$(BIN)/coopgrid demo --plot build/demo.png $(ARGS)

test: .venv/dev.stamp
	$(BIN)/pytest -q -n auto --dist worksteal $(ARGS)

test-long: .venv/dev.stamp
	$(BIN)/pytest -q -m long $(ARGS)

lint: .venv/dev.stamp
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

bench: .venv/dev.stamp
	$(BIN)/python -m tests.benchmarks.planning $(CASES) $(ARGS)

backtest-speed: .venv/dev.stamp
	$(BIN)/python -m tests.benchmarks.backtest $(ARGS)

at-meter: .venv/dev.stamp
	$(BIN)/python -m tests.benchmarks.at_meter $(ARGS)

footprint: .venv/dev.stamp
	$(BIN)/python -m tests.benchmarks.footprint $(ARGS)

flats: .venv/dev.stamp
	$(BIN)/python -m tests.benchmarks.flats $(ARGS)

faults: .venv/dev.stamp
	$(BIN)/python -m tests.campaign $(ARGS)

guest: .venv/dev.stamp
	tests/guest/run $(ARGS)

deb: .venv/demo.stamp
	$(BIN)/python packaging/deb.py $(ARGS)

wheels: .venv/demo.stamp
	$(BIN)/python packaging/wheels.py $(ARGS)

# Needs uv. Its output holds versions and hashes, and no addresses.
lock:
	$(LOCK) pyproject.toml --extra dev -o requirements-dev.txt $(ARGS)
	$(LOCK) pyproject.toml --extra build -c requirements-dev.txt -o requirements.txt
	$(LOCK) pyproject.toml --extra build --extra plot -c requirements-dev.txt -o requirements-demo.txt

clean:
	rm -rf .venv build

$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "coopgrid needs Python 3.11 or later")'
	@$(PYTHON) -m venv .venv || { echo "On Debian or Ubuntu, first: sudo apt install python3-venv"; exit 1; }

.venv/%.stamp: requirements-%.txt pyproject.toml | $(BIN)/pip
	@echo "Installing the pinned packages into .venv"
	@$(BIN)/pip install --quiet --disable-pip-version-check --require-hashes -r $<
	@$(BIN)/pip install --quiet --disable-pip-version-check --no-deps --no-build-isolation -e .
	@touch $@
