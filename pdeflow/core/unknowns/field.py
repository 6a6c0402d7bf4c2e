"""`Field`: a function of a model that is to be estimated."""

from collections.abc import Callable

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem

from pdeflow.core.arrays import Array, as_column, holds_ufl
from pdeflow.core.compile.jit import compile_interpolation
from pdeflow.core.fixed_attributes import FixedAttributes
from pdeflow.core.frames import is_frame
from pdeflow.core.parallel.collective import anywhere, together
from pdeflow.core.space import Space
from pdeflow.core.symbolic.expressions import Expr, as_expression, broadcast, terminals
from pdeflow.core.symbolic.sub_functions import mark_varying
from pdeflow.core.unknowns.parameter import register
from pdeflow.errors import InputError


# `fem.Function` must be the first base, since FFCx follows only that one.
class Field(fem.Function, FixedAttributes):  # type: ignore[misc]
    """An unknown function, usable wherever a `fem.Function` is. Collective.

    It may be a coefficient, a source, a boundary flux or an initial state of a `Steady` or
    `Transient` model, and may appear in observables and costs. It cannot be a Dirichlet value.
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
            - the field's values from an earlier fit.

        bounds: `(lower, upper)`, which hold at the nodes. Each is given as the start is, or is
            None for no bound. The two may be equal at a node. By default there are no bounds.
        inner: The inner product in which gradients and steps are measured: `"L2"`, `"H1"` or a
            bilinear form on `V`. By default it is the precision of the field's `Matern` prior.
            Without one, it is H1 if a `Cost` holds the field's derivatives or jumps, and else L2.

    Attributes:
        name: Its name.
        mesh: The mesh of `V`.
        size: The number of entries that this rank owns.
        limits: The lower and the upper bounds of those entries, of shape (2, size). They are
            infinite where there is no bound.
        scale: A typical size of its values, by which it is weighed against other unknowns. It is
            the largest magnitude of the start; if that is zero, the largest finite distance
            between the bounds; and failing that, 1. Under a `Matern` prior, a problem takes the
            larger of that magnitude and the prior's `sd` instead.

    Raises:
        InputError: If the space, the name or `inner` cannot be used, the start or a bound has the
            wrong shape or mesh, or the start is not finite or lies outside the bounds.

    Example:
        The heating that brings a temperature `u` close to a target::

            heating = pf.Field(V, "heating", 0.0, bounds=(0, 20))
            F = (ufl.inner(ufl.grad(u), ufl.grad(v)) - heating * v) * ufl.dx + u * v * ufl.ds
            tracking = pf.Cost((u - 1) ** 2 * ufl.dx, pf.Steady(F, u))
            fit = pf.estimate(pf.Problem(tracking, pf.L2(heating, 1e-4)), pf.NewtonCG())
            best = fit.values["heating"].function(V)
    """

    def __init__(
        self,
        V: fem.FunctionSpace,
        name: str,
        value: object = 0.0,
        bounds: tuple[object, object] | None = None,
        inner: str | ufl.Form | None = None,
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

        super().__init__(V, name=name)
        self.space = Space(V)
        self.mesh = V.mesh
        self.size = self.space.size
        self.inner = inner
        # `distinct` sets this once a model or a term has taken the field.
        self.used = False

        self.space.write(self, self.entries_of(value, "the start"))
        self.limits = self._nodal_bounds(*bounds)
        self.check_start()
        self._magnitude, self.scale = self._measure_start()

        register(V.mesh, self)
        mark_varying(self)

    @property
    def value(self) -> Array:
        """The entries of the start that this rank owns, of shape (size,). It is not a copy."""
        return np.asarray(self.x.array[: self.size])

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
        V = self.space.V
        what = f"{what} of the field {self.name!r}"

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
        if anywhere(comm, not np.isfinite(self.value).all()):
            raise InputError(f"the field {self.name!r} starts at values that are not finite")
        lower, upper = self.limits
        is_outside = (self.value < lower) | (self.value > upper)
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
        allowed_shapes = ((), self.ufl_shape, (self.size,), (self.space.ghosted_size,))
        if anywhere(self.mesh.comm, numbers.shape not in allowed_shapes):
            raise InputError(f"{what} has the shape {numbers.shape}, not {self.ufl_shape}")
        # Resizing repeats the value of one node for all of them, or cuts off the ghosts.
        return np.resize(numbers, self.size)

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


def _checked(function: Callable[[Array], object], what: str) -> Callable[[Array], object]:
    """Wrap a function of the coordinates, so that one number for all points is refused by name."""

    def at(x: Array) -> object:
        values = function(x)
        if np.ndim(values) == 0:  # type: ignore[arg-type]
            raise InputError(f"{what} must return a value for each point, or be a plain number")
        return values

    return at


def _require_lagrange_space(V: fem.FunctionSpace, name: str) -> None:
    """Refuse a space whose entries are not simply a function's values at the nodes of cells."""
    element = V.ufl_element()
    is_lagrange = not element.is_mixed and element.family_name == "P" and not element.is_symmetric
    if not is_lagrange or V.mesh.topology.dim == 0:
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
