"""What a term asks of its model, and the snapshots of the state with which the model answers.

Take an observation whose three rows have the times 2, 5 and 2, on a model that runs from 0 to 6:

    Demand.groups    {2.0: rows [0, 2], 5.0: rows [1]}

    snapshots        time = 0.0    requested = ()
                     time = 2.0    requested = (2.0,)
                     time = 5.0    requested = (5.0,)
                     time = 6.0    requested = ()        is_final

At each snapshot, a term looks up the keys in `requested` among its own groups, and so finds the
rows that this state predicts. Each key must be listed by exactly one snapshot of a sweep. Keys are
times unless a model overrides `Model.demand`, as those on a point mesh do.

A term that has a few rows at each of many times would spend most of its work on going from one
snapshot to the next. It may ask for `Model.stacked`, whose keys are stacks of times.
"""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass

from pdeflow.core.arrays import Array, Indices
from pdeflow.core.symbolic.expressions import Symbolic


@dataclass(frozen=True)
class Stack:
    """The key of a snapshot whose state has those of several times, one after another.

    Attributes:
        times: The increasing time of each of these *layers*.
    """

    times: tuple[float, ...]


@dataclass(frozen=True, eq=False)
class Demand:
    """What one term needs of its model. `Model.demand` makes it.

    Attributes:
        expression: The term's observable or integrand, as the user wrote it.
        times: The time of each of the term's rows, or None if it names no times.
        when: `integral` or `final` for a term that names no times on a time-dependent model.
        places: The coordinates of each row, or None for a term over the whole mesh.
        groups: The rows that one snapshot serves together, under the key that this snapshot
            lists in `Snapshot.requested`. The model chooses the groups: a PDE serves one time at
            once, and an ODE all of its times. With `when`, the default is no groups.
    """

    expression: Symbolic
    times: Array | None
    when: str | None
    places: Array | None
    groups: Mapping[Hashable, Indices]


@dataclass(frozen=True)
class Snapshot:
    """The state at one time. A stationary model has one snapshot, at time zero.

    Attributes:
        state: This rank's entries of the state.
        time: The time.
        requested: The keys of the `Demand.groups` that this snapshot serves.
        is_final: Whether it is the state at the model's end, where a `final` cost is taken.
    """

    state: Array
    time: float = 0.0
    requested: tuple[Hashable, ...] = ()
    is_final: bool = False
