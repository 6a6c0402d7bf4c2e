"""Forms and expressions in the shape in which `c/integral.h` assembles them, on one rank.

C calls FFCx's kernels itself, with coefficients that DOLFINx has packed once. Those that change are
gathered from one array of *variables*. To learn where they stand, DOLFINx packs twice: with zeros
in those functions and constants, and with the number of each variable.
"""

import contextlib
import ctypes
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any, ClassVar, NamedTuple

import numpy as np
import ufl
from dolfinx import cpp, fem
from dolfinx.fem.forms import get_integration_domains
from dolfinx.mesh import Mesh

from pdeflow.core.arrays import Array, Indices
from pdeflow.core.compile.jit import compile_kernel, load_library
from pdeflow.core.compile.structs import Struct, address_of

type Places = Mapping[fem.Function | fem.Constant, int]
"""Where the values of each function and constant that changes begin among the variables."""

type Targets = Callable[[Indices], Indices]
"""Takes the entries of the test space on each cell or facet, of shape (entities, entries), and
gives the place in the result of each number that the kernel computes there."""

# In the order in which a UFCx form lists its integrals.
_INTEGRAL_TYPES = ("cell", "exterior_facet", "interior_facet", "vertex")
# The tag by which it lists one over the whole mesh.
_EVERYWHERE = -1


class _IntegralStruct(ctypes.Structure):
    """The struct `Integral` of `c/integral.h`, which documents its members."""

    __slots__ = ()
    _fields_: ClassVar = [
        ("function", ctypes.c_void_p),
        ("num_entities", ctypes.c_long),
        ("num_outputs", ctypes.c_long),
        ("num_coordinates", ctypes.c_long),
        ("num_coefficients", ctypes.c_long),
        ("num_gathered", ctypes.c_long),
        ("num_gathered_constants", ctypes.c_long),
        ("coordinates", ctypes.c_void_p),
        ("local_indices", ctypes.c_void_p),
        ("permutations", ctypes.c_void_p),
        ("coefficients", ctypes.c_void_p),
        ("slots", ctypes.c_void_p),
        ("sources", ctypes.c_void_p),
        ("constants", ctypes.c_void_p),
        ("constant_slots", ctypes.c_void_p),
        ("constant_sources", ctypes.c_void_p),
        ("targets", ctypes.c_void_p),
        ("outputs", ctypes.c_void_p),
    ]


class _Packed(NamedTuple):
    """Rows of known values, the columns that are variables, and those variables in each row."""

    known: Array
    slots: Indices
    sources: Indices


class Integrals:
    """A list of the struct `Integral`, which `assemble` adds up.

    Args:
        members: Those of each struct.

    Attributes:
        address: That of the list, for as long as this object lives.
    """

    def __init__(self, members: Sequence[Mapping[str, object]] = ()) -> None:
        self._list = (_IntegralStruct * (len(members) + 1))()
        self._structs = [Struct(one, **own) for one, own in zip(self._list, members, strict=False)]
        self.address = ctypes.addressof(self._list)

    def tabulate(self, variables: Array, width: int) -> Array:
        """Return a result of some length for each row of variables."""
        tabulate = load_library("tabulate.c").tabulate
        tabulate.argtypes = [ctypes.c_void_p, ctypes.c_long] * 3
        tabulate.restype = None
        count, length = variables.shape
        results = np.zeros((count, width))
        tabulate(self.address, count, address_of(variables), length, address_of(results), width)
        return results


def own_entries(entries: Indices) -> Indices:
    """The `Targets` of a vector of the test space, or of a functional."""
    return entries


def can_assemble(sources: Iterable[object], spaces: Iterable[fem.FunctionSpace]) -> bool:
    """Whether `integrals_of` serves the forms among some sources, with variables in some spaces."""
    forms = (source for source in sources if isinstance(source, ufl.Form))
    kinds = {integral.integral_type() for form in forms for integral in form.integrals()}
    is_plain = (V.mesh.comm.size == 1 and not V.element.needs_dof_transformations for V in spaces)
    return kinds.issubset(_INTEGRAL_TYPES) and all(is_plain)


def integrals_of(forms: Sequence[tuple[fem.Form | None, Targets]], places: Places) -> Integrals:
    """Return the sum of some compiled forms, each with its targets. None stands for zero."""
    return Integrals(
        [
            members
            for form, targets in forms
            if form is not None
            for members in _members_of_form(form, targets, places)
        ]
    )


def expression_on(
    expression: fem.Expression, mesh: Mesh, cells: Indices, places: Places
) -> Integrals:
    """Return an expression whose result has the shape (cells, points, components)."""
    compiled = expression._cpp_object
    cells = cells.astype(np.int32)

    def pack() -> tuple[Array, Array]:
        coefficients = cpp.fem.pack_coefficients(compiled, mesh._cpp_object, cells)
        return cpp.fem.pack_constants(compiled), coefficients

    (constants, coefficients), (marked_constants, marked) = _packed_twice(pack, places)
    count = len(cells) * len(expression.X()) * expression.value_size
    members = _members(
        function=compile_kernel(expression.ufl_expression, expression.X(), mesh.comm),
        geometry=mesh._cpp_object.geometry,
        cells=cells[:, None],
        constants=_compared(constants, marked_constants, rows=1),
        coefficients=_compared(coefficients, marked, rows=len(cells)),
        targets=np.arange(count).reshape(len(cells), -1),
    )
    return Integrals([members])


