"""The exact engines, by a Cholesky factor of the readings' covariance.

Both cost the cube of the number of readings. See Rasmussen and Williams, *Gaussian Processes for
Machine Learning* (2006), algorithm 2.1.
"""

from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from ..._data.observations import Observations, selection
from ..._utils.fft import Grid, power
from ..._utils.linalg import TINY, DenseCholesky
from ..kernel import Kernel
from ..mean import moved_level
from ..posterior import STD_ERROR, Estimate, GridPosterior

MAX_PAIRS = 2**25  # of cells, between which the kernel is looked up
CHUNK = 2**21  # entries of a temporary matrix


class Window:
    """Series (n_series, n_rows) whose kernel is only looked up, which needs no padding or FFT.

    `between` gives the covariance of two lists of cells, which count row by row, and `variances`
    that of each series. With `center`, each series' level may move.
    """

    converged = True

    def __init__(
        self,
        between: Callable[[np.ndarray, np.ndarray], np.ndarray],
        variances: np.ndarray,
        values: np.ndarray,
        errors: np.ndarray | None,
        noise: float,
        center: bool,
    ) -> None:
        self._between, self._variances, self._noise = between, variances, noise
        self._cells = np.arange(values.size).reshape(-1, len(values)).T
        seen = ~np.isnan(values)
        self._seen, data = self._cells[seen], values[seen]
        own = np.zeros(len(data)) if errors is None else errors[seen] ** 2
        matrix = between(self._seen, self._seen)
        np.einsum("ii->i", matrix)[:] += own
        is_member = self._series(self._seen) == np.arange(len(values))[:, None]
        means = is_member * center / (1 + own)
        means /= np.maximum(means.sum(axis=1, keepdims=True), TINY)
        self._level, self._doubt = moved_level(means @ data, np.sum(means @ matrix * means, axis=1))
        if self._doubt.any():
            matrix += is_member.T * self._doubt @ is_member
        # The transpose is the same matrix, in the order that LAPACK takes without reshuffling.
        self._factor = DenseCholesky(matrix.T)
        self._data = data - self._level @ is_member
        self.weights = self._factor.solve(self._data)

    def predict(self, targets: np.ndarray, field: bool) -> np.ndarray:
        cells = self._cells[targets]
        cross = self._covariance(cells, self._seen, field)
        return self._level[self._series(cells)] + cross @ self.weights

    def variance(self, targets: np.ndarray, field: bool, error: float = STD_ERROR) -> np.ndarray:
        cells = self._cells[targets]
        explained = self._factor.whiten(self._covariance(cells, self._seen, field))
        own = (self._variances + self._doubt - field * self._noise)[self._series(cells)]
        return np.maximum(own - np.sum(explained**2, axis=1), 0)

    def draw(
        self, targets: np.ndarray, field: bool, n: int, rng: np.random.Generator
    ) -> np.ndarray:
        if not len(cells := self._cells[targets]):
            return np.zeros((n, 0))
        explained = self._factor.whiten(self._covariance(cells, self._seen, field))
        # Pivoting stops at the rank, since what is known exactly has no spread.
        unexplained = self._covariance(cells, cells, field) - explained @ explained.T
        factor, pivots, rank, _ = lapack.dpstrf(unexplained, lower=True)
        spread = rng.standard_normal((n, rank)) @ np.tril(factor)[np.argsort(pivots), :rank].T
        return self.predict(targets, field) + spread

    def log_likelihood(self) -> float:
        constant = len(self._data) * np.log(2 * np.pi)
        return -float(self._data @ self.weights + self._factor.log_det + constant) / 2

    def _series(self, cells: np.ndarray) -> np.ndarray:
        return cells % len(self._cells)

    def _covariance(self, rows: np.ndarray, columns: np.ndarray, field: bool) -> np.ndarray:
        matrix, own = self._between(rows, columns), self._series(rows)
        if field:
            matrix -= self._noise * np.equal.outer(rows, columns)
        if self._doubt.any():
            matrix += np.equal.outer(own, self._series(columns)) * self._doubt[own, None]
        return matrix


