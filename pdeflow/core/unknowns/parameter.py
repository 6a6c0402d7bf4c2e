"""`Parameter`: a constant of a model that is to be estimated, and lists of unknowns.

An unknown is identified by its name and not by its Python object, so several objects may stand for
one. `distinct` picks one object for each name, and `positions` finds them in a flat vector.
"""

import gc
import operator
import weakref
from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import numpy.typing as npt
import ufl
from dolfinx import cpp, fem
from dolfinx.mesh import Mesh

from pdeflow.core.arrays import Array, as_floats
from pdeflow.core.fixed_attributes import FixedAttributes, true_with_warning
from pdeflow.core.unknowns.declaration import Declaration, Pair, declare
from pdeflow.errors import InputError, flag

if TYPE_CHECKING:
    from pdeflow.core.unknowns.field import Field

type Unknown = Parameter | Field

# The attribute of a mesh that lists its unknowns by name.
_REGISTRY = "_pdeflow_parameters"

# On a log scale, a new start of zero is replaced by this fraction of the old start. It is a
# heuristic: near zero on the parameter's own scale, but not so near that its gradient vanishes.
_LOG_RESTART_FRACTION = 1e-3


class _DeclaredConstant(cpp.fem.Constant_float64):  # type: ignore[misc]
    """The C++ constant behind a parameter.

    It is all that a `fem.dirichletbc` keeps of its value. It carries the declaration so that the
    parameter can be recovered from it, even after the Python object is gone.
    """

    declaration: Declaration


# `fem.Constant` must be the first base, since FFCx follows only that one.
class Parameter(fem.Constant, FixedAttributes):  # type: ignore[misc]
    """An unknown scalar or vector, usable wherever a `fem.Constant` is.

    It may stand in a residual, a boundary value, an observable, a cost or a noise model. Compute
    with it in UFL, as in `ufl.exp(k)`: `math.exp(k)`, `float(k)` and `k.value` give plain numbers,
    which stay at the start.

    Two parameters of one name are one unknown, so models on different meshes can share it. They
    must have the same shape, bounds, scale, prior, label and unit, none of which can be changed
    afterwards.

    Making a parameter needs no communication, but every rank must make the same parameters in the
    same order.

    Args:
        mesh: The mesh of the forms that use it.
        name: Its name in results, and its key in dicts of values.
        value: The first start, in the units of the model: a number, or an array whose shape the
            parameter takes. It must be finite and within the bounds.
        bounds: `(lower, upper)`, in the units of `value` even if `log` is set. Each is a number,
            an array with a number for each component, or None for no bound. The lower must be
            strictly below the upper. By default there are no bounds.
        log: Whether to search over its logarithm, which keeps it positive. This suits a quantity
            whose order of magnitude is unknown. Estimates are still in the units of `value`.
            By default the scale is linear.
        prior: `(mean, sd)` of a normal prior, which is on the natural logarithm if `log` is set.
            Each is a number, or an array with a number for each component. By default there is
            no prior.
        label: What the summary and the plots call it beside its name, such as "conductivity".
        unit: Its unit, such as "m/d". It is only shown, and converts nothing.

    Attributes:
        name: Its name.
        value: The first start, as an array. A fit never changes it: the estimate is
            `fit.values[name]`.
        size: The number of its components.
        mesh: Its mesh.

    Raises:
        InputError: If the mesh or the name is not one, the bounds or the prior are malformed, or
            the start is not finite, is outside the bounds, or is not positive on a log scale.

    Example:
        A conductivity of unknown magnitude, and a velocity with two components::

            k = pf.Parameter(mesh, "k", 1.0, bounds=(1e-3, 1e3), log=True)
            wind = pf.Parameter(mesh, "wind", [1.0, 0.0], prior=(0.0, 5.0))
            flux = k * ufl.grad(u) - wind * u
            F = (ufl.inner(flux, ufl.grad(v)) - v) * ufl.dx
    """

    __bool__ = true_with_warning

    def __init__(
        self,
        mesh: Mesh,
        name: str,
        value: npt.ArrayLike,
        bounds: Pair | None = None,
        log: bool = False,
        prior: Pair | None = None,
        *,
        label: str = "",
        unit: str = "",
    ) -> None:
        if not isinstance(mesh, Mesh):
            raise InputError(
                f"a Parameter needs a DOLFINx mesh first, not {type(mesh).__name__}; "
                "of what read_mesh returns, pass .mesh"
            )
        if not isinstance(name, str) or not name.strip():
            raise InputError(f"a Parameter needs a name after its mesh, not {name!r}")
        start = as_floats(value, f"the start of parameter {name!r}")
        if start.size == 0:
            raise InputError(f"parameter {name!r} has no components")

        log = flag("log", log)
        constant = _DeclaredConstant(start)
        constant.declaration = declare(
            name, start.shape, bounds=bounds, log=log, prior=prior, label=label, unit=unit
        )
        self._attach(mesh, constant)
        self.check_start()
        register(mesh, self)

    def _attach(self, mesh: Mesh, constant: _DeclaredConstant) -> None:
        """Initialize this object as a new UFL symbol for a C++ constant."""
        declaration = constant.declaration
        # `fem.Constant.__init__` is passed over, since it would make a C++ constant of its own.
        ufl.Constant.__init__(self, mesh, declaration.shape)
        self._cpp_object = constant
        self.mesh = mesh
        self.declaration = declaration
        self.name = declaration.name
        lower_bounds, _ = declaration.bounds
        self.size = len(lower_bounds)
        # `distinct` sets this once a model or a term has taken the parameter.
        self.used = False

    def __str__(self) -> str:
        return self.name

    def starting_at(self, value: npt.ArrayLike) -> Self:
        """Return another object for the same unknown, with a new start.

        Args:
            value: The new start, of the parameter's shape. On a log scale, a component that is not
                positive is replaced by a small fraction of the present start.
        """
        has_no_logarithm = self.declaration.log & np.less_equal(value, 0)
        start = np.where(has_no_logarithm, _LOG_RESTART_FRACTION * self.value, value)
        constant = _DeclaredConstant(start)
        constant.declaration = self.declaration

        # A subclass has other arguments and further attributes, so it is copied and not called.
        twin = type(self).__new__(type(self))
        twin.__dict__.update(self.__dict__)
        twin._attach(self.mesh, constant)
        return twin

    def check_start(self) -> None:
        """Check the present value, which the user may have changed, as a start.

        Raises:
            InputError: If a component is not finite, is outside its bounds, or is not positive on
                a log scale.
        """
        lower_bounds, upper_bounds = self.declaration.bounds
        for value, lower, upper in zip(self.value.ravel(), lower_bounds, upper_bounds, strict=True):
            subject = f"parameter {self.name!r} starts at {value:g}"
            if not np.isfinite(value):
                raise InputError(f"{subject}, which is not a finite number")
            if self.declaration.log and value <= 0:
                raise InputError(f"{subject}, but on a log scale it must be positive")
            if not lower <= value <= upper:
                raise InputError(f"{subject}, outside its bounds [{lower:g}, {upper:g}]")


