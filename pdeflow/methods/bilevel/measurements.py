"""`StateMeasurements`: the rows of some observations that measure one state itself.

This is the only part of the first stage that reads an observation's data or its noise model.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pdeflow.core.arrays import Array, Mask
from pdeflow.core.symbolic.expressions import Expr, components
from pdeflow.methods.bilevel.samples import Samples
from pdeflow.objective.observe.observation import Observation

# The spread of a state is at least this fraction of its size. The residuals of a nearly constant
# state would otherwise outweigh all others.
_MIN_RELATIVE_SPREAD = 1e-3


@dataclass(frozen=True)
class StateMeasurements:
    """The measurements of one state in the experiments of all ranks. Arrays have the shape (rows,).

    Attributes:
        experiments: The number of each row's experiment.
        times: The time of each row.
        values: The measured values.
        precision: The inverse variance of each value.
        is_absolute: Which precisions are known, and not only up to a factor.
        has_noise_model: Whether any row comes from an observation with a noise model.
    """

    experiments: Array
    times: Array
    values: Array
    precision: Array
    is_absolute: Mask
    has_noise_model: bool

    def spread(self) -> float:
        """Return the standard deviation of the values, or more if they are nearly constant."""
        return float(max(np.std(self.values), _MIN_RELATIVE_SPREAD * np.abs(self.values).max()))

    def by_experiment(self, num_experiments: int) -> list[Samples]:
        """Return the samples of each experiment, which are empty where nothing was measured."""
        order = np.argsort(self.experiments, kind="stable")
        first_rows = np.searchsorted(self.experiments[order], np.arange(1, num_experiments))
        return [
            Samples.merged(
                times=self.times[rows],
                values=self.values[rows],
                precision=self.precision[rows],
                is_absolute=bool(self.is_absolute[rows].all()),
            )
            for rows in np.split(order, first_rows)
        ]


def measurements_of(state: Expr, observations: Sequence[Observation]) -> StateMeasurements:
    """Collect the data of all observables' components that are one scalar component of a state."""
    parts = []
    for observation in observations:
        for column, observable in enumerate(components(observation.expression)):
            if observable == state:
                parts.append(_column_of(observation, column))
    no_rows = np.zeros(0)
    return StateMeasurements(
        experiments=np.concatenate([no_rows, *(part.experiments for part in parts)]),
        times=np.concatenate([no_rows, *(part.times for part in parts)]),
        values=np.concatenate([no_rows, *(part.values for part in parts)]),
        precision=np.concatenate([no_rows, *(part.precision for part in parts)]),
        is_absolute=np.concatenate([np.zeros(0, bool), *(part.is_absolute for part in parts)]),
        has_noise_model=any(part.has_noise_model for part in parts),
    )


def _column_of(observation: Observation, column: int) -> StateMeasurements:
    """Return the rows in which one component of an observable has a value."""
    table = observation.measurements
    # A limit is no value for a spline to pass through.
    used = table.used[:, column] & (table.censored[:, column] == 0)
    values = table.data[used, column]
    return StateMeasurements(
        experiments=observation.coordinates[used, 0],
        times=np.asarray(observation.times)[used],
        values=values,
        precision=observation.precisions()[used, column],
        is_absolute=np.full(len(values), observation.has_known_noise),
        has_noise_model=observation.has_noise_model and len(values) > 0,
    )
