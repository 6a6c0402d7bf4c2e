# Each target builds .venv first. Set PYTHON to choose the interpreter for it.
BIN := .venv/bin
export OMP_NUM_THREADS ?= 1

.PHONY: demo test lint bench meshes install-check clean

demo: .venv/ready
	rm -rf build/demo
	$(BIN)/pdeflow fit ccl21 --starts 100 --out build/demo
	$(BIN)/pdeflow report build/demo

test: .venv/ready
	$(BIN)/python -m pytest --numprocesses 2 --dist worksteal --quiet

lint: .venv/ready
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

bench: .venv-bench/ready
	.venv-bench/bin/python benchmarks/speed.py
	.venv-bench/bin/python benchmarks/checkpoint_memory.py
	.venv-bench/bin/python benchmarks/ode_speed.py
	.venv-bench/bin/python benchmarks/recurrence_speed.py
	.venv-bench/bin/python benchmarks/field_speed.py
	.venv-bench/bin/python benchmarks/field_scaling.py
	.venv-bench/bin/python benchmarks/two_ranks.py
	.venv-bench/bin/python benchmarks/bilevel_table.py
	.venv-bench/bin/python benchmarks/bilevel_scaling.py
	.venv-bench/bin/python benchmarks/ccl21_starts.py --only flow gauss-newton
	.venv-bench/bin/python benchmarks/check_cost.py
	.venv-bench/bin/python benchmarks/random_models.py
	.venv-bench/bin/python benchmarks/image_scaling.py
	.venv-bench/bin/python benchmarks/interval_coverage.py --profiles

meshes: .venv/ready
	$(BIN)/python $(BIN)/gmsh -2 -format msh41 meshes/vessel.geo -o pdeflow/examples/vessel.msh
	$(BIN)/python $(BIN)/gmsh -2 -format msh41 meshes/vessel.geo -o meshes/coarse-vessel.msh -clscale 2.2

install-check: .venv/ready
	sh scripts/install-check.sh

clean:
	rm -rf .venv .venv-bench build dist *.egg-info

.venv/ready: pyproject.toml constraints.txt scripts/make-venv.sh
	PYTHON="$(PYTHON)" sh scripts/make-venv.sh .venv
	$(BIN)/python -m pip install --quiet --constraint constraints.txt --editable '.[binary,dev]'
	touch $@

# The peers get an environment of their own. dolfinx-adjoint asks pip for DOLFINx, which it lacks.
.venv-bench/ready: pyproject.toml constraints.txt scripts/make-venv.sh
	PYTHON="$(PYTHON)" sh scripts/make-venv.sh .venv-bench
	.venv-bench/bin/python -m pip install --quiet --constraint constraints.txt \
		--editable '.[binary]' packaging pyadjoint-ad casadi
	.venv-bench/bin/python -m pip install --quiet --no-deps dolfinx-adjoint==0.4.0 fenicsx-compat
	touch $@