# The unknowns of a mesh


def register(mesh: Mesh, unknown: "Unknown") -> None:
    """List an unknown on its mesh, without keeping it alive. It replaces any of the same name."""
    registry = vars(mesh).setdefault(_REGISTRY, weakref.WeakValueDictionary())
    registry[unknown.name] = unknown


def _registered(mesh: Mesh) -> list["Unknown"]:
    """Return the live unknowns of a mesh."""
    return list(vars(mesh).get(_REGISTRY, {}).values())


def never_used(mesh: Mesh) -> list[str]:
    """Return the names of the live unknowns on a mesh that no model or term has ever taken."""

    def unused_names() -> list[str]:
        return [unknown.name for unknown in _registered(mesh) if not unknown.used]

    # A discarded unknown may linger in a reference cycle, and on some ranks only. A collection
    # settles that, but is slow, so it is made only if there is something to report.
    if unused_names():
        gc.collect()
    return unused_names()


def unknown_behind(constant: Any, mesh: Mesh) -> "Unknown | None":
    """Return the unknown that a C++ constant or function belongs to, if it belongs to one.

    Args:
        constant: A C++ constant or function, such as the value `g` of a `fem.dirichletbc`.
        mesh: The mesh on which it is used.
    """
    for unknown in _registered(mesh):
        if unknown._cpp_object is constant:
            return unknown
    if not isinstance(constant, _DeclaredConstant):
        return None

    # The mesh does not list the parameter, as when the user kept no reference to it. Any object
    # with its declaration is the same unknown.
    twin = Parameter.__new__(Parameter)
    twin._attach(mesh, constant)
    return twin


# Lists of unknowns


def distinct[U: Unknown](parameters: Iterable[U]) -> list[U]:
    """Pick the oldest unknown of each name, and mark all that are given as used.

    Returns:
        The parameters and then the fields, each in the order of creation. That order is the same
        on all ranks, whatever the order of the argument.

    Raises:
        InputError: If two parameters of one name are declared differently, or if a field shares
            its name with another unknown.
    """
    by_name: dict[str, U] = {}
    for unknown in sorted(parameters, key=_canonical_order):
        unknown.used = True
        first = by_name.setdefault(unknown.name, unknown)
        if first is unknown:
            continue
        # Fields sort last, so if either of the two is a field, then this one is.
        if isinstance(unknown, fem.Function):
            raise InputError(f"a field cannot share its name {unknown.name!r} with another unknown")
        differences = first.declaration.differences(unknown.declaration)
        if differences:
            raise InputError(
                f"two parameters are named {unknown.name!r}, which makes them one unknown, "
                f"but they differ in {' and '.join(differences)}"
            )
    return list(by_name.values())


def _canonical_order(unknown: Unknown) -> tuple[bool, int]:
    """Return the key that sorts parameters before fields, and each by UFL's running number."""
    is_field = isinstance(unknown, fem.Function)
    return is_field, unknown.count()


def values_of(parameters: Iterable[Unknown]) -> Array:
    """Return the starts of some unknowns, end to end. A field gives this rank's entries."""
    values = [unknown.value.ravel() for unknown in parameters]
    if not values:
        return np.zeros(0)
    return np.concatenate(values)


def positions(
    parts: Iterable[Unknown],
    whole: Iterable[Unknown],
    size_of: Callable[[Unknown], int] = operator.attrgetter("size"),
) -> npt.NDArray[np.intp]:
    """Find the components of some unknowns in the flat vector of a longer list.

    Args:
        parts: The unknowns to find, which are matched by name.
        whole: The unknowns that make up the vector, in its order. A field has this rank's entries.
        size_of: Gives the number of an unknown's entries.

    Returns:
        The indices that pick the components of `parts`, in their order, from that vector.
    """
    offsets = {}
    offset = 0
    for unknown in whole:
        offsets[unknown.name] = offset
        offset += size_of(unknown)

    indices = [offsets[unknown.name] + np.arange(size_of(unknown)) for unknown in parts]
    if not indices:
        return np.zeros(0, np.intp)
    return np.concatenate(indices)
