"""A satellite's inertias from its torques and spin, with a drag that the physics lacks.

Euler's equations, as in Donati et al.; every setting is pdeflow's own. A library of 21 terms stands
in for what is missing. Sparsity and a threshold pick from it, and the fit is of what they keep.

    I1 dw1/dt = M1 + (I2 - I3) w2 w3,  and so on in turn

steps: the length of the record, at 0.1 s a step.
library: false leaves the physics alone.
noise, seed: the standard deviation of the simulated errors in rad/s, and their seed.
"""

from typing import Any

from mpi4py import MPI

import numpy as np
import numpy.typing as npt
import ufl
from dolfinx import fem

import pdeflow as pf

METHOD, HORIZONS = pf.GaussNewton(), "auto"
STEP, FIRST, DRAG = 0.1, (0.1, -0.1, 0.2), (0.02, 0.03, 0.05)
SIMULATED = {"I1": 0.0403, "I2": 0.0404, "I3": 0.0080}

type Expr = ufl.core.expr.Expr
type Array = npt.NDArray[np.float64]


def torques(steps: int) -> Array:
    """Those of the record that is fitted, in N m."""
    t = STEP * np.arange(steps)
    return 1e-3 * np.column_stack(
        (
            2 * np.sin(0.5 * t) + np.sin(1.3 * t),
            2 * np.cos(0.3 * t) + np.sin(1.1 * t),
            0.4 * np.sin(0.7 * t) + 0.2 * np.cos(0.2 * t),
        )
    )


def spin(comm: MPI.Comm) -> fem.Function:
    """A state for the models below."""
    return fem.Function(fem.functionspace(pf.point_mesh(comm), ("DG", 0, (3,))), name="w")


def rigid_body(
    w: fem.Function, extra: Expr, initial: object, applied: Array, gradient: str = "auto"
) -> pf.Recurrence:
    """One Runge-Kutta step of the physics, and then an `extra` acceleration."""
    point = w.function_space.mesh
    starts = zip(SIMULATED, (0.05, 0.03, 0.01), strict=True)
    inertia = [pf.Parameter(point, name, start, (1e-3, 1.0), log=True) for name, start in starts]
    M = fem.Constant(point, np.zeros(3))
    turns = ((0, 1, 2), (1, 2, 0), (2, 0, 1))
    rhs = [(M[i] + (inertia[j] - inertia[k]) * w[j] * w[k]) / inertia[i] for i, j, k in turns]
    step = pf.runge_kutta(rhs, w, STEP) + STEP * extra
    return pf.Recurrence(step, w, initial, {M: applied}, dt=STEP, gradient=gradient)


def black_box(w: fem.Function) -> Expr:
    """Seven candidates for each axis. Torques and products would duplicate the physics."""
    terms = {"1": 1, **{f"w{i + 1}": w[i] for i in range(3)}}
    terms |= {f"w{i + 1}|w{i + 1}|": w[i] * abs(w[i]) for i in range(3)}
    return ufl.as_vector([pf.library(w.function_space.mesh, f"extra{i}", terms) for i in (1, 2, 3)])


def predicted(model: pf.Recurrence, steps: int, values: dict[str, Any]) -> Array:
    """The spin at every step, the first included."""
    observed = pf.Observation(model, model.state, times=STEP * np.arange(steps + 1))
    return pf.Problem(observed).predict(values)[0]


def true_spin(comm: MPI.Comm, applied: Array) -> Array:
    """What the simulated satellite does under some torques."""
    w = spin(comm)
    drag = ufl.as_vector([-rate * w[i] for i, rate in enumerate(DRAG)])
    return predicted(rigid_body(w, drag, FIRST, applied), len(applied), SIMULATED)


def problem(
    comm: MPI.Comm, steps: int = 500, library: bool = True, noise: float = 1e-3, seed: int = 0
) -> pf.Problem:
    if speaks := MPI.COMM_WORLD.rank == 0:
        print(f"No data given: simulating some with {SIMULATED} and the drag {DRAG}")
    applied, w = torques(steps), spin(comm)
    data = true_spin(comm, applied)
    data += noise * np.random.default_rng(seed).standard_normal(data.shape)

    extra = black_box(w) if library else ufl.zero(3)
    model = rigid_body(w, extra, pf.Parameter(w.function_space.mesh, "w0", data[0]), applied)
    rows: dict[str, Any] = {
        "times": STEP * np.arange(steps + 1),
        "data": data,
        "weights": 2 / (steps + 1),
    }
    mean_square = pf.Observation(model, w, **rows)
    if not library:
        return pf.Problem(mean_square)
    found = pf.discover(pf.Problem(mean_square, pf.Sparsity(extra, 1e-4)), 5e-3, horizons=HORIZONS)
    if speaks:
        print(found)
    return found.problem
