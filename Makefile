# Each target sets up the environment that it needs, in .venv.
PYTHON ?= python3
VENV ?= .venv
TORCH ?= torch==2.13.0
PINS ?= constraints.txt
DEVICE ?= cpu
SOLVES ?= 1e5
OUTPUTS ?= outputs
BIN = $(VENV)/bin
STUDIES = comparison long worst growth corruption gaps ablations environments

.PHONY: test test-all compiled test-lowest test-newest pins lint docs demo study tune bench fuzz

PYTEST = -m pytest -n auto --maxprocesses 8 --durations 10
QUICK = -m 'not slow'

test: $(VENV)/.with-test
	$(MAKE) --jobs 2 lint compiled
	OMP_NUM_THREADS=1 $(BIN)/python $(PYTEST) $(QUICK) $(TESTS)

test-all: test
	OMP_NUM_THREADS=1 $(BIN)/python $(PYTEST) -m slow
	$(MAKE) docs test-lowest

compiled: $(VENV)/.with-test
	OMP_NUM_THREADS=1 $(BIN)/python tests/support/compile_ahead.py

# The tests on the newest, and on the lowest, version of each dependency that pyproject.toml allows.
test-newest:
	rm -rf $(VENV)/newest
	$(MAKE) test VENV=$(VENV)/newest PINS=/dev/null TORCH=torch

# Two versions of numba would overwrite each other's compiled code.
test-newest: export NUMBA_CACHE_DIR = $(abspath $(VENV))/newest/cache
test-lowest: export NUMBA_CACHE_DIR = $(abspath $(VENV))/lowest/cache
test-lowest: $(VENV)/.with-pins
	$(BIN)/uv venv --allow-existing --seed --python $(BIN)/python $(VENV)/lowest
	$(BIN)/uv pip install --python $(VENV)/lowest --resolution lowest-direct -r pyproject.toml \
		--extra gymnasium --extra hdf5 --extra joblib --extra submitit
	$(BIN)/uv pip install --python $(VENV)/lowest --editable . mpmath pytest pytest-xdist quantecon 'setuptools>=70.1'
	OMP_NUM_THREADS=1 $(VENV)/lowest/bin/python tests/support/compile_ahead.py
	OMP_NUM_THREADS=1 $(VENV)/lowest/bin/python $(PYTEST) $(QUICK) $(TESTS)

# Moves every pin to the newest version. Torch, and what it pins itself, are left to TORCH.
pins: $(VENV)/.with-pins
	$(BIN)/uv pip compile pyproject.toml --all-extras --universal --python-version 3.11 --quiet \
		--no-annotate --custom-compile-command 'make pins' > $(VENV)/resolved.txt
	grep -Ev '^(torch|triton|sympy|mpmath|nvidia-.*|cuda-.*)==' $(VENV)/resolved.txt > $(PINS)

lint: $(VENV)/.with-test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: $(VENV)/.with-docs
	$(BIN)/python -m sphinx --fail-on-warning --fresh-env --quiet --conf-dir docs/reference . $(OUTPUTS)/manual
	cp $(OUTPUTS)/manual/README.html $(OUTPUTS)/manual/index.html
	@echo $(OUTPUTS)/manual/index.html

demo: $(VENV)/.with-joblib
	$(BIN)/occupancy -m experiment=demo hydra/launcher=joblib hydra.sweep.dir=outputs/demo overwrite=true
	$(BIN)/occupancy-report outputs/demo --scale linear --size 4.6 4

study: $(STUDIES:%=study-%)

# A study that was stopped goes on where it was.
SWEEP = $(BIN)/occupancy -m experiment=$* hydra/launcher=joblib hydra.sweep.dir=$(OUTPUTS)/$*
study-%: $(VENV)/.with-joblib $(VENV)/.with-gymnasium
	$(SWEEP)
	$(MORE_$*)
	$(BIN)/occupancy-report $(OUTPUTS)/$* $(or $(REPORT_$*),--reference robust_omd)

# Each agent of a list, as its preset has it and tuned.
comma = ,
both = $(subst $() ,$(comma),$(foreach agent,$(1),$(agent) $(agent)_tuned))
MIRROR = robust_omd gap_ftrl windowed_omd o_reps uob_reps uob_reps_told bobw_ftrl
MODELS = tracking_ucbvi ucbvi robust_ucbvi psrl
MORE_comparison = $(SWEEP) scenario=full variant=uniform,$(call both,$(MIRROR) stabilise corral uc_o_reps) \
	&& $(SWEEP) scenario=delay \
		variant=uniform,$(call both,$(MIRROR) $(MODELS) predictive_omd dilated_po optimistic_q restarted_q) \
	&& $(SWEEP) scenario=taxi variant=uniform,gap_ftrl,$(call both,ensemble optimistic_q restarted_q) \
	&& $(SWEEP) scenario=taxi variant=$(call both,$(MODELS) cobe) ++agent.pool_losses=true \
	&& $(SWEEP) scenario=taxi variant=predictive_omd ++agent.solve_every=100 \
	&& $(SWEEP) scenario=taxi variant=robust_omd ++agent.lump=true
MORE_long = $(SWEEP) scenario=cliff,taxi variant=tracking_ucbvi,ucbvi ++agent.pool_losses=true
REPORT_comparison = --overview
REPORT_long = --overview
REPORT_worst = --overview
REPORT_growth = --reference robust_omd --uniform --title ''
REPORT_corruption = --reference robust_omd --uniform

# Rewrites conf/tuned/agents.yaml, which the comparison reads.
tune: $(VENV)/.with-gymnasium
	OMP_NUM_THREADS=1 $(BIN)/python -m benchmarks.tuning

# ICU_SEPSIS and ROBOT_INTERVALS name those models' files. Without one, its case is skipped.
# MFGLib asks for an older OSQP than CVXPY allows, so it goes in without its dependencies.
bench: $(VENV)/.with-bench
	$(BIN)/python -m pip install --quiet optuna rich
	$(BIN)/python -m pip install --quiet --no-deps mfglib==0.3.0
	$(BIN)/python -m benchmarks --device $(DEVICE) $(SECTIONS)

fuzz: $(VENV)/.with-test
	OMP_NUM_THREADS=1 $(BIN)/python tests/support/fuzz.py --solves $(SOLVES) $(KINDS)

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

.PRECIOUS: $(VENV)/.with-%

# The pinned torch goes in first, or pip would pick the newest. A torch that is there stays.
$(VENV)/.with-%: pyproject.toml constraints.txt | $(BIN)/python
	$(BIN)/python -m pip show --quiet torch 2>/dev/null || $(BIN)/python -m pip install '$(TORCH)'
	$(BIN)/python -m pip install --quiet --constraint $(PINS) --editable '.[$*]'
	touch $@
