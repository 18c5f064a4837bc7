"""The covariances between rows of sparse matrices, from the field's own at each lag."""

from collections.abc import Callable

import numpy as np
from scipy import sparse

from .._numerics.fft import Grid


class Lags:
    """Looks up a periodic kernel between cells of the window by one subtraction."""

    def __init__(self, grid: Grid, window: tuple[int, ...]) -> None:
        self._window, self._shape = window, tuple(2 * n - 1 for n in window)
        axes = [np.arange(1 - n, n) % size for n, size in zip(window, grid.shape, strict=True)]
        self._grid, self._axes = grid, np.ix_(*axes)
        self.size = int(np.prod(self._shape))

    def table(self, spectrum: np.ndarray) -> np.ndarray:
        """Return the kernel at every lag within the window, flat."""
        return self._grid.kernel(spectrum)[self._axes].ravel()

    def spectrum(self, table: np.ndarray) -> np.ndarray:
        """Apply the adjoint of `table`, but for the modes' multiplicity."""
        grid = self._grid
        cells = np.ravel_multi_index(self._axes, grid.shape).ravel()
        by_lag = np.bincount(cells, table, grid.size).reshape(grid.shape)
        return grid.forward(by_lag).real / np.sqrt(grid.size)

    def code(self, cells: np.ndarray) -> np.ndarray:
        """Return numbers for flat cells, whose difference plus ``size // 2`` indexes a table."""
        return np.ravel_multi_index(np.unravel_index(cells, self._window), self._shape)

    def between(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """Return the index into a table for every pair of flat cells."""
        return (self.code(rows) + self.size // 2)[:, None] - self.code(columns)


def compact(matrix: sparse.csr_array, rows: np.ndarray) -> tuple[sparse.csr_array, np.ndarray]:
    """Return some rows without their empty columns, and the cells of those that are left."""
    counts = matrix.indptr[rows + 1] - matrix.indptr[rows]
    pointer = np.append(0, np.cumsum(counts))
    entries = np.arange(pointer[-1]) + np.repeat(matrix.indptr[rows] - pointer[:-1], counts)
    cells, columns = np.unique(matrix.indices[entries], return_inverse=True)
    shape = len(rows), len(cells)
    return sparse.csr_array((matrix.data[entries], columns, pointer), shape), cells


def quadratic_forms(matrix: sparse.csr_array, covariance: Callable[..., np.ndarray]) -> np.ndarray:
    """Return the variance of each row times a field, given the covariance between cells."""
    counts, cells = np.diff(matrix.indptr), matrix.indices
    row, variance = np.repeat(np.arange(len(counts)), counts), np.zeros(len(counts))
    for offset in range(counts.max(initial=0)):
        i = np.flatnonzero(row[offset:] == row[: len(row) - offset])
        terms = matrix.data[i] * matrix.data[i + offset] * covariance(cells[i], cells[i + offset])
        variance += (2 if offset else 1) * np.bincount(row[i], terms, len(counts))
    return variance


def prior_variance(matrix: sparse.csr_array, lags: Lags, table: np.ndarray) -> np.ndarray:
    return quadratic_forms(matrix, lambda i, j: table[lags.code(i) - lags.code(j) + lags.size // 2])
