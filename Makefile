# `make demo` and `make test` need only Python 3.11 or later. `make help` lists the rest.

PYTHON ?= python3
VENV ?= .venv
# Set MPI=system to use the machine's own MPI, as a cluster must, in place of the mpich wheel.
MPI ?= wheel
RANKS ?= all

export PATH := $(abspath $(VENV))/bin:$(PATH)
# The tests start Python hundreds of times, and each start would compile the package again.
unexport PYTHONDONTWRITEBYTECODE
comma := ,
MPI_EXTRA = $(if $(filter wheel,$(MPI)),$(comma)mpich)
PIP = $(VENV)/bin/python -m pip --disable-pip-version-check
UNEVOLVE = $(VENV)/bin/unevolve
# Several ranks to a core: a rank that waits must sleep rather than spin.
CROWDED = MPIR_CVAR_CH4_PROGRESS_THROTTLE=1 OMPI_MCA_mpi_yield_when_idle=1 OPENBLAS_NUM_THREADS=1 \
	OMPI_MCA_rmaps_base_oversubscribe=1 PRTE_MCA_rmaps_default_mapping_policy=:oversubscribe

.PHONY: help install demo paper stack test test-slow test-long docs lint faults bench

help:  ## list these targets
	@sed -n 's/^\([a-z-]*\):.*## /make \1\t/p' Makefile | expand -t 16

install: $(VENV)/has-all  ## install into .venv, with the Abacus reader and cobaya

demo: $(VENV)/has-core  ## reconstruct a simulated 64³ box on all cores
	$(UNEVOLVE) run configs/demo.toml --out runs/demo -n $(RANKS)

paper: SOLVER ?= fastpm
paper: $(VENV)/has-core $(if $(filter pm,$(SOLVER)),,stack)  ## the paper's 128³ run; SOLVER=pm needs no stack
	$(UNEVOLVE) run configs/paper.toml --out runs/paper-$(SOLVER) -n $(RANKS) --set truth.solver=$(SOLVER)

stack: $(VENV)/has-all  ## build pmesh, fastpm and nbodykit into .venv
	jobs/build-stack.sh $(VENV)

PYTEST = -m pytest -q -p no:cacheprovider --with-mpi --durations=10
ALONE = $(CROWDED) $(VENV)/bin/python $(PYTEST) --numprocesses 2 --dist loadfile --no-loadscope-reorder
# Each rank imports every file that it is given.
MPI_TESTS = $(sort $(shell grep -rl --include='test_*.py' 'mark\.mpi' tests))
# The mesh's operations, and one whole run.
QUICK_MPI_TESTS = tests/mesh/test_conformance.py tests/stages/test_calibration_box.py
# The ranks, the files, and the markers. mpi4py's runner ends all ranks when one fails.
TOGETHER = for ranks in $(1); do echo "On $$ranks ranks:"; \
	$(CROWDED) mpiexec -n $$ranks $(VENV)/bin/python -m mpi4py $(PYTEST) -x -m "$(or $(3),mpi)" $(2) || exit; done

test: $(VENV)/has-test  ## the quick tests; the mesh and one run also on 3 ranks
	@$(ALONE) -m "not slow and not slurm"
	@$(call TOGETHER,$(or $(TEST_RANKS),3),$(QUICK_MPI_TESTS))

test-slow: $(VENV)/has-test  ## whole runs, the tutorial, SLURM, faults, and 2 to 4 ranks
	@$(ALONE) -m "(slow or slurm) and not long"
	@$(call TOGETHER,$(or $(TEST_RANKS),2 4),$(MPI_TESTS),$(if $(TEST_RANKS),,mpi and not slow))
	@$(call TOGETHER,$(if $(TEST_RANKS),,3),$(filter-out $(QUICK_MPI_TESTS),$(MPI_TESTS)))

test-long: $(VENV)/has-test  ## what CI has no time for: the cookbook, each key's effect, and whole runs on 2 and 4 ranks
	@$(ALONE) -m long
	@$(call TOGETHER,2 4,$(MPI_TESTS),mpi and slow)

docs: $(VENV)/has-docs  ## build the manual as a site, in site/
	$(VENV)/bin/mkdocs build --strict

lint: $(VENV)/has-lint  ## ruff, mypy, and the order of the layers
	$(VENV)/bin/ruff check .
	$(VENV)/bin/ruff format --check .
	$(VENV)/bin/mypy
	$(VENV)/bin/lint-imports

faults: $(VENV)/has-test  ## kill and damage runs, and check that each ends with the right result
	$(CROWDED) $(VENV)/bin/python tests/faults.py --kills 60
	$(VENV)/bin/python tests/hosts.py

bench: stack  ## speed, memory and scaling, beside JaxPM, DISCO-DJ and fastpm
	benchmarks/speed/run.sh $(VENV)

$(VENV)/bin/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Python 3.11 or later is needed: set PYTHON")'
	$(PYTHON) -m venv $(VENV)

EXTRAS_core =
EXTRAS_all = ,abacus,cobaya
EXTRAS_test = ,test,gadget,cobaya,abacus
EXTRAS_docs = ,docs
EXTRAS_lint = ,lint
$(VENV)/has-%: setup.cfg | $(VENV)/bin/python
	$(PIP) install -q -e '.$(subst [],,$(subst [$(comma),[,[$(EXTRAS_$*)$(MPI_EXTRA)]))'
	touch $@
