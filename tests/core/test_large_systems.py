"""A system that is too large to factor is solved by iteration, or refused with the remedy."""

import ast
import re

import numpy as np
import pytest
from dolfinx import fem
from dolfinx.fem.petsc import assemble_matrix
from petsc4py import PETSc
from ufl import SpatialCoordinate, TrialFunction, dx, grad, inner

import pdeflow as pf
from pdeflow.core.parallel import memory
from pdeflow.core.petsc_options import SolverOptions
from pdeflow.core.solvers import candidates, factors, ksp
from pdeflow.core.space import Space

import cases

MULTIGRID = "hypre" if PETSc.Sys.hasExternalPackage("hypre") else "gamg"


@pytest.fixture
def large(monkeypatch):
    """Makes every system count as large, and returns the preconditioners that then solve."""

    def begin(free_bytes=None):
        monkeypatch.setattr(candidates, "_MAX_DIRECT_SIZE", {2: 0, 3: 0})
        if free_bytes is not None:
            monkeypatch.setattr(candidates, "free_bytes", lambda comm: free_bytes)
        return preconditioners_used(monkeypatch)

    return begin


def preconditioners_used(monkeypatch):
    used = set()
    solve = ksp.Solver.solve

    def noting(solver, *arguments, **options):
        solution = solve(solver, *arguments, **options)
        used.add(solver._ksp.getPC().getType())
        return solution

    monkeypatch.setattr(ksp.Solver, "solve", noting)
    return used


def transport(wind=0.0, absorption=1.0, cells=6, walls=cases.left, options=None):
    """The problem, whose parameter `damping` multiplies the absorption."""
    domain = cases.unit_mesh(3, cells)
    u, v = cases.state_and_test(domain)
    k = pf.Parameter(domain, "k", 0.5)
    damping = pf.Parameter(domain, "damping", 1.0)
    rates = fem.Constant(domain, np.array([wind, absorption]))
    source = SpatialCoordinate(domain)[0] - 0.5  # which a singular system can balance
    reaction = rates[0] * u.dx(1) + damping * rates[1] * u - source
    F = (k * inner(grad(u), grad(v)) + reaction * v) * dx
    bcs = [pf.Dirichlet(u.function_space, 0.0, walls)] if walls else []
    model = pf.Steady(F, u, bcs, options)
    return pf.Problem(pf.Observation(model, u, pf.Points(cases.scattered(4, 3)), data=np.ones(4)))


def numbers(problem):
    return np.hstack([problem.value(), *problem.gradient().values()])


@pytest.mark.parametrize(
    "problem",
    [transport, lambda: transport(wind=5.0), cases.everything, cases.over_time],
    ids=["symmetric", "with wind", "nonlinear", "transient"],
)
def test_multigrid_gives_the_value_and_the_gradient_of_a_factorization(large, problem):
    expected = numbers(problem())
    used = large()
    assert numbers(problem()) == pytest.approx(expected, rel=1e-8)
    assert used == {MULTIGRID}


def test_a_wave_equation_gets_a_solver_that_passes_the_test_problem(large):
    expected = numbers(transport(absorption=-400.0))
    used = large()
    assert numbers(transport(absorption=-400.0)) == pytest.approx(expected, rel=1e-8)
    assert MULTIGRID not in used


def test_a_saddle_point_is_factored_if_that_fits(large):
    expected = numbers(cases.stokes())
    used = large()
    assert numbers(cases.stokes()) == pytest.approx(expected, rel=1e-8)
    assert used <= set(factors.FACTORIZATIONS)


def test_what_neither_iterates_nor_fits_is_refused_with_the_options_to_set(large):
    large(free_bytes=1e6)
    with pytest.raises(pf.InputError, match=r"4,913 unknowns.*free memory.*petsc_options"):
        pf.estimate(transport(absorption=-4000.0, cells=16))


