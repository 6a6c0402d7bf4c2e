"""Equations that leave a part of their solution free, and field splits of mixed spaces."""

import basix.ufl
import designs
import numpy as np
import pytest
import ufl
from dolfinx import fem
from ufl import div, ds, dx, grad, inner

import pdeflow as pf

import cases
from cases import everywhere, left, state_and_test, unit_mesh

PLACES = np.array([0.0, 0.3, 1.0])


def insulated(load, degree=2, options=None, **arguments):
    """-u'' = load(x) on a rod without flux."""
    rod = unit_mesh(1, 10)
    u, v = state_and_test(rod, ("Lagrange", degree))
    [x] = ufl.SpatialCoordinate(rod)
    F = (u.dx(0) * v.dx(0) - load(x) * v) * dx
    nullspace = arguments.get("nullspace", lambda x: "constant")(x)
    return pf.Steady(F, u, petsc_options=options, nullspace=nullspace)


def at_places(model):
    return pf.Problem(pf.Observation(model, model.state, pf.Points(PLACES))).predict()[0]


@pytest.mark.parametrize("options", [None, {"ksp_type": "cg", "pc_type": "gamg"}])
def test_the_solution_has_zero_mean(options):
    model = insulated(lambda x: 6 - 12 * x, degree=3, options=options)
    assert at_places(model) == pytest.approx(2 * PLACES**3 - 3 * PLACES**2 + 0.5)


def test_the_solution_is_orthogonal_to_a_function_outside_the_kernel():
    model = insulated(lambda x: 6 - 12 * x, degree=3, nullspace=lambda x: [x])
    assert at_places(model) == pytest.approx(2 * PLACES**3 - 3 * PLACES**2 + 0.7)


def test_it_follows_a_mesh_that_moves():
    rod = unit_mesh(1, 10)
    u, v = state_and_test(rod)
    model = pf.Steady(u.dx(0) * v.dx(0) * dx - ufl.FacetNormal(rod)[0] * v * ds, u, nullspace=[1])
    problem = pf.Problem(pf.Observation(model, u, pf.Points(PLACES)))
    problem.predict()
    rod.geometry.x[:] **= 2
    assert problem.predict()[0] == pytest.approx(PLACES - 0.5)


def test_a_free_body_and_point_terms_have_their_closed_forms():
    assert designs.free_body().value() == pytest.approx(1e8 * 5e-4**2 / 12)
    # The middle moves by load / (4 + spring).
    assert designs.point_terms().gradient() == pytest.approx({"load": 1.0, "spring": -0.25})


def enclosed(wall, force):
    square = unit_mesh(2, 3)
    W, state, test = designs.taylor_hood(square)
    (u, p), (w, q) = ufl.split(state), ufl.split(test)
    x = ufl.SpatialCoordinate(square)
    F = (inner(grad(u), grad(w)) - p * div(w) - q * div(u) - force * w[1]) * dx
    model = pf.Steady(F, state, pf.Dirichlet(W.sub(0), wall(x), everywhere), nullspace="constant")
    return pf.Problem(pf.Observation(model, p, pf.Points([[0.2, 0.9]])))


def test_a_fluid_at_rest_has_the_hydrostatic_pressure_of_zero_mean():
    assert enclosed(lambda x: 0.0, force=-10).predict()[0] == pytest.approx([-4])


def test_an_incompatible_load_is_refused():
    with pytest.raises(pf.SolveError, match="not compatible"):
        insulated(lambda x: x - 0.49).solve()
    with pytest.raises(pf.SolveError, match="not compatible"):
        enclosed(lambda x: [x[0], 0], force=-10).predict()
    with pytest.warns(UserWarning, match="not quite compatible"):
        insulated(lambda x: x - 0.49999).solve()


@pytest.mark.parametrize("permeability", [1e-12, 1.0, 1e9])
def test_a_source_in_a_closed_reservoir_is_refused_in_any_units(permeability):
    square = unit_mesh(2, 4)
    parts = [basix.ufl.element("RT", "triangle", 1), basix.ufl.element("DG", "triangle", 0)]
    state, test = state_and_test(square, basix.ufl.mixed_element(parts))
    (flux, p), (w, q) = ufl.split(state), ufl.split(test)
    K, x = fem.Constant(square, permeability), ufl.SpatialCoordinate(square)
    F = (inner(flux, w) / K - p * div(w) + (div(flux) - K * x[0]) * q) * dx
    walls = pf.Dirichlet(state.function_space.sub(0), 0.0, everywhere)
    with pytest.raises(pf.SolveError, match="out of balance by 1 of"):
        pf.Steady(F, state, walls, nullspace="constant").solve()


