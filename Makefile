# Each target first builds the environment VENV. DOLFINx comes from conda-forge if micromamba, mamba
# or conda is on the path, and otherwise from a community wheel. These variables choose otherwise:
#   STACK=conda, STACK=wheel   where DOLFINx comes from
#   MPI=openmpi                Open MPI in place of MPICH, from conda-forge
#   PYTHON=/path/to/python     the wheel, for this interpreter
VENV := .venv
BIN := $(VENV)/bin
export OMP_NUM_THREADS ?= 1

DEMOS := $(filter-out demos/common.py,$(wildcard demos/*.py))
DEMO_PAGES := $(DEMOS:demos/%.py=docs/demos/%.md)
DEMO_OUTPUTS := $(DEMOS:demos/%.py=docs/demos/%/output.txt)

.PHONY: demo test lint docs bench bench-hippylib bench-amici bench-topology meshes install-check wheel-check clean
.DELETE_ON_ERROR:

demo: $(VENV)/ready
	rm -rf build/demo
	$(BIN)/pdeflow fit ccl21 --starts 100 --out build/demo
	$(BIN)/pdeflow report build/demo

test: $(VENV)/ready
	$(BIN)/python -m pytest --numprocesses 2 --dist worksteal --quiet

lint: $(VENV)/ready
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# Sphinx reads every page afresh, because it would not repeat the warnings of a page that it cached.
docs: $(VENV)/ready $(DEMO_PAGES)
	$(BIN)/python -m sphinx --fresh-env --fail-on-warning --quiet \
		--doctree-dir build/docs/doctrees docs build/docs/html
	@echo "The site is at build/docs/html/index.html"

$(DEMO_PAGES): docs/demos/%.md: demos/%.py docs/demos/%/output.txt docs/_site/demo_page.py
	$(BIN)/python docs/_site/demo_page.py $< docs/demos/$* >$@

# The rest of the package is no prerequisite, so that editing a docstring does not run every demo.
$(DEMO_OUTPUTS): docs/demos/%/output.txt: demos/%.py demos/common.py \
		$(wildcard pdeflow/examples/*.py) | $(VENV)/ready
	rm -rf $(@D)
	mkdir -p $(@D)
	MPLBACKEND=Agg $(BIN)/python $< --small --out $(@D) >$@

# dolfinx-adjoint lists FFCx's cache for each form of each step, so a full one would slow it unfairly.
bench bench-topology: export XDG_CACHE_HOME = $(CURDIR)/build/bench-cache

bench: .venv-bench/ready
	.venv-bench/bin/python benchmarks/speed.py
	.venv-bench/bin/python benchmarks/checkpoint_memory.py
	.venv-bench/bin/python benchmarks/ode_speed.py
	.venv-bench/bin/python benchmarks/recurrence_speed.py
	.venv-bench/bin/python benchmarks/field_speed.py
	.venv-bench/bin/python benchmarks/field_scaling.py
	.venv-bench/bin/python benchmarks/many_sources.py
	.venv-bench/bin/python benchmarks/control_gradient.py
	.venv-bench/bin/python benchmarks/two_ranks.py
	.venv-bench/bin/mpiexec -n 2 .venv-bench/bin/python benchmarks/million_unknowns.py
	.venv-bench/bin/python benchmarks/bilevel_table.py
	.venv-bench/bin/python benchmarks/bilevel_scaling.py
	.venv-bench/bin/python benchmarks/ccl21_starts.py --only flow gauss-newton
	.venv-bench/bin/python benchmarks/flow_savings.py
	.venv-bench/bin/python benchmarks/check_cost.py
	.venv-bench/bin/python benchmarks/random_models.py
	.venv-bench/bin/python benchmarks/image_scaling.py
	.venv-bench/bin/python benchmarks/interval_coverage.py --profiles
	.venv-bench/bin/python benchmarks/noise_coverage.py
	.venv-bench/bin/python benchmarks/band_coverage.py
	.venv-bench/bin/python benchmarks/posterior_accuracy.py
	.venv-bench/bin/python benchmarks/sampling_speed.py
	.venv-bench/bin/python benchmarks/laplace_speed.py
	.venv-bench/bin/python benchmarks/mesh_error.py
	.venv-bench/bin/python benchmarks/mesh_check_cost.py
	.venv-bench/bin/python benchmarks/long_record.py
	.venv-bench/bin/python benchmarks/small_transients.py
	.venv-bench/bin/python benchmarks/transient_scaling.py
	.venv-bench/bin/python benchmarks/nist.py
	.venv-bench/bin/python benchmarks/petab_models.py
	.venv-bench/bin/python benchmarks/petab_starts.py
	.venv-bench/bin/python benchmarks/ode_compile.py
	.venv-bench/bin/python benchmarks/start_up.py
	.venv-bench/bin/python benchmarks/table_speed.py
	.venv-bench/bin/python benchmarks/mesh_groups.py

bench-topology: .venv-bench/optimizers
	.venv-bench/bin/python benchmarks/topology_speed.py

# hIPPYlib needs legacy FEniCS, which only conda-forge has.
bench-hippylib: .venv-bench/ready .venv-hippylib/ready
	.venv-bench/bin/python benchmarks/laplace_speed.py --cells \
		--hippylib "$(CONDA_TOOL) run --prefix $(CURDIR)/.venv-hippylib python"

# AMICI is built from its source, with the system's C++ compiler, in an environment of its own.
bench-amici: .venv-bench/ready
	test -f .venv-amici/ready || { .venv-bench/bin/python -m venv --clear .venv-amici && \
		.venv-amici/bin/python -m pip install --quiet \
			amici==1.2.0 pypesto==0.8.0 fides==0.8.2 petab==0.10.0 && touch .venv-amici/ready; }
	.venv-bench/bin/python benchmarks/amici_speed.py --amici .venv-amici/bin/python

meshes: $(VENV)/ready
	$(BIN)/python $(BIN)/gmsh -2 -format msh41 meshes/vessel.geo -o pdeflow/examples/vessel.msh
	$(BIN)/python $(BIN)/gmsh -2 -format msh41 meshes/vessel.geo -o meshes/coarse-vessel.msh -clscale 2.2

install-check: $(VENV)/ready
	sh scripts/install-check.sh $(BIN)/python

# A PDE on two ranks, and an ODE, whose integrator links to PETSc.
wheel-check:
	STACK=wheel MPI= PYTHON="$(PYTHON)" sh scripts/make-env.sh .venv-wheel ""
	.venv-wheel/bin/mpiexec -n 2 .venv-wheel/bin/pdeflow fit ccl21 --starts 2 --ranks-per-start 2
	.venv-wheel/bin/pdeflow fit van-der-pol --starts 1

clean:
	rm -rf .venv .venv-* build dist docs/demos *.egg-info

# Only the command line counts, since clusters and shells set variables of these names too.
given = $(if $(filter command line,$(origin $1)),$($1))
CHOSEN_STACK = $(or $(call given,STACK),$(if $(call given,PYTHON),wheel))
MAKE_ENV = STACK="$(CHOSEN_STACK)" MPI="$(call given,MPI)" PYTHON="$(PYTHON)" sh scripts/make-env.sh
ENV_SOURCES := pyproject.toml constraints.txt environment.yml $(wildcard scripts/make-*.sh)
# A choice on the command line is checked against the environment that is there.
ENV_SOURCES += $(if $(CHOSEN_STACK)$(call given,MPI),choice)
.PHONY: choice

$(VENV)/ready: $(ENV_SOURCES)
	@$(MAKE_ENV) $(VENV) dev,docs,petab
	touch $@

# The peers get an environment of their own. dolfinx-adjoint asks pip for DOLFINx, which it may lack.
.venv-bench/ready: $(ENV_SOURCES)
	@$(MAKE_ENV) .venv-bench petab
	.venv-bench/bin/python -m pip install --quiet --constraint .venv-bench/constraints.txt \
		packaging pyadjoint-ad casadi emcee arviz
	.venv-bench/bin/python -m pip install --quiet --no-deps dolfinx-adjoint==0.4.0 fenicsx-compat
	touch $@

CONDA_TOOL = $(shell . scripts/common.sh && conda_tool)

# cyipopt is built against conda-forge's IPOPT, so this needs the stack from conda-forge.
.venv-bench/optimizers: .venv-bench/ready
	@test -d .venv-bench/conda-meta || { echo "IPOPT needs micromamba, mamba or conda" >&2; exit 1; }
	$(CONDA_TOOL) install --yes --quiet --prefix $(CURDIR)/$(@D) --override-channels \
		--channel conda-forge --freeze-installed ipopt blas-devel pkg-config
	PATH="$(CURDIR)/$(@D)/bin:$$PATH" PKG_CONFIG_PATH=$(CURDIR)/$(@D)/lib/pkgconfig \
		$(@D)/bin/python -m pip install --quiet cyipopt nlopt mmapy
	touch $@

.venv-hippylib/ready:
	@test -n "$(CONDA_TOOL)" || { echo "hIPPYlib needs micromamba, mamba or conda" >&2; exit 1; }
	$(CONDA_TOOL) create --yes --quiet --prefix $(CURDIR)/$(@D) --channel conda-forge \
		fenics=2019 matplotlib-base scipy pip
	$(@D)/bin/python -m pip install --quiet hippylib==3.2.0
	touch $@
