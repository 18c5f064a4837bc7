"""A response in a form whose covariances can be looked up, a few entries for each row."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from .indirect import ResponseData


class Stencils(NamedTuple):
    """R, or nearly R, as a sparse matrix times a filter with the response `transfer`."""

    matrix: sparse.csr_array
    transfer: np.ndarray | float = 1.0
    example: int = 0  # the row after which the filter is made

    @classmethod
    def typical(cls, data: ResponseData) -> "Stencils":
        """Give each row the shape of the one in the middle of the data."""
        sums, centres, is_local = data.footprints
        distance = np.sum((centres - np.median(centres[is_local], axis=0)) ** 2, axis=1)
        middle = np.argmin(np.where(is_local, distance, np.inf))
        row = data.back_project((np.arange(len(sums)) == middle)[None] / sums[middle])[0]
        position = np.unravel_index(data.cells[middle], data.window_shape)
        at_origin = np.roll(row, np.negative(position), data.grid.axes)
        transfer = np.sqrt(data.grid.size) * data.grid.forward(at_origin).conj()
        entries = sums, data.cells, np.arange(len(sums) + 1)
        return cls(sparse.csr_array(entries, shape=data.matrix.shape), transfer, int(middle))

    def padded(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the columns and the weights, with a row for each place in a stencil."""
        counts = np.diff(self.matrix.indptr)
        place = np.arange(counts.max())[:, None]
        index = np.minimum(self.matrix.indptr[:-1] + place, self.matrix.nnz - 1)
        return self.matrix.indices[index], self.matrix.data[index] * (place < counts)


def widest(data: ResponseData) -> float:
    """Count the entries of the fullest row; an operator's are beyond counting."""
    return float(np.diff(data.matrix.indptr).max()) if sparse.issparse(data.matrix) else np.inf