def _members_of_form(
    form: fem.Form, targets: Targets, places: Places
) -> Iterator[dict[str, object]]:
    """The members of each integral of a form that has any cells or facets."""
    compiled = form._cpp_object
    mesh = compiled.mesh
    cell_count = len(mesh.geometry.dofmaps[0])

    def pack() -> tuple[Array, dict[tuple[Any, int], Array]]:
        return cpp.fem.pack_constants(compiled), cpp.fem.pack_coefficients(compiled)

    (constants, coefficients), (marked_constants, marked) = _packed_twice(pack, places)
    for key in coefficients:
        kind, index = key
        first = form.ufcx_form.form_integral_offsets[_INTEGRAL_TYPES.index(kind.name)]
        if kind.name == "vertex":
            entities = _vertices_of(form, tag=form.ufcx_form.form_integral_ids[first + index])
        else:
            entities = np.asarray(compiled.domains(kind, index))
        if not entities.size:
            continue
        cells, local_indices = _sides(kind.name, entities)
        kernel = form.ufcx_form.form_integrals[first + index].tabulate_tensor_float64
        members = _members(
            function=int(form.module.ffi.cast("uintptr_t", kernel)),
            geometry=mesh.geometry,
            cells=cells,
            constants=_compared(constants, marked_constants, rows=1),
            coefficients=_compared(coefficients[key], marked[key], rows=len(cells)),
            targets=targets(_entries_on(compiled, cells)),
        )
        members["local_indices"] = _for_both_sides(local_indices, np.int32)
        if compiled.needs_facet_permutations and kind.name.endswith("facet"):
            mesh.topology.create_entity_permutations()
            of_cells = mesh.topology.get_facet_permutations().reshape(cell_count, -1)
            members["permutations"] = _for_both_sides(of_cells[cells, local_indices], np.uint8)
        yield members


def _vertices_of(form: fem.Form, tag: int) -> Indices:
    """The vertices of a point term from `compile_form`, as pairs of a cell and an index in it."""
    if tag == _EVERYWHERE:
        topology = form.mesh.topology
        vertices = np.arange(topology.index_map(0).size_local, dtype=np.int32)
        found = cpp.fem.compute_integration_domains(fem.IntegralType.vertex, topology, vertices)
    else:
        [found] = (
            entities
            for own, entities in get_integration_domains(
                fem.IntegralType.vertex, form.vertex_tags, [tag]
            )
            if own == tag
        )
    return np.asarray(found)


def _entries_on(form: Any, cells: Indices) -> Indices:
    """The entries of a form's test space in each row of cells. A functional has the one entry 0."""
    if not form.rank:
        return np.zeros((len(cells), 1), np.intp)
    dofmap = form.function_spaces[0].dofmap
    entries = dofmap.map()[cells, :, None] * dofmap.bs + np.arange(dofmap.bs)
    return np.reshape(entries, (len(cells), -1))


def _sides(kind: str, entities: Indices) -> tuple[Indices, Indices]:
    """The cells around some entities, and the entities' indices in them: (entities, sides) each."""
    if kind == "cell":
        cells = entities.reshape(-1, 1)
        return cells, np.zeros_like(cells)
    pairs = entities.reshape(-1, 2 if kind == "interior_facet" else 1, 2)
    return pairs[:, :, 0], pairs[:, :, 1]


def _for_both_sides(values: Indices, dtype: type) -> Indices:
    return np.ascontiguousarray(np.broadcast_to(values, (len(values), 2)), dtype=dtype)


def _members(
    *,
    function: int,
    geometry: Any,
    cells: Indices,
    constants: _Packed,
    coefficients: _Packed,
    targets: Indices,
) -> dict[str, object]:
    """The members of an integral whose kernel, given by its address, reads no facet."""
    count = len(cells)
    coordinates = geometry.x[geometry.dofmaps[0][cells]].reshape(count, -1)
    return {
        "function": function,
        "num_entities": count,
        "num_outputs": targets.shape[1],
        "num_coordinates": coordinates.shape[1],
        "num_coefficients": coefficients.known.shape[1],
        "num_gathered": len(coefficients.slots),
        "num_gathered_constants": len(constants.slots),
        "coordinates": np.ascontiguousarray(coordinates, dtype=np.float64),
        "local_indices": np.zeros((count, 2), np.int32),
        "permutations": np.zeros((count, 2), np.uint8),
        "coefficients": coefficients.known,
        "slots": coefficients.slots,
        "sources": coefficients.sources,
        "constants": constants.known,
        "constant_slots": constants.slots,
        "constant_sources": constants.sources,
        "targets": np.ascontiguousarray(targets, dtype=np.int32),
        "outputs": np.zeros(targets.shape[1]),
    }


def _packed_twice[T](pack: Callable[[], T], places: Places) -> tuple[T, T]:
    """What DOLFINx packs with zeros for all variables, and with their numbers from 1."""
    with _holding(places, numbered=False):
        with_zeros = pack()
    with _holding(places, numbered=True):
        return with_zeros, pack()


@contextlib.contextmanager
def _holding(places: Places, numbered: bool) -> Iterator[None]:
    arrays = [each.x.array if isinstance(each, fem.Function) else each.value for each in places]
    originals = [array.copy() for array in arrays]
    try:
        for array, first in zip(arrays, places.values(), strict=True):
            array.flat = 1 + first + np.arange(array.size) if numbered else 0
        yield
    finally:
        for array, original in zip(arrays, originals, strict=True):
            array[...] = original


def _compared(with_zeros: Array, with_numbers: Array, rows: int) -> _Packed:
    shape = rows, with_zeros.size // rows
    known = np.array(with_zeros).reshape(shape)
    numbers = with_numbers.reshape(shape)
    slots = np.flatnonzero((known[0] == 0) & (numbers[0] != 0))
    sources = np.ascontiguousarray(numbers[:, slots] - 1, dtype=np.int32)
    return _Packed(known, slots.astype(np.int32), sources)
