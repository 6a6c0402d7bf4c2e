"""What one run of an `Integration` takes and returns."""

from dataclasses import dataclass
from enum import IntEnum
from typing import NamedTuple

import numpy as np

from pdeflow.core.arrays import Array, Indices

NODES = (1 - np.cos(np.linspace(0, np.pi, 6))) / 2
"""The Chebyshev-Lobatto nodes in [0, 1] at which the dense output has y, in each of its pieces."""


class Mode(IntEnum):
    """What is integrated: the states, the states and their sensitivities, or the adjoint."""

    STATE = 0
    FORWARD = 1
    ADJOINT = 2


class Ending(IntEnum):
    """How a run ends.

    Attributes:
        DONE: It has reached the last edge.
        ESCAPED: y has become huge or undefined, or the steps have shrunk to round-off.
        STEP_LIMIT: It has taken `max_steps` steps.
        STIFF: The implicit scheme is likely to be cheaper.
        INTERRUPTED: A signal handler has raised an exception, which the caller gets instead.
        SLIDING: The right-hand side points toward the root of a guard from both sides.
        ACCUMULATION: An event fires again and again, with no time in between.
    """

    DONE = 0
    ESCAPED = 1
    STEP_LIMIT = 2
    STIFF = 3
    INTERRUPTED = 4
    SLIDING = 5
    ACCUMULATION = 6


@dataclass(frozen=True)
class Dimensions:
    """The sizes of an equation.

    Attributes:
        states: The length of x.
        active: How many of the constants in f are parameters.
        lags: The number of delayed values in f.
        parameters: The length of p. A control makes it longer than `active`, since only two of its
            values act in one segment.
    """

    states: int
    active: int
    lags: int
    parameters: int

    def vector_size(self, mode: Mode) -> int:
        """Return the length of y."""
        if mode is Mode.STATE:
            return self.states
        if mode is Mode.FORWARD:
            return self.states * (1 + self.parameters)
        return self.states + self.parameters


class StepControl(NamedTuple):
    """The tolerances and limits of one run.

    Attributes:
        relative_tolerance: The error that a step may make, relative to each entry of y.
        absolute_tolerances: The error that it may make besides, for each entry of y.
        max_steps: The run ends at this many steps.
        stiff_steps: The run ends as stiff if it expects to need more steps than this, or sooner if
            a state decays within one step. With zero it never ends as stiff.
        longest_step: The longest step allowed. For a delay equation it must be at most the shortest
            delay, so that a lag never falls into the step that is being taken.
    """

    relative_tolerance: float
    absolute_tolerances: Array
    max_steps: int
    stiff_steps: int
    longest_step: float


@dataclass(frozen=True)
class Schedule:
    """The events that fire at edges, in their order.

    Attributes:
        segments: The segment at whose start each fires.
        events: Which event it is.
        slopes: The derivatives of its time by p: (times, parameters).
    """

    segments: Indices
    events: Indices
    slopes: Array


@dataclass(frozen=True)
class Segments:
    """Consecutive intervals of time, in each of which the right-hand side is smooth.

    Attributes:
        edges: The increasing times that bound them, one more than there are segments.
        table: The constants of the right-hand side, the active ones first: (segments, constants).
        slots: The index in p of each active constant: (segments, active).
        edge_slopes: The derivatives of the edges by p, (edges, parameters); or None if none moves.
        schedule: The events at the edges, if the equation has events.
    """

    edges: Array
    table: Array
    slots: Indices
    edge_slopes: Array | None = None
    schedule: Schedule | None = None


@dataclass(frozen=True)
class Past:
    """The lags of a delay equation, x[lagged](t - delays), and its history before the initial time.

    Attributes:
        lagged: The component of the state that each lag is.
        delays: The delay of each lag.
        delay_slopes: The derivatives of the delays by p: (lags, parameters).
        times: The ends of the pieces of the history, counted from the initial time.
        history: x and its sensitivities at the `NODES` of each piece: (pieces, nodes, entries).
    """

    lagged: Indices
    delays: Array
    delay_slopes: Array
    times: Array
    history: Array


class Trajectory(NamedTuple):
    """The result of a run.

    Attributes:
        ending: Why the run ended. Unless it is `DONE`, the arrays hold only up to `time`.
        time: Where it ended, in the time of the model.
        final: y at that time.
        output: y at each output time: (times, entries).
        peak: The largest size of each state.
        trough: The least size from which each state has grown a thousandfold again, or infinity.
        threshold: The least size that each state has had at the root of a guard, or infinity.
        step_times: Where the steps begin and end, counted from the initial time. An adjoint run
            does not list its steps.
        dense: If it was asked for, y at the `NODES` of each step: (steps, nodes, entries).
        culprit: If it has ended by `ACCUMULATION`, the index of the event.
        trapped_at: The time from which the state has slid along the root of a guard, or NaN.
    """

    ending: Ending
    time: float
    final: Array
    output: Array
    peak: Array
    trough: Array
    threshold: Array
    step_times: Array
    dense: Array | None
    culprit: int
    trapped_at: float
