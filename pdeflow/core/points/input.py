"""`Input`: a function of the time that is given by a table, on any mesh.

Compiled code never holds the table. It gets the input's value, or the ends of one straight piece,
as plain numbers. So a record of any length costs one search for each time, and compiles nothing.
"""

import copy
from collections.abc import Iterable, Sequence

import numpy as np
import numpy.typing as npt
import ufl
from dolfinx.mesh import Mesh

from pdeflow.core.arrays import Array, Indices, as_column, name_rows
from pdeflow.core.fixed_attributes import FixedAttributes, true_with_warning
from pdeflow.core.parallel.cautions import announce
from pdeflow.core.points.mesh import SAME_TIME, experiments_of, is_point_mesh
from pdeflow.core.symbolic.expressions import Symbolic, terminals
from pdeflow.core.times import bracket, brackets, increasing_times
from pdeflow.core.unknowns.field import timed_fields_in
from pdeflow.core.unknowns.parameter import Parameter
from pdeflow.errors import InputError, flag


# FFCx follows only the first base of a term's class, so the UFL class comes first.
class Input(ufl.Constant, FixedAttributes):  # type: ignore[misc]
    """A scalar function of time from a table: a measured input, a target or an unknown control.

    It is a UFL term for any time-dependent model, and may stand in its forms or its right-hand
    side, in a `Dirichlet` value, in an observable and in a cost. The model needs no `t` for it.
    Outside its times it keeps its first and its last value. The time steps land on each of the
    times, so no kink or jump is stepped over. Making one is collective.

    Args:
        mesh: The mesh of the model.
        times: Strictly increasing times, in the model's unit.
        values: Numbers of shape (times,). On a point mesh, the shape (experiments, times) gives
            each experiment of all ranks its own. A NaN or masked value is a gap, which is bridged
            as if its time were left out, and is counted in a warning. A `Parameter` in place of the
            numbers makes the input an unknown control.
        hold: Whether each value is kept until the next time. By default the values are joined by
            straight lines.

    Attributes:
        times: The times as an array.
        hold: Whether the values are held.
        parameter: The `Parameter` of a control, or None.
        known: The values as a flat array, one experiment after another, with the gaps bridged. For
            a control they are its start values.
        cautions: What every fit should warn of.

    Raises:
        InputError: If the times are not finite or do not increase, or if the values have another
            shape, are infinite or are all missing. The message counts rows from 1.

    Example:
        A logged surface temperature, an infusion from the time 2 to the time 3, and a control::

            surface = pdeflow.Input(mesh, table["day"], table["temperature"])
            top = pdeflow.Dirichlet(V, surface, lambda x: np.isclose(x[0], 0))

            drip = pdeflow.Input(mesh, [0, 2, 3], [0, 4, 0], hold=True)

            heating = pdeflow.Parameter(mesh, "heating", np.zeros(11))
            control = pdeflow.Input(mesh, np.linspace(0, 1, 11), heating)
    """

    __bool__ = true_with_warning

    def __init__(
        self,
        mesh: Mesh,
        times: npt.ArrayLike,
        values: npt.ArrayLike | Parameter,
        hold: bool = False,
    ) -> None:
        if not isinstance(mesh, Mesh):
            raise InputError(f"an Input needs a DOLFINx mesh first, not {type(mesh).__name__}")
        super().__init__(mesh, ())
        self.times = increasing_times(times, "an Input's times")
        self.hold = flag("hold", hold)
        self.parameter = values if isinstance(values, Parameter) else None
        given = values if self.parameter is None else self.parameter.value
        records = _checked_records(given, len(self.times), mesh)

        self.cautions = [announce(mesh.comm, text) for text in _gap_cautions(self.times, records)]
        bridged = [_bridged(self.times, record, self.hold) for record in records]
        self.known: Array = np.concatenate(bridged)
        self._record_count = len(records)
        self._lead = 0.0

    def require_rows_for(self, mesh: Mesh) -> None:
        """Check that the input can be used in a model on a mesh.

        Args:
            mesh: The mesh of that model.

        Raises:
            InputError: If the input has a row of values for each of another number of experiments.
        """
        count = _experiment_count(mesh)
        if self._record_count not in (1, count):
            raise InputError(
                f"an Input has values for {self._record_count} experiments, but its model has "
                f"{count}"
            )

    def anticipated(self, lead: float) -> "Input":
        """Return a copy in which each of the times counts as reached a little early.

        A recurrence needs this, since a time with few digits may lie just after its step.

        Args:
            lead: How much earlier, in the unit of the times.
        """
        twin = copy.copy(self)
        ufl.Constant.__init__(twin, self.ufl_domain(), ())  # which makes it a symbol of its own
        twin._lead = lead
        return twin

    def interpolation(self, time: float, is_instant: bool) -> tuple[int, int, float]:
        """Find the two values between which the input lies at one time.

        Args:
            time: The time.
            is_instant: Whether a time within round-off of one in the table counts as that one. A
                step that ends on a jump must instead see the value before it.

        Returns:
            The indices `left` and `right`, and the `fraction` of the way from the one to the other.
        """
        times = self.times
        slack = self._lead
        if is_instant:
            slack += SAME_TIME * max(abs(time), abs(times[0]))
        left, right, fraction = bracket(times, time, slack)
        return (left, left, 0.0) if self.hold else (left, right, fraction)

    def interpolations(self, times: Array) -> tuple[Indices, Indices, Array]:
        """Like `interpolation`, for each of some times that are no instants."""
        left, right, fraction = brackets(self.times, times, self._lead)
        return (left, left, np.zeros(len(times))) if self.hold else (left, right, fraction)

    def held(self, experiments: Indices, times: Array) -> Array:
        """Return the last known value at or before each time, or the first if there is none.

        Args:
            experiments: The experiment of each row, by its number among those of all ranks.
            times: The time of each row.
        """
        left = np.maximum(self._count_reached(times) - 1, 0)
        return np.asarray(self.known[left + self._row_offsets(experiments)])

    def pieces(self, experiments: Indices, times: Array) -> tuple[Indices, Indices, Array, Array]:
        """Find the straight piece of the input that holds each time.

        On that piece, with `values` the flat table, the input is::

            values[left] + (values[right] - values[left]) * (t - start) * inverse_length

        Args:
            experiments: The experiment of each row, by its number among those of all ranks.
            times: The time of each row.

        Returns:
            The arrays `left`, `right`, `start` and `inverse_length`, with an entry for each row.
            Where the input is held or outside its times, `inverse_length` is zero.
        """
        reached = self._count_reached(times)
        left = np.maximum(reached - 1, 0)
        right = left if self.hold else np.minimum(reached, len(self.times) - 1)
        length = self.times[right] - self.times[left]
        inverse_length = np.divide(1.0, length, out=np.zeros(len(times)), where=length > 0)
        offsets = self._row_offsets(experiments)
        return np.add(left, offsets), np.add(right, offsets), self.times[left], inverse_length

    def _count_reached(self, times: Array) -> Indices:
        """Count the input's times that are at or before each time, up to round-off."""
        slack = self._lead + SAME_TIME * np.maximum(np.abs(times), abs(self.times[0]))
        return np.asarray(np.searchsorted(self.times, times + slack, side="right"))

    def _row_offsets(self, experiments: Indices) -> Indices:
        """Return where the values of each experiment begin in the flat table."""
        stride = len(self.times) if self._record_count > 1 else 0
        return np.asarray(experiments * stride)


