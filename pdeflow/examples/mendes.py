"""Mendes's three-step pathway: 8 states, 36 unknowns and 16 experiments.

A benchmark of Prabhu, Rangarajan and Kothare. Each experiment holds the substrate S and the
product P at its own levels. Every q starts at 2, and every k at 0.

noise: of the simulated data, relative to each state's size; 0.01 is 1%.
seed: of that noise.
"""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem

import pdeflow as pf
from pdeflow.examples._states import simulated_states

METHOD = pf.BiLevel(tries=1)
SIMULATED = {f"k{i}": 0.1 if 7 <= i <= 12 else 1.0 for i in range(1, 16)}
SIMULATED |= {f"q{i}": 2.0 if i <= 12 and i % 2 == 0 else 1.0 for i in range(1, 22)}


def problem(comm: MPI.Comm, noise: float = 0.0, seed: int = 0) -> pf.Problem:
    points = pf.point_mesh(comm, 16)
    x = fem.Function(fem.functionspace(points, ("DG", 0, (8,))), name="x")
    P = pf.per_experiment(points, np.repeat([0.05, 0.13572, 0.3684, 1.0], 4))
    S = pf.per_experiment(points, np.tile([0.1, 0.46416, 2.1544, 10.0], 4))
    k = {i: pf.Parameter(points, f"k{i}", 0.0, (0.0, 100.0)) for i in range(1, 16)}
    q = {i: pf.Parameter(points, f"q{i}", 2.0, (0.01, 100.0), log=True) for i in range(1, 22)}

    chain, genes, enzymes, fluxes = [S, x[6], x[7], P], [], [], []
    for step in range(3):
        gene, enzyme, before, after = x[step], x[3 + step], chain[step], chain[step + 1]
        inhibition = (P / q[4 * step + 1]) ** q[4 * step + 2]
        activation = (q[4 * step + 3] / before) ** q[4 * step + 4]
        genes.append(k[2 * step + 1] / (1 + inhibition + activation) - k[2 * step + 2] * gene)
        enzymes.append(k[2 * step + 7] * gene / (gene + q[13 + step]) - k[2 * step + 8] * enzyme)
        forward, backward = q[16 + 2 * step], q[17 + 2 * step]
        saturation = forward * (1 + before / forward + after / backward)
        fluxes.append(k[13 + step] * enzyme * (before - after) / saturation)
    rhs = ufl.as_vector([*genes, *enzymes, fluxes[0] - fluxes[1], fluxes[1] - fluxes[2]])
    model = pf.ODE(rhs, x, (2 / 3, 0.57254, 0.41758, 0.4, 0.36409, 0.29457, 1.419, 0.93464))
    rows = simulated_states(model, x, 0.1 * np.arange(1190), SIMULATED, noise, seed)
    return pf.Problem(pf.Observation(model, x, **rows))
