BIN := .venv/bin

# Open MPI refuses to run as root, or two ranks on one core, unless it is told otherwise.
export OMPI_ALLOW_RUN_AS_ROOT := 1
export OMPI_ALLOW_RUN_AS_ROOT_CONFIRM := 1
export OMPI_MCA_rmaps_base_oversubscribe := 1
export PRTE_MCA_rmaps_default_mapping_policy := :oversubscribe
# Tests keep to one machine, and Open MPI 5 prints warnings where it finds no route for TCP.
test-one-rank test-two-ranks: export OMPI_MCA_btl := self,vader

TESTS ?= tests
MARKS := not long

.PHONY: setup test test-long test-one-rank test-two-ranks lint demo benchmark
.NOTPARALLEL:
.DEFAULT_GOAL := setup

# STACK, STACK_FROM, CUDA and CUDA_ARCH choose the stack: see docs/installation.md.
setup:
	@python3 stack/environment.py

# Status 5 of pytest means that TESTS has no test with these marks.
test: test-one-rank test-two-ranks

test-long:
	@$(MAKE) --no-print-directory test MARKS=long

test-one-rank: setup
	$(BIN)/pytest -m 'parallel[1] and $(MARKS)' --numprocesses 2 --dist loadfile $(TESTS) || [ $$? = 5 ]

# One launch for all tests, as each launch spends seconds on imports.
test-two-ranks: setup
	$(BIN)/mpiexec -n 2 $(BIN)/pytest -m 'parallel[2] and $(MARKS)' -p no:cacheprovider $(TESTS) || [ $$? = 5 ]

lint: setup
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-logo

demo: setup
	[ -e out/demo/site.toml ] || $(BIN)/visco example site out/demo
	$(BIN)/visco rehearse out/demo/site.toml --noise "1 mm" -o out/demo/result --overwrite

benchmark: setup
	$(BIN)/python -m benchmarks
