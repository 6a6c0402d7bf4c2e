"""The matrix of a linear map whose sparsity is known, from a few of its products.

Columns that share no row get one colour, and one product gives all columns of a colour (Curtis,
Powell and Reid, 1974).
"""

import numpy as np
import scipy.sparse

from pdeflow.core.arrays import Indices, Operator


class ColouredPattern:
    """The entries that a matrix may have, with a colour for each column. Nothing is collective."""

    def __init__(self, pattern: scipy.sparse.csr_array) -> None:
        self._pattern = pattern
        self._rows = np.repeat(np.arange(pattern.shape[0]), np.diff(pattern.indptr))
        self._colours = _colours(pattern)

    def matrix_of(self, operator: Operator) -> scipy.sparse.csr_array:
        """Return the matrix of a linear map, which is applied once for each colour."""
        pattern = self._pattern
        colours = self._colours
        images = np.zeros((colours.max(initial=-1) + 1, pattern.shape[0]))
        for colour, image in enumerate(images):
            image[:] = operator((colours == colour).astype(float))
        entries = images[colours[pattern.indices], self._rows]
        return scipy.sparse.csr_array((entries, pattern.indices, pattern.indptr), pattern.shape)


def _colours(pattern: scipy.sparse.csr_array) -> Indices:
    """Colour the columns greedily, so that no row has a colour twice. An empty one gets -1."""
    neighbours = (pattern.T @ pattern).tocsr()
    starts = neighbours.indptr.tolist()
    indices = neighbours.indices.tolist()
    colours = [-1] * pattern.shape[1]
    for column in np.unique(pattern.indices).tolist():
        taken = {colours[near] for near in indices[starts[column] : starts[column + 1]]}
        colours[column] = next(colour for colour in range(len(taken) + 1) if colour not in taken)
    return np.array(colours, dtype=np.intp)
