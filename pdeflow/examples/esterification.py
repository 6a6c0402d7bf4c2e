"""Discovers the rate laws of six esterification reactions from a library.

A benchmark of Prabhu, Rangarajan and Kothare: 11 species in 30 experiments, with known
stoichiometry. A candidate term is a monomial of degree 1 or 2 times an Arrhenius factor, with its
own coefficient and its own energy E, in 1e4 J/mol. The fit that follows is of the terms found.
Sampling begins at t = 0.2, because a spline cannot follow the first moments.

terms: 84 lets a reaction use its own four species, and 462 lets it use all.
threshold, ridge: as for `discover`.
noise: of the simulated data, relative to each state's size; 0.01 is 1%.
seed: of that noise and of the initial states.
"""

import math
from itertools import combinations_with_replacement
from typing import Literal

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem

import pdeflow as pf
from pdeflow.examples._states import simulated_states

METHOD = pf.GaussNewton()
# Each reaction takes the first two species and makes the other two.
REACTIONS = [(3, 5, 4, 10), (1, 4, 3, 6), (0, 6, 2, 4), (1, 3, 4, 7), (0, 4, 3, 8), (8, 10, 3, 9)]
RATES = [0.3, 0.4, 1.1, 0.9, 1.0, 0.2, -1.2, -0.6, -0.7, -0.1, -0.5, -0.8]  # forward, then reverse
ENERGIES = [9.48, 6.59, 10.9, 4.88, 7.74, 10.9, 8.58, 2.77, 4.05, 5.59, 1.14, 3.46]
TEMPERATURES = np.resize([370.0, 375.0, 380.0, 385.0, 373.0], 30)

type Monomial = tuple[int, ...]


def label(monomial: Monomial) -> str:
    return "*".join(f"x{species}" for species in monomial)


TRUE_TERMS = [
    f"R{r}: {label(each[side : side + 2])}"
    for side in (0, 2)
    for r, each in enumerate(REACTIONS, 1)
]
SIMULATED = dict(zip(TRUE_TERMS, RATES, strict=True))
SIMULATED |= {f"E of {name}": value for name, value in zip(TRUE_TERMS, ENERGIES, strict=True)}


def network(x: fem.Function, monomials: list[list[Monomial]], initial: object, T: object) -> pf.ODE:
    """The model in which each reaction's rate is a library of some monomials."""
    points, rhs = x.function_space.mesh, [0] * 11
    for r, (species, candidates) in enumerate(zip(REACTIONS, monomials, strict=True), 1):
        terms = {}
        for monomial in candidates:
            E = pf.Parameter(points, f"E of R{r}: {label(monomial)}", 0.0)
            arrhenius = ufl.exp(-1e4 / 8.314 * E * (1 / ufl.as_ufl(T) - 1 / 373))
            terms[label(monomial)] = arrhenius * math.prod(x[each] for each in monomial)
        rate = pf.library(points, f"R{r}", terms)
        for each, sign in zip(species, (-1, -1, 1, 1), strict=True):
            rhs[each] += sign * rate
    return pf.ODE(rhs, x, initial)


def problem(
    comm: MPI.Comm,
    terms: Literal[84, 462] = 84,
    threshold: float = 0.05,
    ridge: float = 1e-9,
    noise: float = 0.0,
    seed: int = 0,
) -> pf.Problem:
    points = pf.point_mesh(comm, len(TEMPERATURES))
    x = fem.Function(fem.functionspace(points, ("DG", 0, (11,))), name="x")
    initial = np.random.default_rng([seed, 1]).uniform(4, 10, (len(TEMPERATURES), 11))
    T = pf.per_experiment(points, TEMPERATURES)
    nature = network(x, [[each[:2], each[2:]] for each in REACTIONS], initial, T)
    rows = simulated_states(nature, x, 0.05 * np.arange(4, 200), SIMULATED, noise, seed)

    monomials = [
        [each for degree in (1, 2) for each in combinations_with_replacement(species, degree)]
        for species in (sorted(own) if terms == 84 else range(11) for own in REACTIONS)
    ]
    everything = pf.Problem(pf.Observation(network(x, monomials, initial, T), x, **rows))
    found = pf.discover(everything, threshold, ridge)
    if MPI.COMM_WORLD.rank == 0:
        print(found)
    return found.problem
