"""`Field`: a function of a model that is to be estimated."""

import inspect
from collections.abc import Callable, Iterable
from typing import Any

from mpi4py import MPI

import numpy as np
import numpy.typing as npt
import ufl
from dolfinx import fem

from pdeflow.core.arrays import Array, as_column, holds_ufl
from pdeflow.core.compile.jit import compile_interpolation
from pdeflow.core.elements import is_lagrange
from pdeflow.core.fixed_attributes import FixedAttributes
from pdeflow.core.frames import is_frame
from pdeflow.core.parallel.collective import anywhere, together
from pdeflow.core.space import Space
from pdeflow.core.symbolic.expressions import Expr, Symbolic, as_expression, broadcast, terminals
from pdeflow.core.symbolic.sub_functions import mark_varying
from pdeflow.core.times import bracket, increasing_times
from pdeflow.core.unknowns.parameter import register
from pdeflow.errors import InputError

ONE_FOR_EACH_TIME = "for a field with times, give a list with the values for each time"


# `fem.Function` must be the first base, since FFCx follows only that one.
class Field(fem.Function, FixedAttributes):  # type: ignore[misc]
    """An unknown function, usable wherever a `fem.Function` is. Collective.

    It may be a coefficient, a source, a boundary flux, a Dirichlet value or an initial state of a
    `Steady` or `Transient` model, and may appear in observables, costs and constraints.
    Finitely many measurements cannot determine a function, so add a `Matern` prior, or a
    regularization such as `L2`, `H1` or `TotalVariation`.

    The values of the function are the start, and a fit never changes them. The estimate is
    `fit.values[name]`, whose method `function(V)` gives a `fem.Function`.

    Args:
        V: A Lagrange space, continuous or not, of any value shape, on a mesh of cells. It must not
            be mixed or symmetric, and a subspace must be collapsed first.
        name: Its name in results, which no other unknown may have.
        value: The start, by default zero. It is any of these:

            - a number, or an array of the field's value shape, which holds at every node;
            - an array of this rank's entries, with or without the ghosts;
            - a UFL expression or a `fem.Function` on the same mesh, which is interpolated;
            - a Python function of the coordinates `x`, of shape (3, points), as
              `fem.Function.interpolate` takes it;
            - the field's values from an earlier fit;
            - with `times`, a list or an array that has one of these for each time.

        bounds: `(lower, upper)`, which hold at the nodes. Each is given as the start is, or is
            None for no bound. The two may be equal at a node. By default there are no bounds.
        inner: The inner product in which gradients and steps are measured: `"L2"`, `"H1"` or a
            bilinear form on `V`. By default it is the precision of the field's `Matern` prior.
            Without one, it is H1 if a `Cost` holds the field's derivatives or jumps, and else L2.
            With `times` it is summed over them by the trapezoidal rule.
        times: Two or more increasing times, for a field that varies in time too. It then has values
            at each of them, which are joined by straight lines, and outside them it keeps its first
            and its last. It belongs in a `Transient`, whose steps land on these times. A `Cost`
            without a model, such as `L2` or `H1`, is integrated from the first time to the last.

    Attributes:
        name: Its name.
        mesh: The mesh of `V`.
        times: Its times, or None.
        size: The number of entries that this rank owns, at all times together.
        limits: The lower and the upper bounds of those entries, of shape (2, size). They are
            infinite where there is no bound.
        scale: A typical size of its values, by which it is weighed against other unknowns. It is
            the largest magnitude of the start; if that is zero, the largest finite distance
            between the bounds; and failing that, 1. Under a `Matern` prior, a problem takes the
            larger of that magnitude and the prior's `sd` instead.

    Raises:
        InputError: If the space, the name, `inner` or `times` cannot be used, the start or a bound
            has the wrong shape or mesh, or the start is not finite or lies outside the bounds.

    Example:
        The heating that brings a temperature `u` close to a target::

            heating = pf.Field(V, "heating", 0.0, bounds=(0, 20))
            F = (ufl.inner(ufl.grad(u), ufl.grad(v)) - heating * v) * ufl.dx + u * v * ufl.ds
            tracking = pf.Cost((u - 1) ** 2 * ufl.dx, pf.Steady(F, u))
            fit = pf.estimate(pf.Problem(tracking, pf.L2(heating, 1e-4)), pf.NewtonCG())
            best = fit.values["heating"].function(V)
    """

    # The function itself has room only for the first time, so a start that varies is kept here.
    _varying_start: Array | None = None

    def __init__(
        self,
        V: fem.FunctionSpace,
        name: str,
        value: object = 0.0,
        bounds: tuple[object, object] | None = None,
        inner: str | ufl.Form | None = None,
        *,
        times: npt.ArrayLike | None = None,
    ) -> None:
        if not isinstance(V, fem.FunctionSpace) or len(V.component()) > 0:
            raise InputError("a Field needs a function space first; collapse a subspace")
        if not isinstance(name, str) or not name.strip():
            raise InputError(f"a Field needs a name after its space, not {name!r}")
        _require_lagrange_space(V, name)
        _require_inner_product(inner, V)
        if bounds is None:
            bounds = (None, None)
        if not isinstance(bounds, tuple | list) or len(bounds) != 2:
            raise InputError(f"the bounds of the field {name!r} must be a pair, not {bounds!r}")

        self._attach(V, name, None if times is None else _checked_times(times, name))
        self.inner = inner

        start = self.entries_of(value, "the start").reshape(self.time_count, self.space.size)
        self.space.write(self, start[0])
        if anywhere(V.mesh.comm, bool(np.any(start != start[0]))):
            self._varying_start = start
        self.limits = self._nodal_bounds(*bounds)
        # The start and the bounds do not follow these, so a model's time must not be among them.
        self.evaluated_terminals = _terminals_within([value, *bounds])
        self.check_start()
        self._magnitude, self.scale = self._measure_start()

        register(V.mesh, self)
        mark_varying(self)

    def _attach(self, V: fem.FunctionSpace, name: str, times: Array | None) -> None:
        """Initialize the function, and all that says where its entries stand in a vector."""
        super().__init__(V, name=name)
        self.space = Space(V)
        self.mesh = V.mesh
        self.times = times
        self.time_count = 1 if times is None else len(times)
        self.size = self.time_count * self.space.size
        # `distinct` sets this once a model or a term has taken the field.
        self.used = False

    @property
    def value(self) -> Array:
        """The entries of the start that this rank owns, of shape (size,), one time after another.

        Without times it is not a copy.
        """
        first = np.asarray(self.x.array[: self.space.size])
        if self.times is None:
            return first
        start = self._varying_start
        if start is None:
            return np.tile(first, self.time_count)
        # What the user has since written into the function holds at all times.
        return np.where(first == start[0], start, first).ravel()

    def frames(self, entries: Array) -> list[tuple[float, Array]]:
        """Each time with a view of its part of some entries. Without times, the one time is 0."""
        times = [0.0] if self.times is None else self.times.tolist()
        return list(zip(times, entries.reshape(len(times), self.space.size), strict=True))

    def entries_of(self, given: object, what: str) -> Array:
        """Convert values for this field to the entries that this rank owns. Collective.

        Args:
            given: The values, in any form that the start may take.
            what: What messages call the values, such as "the start".

        Returns:
            A new array of shape (size,).

        Raises:
            InputError: If the values have the wrong type, shape or mesh.
        """
        what = f"{what} of the field {self.name!r}"
        # An Input is the only constant without a value of its own.
        constants = [leaf for leaf in _terminals_within(given) if isinstance(leaf, ufl.Constant)]
        if not all(isinstance(leaf, fem.Constant) for leaf in constants):
            raise InputError(f"{what} cannot hold an Input; {ONE_FOR_EACH_TIME}")
        of_a_fit = None if is_frame(given) else getattr(given, "times", None)
        if of_a_fit is not None and not isinstance(given, Field):
            return self._entries_of_timed_fit(given, what)
        if self.times is None:
            return self._entries_at_one_time(given, what)
        if isinstance(given, Field) and given.times is not None:
            return self._at_own_times(given.times, given.value, what)
        if self._has_one_for_each_time(given, what):
            assert isinstance(given, list | tuple | np.ndarray)
            return np.concatenate([self._entries_at_one_time(each, what) for each in given])
        return np.tile(self._entries_at_one_time(given, what), self.time_count)

    def _has_one_for_each_time(self, given: object, what: str) -> bool:
        """Whether values are a list over the times, and not those for one time. Collective."""
        is_list = isinstance(given, list | tuple) or (isinstance(given, np.ndarray) and given.ndim)
        if not is_list:
            return False
        assert isinstance(given, list | tuple | np.ndarray)
        comm = self.mesh.comm
        if anywhere(comm, len(given) != self.time_count):
            return False
        is_flat = all(np.isscalar(entry) for entry in given)
        for_one_time = (*self.ufl_shape[:1], self.space.size, self.space.ghosted_size)
        if not anywhere(comm, not (is_flat and len(given) in for_one_time)):
            raise InputError(
                f"{what} has {len(given)} numbers, which could be one for each time or all for one "
                "time; give a list that has the values for each time"
            )
        return True

    def _entries_of_timed_fit(self, given: Any, what: str) -> Array:
        """Return the owned entries for the values of a fitted field that has times. Collective."""
        if self.times is None:
            raise InputError(f"{what} has times, and the field has none; choose one with .at(time)")
        return self._at_own_times(given.times, given.entries(self.space.V), what)

    def _at_own_times(self, times: Array, entries: Array, what: str) -> Array:
        """Interpolate between the entries of this field's space at other times. Collective."""
        assert self.times is not None
        if anywhere(self.mesh.comm, len(entries) != len(times) * self.space.size):
            raise InputError(f"{what} must be in its space")
        rows = entries.reshape(len(times), self.space.size)
        brackets = (bracket(times, time) for time in self.times)
        return np.concatenate(
            [rows[left] + part * (rows[right] - rows[left]) for left, right, part in brackets]
        )

    def _entries_at_one_time(self, given: object, what: str) -> Array:
        V = self.space.V
        # A frame has an attribute for each of its labels, which would mislead the tests below.
        if is_frame(given):
            return self._entries_of_numbers(given, what)
        # The values from a fit know how to become a function.
        if hasattr(given, "function"):
            given = given.function(V)
        if isinstance(given, fem.Function) and given.function_space == V:
            return self.space.read(given)

        interpolant = fem.Function(V)
        # A UFL expression is callable too, but not in the way that `interpolate` needs.
        if callable(given) and not isinstance(given, ufl.core.expr.Expr):
            # The user's function sees only this rank's points, and so may fail on some ranks only.
            together(V.mesh.comm, lambda: interpolant.interpolate(_checked(given, what)))
        elif holds_ufl(given):
            expression = self._checked_expression(given, what)
            interpolant.interpolate(compile_interpolation(expression, V))
        else:
            return self._entries_of_numbers(given, what)
        return self.space.read(interpolant)

    def typical_size(self, spread: float) -> float:
        """Return `scale`, unless a prior's standard deviation says more; that is 0 without one."""
        return max(self._magnitude, spread) if spread else self.scale

    def check_start(self) -> None:
        """Check the present values, which the user may have changed, as a start. Collective.

        Raises:
            InputError: If a value on any rank is not finite, or lies outside the bounds.
        """
        comm = self.mesh.comm
        start = self.value
        if anywhere(comm, not np.isfinite(start).all()):
            raise InputError(f"the field {self.name!r} starts at values that are not finite")
        lower, upper = self.limits
        is_outside = (start < lower) | (start > upper)
        if anywhere(comm, np.any(is_outside)):
            raise InputError(f"the field {self.name!r} starts outside its bounds")

    def _checked_expression(self, given: object, what: str) -> Expr:
        """Return UFL as an expression of the field's shape, if its functions are on this mesh."""
        expression = broadcast(as_expression(given, what), self.ufl_shape, what)
        for leaf in terminals(expression):
            if isinstance(leaf, fem.Function) and leaf.function_space.mesh is not self.mesh:
                raise InputError(f"{what} must be on its mesh")
        return expression

    def _entries_of_numbers(self, given: object, what: str) -> Array:
        """Return the owned entries for plain numbers. Collective."""
        numbers = as_column(given, what)
        allowed_shapes = ((), self.ufl_shape, (self.space.size,), (self.space.ghosted_size,))
        if anywhere(self.mesh.comm, numbers.shape not in allowed_shapes):
            raise InputError(f"{what} has the shape {numbers.shape}, not {self.ufl_shape}")
        # Resizing repeats the value of one node for all of them, or cuts off the ghosts.
        return np.resize(numbers, self.space.size)

    def _nodal_bounds(self, lower: object, upper: object) -> Array:
        """Return the bounds of the owned entries, of shape (2, size). Collective."""
        lower_entries = self.entries_of(-np.inf if lower is None else lower, "a bound")
        upper_entries = self.entries_of(np.inf if upper is None else upper, "a bound")
        # Written as a negation, the test refuses NaN too.
        if anywhere(self.mesh.comm, not np.all(lower_entries <= upper_entries)):
            raise InputError(f"the field {self.name!r} needs its lower bound below its upper bound")
        return np.array([lower_entries, upper_entries])

    def _measure_start(self) -> tuple[float, float]:
        """Return the start's largest magnitude and `scale`, the same on all ranks. Collective."""
        lower, upper = self.limits
        widths = upper - lower
        local_magnitude = np.abs(self.value).max(initial=0.0)
        local_width = widths[np.isfinite(widths)].max(initial=0.0)

        magnitude: float = self.mesh.comm.allreduce(float(local_magnitude), MPI.MAX)
        width: float = self.mesh.comm.allreduce(float(local_width), MPI.MAX)
        return magnitude, magnitude or width or 1.0


