"""Tells from two forms, without assembling them, that they give the same matrix.

UFL's signature of a form leaves out what its functions, constants and mesh tags hold, and on which
mesh it lives. The signatures here add all that. An unknown counts by its name, and known data by
their present values, so it does not matter whether two forms hold the same objects.

Equal signatures mean equal entries on this rank. The converse fails: forms that are written in
different ways are not seen to be equal. Nothing here is collective.
"""

import hashlib
from collections.abc import Hashable

import numpy as np
import numpy.typing as npt
import ufl
from dolfinx import fem

from pdeflow.core.assembly.inputs import Inputs
from pdeflow.core.symbolic.exact_quadrature import with_least_exact_degree
from pdeflow.core.symbolic.expressions import Expr, replaced


def digest(array: npt.ArrayLike) -> bytes:
    """Return a short stand-in for the entries of an array."""
    return hashlib.sha256(np.ascontiguousarray(array).tobytes()).digest()


class Signatures:
    """Makes signatures that can be compared with each other, for as long as no data change."""

    def __init__(self) -> None:
        # The first terminal that was seen with each meaning.
        self._representatives: dict[Hashable, Expr] = {}
        self._of_data: dict[Expr, Hashable] = {}
        # Each entry holds its space, so that the id in its key cannot pass to another.
        self._of_spaces: dict[int, tuple[fem.FunctionSpace, Hashable]] = {}

    def of_space(self, V: fem.FunctionSpace) -> Hashable:
        """The signature of a space: its mesh, its element and the numbering of its entries."""
        if id(V) not in self._of_spaces:
            index_map = V.dofmap.index_map
            numbering = (*index_map.local_range, digest(index_map.ghosts), digest(V.dofmap.list))
            self._of_spaces[id(V)] = V, (V.ufl_domain().ufl_id(), V.ufl_element(), *numbering)
        _, signature = self._of_spaces[id(V)]
        return signature

    def of_form(self, form: ufl.Form, inputs: Inputs) -> Hashable:
        """The signature of a discretized form that `inputs` has bound, but for its test space."""
        if form.empty():
            return None
        meanings = {leaf: self.meaning(leaf, inputs) for leaf in _symbols_in(form)}
        # UFL orders the operands of sums and products by the age of their terminals. With one
        # terminal for each meaning, that order is the same in all forms.
        representatives = {
            leaf: self._representatives.setdefault(meaning, leaf)
            for leaf, meaning in meanings.items()
        }
        integrands = replaced([each.integrand() for each in form.integrals()], representatives)
        # A load raises the quadrature degree of the terms beside it, which may not change them.
        integrals = [
            with_least_exact_degree(integral.reconstruct(integrand))
            for integral, integrand in zip(form.integrals(), integrands, strict=True)
        ]
        canonical = ufl.Form(integrals)
        return (
            canonical.signature(),
            tuple(leaf.count() for leaf in canonical.coefficients()),
            tuple(leaf.count() for leaf in canonical.constants()),
            tuple(map(_signature_of_region, canonical.integrals())),
        )

    def meaning(self, leaf: Expr, inputs: Inputs) -> Hashable:
        """What a function or a constant of a bound form stands for."""
        if any(leaf is known for known in inputs.data):
            return self._of_datum(leaf)
        # Whatever else it may be, it is equal to itself.
        return inputs.names.get(leaf, leaf)

    def _of_datum(self, datum: fem.Function | fem.Constant) -> Hashable:
        if datum not in self._of_data:
            if isinstance(datum, fem.Function):
                contents = self.of_space(datum.function_space), digest(datum.x.array)
            else:
                contents = datum.ufl_shape, digest(datum.value)
            self._of_data[datum] = contents
        return self._of_data[datum]


def _symbols_in(form: ufl.Form) -> list[Expr]:
    """The functions and the constants of a form, each kind from the oldest on."""
    return [*form.coefficients(), *form.constants()]


def _signature_of_region(integral: ufl.Integral) -> Hashable:
    """The mesh of an integral, and the cells, facets or vertices that its tags select."""
    mesh: int = integral.ufl_domain().ufl_id()
    marker = integral.subdomain_id()
    tags = integral.subdomain_data()
    if marker == "everywhere" or tags is None:
        return mesh
    markers = marker if isinstance(marker, tuple) else (marker,)
    if hasattr(tags, "find"):
        return mesh, tags.dim, *(digest(tags.find(each)) for each in markers)
    # DOLFINx also takes a list of markers, each with its entities.
    return mesh, *((each, digest(entities)) for each, entities in tags if each in markers)
