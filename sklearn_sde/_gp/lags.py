"""Covariances between sparse linear functionals of a field, by table lookup instead of FFT.

A stationary covariance depends only on the lag between two cells. *Cells* are flat indices into
the window, the unpadded part of the grid. A *row* is a row of a sparse matrix with one column per
cell, such as the response R, and stands for a weighted sum of cells.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import sparse

from .._data.matrices import selection_matrix
from .._utils.fft import Grid


class CompactRows(NamedTuple):
    """Sparse rows without their empty columns."""

    matrix: sparse.csr_array  # of shape (n_rows, len(cells))
    cells: np.ndarray  # the cell that each remaining column stands for


def compact_rows(matrix: sparse.csr_array) -> CompactRows:
    """Drop the columns of a sparse matrix in which no row has an entry."""
    cells, columns = np.unique(matrix.indices, return_inverse=True)
    shape = (matrix.shape[0], len(cells))
    return CompactRows(sparse.csr_array((matrix.data, columns, matrix.indptr), shape), cells)


def as_rows(targets: np.ndarray | sparse.csr_array) -> sparse.csr_array:
    """Convert a mask to the rows that select its cells. Sparse rows are returned unchanged."""
    return targets if sparse.issparse(targets) else selection_matrix(targets)


class LagTable:
    """The covariance of a stationary field at every lag that occurs within a window.

    Along an axis of n cells the table holds the lags from 1 - n to n - 1. Each possible lag has
    a separate entry, so two cells find theirs by subtracting their `offsets`, for any number of
    axes.
    """

    def __init__(self, grid: Grid, window: tuple[int, ...], spectrum: np.ndarray) -> None:
        wrapped = [np.arange(1 - n, n) % size for n, size in zip(window, grid.shape, strict=True)]
        self._grid = grid
        self._window = window
        self._grid_index = np.ix_(*wrapped)  # where each entry of the table lies on the grid
        self.table = grid.kernel(spectrum)[self._grid_index]
        self.zero_lag = self.table.size // 2  # the flat index of lag 0

    def offsets(self, cells: np.ndarray) -> np.ndarray:
        """Convert cells to offsets in the flat table.

        The covariance of cells a and b is at ``zero_lag + offsets(a) - offsets(b)``.
        """
        return np.ravel_multi_index(np.unravel_index(cells, self._window), self.table.shape)

    def pair_indices(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """Return the flat table index for all pairs of cells, as (len(first), len(second))."""
        return (self.offsets(first) + self.zero_lag)[:, None] - self.offsets(second)

    def paired_covariance(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """Return the covariance of cell ``first[i]`` with cell ``second[i]``, for each i."""
        return self.table.take(self.offsets(first) + self.zero_lag - self.offsets(second))

    def row_covariance(self, first: CompactRows, second: CompactRows) -> np.ndarray:
        """Return ``first @ K @ second.T``, where K is the covariance between cells."""
        between_cells = self.table.take(self.pair_indices(first.cells, second.cells).T)
        return first.matrix @ (second.matrix @ between_cells).T

    def fourier_diagonal(self, pair_indices: np.ndarray, matrix: np.ndarray) -> np.ndarray:
        """Return the diagonal of a matrix between cells, after a change to the Fourier basis.

        It is the transform of the matrix's sums over equal lags. `pair_indices` gives the lag
        of each entry, and comes from the method of that name.
        """
        grid = self._grid
        sums_by_lag = np.bincount(pair_indices.ravel(), matrix.ravel(), self.table.size)
        grid_cells = np.ravel_multi_index(self._grid_index, grid.shape).ravel()
        sums_on_grid = np.bincount(grid_cells, sums_by_lag, grid.size).reshape(grid.shape)
        return grid.forward(sums_on_grid).real / np.sqrt(grid.size)


def row_variances(
    rows: sparse.csr_array, paired_covariance: Callable[[np.ndarray, np.ndarray], np.ndarray]
) -> np.ndarray:
    """Return ``r K r'`` for each row r, without forming the covariance K.

    ``paired_covariance(a, b)`` gives the entries ``K[a[i], b[i]]``.
    """
    n_entries = np.diff(rows.indptr)
    n_rows = len(n_entries)
    row_of_entry = np.repeat(np.arange(n_rows), n_entries)
    variance = np.zeros(n_rows)
    # Each pass handles the pairs of entries that are stored `shift` apart in the same row.
    for shift in range(n_entries.max(initial=0)):
        first = np.flatnonzero(row_of_entry[shift:] == row_of_entry[: len(row_of_entry) - shift])
        second = first + shift
        covariance = paired_covariance(rows.indices[first], rows.indices[second])
        terms = rows.data[first] * rows.data[second] * covariance
        multiplicity = 2 if shift else 1  # K is symmetric
        variance += multiplicity * np.bincount(row_of_entry[first], terms, n_rows)
    return variance
