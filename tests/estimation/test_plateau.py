"""A start at which the predictions do not respond ends soon, and says so."""

import pytest
import ufl
from dolfinx import mesh

import pdeflow as pf

import cases


def breakthrough(speed, dispersion, times, data):
    """A front that a sensor sees pass, unless it is so fast that it has passed already."""
    # Within these bounds it has, except at the very slowest speed and the widest dispersion.
    column = mesh.create_interval(cases.WORLD, 150, [0, 30])
    c, w = cases.state_and_test(column, ("Lagrange", 2))
    [z] = ufl.SpatialCoordinate(column)
    v = pf.Parameter(column, "v", speed, bounds=(10, 1000), log=True)
    D = pf.Parameter(column, "D", dispersion, bounds=(0.01, 100), log=True)
    F = (D * c.dx(0) * w.dx(0) + v * c.dx(0) * w) * ufl.dx
    F += ufl.conditional(z < 1, v * (c - 1), 0.0) * w * ufl.ds
    model = pf.Transient(F, c, initial=0.0)
    return pf.Problem(pf.Observation(model, c, pf.Points([11.0]), times=times, data=data))


def test_a_start_that_follows_the_error_of_its_steps_is_ended(reference_data):
    table = pf.read_table(reference_data / "tracer_sand.csv")
    fit = pf.estimate(breakthrough(100, 20, table["t"], table["c"]))
    [start] = fit.starts
    assert start.iterations < 150
    assert start.status.startswith("stalled: on a plateau")
    assert not fit.converged


@pytest.mark.parametrize(
    ("rate", "bounds", "is_flat"),
    [(1.0, (0.1, 100), False), (80.0, (0.1, 100), False), (80.0, (50, 100), True)],
)
def test_a_start_that_cannot_leave_a_plateau_says_so(rate, bounds, is_flat):
    point, x = cases.point_state()
    model = pf.ODE(-pf.Parameter(point, "rate", rate, bounds=bounds, log=True) * x, x, 1.0)
    seen = pf.Observation(model, x, times=[1, 2, 3], data=[0.6, 0.4, 0.2], noise=pf.Normal(0.05))
    assert ("plateau" in str(pf.estimate(pf.Problem(seen)))) == is_flat
