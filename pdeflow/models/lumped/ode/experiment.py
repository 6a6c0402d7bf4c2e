"""`Experiment`: what one run integrates, with the typical size of each state.

Those *scales* set the absolute tolerances. They are first guessed from the initial state. If a run
shows that a state is far smaller than that, the run is repeated with the smaller scale.
"""

from dataclasses import dataclass, replace

import numpy as np

from pdeflow.core.arrays import Array, Mask
from pdeflow.core.points.run import Past, Segments, Trajectory

# Below this fraction of its scale, a state's error is held absolute rather than relative. A purely
# relative tolerance could not be met where a state passes through zero.
ABSOLUTE_FLOOR = 1e-3

# A state that stays below this counts as zero, and gives no scale.
_MIN_SCALE = 1e-100

# If a run fails, an initial value below this part of the largest is taken for a residue of zero.
_RESIDUE = 1e-9


@dataclass(frozen=True)
class Experiment:
    """One experiment at some parameter values, and what its last run found out about it.

    Attributes:
        label: What follows "the trajectory" in a message, to say which experiment is meant.
        initial_state: The initial state.
        segments: The intervals in which the right-hand side is smooth.
        parameter_sizes: The typical size of each parameter.
        longest_step: The longest step allowed.
        past: The lags and the history, for a delay equation.
        relative: Whether even the smallest outputs need the relative accuracy.
        other_steps: Whether the steps are to differ from the usual ones.
        scale: The typical size of each state, or None before the first run.
        implicit: Whether the implicit scheme is in use. The first run sets it, with `scale`.
    """

    label: str
    initial_state: Array
    segments: Segments
    parameter_sizes: Array
    longest_step: float
    past: Past | None = None
    relative: bool = False
    other_steps: bool = False
    scale: Array | None = None
    implicit: bool = False


def initial_scale(first: Array) -> Array:
    """Guess each state's scale: its initial size, or for a zero the largest size, or else 1."""
    sizes = np.abs(first)
    largest = sizes.max()
    sizes[sizes <= _MIN_SCALE] = largest if largest > _MIN_SCALE else 1.0
    return sizes


def has_doubtful_scales(experiment: Experiment) -> bool:
    """Whether a run is likely to show that some of the first scales are too large."""
    return experiment.relative or bool((np.abs(experiment.initial_state) <= _MIN_SCALE).any())


def with_relaxed_scales(experiment: Experiment, is_multiplicative: Mask) -> Experiment | None:
    """Return the experiment without the scales that may have made it fail, or None if it has none.

    A tiny initial value says nothing of the size of a state that something else produces. And the
    scales that a run has found for the states may be below the round-off of their sensitivities.
    """
    scale = np.asarray(experiment.scale)
    initial = initial_scale(experiment.initial_state)
    is_residue = (initial < _RESIDUE * initial.max()) & ~is_multiplicative
    relaxed = np.where(is_residue, initial.max(), initial)
    return None if np.all(relaxed <= scale) else replace(experiment, scale=relaxed)


def with_smaller_scales(
    experiment: Experiment, trajectory: Trajectory, is_multiplicative: Mask
) -> Experiment | None:
    """Return the experiment with smaller scales, or None if the trajectory needs none.

    A scale is too large if the size that matters lies below the absolute floor. That size is
    usually the state's peak. It is the trough for a multiplicative state that has come back from
    far below the floor, since such growth magnifies an absolute error. It is at most a threshold at
    which the state sets something off. If the outputs need relative accuracy, it is at most the
    smallest of them.
    """
    scale = np.asarray(experiment.scale)
    floor = ABSOLUTE_FLOOR * scale
    has_rebounded = is_multiplicative & (trajectory.trough < ABSOLUTE_FLOOR * floor)
    needed = np.where(has_rebounded, trajectory.trough, trajectory.peak)
    needed = np.minimum(needed, trajectory.threshold)
    if experiment.relative:
        outputs = np.abs(trajectory.output[:, : len(scale)])
        needed = np.minimum(needed, outputs.min(axis=0, where=outputs > 0, initial=np.inf))

    is_too_large = (needed > _MIN_SCALE) & (needed < floor)
    if not is_too_large.any():
        return None
    return replace(experiment, scale=np.where(is_too_large, needed, scale))
