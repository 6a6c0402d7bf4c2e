"""The finite element of one degree more, and the transfer of functions between two such spaces."""

from collections.abc import Iterator

import basix.ufl
import ufl
from dolfinx import fem

from pdeflow.errors import InputError

type Element = ufl.AbstractFiniteElement


def raised_element(element: Element) -> Element:
    """Return the element of the same family and shape, with every part one degree higher.

    All parts rise together, so a stable pair such as Taylor and Hood's stays one.

    Raises:
        InputError: If a part has no such element.
    """
    if element.is_real:
        return element
    if element.is_mixed:
        return basix.ufl.mixed_element([raised_element(part) for part in element.sub_elements])
    if element.sub_elements:
        return basix.ufl.blocked_element(
            raised_element(element.sub_elements[0]),
            shape=element.reference_value_shape if not element.is_symmetric else _square(element),
            symmetry=True if element.is_symmetric else None,
        )
    if element.is_quadrature or element.is_custom_element:
        kind = "a quadrature" if element.is_quadrature else "an enriched or custom"
        raise InputError(f"the state has {kind} element, of which there is no higher degree")
    try:
        return basix.ufl.element(
            element.element_family,
            element.cell_type,
            element.degree + 1,
            lagrange_variant=element.lagrange_variant,
            dpc_variant=element.dpc_variant,
            discontinuous=element.discontinuous,
        )
    except RuntimeError:
        raise InputError(
            f"the element {element.family_name} has no degree {element.degree + 1}"
        ) from None


def _square(element: Element) -> tuple[int, int]:
    """The shape of a symmetric tensor, from the number n (n + 1) / 2 of its own entries."""
    side = int((2 * len(element.sub_elements)) ** 0.5)
    return side, side


def degrees_of(element: Element) -> list[int]:
    """Return the degree of each part of an element that varies over the mesh."""
    if element.is_real:
        return []
    if element.is_mixed:
        return [degree for part in element.sub_elements for degree in degrees_of(part)]
    return [element.degree]


def is_lagrange(V: fem.FunctionSpace) -> bool:
    """Whether the entries of a space are simply a function's values at nodes."""
    element = V.ufl_element()
    return not element.is_mixed and element.family_name == "P" and not element.is_symmetric


def scalar_subspaces(V: fem.FunctionSpace) -> Iterator[fem.FunctionSpace]:
    """Yield the subspaces that have none of their own, depth first."""
    if V.num_sub_spaces == 0:
        yield V
    for index in range(V.num_sub_spaces):
        yield from scalar_subspaces(V.sub(index))


def part_of[T: (fem.Function, fem.FunctionSpace)](whole: T, subspace: fem.FunctionSpace) -> T:
    """Return the part of a space or a function that stands where a subspace does in its own."""
    for index in subspace.component():
        whole = whole.sub(index)
    return whole


class Transfer:
    """Interpolates a function into another on the same mesh, part by part. Collective.

    Args:
        source: The function to read.
        target: The function to write, whose space has the same parts.
    """

    def __init__(self, source: fem.Function, target: fem.Function) -> None:
        self._target = target
        self._pairs = list(zip(_unmixed(source), _unmixed(target), strict=True))

    def __call__(self) -> None:
        for source, target in self._pairs:
            target.interpolate(source)
        self._target.x.scatter_forward()


def _unmixed(function: fem.Function) -> Iterator[fem.Function]:
    """Yield views of the parts of a function that are not mixed, as DOLFINx interpolates them."""
    if not function.ufl_element().is_mixed:
        yield function
        return
    for index in range(function.function_space.num_sub_spaces):
        yield from _unmixed(function.sub(index))
