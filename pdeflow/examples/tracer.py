"""A tracer test: Darcy flow past a lens carries a pulse of dye, which four wells record.

In an aquifer of 2 by 1, the head h falls from 1 on the left to 0 on the right, and::

    div(q) = 0,        q = -k grad(h)
    dc/dt + q . grad(c) = D lap(c)

The conductivity k is `k_sand`, but for a lens of `k_lens`. The dye c enters with the water until
t = 0.3. The flow is a steady model that the transport uses, so the dye alone determines both
conductivities and the dispersion D.
"""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh

import pdeflow as pf

SIMULATED = {"k_sand": 2.0, "k_lens": 0.2, "D": 0.02}

WELLS = np.array([[0.5, 0.5], [1.0, 0.9], [1.0, 0.45], [1.6, 0.5]])
TIMES = np.linspace(0.1, 3.0, 30)


def transport(comm: MPI.Comm, n: int) -> pf.Transient:
    """The model of the dye, on a mesh with n cells across the aquifer."""
    aquifer = mesh.create_rectangle(comm, [[0, 0], [2, 1]], [2 * n, n])
    x, y = ufl.SpatialCoordinate(aquifer)
    k_sand = pf.Parameter(aquifer, "k_sand", 1.5, bounds=(0.1, 10), log=True)
    k_lens = pf.Parameter(aquifer, "k_lens", 1.0, bounds=(0.01, 10), log=True)
    D = pf.Parameter(aquifer, "D", 0.05, bounds=(0.005, 1), log=True)
    # Its edge is smooth, so that every mesh sees the same lens.
    in_lens = ufl.exp(-((((x - 1) / 0.35) ** 2 + ((y - 0.45) / 0.25) ** 2) ** 2))
    k = k_sand + (k_lens - k_sand) * in_lens
    dx = ufl.dx(degree=4)

    V = fem.functionspace(aquifer, ("Lagrange", 2))
    v = ufl.TestFunction(V)
    head = fem.Function(V, name="head")
    ends = pf.Dirichlet(V, 1 - x / 2, lambda x: np.isclose(x[0], 0) | np.isclose(x[0], 2))
    darcy = pf.Steady(k * ufl.inner(ufl.grad(head), ufl.grad(v)) * dx, head, ends)

    dye = fem.Function(V, name="dye")
    flux = -k * ufl.grad(head)
    entering = pf.Input(aquifer, [0.0, 0.3], [1.0, 0.0], hold=True)
    inflow = ufl.conditional(x < 1e-9, flux[0], 0.0)
    F = (D * ufl.inner(ufl.grad(dye), ufl.grad(v)) + ufl.inner(flux, ufl.grad(dye)) * v) * dx
    F += inflow * (dye - entering) * v * ufl.ds(degree=4)
    return pf.Transient(F, dye, initial=0.0, dt=0.02, uses=[darcy])


def problem(comm: MPI.Comm, n: int = 16, noise: float = 0.01, seed: int = 0) -> pf.Problem:
    """Build the fit of the two conductivities and the dispersion, to simulated records.

    Args:
        comm: The MPI ranks that share the mesh.
        n: The number of cells across the aquifer. The records come from half as many more.
        noise: The standard deviation of a reading.
        seed: That of the noise.
    """
    wells = pf.Points(np.repeat(WELLS, len(TIMES), axis=0))
    times = np.tile(TIMES, len(WELLS))
    finer = transport(comm, n + n // 2)
    planned = pf.Observation(finer, finer.state, wells, times=times, noise=pf.Normal(noise))
    [records] = pf.Problem(planned).simulate(SIMULATED, seed)
    if comm.rank == 0:
        print(f"the records are simulated, at {SIMULATED}")
    model = transport(comm, n)
    dye = pf.Observation(
        model, model.state, wells, times=times, data=records, noise=pf.Normal(noise), name="dye"
    )
    return pf.Problem(dye)
