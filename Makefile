# Each target sets up what it needs in .venv. Pass PYTHON=python3.12 to choose the interpreter.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/$(if $(filter Windows_NT,$(OS)),Scripts,bin)
OUT ?= results/reproduction
ONE_CORE := OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 MKL_NUM_THREADS=1

.PHONY: run test reproduce reference bench accuracy crowded pictures field tracking mutations scaling open-choices check-install check-oldest

run: $(VENV)/.installed
	$(BIN)/pflsim run quick

test: $(VENV)/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(ONE_CORE) $(BIN)/pytest -n 2

reproduce: $(VENV)/.installed
	$(BIN)/pflsim run table1 --reading supplement --out $(OUT)/table1-supplement
	$(BIN)/pflsim sweep alpha --reading supplement --out $(OUT)/table2-supplement
	$(BIN)/pflsim run table1 --out $(OUT)/table1
	$(BIN)/pflsim sweep alpha --out $(OUT)/table2
	$(BIN)/pflsim run table1 --reading printed --out $(OUT)/table1-printed
	$(BIN)/pflsim sweep alpha --reading printed --out $(OUT)/table2-printed
	$(BIN)/pflsim report $(OUT)

# For maintainers: recompute the committed results.
reference: $(VENV)/.installed-dev
	$(BIN)/python -m benchmarks.reference

pictures: $(VENV)/.installed-dev
	$(ONE_CORE) $(BIN)/python -m benchmarks.pictures

bench: $(VENV)/.installed-dev
	$(ONE_CORE) $(BIN)/python -m benchmarks.kernels
	$(ONE_CORE) $(BIN)/python -m benchmarks.baseline
	$(ONE_CORE) $(BIN)/python -m benchmarks.commands
	$(ONE_CORE) $(BIN)/python -m benchmarks.filters

accuracy: $(VENV)/.installed
	$(ONE_CORE) $(BIN)/python -m benchmarks.accuracy
	$(ONE_CORE) $(BIN)/python -m benchmarks.schedules

crowded: $(VENV)/.installed
	$(ONE_CORE) $(BIN)/python -m benchmarks.crowded

field: $(VENV)/.installed-dev
	$(ONE_CORE) $(BIN)/python -m benchmarks.arrivals
	$(ONE_CORE) $(BIN)/python -m benchmarks.arrivals_crowded
	$(ONE_CORE) $(BIN)/python -m benchmarks.field
	$(ONE_CORE) $(BIN)/python -m benchmarks.recorded
	$(ONE_CORE) $(BIN)/python -m benchmarks.corrections

mutations: $(VENV)/.installed-dev
	$(ONE_CORE) $(BIN)/python -m benchmarks.mutations

scaling: $(VENV)/.installed-dev
	$(ONE_CORE) $(BIN)/python -m benchmarks.scaling

tracking: $(VENV)/.installed-dev
	$(ONE_CORE) $(BIN)/python -m benchmarks.tracking

open-choices: $(VENV)/.installed
	$(ONE_CORE) $(BIN)/python -m benchmarks.open_choices

check-install: $(VENV)/.installed
	$(BIN)/python .ci/check_install.py wheel git

check-oldest: $(VENV)/.installed
	$(BIN)/python .ci/check_install.py oldest

$(VENV)/.installed: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

$(VENV)/.installed-dev: $(VENV)/.installed
	$(BIN)/python -m pip install --quiet --editable ".[dev]"
	touch $@