def inputs_in(sources: Iterable[Symbolic]) -> list[Input]:
    """Return the inputs that some forms or expressions hold, in the same order on all ranks."""
    leaves = set().union(*map(terminals, sources))
    return sorted((leaf for leaf in leaves if isinstance(leaf, Input)), key=Input.count)


def refuse_inputs(sources: Iterable[Symbolic], holder: str) -> None:
    """Refuse an input in the forms or expressions of something that has no time.

    Args:
        sources: The forms and expressions.
        holder: What the message calls that thing, such as "a Steady model".
    """
    if inputs_in(sources):
        raise InputError(
            f"{holder} has no time, so it cannot hold an Input; that belongs in a Transient, an "
            "ODE or a Recurrence, or in a term that names such a model"
        )


def refuse_functions_of_time(sources: Sequence[Symbolic], holder: str) -> None:
    """Like `refuse_inputs`, and also refuse a field that has times."""
    refuse_inputs(sources, holder)
    for field in timed_fields_in(sources):
        raise InputError(
            f"{holder} has no time, so it cannot hold the field {field.name!r}, which has times; "
            "that belongs in a Transient, or in a term that names one"
        )


def _experiment_count(mesh: Mesh) -> int:
    """The number of experiments. A mesh of cells is one."""
    return experiments_of(mesh)[1] if is_point_mesh(mesh) else 1


def _checked_records(given: object, time_count: int, mesh: Mesh) -> Array:
    """The values in the shape (records, times), with one record for all or for each experiment."""
    values = as_column(given, "an Input's values, unless they are one Parameter,")
    count = _experiment_count(mesh)
    if values.shape not in ((time_count,), (count, time_count)):
        raise InputError(
            f"the lengths differ: an Input has {time_count} times, and values of shape "
            f"{values.shape} for {count} experiment(s)"
        )
    records = values.reshape(-1, time_count)
    rows = np.flatnonzero(np.isinf(records).any(axis=0))
    if len(rows):
        raise InputError(
            f"an Input's values must be finite, or NaN in a gap, but {name_rows(rows)} is infinite"
        )
    empty = np.flatnonzero(np.isnan(records).all(axis=1))
    if len(empty):
        where = f" in experiment {empty[0]}" if len(records) > 1 else ""
        raise InputError(f"an Input has no value{where}: all of them are missing")
    return records


def _bridged(times: Array, record: Array, hold: bool) -> Array:
    """A record in which each gap has the value that the input would take without that time."""
    present = np.flatnonzero(~np.isnan(record))
    if not hold:
        return np.where(np.isnan(record), np.interp(times, times[present], record[present]), record)
    latest = np.searchsorted(present, np.arange(len(record)), side="right") - 1
    return np.asarray(record[present[np.maximum(latest, 0)]])


def _gap_cautions(times: Array, records: Array) -> list[str]:
    """The caution that counts the missing values, if there are any."""
    is_missing = np.isnan(records)
    if not is_missing.any():
        return []
    # With a value put at both ends of each record, every gap has a beginning and an end.
    edges = np.diff(np.pad(is_missing, ((0, 0), (1, 1))).astype(int), axis=1)
    firsts = np.nonzero(edges > 0)[1]
    lasts = np.nonzero(edges < 0)[1] - 1
    longest = np.argmax(lasts - firsts)
    return [
        f"an Input bridges {is_missing.sum()} missing value(s) in {len(firsts)} gap(s); the "
        f"longest is from t = {times[firsts[longest]]:.6g} to {times[lasts[longest]]:.6g}"
    ]
