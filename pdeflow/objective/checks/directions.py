"""A seeded direction among the variables, along which derivatives are tested."""

import numpy as np

from pdeflow.core.arrays import Array
from pdeflow.core.unknowns.field import Field
from pdeflow.objective.observe.locate import extent
from pdeflow.objective.variables import Variables

# Each scalar moves by at least this part of its scale, so that no wrong slope can hide.
_MIN_SHARE = 0.5
# The range of a wave's phase across the mesh, in radians. Even a coarse mesh resolves it.
_PHASES = (2, 5)


def random_direction(variables: Variables, seed: int) -> Array:
    """A change of about each variable's scale, the same on any number of ranks. Collective."""
    rng = np.random.default_rng(seed)
    direction = variables.scale
    count = variables.scalar_count
    direction[:count] *= rng.uniform(_MIN_SHARE, 1.0, count) * rng.choice([-1, 1], count)
    for field in variables.fields:
        direction[variables.span(field)] *= _plane_wave(field, rng)
    return direction


def _plane_wave(field: Field, rng: np.random.Generator) -> Array:
    """This rank's entries of a random wave. Noise would have no limit on finer meshes."""
    V = field.function_space
    wave_vectors = rng.uniform(*_PHASES, (field.mesh.geometry.dim, V.dofmap.bs))
    box = extent(field.mesh)
    nodes = V.tabulate_dof_coordinates()[:, : len(box)] - box[:, 0]
    phases = nodes / np.ptp(box, axis=1).max() @ wave_vectors
    if field.times is None:
        return np.asarray(np.cos(phases).ravel()[: field.size])
    delays = rng.uniform(*_PHASES) * (field.times - field.times[0]) / np.ptp(field.times)
    return np.asarray(np.cos(phases.ravel()[: field.space.size] + delays[:, None]).ravel())
