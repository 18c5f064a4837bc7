"""The exact solver for a response, by a Cholesky factor of the readings' covariance."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.linalg import lapack, solve_triangular

from .._numerics.fft import power
from .._numerics.linalg import DenseCholesky
from .indirect import ResponseData
from .kernel import Kernel
from .posterior import STD_ERROR
from .r_base import Estimate, ResponsePosterior
from .r_pairs import Lags, compact, prior_variance

MAX_PAIRS = 2**25  # of cells, between which the kernel is looked up
CHUNK = 2**21  # entries of a temporary matrix


def cells_by_lookup(data: ResponseData) -> int | None:
    """Count the cells that R touches, unless an FFT for each row is cheaper than their pairs."""
    if not sparse.issparse(data.matrix):
        return None
    count = int(np.count_nonzero(np.bincount(data.matrix.indices)))
    by_fft = 3 * data.n_observed * data.grid.size
    return count if count**2 <= MAX_PAIRS and count * data.matrix.nnz <= 10 * by_fft else None


class DenseResponse(ResponsePosterior):
    """Costs the cube of the number of readings, and at most an FFT pair for each."""

    def __init__(self, data: ResponseData, covariance: Kernel, noise: float) -> None:
        super().__init__(data, covariance, noise)
        self._by_lookup = cells_by_lookup(data) is not None
        if self._by_lookup:
            self._lags = Lags(self.grid, data.window_shape)
            self._table = self._lags.table(self.prior.spectrum)
            self._rows, self._cells = compact(data.matrix, np.arange(data.n_observed))
            self._pairs = self._lags.between(self._cells, self._cells)
            matrix = self._rows @ (self._rows @ self._table.take(self._pairs)).T
        else:
            columns = self._fields(np.eye(data.n_observed))
            matrix = np.vstack([data.observe(fields) for fields in columns])
        self._factor = DenseCholesky(matrix + np.diag(self.noise_variance))

    def _projected(self, weights: np.ndarray) -> Iterator[np.ndarray]:
        """Yield R' times the rows of `weights`, in batches."""
        for batch in np.split(weights, np.cumsum(self._batches(len(weights)))[:-1]):
            yield self.data.back_project(batch)

    def _fields(self, weights: np.ndarray) -> Iterator[np.ndarray]:
        return (self.grid.filter(x, self.prior.spectrum) for x in self._projected(weights))

    def _solve(self, readings: np.ndarray) -> Estimate:
        weights = self._factor.solve(readings)
        return Estimate(np.concatenate(list(self._fields(weights))), weights)

    def _estimate(self) -> Estimate:
        return self._solve(self.data.readings[None])

    def _deviations(self, n: int, rng: np.random.Generator) -> np.ndarray:
        # The error of the posterior mean on simulated data has the wanted law.
        fields, readings = self._simulate(*self._white(n, rng))
        return fields - self._solve(readings).field

    @cached_property
    def _root(self) -> np.ndarray:
        """The inverse of C's factor, whose rows w make ``sum(w w') = C^-1``."""
        return lapack.dtrtri(self._factor.factor, lower=True)[0]

    def _expected_power(self) -> np.ndarray:
        if self._by_lookup:
            inverse = self._rows.T @ (self._rows.T @ (self._root.T @ self._root)).T
            by_lag = np.bincount(self._pairs.ravel(), inverse.ravel(), self._lags.size)
            return self.covariance.spectrum * self._lags.spectrum(by_lag)
        batches = map(self.grid.forward, self._projected(self._root))
        return self.covariance.spectrum * sum(power(z).sum(axis=0) for z in batches)

    def _expected_excess(self) -> tuple[float, float]:
        data, w = self.data, self._root.T
        if self._by_lookup:
            echo = (self._rows @ self._rows.T) @ w
        else:
            echo = np.vstack([data.observe(x) for x in self._projected(self._root)]).T
        image = self.noise * (data.gain * w - echo)
        return np.vdot(w, image), np.sum(np.sum(image**2, axis=1) / self.noise_variance)

    def variance_of(
        self, targets: sparse.csr_array, error: float = STD_ERROR, beside: np.ndarray | float = 0.0
    ) -> np.ndarray:
        lags = Lags(self.grid, self.data.window_shape)
        table = lags.table(self.prior.spectrum)
        variance = prior_variance(targets, lags, table)
        if not self._by_lookup:
            for fields in self._fields(self._root):
                variance -= np.sum(self.data.apply(targets, fields) ** 2, axis=0)
            return np.maximum(variance, 0)
        step = max(1, CHUNK * targets.shape[0] // max(len(self._cells) * targets.nnz, 1))
        for start in range(0, len(variance), step):
            rows, cells = compact(targets, np.arange(start, min(start + step, len(variance))))
            cross = rows @ (self._rows @ table.take(lags.between(self._cells, cells))).T
            explained = solve_triangular(self._factor.factor, cross.T, lower=True)
            variance[start : start + step] -= np.sum(explained**2, axis=0)
        return np.maximum(variance, 0)

    def _log_det(self) -> float:
        return self._factor.log_det