def test_that_refusal_comes_through_newtons_method_and_a_time_step(large):
    large(free_bytes=1e6)
    domain = cases.unit_mesh(3, 16)
    u, v = cases.state_and_test(domain)
    growth = pf.Parameter(domain, "growth", 3000.0)
    F = (inner(grad(u), grad(v)) + (u**3 - growth * u - 1) * v) * dx
    model = pf.Transient(F, u, initial=0.0, dt=1.0)
    with pytest.raises(pf.InputError, match=r"in the step.*Newton.*free memory"):
        pf.estimate(pf.Problem(pf.Observation(model, u, pf.Points([[0.5] * 3]), times=1, data=1)))


def test_values_at_which_nothing_serves_are_only_a_failed_solve(large):
    problem = transport(cells=16)
    expected = problem.value()
    large(free_bytes=1e6)
    problem = transport(cells=16)
    with pytest.raises(pf.SolveError, match="free memory"):
        problem.value({"damping": -4000.0})
    assert problem.value() == pytest.approx(expected, rel=1e-8)


def test_a_saddle_point_that_does_not_fit_is_refused_with_options_that_work(large):
    expected = numbers(cases.stokes(cells=24))
    large(free_bytes=1e6)
    with pytest.raises(pf.InputError, match="saddle point") as refusal:
        cases.stokes(cells=24).value()
    advice = ast.literal_eval(re.search(r"petsc_options=(\{.*?\})", str(refusal.value))[1])
    assert numbers(cases.stokes(cells=24, options=advice)) == pytest.approx(expected, rel=1e-6)


def test_mumps_is_allowed_what_it_needs_and_not_all_that_is_free(large):
    large(free_bytes=1e12)
    domain = cases.unit_mesh(2, 4)
    u, v = cases.state_and_test(domain)
    matrix = assemble_matrix(fem.form(TrialFunction(u.function_space) * v * dx))
    matrix.assemble()
    *_, last = candidates.solver_candidates(Space(u.function_space), matrix, SolverOptions("a_"))
    assert 1 <= last.options.defaults["mat_mumps_icntl_23"] < 200


@pytest.mark.parametrize("options", [None, {"ksp_rtol": 1e-5}])
def test_a_large_singular_system_is_not_solved_in_silence(large, options):
    used = large()
    problem = transport(walls=None, options=options)
    for _ in range(2):  # as the solver's first matrix, and as a later one
        with pytest.raises(pf.SolveError, match="missing boundary condition"):
            problem.value({"damping": 0.0})
        assert np.isfinite(problem.value())
    assert used == {MULTIGRID}


def test_the_users_own_factorization_is_kept_at_any_size(large):
    used = large(free_bytes=0)
    transport(options={"pc_type": "lu"}).value()
    assert used == {"lu"}


@pytest.mark.parametrize(("free_bytes", "expected"), [(1e9, "cholesky"), (1e6, MULTIGRID)])
def test_scarce_memory_makes_a_system_large(monkeypatch, free_bytes, expected):
    monkeypatch.setattr(candidates, "_NEGLIGIBLE_BYTES", 0)
    monkeypatch.setattr(candidates, "free_bytes", lambda comm: free_bytes)
    used = preconditioners_used(monkeypatch)
    transport(cells=8).value()
    assert used == {expected}


@pytest.mark.parametrize(
    ("line", "limits"),
    [
        ("0::/job/step", {"job/memory.max": "8000000000", "job/step/memory.max": "max"}),
        ("4:memory:/job", {"memory/job/memory.limit_in_bytes": "8000000000"}),
        ("0::/hidden/by/the/container", {"memory.max": "8000000000"}),
    ],
)
def test_the_limit_of_a_job_or_a_container_counts(tmp_path, monkeypatch, line, limits):
    for name, text in {"own": f"2:cpu:/job\n{line}", **limits}.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{text}\n")
    monkeypatch.setattr(memory, "_OWN_GROUPS", tmp_path / "own")
    monkeypatch.setattr(memory, "_GROUPS", tmp_path)
    assert list(memory._group_limits()) == [8e9]
    assert 0 < memory.free_bytes(cases.WORLD) < 8e9
