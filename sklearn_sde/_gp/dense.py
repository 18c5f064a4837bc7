"""The exact solver, by a Cholesky factor of the data's covariance."""

from functools import cached_property

import numpy as np
from scipy.linalg import cho_solve, lapack, solve_triangular

from .._numerics.fft import power
from .._numerics.linalg import cholesky
from .kernel import Kernel
from .observations import Observations
from .posterior import STD_ERROR, Posterior


class DensePosterior(Posterior):
    """Costs the cube of each record's number of observed values."""

    def __init__(self, data: Observations, covariance: Kernel) -> None:
        super().__init__(data, covariance)
        self._kernel = self.grid.kernel(covariance.spectrum).ravel()
        self._records = []
        for record, observed in enumerate(data.observed):
            cells = np.flatnonzero(observed)
            if not len(cells):
                continue
            lags = self.grid.lags(cells, cells)
            matrix = self._kernel[lags]
            if data.error_variance is not None:
                matrix += np.diag(data.error_variance[record].ravel()[cells])
            self._records.append((record, cells, lags, cholesky(matrix)))

    def _solve(self, values: np.ndarray) -> np.ndarray:
        """Apply the inverse of C to the observed cells of a batch of arrays."""
        flat = values.reshape(len(values), -1, self.grid.size)
        result = np.zeros(flat.shape)
        for record, cells, _, factor in self._records:
            known = flat[:, record, cells].T
            result[:, record, cells] = cho_solve((factor, True), known).T
        return result.reshape(values.shape)

    @cached_property
    def _weights(self) -> np.ndarray:
        return self._solve(self.data.values[None])[0]

    def _solve_mean(self) -> np.ndarray:
        return self.grid.filter(self._weights, self.covariance.spectrum)

    def _deviations(self, n: int, rng: np.random.Generator) -> np.ndarray:
        # The error of the posterior mean on simulated data has the wanted law.
        spectrum, shape = self.covariance.spectrum, (n, *self.data.shape)
        x = measured = self.grid.filter(rng.standard_normal(shape), np.sqrt(spectrum))
        if self.data.error_variance is not None:
            measured = x + np.sqrt(self.data.error_variance) * rng.standard_normal(shape)
        return x - self.grid.filter(self._solve(measured), spectrum)

    def moments(self) -> tuple[np.ndarray, np.ndarray]:
        grid, spectrum = self.grid, self.covariance.spectrum
        by_lag = np.zeros(grid.size)
        for _, _, lags, factor in self._records:
            lower = lapack.dpotri(factor, lower=True)[0]
            by_lag += 2 * np.bincount(lags.ravel(), lower.ravel(), grid.size)
        by_lag[0] /= 2
        q = spectrum * grid.forward(by_lag.reshape(grid.shape)).real / np.sqrt(grid.size)
        a = spectrum * power(grid.forward(self._weights)).sum(axis=0)
        return a, np.clip(q, 1e-12, len(self._records))

    def variance(self, cells: np.ndarray, noise: float, error: float = STD_ERROR) -> np.ndarray:
        kernel, size = self._kernel.copy(), self.grid.size
        kernel[0] -= noise
        variance = np.full(len(cells), kernel[0])
        for record, seen, _, factor in self._records:
            first, last = np.searchsorted(cells, [record * size, (record + 1) * size])
            for start in range(first, last, 2048):
                chunk = slice(start, min(start + 2048, last))
                cross = kernel[self.grid.lags(seen, cells[chunk])]
                explained = solve_triangular(factor, cross, lower=True)
                variance[chunk] -= np.sum(explained**2, axis=0)
        return np.maximum(variance, 0)

    def log_likelihood(self) -> float:
        log_det = sum(2 * np.log(factor.diagonal()).sum() for *_, factor in self._records)
        misfit = np.vdot(self.data.values, self._weights)
        return -0.5 * float(misfit + log_det + self.data.n_observed * np.log(2 * np.pi))
