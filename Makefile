BIN := .venv/bin
export PATH := $(abspath $(BIN)):$(PATH)
RANKS ?= 2
# Compiled code is keyed by its source, so the installed wheel can reuse what the tests compiled.
test check test-conda: export NUMBA_CACHE_DIR ?= $(CURDIR)/.numba_cache
# The tests start Python many times.
test check test-conda: export PYTHONDONTWRITEBYTECODE =
# The processes already fill the cores, and idle BLAS threads spin.
test check test-conda: export OPENBLAS_NUM_THREADS = 1

# In their own order: by default the files with few tests come last, and some of those are the slowest.
PYTEST := $(BIN)/pytest -q -n 2 --dist loadfile --no-loadscope-reorder
PYTEST_ON_A_RANK := $(BIN)/python -m pytest -q -x -p no:cacheprovider $(RANK_OPTIONS)
# Three ranks on two cores are slow for tests that talk or compute much.
ON_TWO_RANKS := many_messages or quadrature or energies
BENCHMARKS := speed tetrahedra p1_solves p1_consistency vertices materials sweeps fidelities equations threads scale \
	accuracy large_mesh_errors automatic_alpha reconstruction command paper_formulas compare_schemes

.PHONY: install demo docs image lint check test test-one-rank test-ranks test-products test-conda check-wheel bench

install: .venv/installed

.venv/installed: pyproject.toml scripts/install.sh
	sh scripts/install.sh
	touch $@

demo: install
	$(BIN)/mpirun -n $(RANKS) $(BIN)/python demos/gamma_convergence.py

docs: install
	$(BIN)/sphinx-build --quiet --fail-on-warning --fresh-env $(SPHINX_OPTIONS) docs docs/_build

image:
	sh scripts/image.sh

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache --no-logo

check: lint
	$(PYTEST) --quick
	$(BIN)/mpirun -n 2 $(PYTEST_ON_A_RANK) --quick -m parallel

# A worker idles while the other compiles a loop that it needs, so the remaining checks run beside them.
test: install
	$(MAKE) --jobs 2 --output-sync test-one-rank test-products
	$(MAKE) test-ranks RANK_OPTIONS="--most-cases 4"

test-one-rank: install
	$(PYTEST)

# The tests run every demo, so the site needs only one of them as a notebook.
test-products: install
	$(MAKE) lint
	$(MAKE) check-wheel
	$(MAKE) docs SPHINX_OPTIONS="-D demos_to_run=local_limit"

# With nothing else running, three ranks share two cores best if a waiting one yields and does not sleep.
test-ranks: install
	$(BIN)/mpirun -n 2 $(PYTEST_ON_A_RANK) -m parallel -k "$(ON_TWO_RANKS)"
	MPIR_CVAR_ENABLE_HEAVY_YIELD=0 $(BIN)/mpirun -n 3 $(PYTEST_ON_A_RANK) -m parallel -k "not ($(ON_TWO_RANKS))"

test-conda:
	sh scripts/test_conda.sh

check-wheel: install
	sh scripts/check_wheel.sh

bench: install
	$(BIN)/pip install -q -e ".[bench]"
	for part in $(BENCHMARKS); do $(BIN)/python benchmarks/$$part.py || exit 1; done