class DensePosterior(GridPosterior):
    """One record on a grid, behind any response. Wide rows cost an FFT pair each."""

    def __init__(self, data: Observations, kernel: Kernel, noise: float = 0.0) -> None:
        super().__init__(data, kernel, noise)
        self._lags = Lags(self.grid, data.window_shape, self.prior.spectrum)
        self._by_lookup = _is_narrow(data)
        if self._by_lookup:
            self._rows, self._cells = compact(data.matrix)
            self._pairs = self._lags.index(self._cells, self._cells)
            matrix = self._rows @ (self._rows @ self._lags.table.take(self._pairs)).T
        else:
            columns = map(self._field, self._split(np.eye(data.n_observed)))
            matrix = np.vstack([data.observe(fields) for fields in columns])
        np.einsum("ii->i", matrix)[:] += self.noise_variance
        self._factor = DenseCholesky(matrix)

    def variance(self, targets: Any, field: bool, error: float = STD_ERROR) -> np.ndarray:
        targets = as_rows(targets)
        variance = quadratic_forms(targets, self._lags.at)
        if self._by_lookup:
            step = max(1, CHUNK * len(variance) // max(len(self._cells) * targets.nnz, 1))
            for some in (np.s_[i : i + step] for i in range(0, len(variance), step)):
                cross = self._lags.between(compact(targets[some]), (self._rows, self._cells))
                variance[some] -= np.sum(self._factor.whiten(cross) ** 2, axis=1)
        else:
            for fields in map(self._field, self._split(self._root)):
                variance -= np.sum(self.data.observe(fields, targets) ** 2, axis=0)
        return np.maximum(variance, 0) + self._target_noise(field)

    def _split(self, rows: np.ndarray) -> Iterator[np.ndarray]:
        return iter(np.split(rows, np.cumsum(self._batches(len(rows)))[:-1]))

    def _estimate(self, readings: np.ndarray, truth: np.ndarray | None = None) -> Estimate:
        weights = self._factor.solve(readings)
        return Estimate(self._field(weights), weights)

    @cached_property
    def _root(self) -> np.ndarray:
        return self._factor.inverse_factor()

    def _inverse_root(self) -> np.ndarray:
        return self._root

    def _expected_power(self) -> np.ndarray:
        if self._by_lookup:
            inverse = self._rows.T @ (self._rows.T @ (self._root.T @ self._root)).T
            return self.kernel.spectrum * self._lags.adjoint(self._pairs, inverse)
        batches = map(self.grid.forward, map(self.data.back_project, self._split(self._root)))
        return self.kernel.spectrum * sum(power(z).sum(axis=(0, 1)) for z in batches)

    def _log_det(self) -> float:
        return self._factor.log_det


class Lags:
    """Looks up a periodic kernel between flat cells of the window by one subtraction."""

    def __init__(self, grid: Grid, window: tuple[int, ...], spectrum: np.ndarray) -> None:
        axes = [np.arange(1 - n, n) % size for n, size in zip(window, grid.shape, strict=True)]
        self._grid, self._window, self._axes = grid, window, np.ix_(*axes)
        self.table = grid.kernel(spectrum)[self._axes]

    def code(self, cells: np.ndarray) -> np.ndarray:
        """Return numbers whose difference, counted from the table's middle, is a lag."""
        return np.ravel_multi_index(np.unravel_index(cells, self._window), self.table.shape)

    def index(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """Return the place in the table of every pair of cells."""
        return (self.code(rows) + self.table.size // 2)[:, None] - self.code(columns)

    def at(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """Return the covariance of each cell with its partner."""
        return self.table.take(self.code(first) + self.table.size // 2 - self.code(second))

    def between(self, first: "Compact", second: "Compact") -> np.ndarray:
        """Return the covariance of two sets of rows."""
        return first[0] @ (second[0] @ self.table.take(self.index(first[1], second[1]).T)).T

    def adjoint(self, pairs: np.ndarray, matrix: np.ndarray) -> np.ndarray:
        """Return the diagonal in the modes of a matrix, given the `index` of its entries."""
        grid, by_lag = self._grid, np.bincount(pairs.ravel(), matrix.ravel(), self.table.size)
        cells = np.ravel_multi_index(self._axes, grid.shape).ravel()
        folded = np.bincount(cells, by_lag, grid.size).reshape(grid.shape)
        return grid.forward(folded).real / np.sqrt(grid.size)


Compact = tuple[sparse.csr_array, np.ndarray]  # rows without their empty columns, and the others


def compact(matrix: sparse.csr_array) -> Compact:
    cells, columns = np.unique(matrix.indices, return_inverse=True)
    shape = matrix.shape[0], len(cells)
    return sparse.csr_array((matrix.data, columns, matrix.indptr), shape), cells


def as_rows(targets: Any) -> sparse.csr_array:
    return targets if sparse.issparse(targets) else selection(targets)


def quadratic_forms(matrix: sparse.csr_array, covariance: Callable[..., np.ndarray]) -> np.ndarray:
    """Return the variance of each row times a field, given the covariance between cells."""
    counts, cells = np.diff(matrix.indptr), matrix.indices
    row, variance = np.repeat(np.arange(len(counts)), counts), np.zeros(len(counts))
    for offset in range(counts.max(initial=0)):
        i = np.flatnonzero(row[offset:] == row[: len(row) - offset])
        terms = matrix.data[i] * matrix.data[i + offset] * covariance(cells[i], cells[i + offset])
        variance += (2 if offset else 1) * np.bincount(row[i], terms, len(counts))
    return variance


def _is_narrow(data: Observations) -> bool:
    """Tell whether the pairs of the cells that R touches cost less than an FFT for each row."""
    if not sparse.issparse(data.matrix):
        return False
    count = len(np.unique(data.matrix.indices))
    by_fft = 30 * data.n_observed * data.grid.size
    return count**2 <= max(MAX_PAIRS, data.n_observed**2) and count * data.matrix.nnz <= by_fft
