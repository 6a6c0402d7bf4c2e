"""The logged inputs of a recurrence: from the user's arrays to terms of the step.

A *record* has one value of a signal for each step. The user gives one record for all experiments,
or a list with one for each, and those may differ in length. Each component of the signal becomes a
held `Input` on the times of the steps.
"""

from dataclasses import dataclass

import numpy as np
import numpy.typing as npt
from dolfinx import fem
from dolfinx.mesh import Mesh

from pdeflow.core.arrays import Array, Indices, as_column, as_floats, name_rows
from pdeflow.core.frames import is_frame
from pdeflow.core.points.input import Input
from pdeflow.core.symbolic.expressions import Expr, tensor
from pdeflow.core.unknowns.parameter import Parameter
from pdeflow.errors import InputError


@dataclass(frozen=True)
class LoggedSignal:
    """The records of one input.

    Attributes:
        shape: The shape of one value.
        table: The values, of shape (records, steps, components). Short records end in zeros.
        lengths: The number of values in each record.
        is_per_experiment: Whether each experiment has a record of its own.
    """

    shape: tuple[int, ...]
    table: Array
    lengths: Indices
    is_per_experiment: bool

    def as_term(self, mesh: Mesh, times: Array) -> Expr:
        """The UFL term that holds each value from one of these times, a step's, to the next."""
        terms = []
        for records in self.table.transpose(2, 0, 1):
            values = records if self.is_per_experiment else records[0]
            terms.append(Input(mesh, times, values, hold=True))
        return tensor(terms, self.shape)


def checked_signal(symbol: object, values: npt.ArrayLike, experiment_count: int) -> LoggedSignal:
    """Read one item of the argument `inputs` of a `Recurrence`.

    Args:
        symbol: The key, which must be a known constant.
        values: One record, or a record for each experiment.
        experiment_count: The number of experiments on all ranks.

    Raises:
        InputError: If the key is no such constant, or if the values do not fit it.
    """
    if not isinstance(symbol, fem.Constant) or isinstance(symbol, Parameter):
        raise InputError(f"the key of an input must be a fem.Constant, not {symbol!r}")
    shape = symbol.ufl_shape
    records, is_per_experiment = _split_records(values, shape)
    if is_per_experiment and len(records) != experiment_count:
        raise InputError(
            f"an input has {len(records)} records for {experiment_count} experiment(s)"
        )
    for record in records:
        _check_record(record, shape)

    lengths = np.array([len(record) for record in records])
    table = np.zeros((len(records), lengths.max(), int(np.prod(shape))))
    for padded, record in zip(table, records, strict=True):
        padded[: len(record)] = record.reshape(len(record), -1)
    return LoggedSignal(shape, table, lengths, is_per_experiment)


def _split_records(values: npt.ArrayLike, shape: tuple[int, ...]) -> tuple[list[Array], bool]:
    """The records in some values, and whether they were given as a list of records."""
    # The record of a scalar signal is a list, for which a frame of one column may stand.
    convert = as_floats if shape else as_column
    if is_frame(values):
        values = convert(values, "an input")
    items: list[npt.ArrayLike] = []
    if isinstance(values, list | tuple) or (isinstance(values, np.ndarray) and values.ndim):
        items = values  # type: ignore[assignment]
    # Records of different lengths make no array, so the first item decides: it is either one
    # value, or a record with an axis more.
    if len(items) and as_floats(items[0], "an input").ndim > len(shape):
        return [convert(record, "an input") for record in items], True
    return [as_floats(values, "an input")], False


def _check_record(record: Array, shape: tuple[int, ...]) -> None:
    if not record.ndim or not len(record) or record.shape[1:] != shape:
        raise InputError(
            f"an input needs a row of shape {shape} a step, not an array of {record.shape}"
        )
    is_finite = np.isfinite(record.reshape(len(record), -1)).all(axis=1)
    gaps = np.flatnonzero(~is_finite)
    if len(gaps):
        raise InputError(f"an input must be finite, but is not in {name_rows(gaps)}")
