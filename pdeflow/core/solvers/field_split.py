"""Tells a field split where the parts of a mixed space are, which no matrix shows to PETSc."""

import itertools

import numpy as np
from petsc4py import PETSc

from pdeflow.core.petsc_options import SolverOptions
from pdeflow.core.space import Space
from pdeflow.errors import InputError


def name_fields(pc: PETSc.PC, space: Space, options: SolverOptions) -> None:
    """Give a split the number k for the subspace k, or for those in `pc_fieldsplit_k_fields`.

    It is collective, and the options must be active. PETSc itself splits a space of vectors by its
    components, and any matrix by its diagonal under `pc_fieldsplit_detect_saddle_point`.
    """
    V = space.V
    if not V.ufl_element().is_mixed or "pc_fieldsplit_detect_saddle_point" in options:
        return
    part_of_entry = np.zeros(space.ghosted_size, dtype=int)
    for part in range(V.num_sub_spaces):
        part_of_entry[V.sub(part).dofmap.list] = part
    first_entry = V.dofmap.index_map.local_range[0]
    for number, parts in enumerate(_splits(V.num_sub_spaces, options)):
        entries = first_entry + np.flatnonzero(np.isin(part_of_entry[: space.size], parts))
        indices = PETSc.IS().createGeneral(entries.astype(PETSc.IntType), comm=space.comm)
        pc.setFieldSplitIS((str(number), indices))


def _splits(count: int, options: SolverOptions) -> list[list[int]]:
    """The subspaces in each split."""
    database = PETSc.Options(options.prefix)
    names = (f"pc_fieldsplit_{number}_fields" for number in itertools.count())
    given = [database.getString(name) for name in itertools.takewhile(database.hasName, names)]
    if not given:
        return [[part] for part in range(count)]
    splits = [[word.strip() for word in text.split(",")] for text in given]
    if sorted(itertools.chain(*splits)) != sorted(map(str, range(count))):
        raise InputError(
            f"the options pc_fieldsplit_k_fields must list each of the subspaces 0 to {count - 1} "
            f"once, as in '0,1', and they have {given}"
        )
    return [list(map(int, words)) for words in splits]
