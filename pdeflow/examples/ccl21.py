"""The gradient of the chemokine CCL21 around a lymph vessel, from one image.

The example of Boiger, Fiedler, Hasenauer and Kaltenbacher. In the steady state the scaled free
concentration solves -D lap(u) + u = alpha inside the vessel, and = 0 outside. A pixel sees the
background b and the bound chemokine s0 u / (1 + u), with log-normal noise.

mesh: a mesh with the cell group "vessel"; by default a branching vessel on 100 x 80.
data: a TIFF, PNG or .npy image with a corner at the origin, or a table of pixels with the columns
    x, y and intensity; by default a simulated one.
pixel_size: a pixel's edge, in the mesh's units.
y_axis, mask: as for `read_image`.
white: the value in the data that stands for the intensity 1, such as 65535 in a 16-bit image.
"""

from importlib import resources
from typing import Literal

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh

import pdeflow as pf

STARTS = 20

VESSEL = str(resources.files("pdeflow.examples") / "vessel.msh")

SIMULATED = {"D": 85.0, "alpha": 0.24, "s0": 0.21, "b": 0.013, "sigma": 0.05}


def pixel_centres(mesh: Mesh, size: float) -> np.ndarray:
    """The centres of the square pixels that tile a rectangular mesh, row by row."""
    nodes = np.vstack(mesh.comm.allgather(mesh.geometry.x[:, :2]))
    axes = [np.arange(min(axis) + size / 2, max(axis) - 0.499 * size, size) for axis in nodes.T]
    return np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, 2)


def problem(
    comm: MPI.Comm,
    mesh: str = VESSEL,
    data: str | None = None,
    pixel_size: float = 1.0,
    y_axis: Literal["up", "down"] = "up",
    mask: str | None = None,
    white: float = 1.0,
) -> pf.Problem:
    tissue = pf.read_mesh(mesh, comm)
    V = fem.functionspace(tissue.mesh, ("Lagrange", 1))
    u, v = fem.Function(V, name="u"), ufl.TestFunction(V)

    D = pf.Parameter(tissue.mesh, "D", 10.0, bounds=(1.5e-2, 2.5e4), log=True)
    alpha = pf.Parameter(tissue.mesh, "alpha", 0.03, bounds=(4.5e-5, 20.0), log=True)
    s0 = pf.Parameter(tissue.mesh, "s0", 0.1, bounds=(2.5e-3, 3.0), log=True)
    b = pf.Parameter(tissue.mesh, "b", 0.05, bounds=(2.5e-3, 1.0), log=True)
    sigma = pf.Parameter(tissue.mesh, "sigma", 0.1, bounds=(2.5e-3, 3.0), log=True)

    F = (D * ufl.inner(ufl.grad(u), ufl.grad(v)) + u * v) * ufl.dx - alpha * v * tissue.dx("vessel")
    model, intensity, noise = pf.Steady(F, u), b + s0 * u / (1 + u), pf.LogNormal(sigma)

    if not white > 0:
        raise pf.InputError(f"white is a positive number, not {white}")
    if data and data.lower().endswith((".tif", ".tiff", ".png", ".npy")):
        image = pf.read_image(data, pixel_size, y_axis=y_axis, mask=mask)
        pixels, measured = pf.Pixels(image.centres, image.size), image.values / white
    elif mask or y_axis != "up":
        raise pf.InputError("mask and y_axis apply only where data is an image file")
    elif data:
        table = pf.read_table(data)
        pixels, measured = pf.Pixels(table["x", "y"], pixel_size), table["intensity"] / white
    else:
        if MPI.COMM_WORLD.rank == 0:
            print(f"No data given: simulating an image with {SIMULATED}")
        pixels = pf.Pixels(pixel_centres(tissue.mesh, pixel_size), pixel_size)
        camera = pf.Problem(pf.Observation(model, intensity, at=pixels, noise=noise))
        [measured] = camera.simulate(SIMULATED, seed=21)

    return pf.Problem(
        pf.Observation(model, intensity, at=pixels, data=measured, noise=noise, name="intensity")
    )