def test_a_strong_contrast_neither_hides_an_imbalance_nor_makes_one():
    rod = unit_mesh(1, 200)
    u, v = state_and_test(rod)
    [x], [n] = ufl.SpatialCoordinate(rod), ufl.FacetNormal(rod)
    leak = fem.Constant(rod, 0.0)
    F = ufl.conditional(x < 0.5, 1, 1e8) * u.dx(0) * v.dx(0) * dx - (n + leak) * v * ds
    model = pf.Steady(F, u, nullspace="constant")
    assert np.ptp(model.solve().x.array) == pytest.approx(0.5, rel=1e-3) and not model.cautions
    leak.value = 0.1
    with pytest.raises(pf.SolveError, match="not compatible"):
        model.solve()


def test_rigid_motions_serve_far_from_the_origin():
    square = unit_mesh(2, 4)
    square.geometry.x[:, :2] += [5e5, 5e6]
    u, v = state_and_test(square, ("Lagrange", 1, (2,)))
    x, n = ufl.SpatialCoordinate(square), ufl.FacetNormal(square)
    F = inner(ufl.sym(grad(u)), grad(v)) * dx - n[0] * v[0] * ds
    model = pf.Steady(F, u, nullspace=[[1, 0], [0, 1], [-x[1], x[0]]])
    assert pf.Problem(pf.Cost(inner(u, u) * dx, model)).value() == pytest.approx(1 / 12)


def test_a_control_may_be_kept_compatible_by_a_constraint():
    rod = unit_mesh(1, 10)
    u, v = state_and_test(rod)
    f = pf.Field(u.function_space, "f", 0.0)
    [x] = ufl.SpatialCoordinate(rod)
    model = pf.Steady((u.dx(0) * v.dx(0) - f * v) * dx, u, nullspace="constant")
    # The second term pulls the mean of f away from zero, with the force 1e-3.
    terms = [pf.Cost((u - x) ** 2 * dx, model), pf.L2(f, 1e-3, reference=1.0)]
    fit = pf.estimate(pf.Problem(*terms, pf.Constraint(f * dx, lower=0, upper=0)), pf.NewtonCG())
    assert fit.converged and not fit.warnings
    assert fit.constraints[0].multiplier == pytest.approx(1e-3, rel=1e-4)
    [start] = pf.estimate(pf.Problem(*terms), pf.NewtonCG()).starts
    assert not start.converged and "not compatible" in start.status


def test_bad_null_spaces():
    u, v = state_and_test(unit_mesh(2, 2), ("Lagrange", 1, (2,)))
    V, F = u.function_space, inner(ufl.sym(grad(u)), grad(v)) * dx
    refusals = {
        "'constant' or a list": {"nullspace": "rigid"},
        "is a scalar": {"nullspace": [1.0]},
        "must be independent": {"nullspace": [[1, 0], [2, 0]]},
        "cannot hold": {"nullspace": [pf.Parameter(V.mesh, "z", [1.0, 0.0])]},
        "no constant free": {"nullspace": "constant", "bcs": pf.Dirichlet(V, 0.0, left)},
    }
    for message, arguments in refusals.items():
        with pytest.raises(pf.InputError, match=message):
            pf.Steady(F, u, **arguments)
    with pytest.raises(pf.SolveError, match="singular"):  # the rotation is still free
        pf.Steady(F, u, nullspace="constant").solve()


SCHUR = {
    "ksp_type": "fgmres",
    "pc_type": "fieldsplit",
    "pc_fieldsplit_type": "schur",
    "pc_fieldsplit_schur_precondition": "selfp",
    "fieldsplit_0_ksp_type": "preonly",
    "fieldsplit_0_pc_type": "lu",
    "fieldsplit_1_ksp_rtol": 1e-10,
    "fieldsplit_1_pc_type": "jacobi",
}


@pytest.mark.parametrize("make", [cases.stokes, designs.cavity])
@pytest.mark.parametrize("groups", [{}, {"pc_fieldsplit_0_fields": 0, "pc_fieldsplit_1_fields": 1}])
def test_a_field_split_takes_the_parts_of_a_mixed_space(make, groups):
    problem = make(options=SCHUR | groups)
    assert problem.gradient() == pytest.approx(make().gradient(), rel=1e-7)
    assert not problem.models[0].cautions


def test_a_field_split_serves_a_transient_model():
    def problem(options):
        return designs.cavity(transient=True, options=options)

    assert problem(SCHUR).gradient() == pytest.approx(problem(None).gradient(), rel=1e-7)


def test_options_that_cannot_work_name_their_cause():
    with pytest.raises(pf.InputError, match="must list each of the subspaces"):
        designs.cavity(options=SCHUR | {"pc_fieldsplit_0_fields": 0}).value()
    plain = {"ksp_type": "fgmres", "pc_type": "fieldsplit"}
    with pytest.raises(pf.SolveError, match=r"zeros on its diagonal.*selfp"):
        cases.stokes(options=plain).value()


def test_a_point_term_refuses_a_discontinuous_field():
    rod = unit_mesh(1, 4)
    u, v = state_and_test(rod)
    load = pf.Field(fem.functionspace(rod, ("DG", 0)), "load", 1.0)
    with pytest.raises(pf.InputError, match="holds a discontinuous function"):
        pf.Steady(u * v * dx - load * v * ufl.dP(rod), u).solve()