def timed_fields_in(sources: Iterable[Symbolic]) -> list[Field]:
    """Return the fields with times that some forms or expressions hold, the oldest first."""
    leaves = set().union(*map(terminals, sources))
    return sorted(filter(has_times, leaves), key=Field.count)


def has_times(term: object) -> bool:
    """Whether something is a field that varies in time."""
    return isinstance(term, Field) and term.times is not None


def _terminals_within(given: object) -> set[Expr]:
    """The UFL terminals of any expressions in some nested lists."""
    if isinstance(given, list | tuple):
        return set().union(*map(_terminals_within, given))
    return set(terminals(given)) if isinstance(given, ufl.core.expr.Expr) else set()


def _checked_times(given: npt.ArrayLike, name: str) -> Array:
    times = increasing_times(given, f"the times of the field {name!r}")
    if len(times) < 2:
        raise InputError(f"the field {name!r} needs two times or more, or else none")
    return times


def _checked(function: Callable[[Array], object], what: str) -> Callable[[Array], object]:
    """Wrap a function of the coordinates, so that one number for all points is refused by name."""

    def at(x: Array) -> object:
        if _needs_more_than(function, x):
            raise InputError(f"{what} may be a function of x alone; {ONE_FOR_EACH_TIME}")
        values = function(x)
        if np.ndim(values) == 0:  # type: ignore[arg-type]
            raise InputError(f"{what} must return a value for each point, or be a plain number")
        return values

    return at


def _needs_more_than(function: Callable[..., object], argument: object) -> bool:
    """Whether a function cannot be called with one argument."""
    try:
        inspect.signature(function).bind(argument)
    except TypeError:
        return True
    except ValueError:  # some built-in functions have no signature
        return False
    return False


def _require_lagrange_space(V: fem.FunctionSpace, name: str) -> None:
    """Refuse a space whose entries are not simply a function's values at the nodes of cells."""
    if not is_lagrange(V) or V.mesh.topology.dim == 0:
        raise InputError(
            f"the field {name!r} needs a Lagrange or DG space on a mesh of cells; on a point "
            "mesh, use per_experiment with a vector Parameter"
        )


def _require_inner_product(inner: str | ufl.Form | None, V: fem.FunctionSpace) -> None:
    """Refuse an argument `inner` that names no inner product and is no bilinear form on V."""
    if isinstance(inner, ufl.Form):
        spaces = [argument.ufl_function_space() for argument in inner.arguments()]
        is_valid = spaces == [V, V]
    else:
        is_valid = inner in (None, "L2", "H1")
    if not is_valid:
        raise InputError("inner must be 'L2', 'H1' or a bilinear form on the field's space")
