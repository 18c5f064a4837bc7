"""The exact posterior of short series, from a covariance that is looked up rather than transformed.

It needs no grid, padding or FFT, and costs the cube of the number of observations. See Rasmussen
and Williams, *Gaussian Processes for Machine Learning* (2006), algorithm 2.1. C is the covariance
of the observations d.
"""

from collections.abc import Callable
from functools import cached_property

import numpy as np
from scipy.linalg import lapack

from ..._utils.linalg import TINY, DenseCholesky
from ..posterior import STD_RTOL, Average
from .base import Solved


class WindowSolver:
    """The solver for one set of related series, by a Cholesky factor of C.

    Cells are numbered in order of time: series i at row t is cell ``t * n_series + i``. Targets
    are a mask with the shape of `values`.

    Parameters
    ----------
    between : callable
        Maps two arrays of cells to their prior covariance matrix, including the white noise.
    variances : ndarray of shape (n_series,)
        The prior variance of each series, including the white noise.
    values : ndarray of shape (n_series, n_rows)
        The standardised observations, with NaN in the gaps.
    errors : ndarray of shape (n_series, n_rows) or None
        Their standard errors, in addition to the white noise.
    noise : float
        The variance of the white noise.
    """

    converged = True

    def __init__(
        self,
        between: Callable[[np.ndarray, np.ndarray], np.ndarray],
        variances: np.ndarray,
        values: np.ndarray,
        errors: np.ndarray | None,
        noise: float,
    ) -> None:
        self._between = between
        self._variances = variances
        self._noise = noise
        n_series = len(values)
        self._cells = np.arange(values.size).reshape(-1, n_series).T

        is_observed = ~np.isnan(values)
        self._observed_cells = self._cells[is_observed]
        self._observations = values[is_observed]
        self.n_observed = len(self._observations)
        if errors is None:
            self._error_variance = np.zeros(self.n_observed)
        else:
            self._error_variance = errors[is_observed] ** 2

    @cached_property
    def _covariance(self) -> np.ndarray:
        """C, the covariance of the observations."""
        covariance = self._between(self._observed_cells, self._observed_cells)
        np.einsum("ii->i", covariance)[:] += self._error_variance
        return covariance

    @cached_property
    def _cholesky(self) -> DenseCholesky:
        # The transpose is the same matrix in Fortran order, which LAPACK takes without reordering.
        return DenseCholesky(self._covariance.T)

    @cached_property
    def weights(self) -> np.ndarray:
        """``C^-1 d``."""
        return self._cholesky.solve(self._observations)

    def weight_variances(self) -> np.ndarray:
        """Return the diagonal of ``C^-1``."""
        return np.sum(self._cholesky.inverse_factor() ** 2, axis=0)

    def average(self) -> Average:
        """Return each series' mean, in which values with a large standard error count less."""
        in_series = self._series_of(self._observed_cells) == np.arange(len(self._cells))[:, None]
        averaging = in_series / (1 + self._error_variance)
        averaging /= np.maximum(averaging.sum(axis=1, keepdims=True), TINY)
        variance = np.sum(averaging @ self._covariance * averaging, axis=1)
        return Average(averaging @ self._observations, variance)

    def predict(self, targets: np.ndarray, field: bool) -> np.ndarray:
        """Return the posterior mean at the targets."""
        return self._cross_covariance(targets, field) @ self.weights

    def solve(self, rhs: np.ndarray, tolerance: float) -> Solved:
        """Condition on each row of `rhs` in place of the observations. The result is exact."""
        weights = self._cholesky.solve(rhs)

        def predict(targets: np.ndarray, field: bool) -> np.ndarray:
            return weights @ self._cross_covariance(targets, field).T

        def gram(n_runs: int) -> np.ndarray:
            whitened = self._cholesky.whiten(np.vstack([self._observations, rhs]))
            return (whitened @ whitened.T)[None]

        return Solved(lambda: weights, predict, gram)

    def variance(self, targets: np.ndarray, field: bool, error: float = STD_RTOL) -> np.ndarray:
        """Return the posterior variance at the targets. It is exact, so `error` is ignored."""
        prior_variance = self._variances - self._noise if field else self._variances
        whitened = self._cholesky.whiten(self._cross_covariance(targets, field))
        explained = np.sum(whitened**2, axis=1)
        return np.maximum(prior_variance[self._series_of(self._cells[targets])] - explained, 0)

    def draw(
        self, targets: np.ndarray, field: bool, n: int, rng: np.random.Generator
    ) -> np.ndarray:
        """Return n joint posterior draws at the targets, with shape (n, n_targets)."""
        cells = self._cells[targets]
        if not len(cells):
            return np.zeros((n, 0))
        whitened = self._cholesky.whiten(self._cross_covariance(targets, field))
        covariance = self._prior_covariance(cells, cells, field) - whitened @ whitened.T
        # Targets that are known exactly make the covariance singular, so the factor is pivoted.
        factor, pivots, rank, _ = lapack.dpstrf(covariance, lower=True)
        root = np.tril(factor)[np.argsort(pivots), :rank]
        deviations = rng.standard_normal((n, rank)) @ root.T
        return self.predict(targets, field) + deviations

    def log_likelihood(self) -> float:
        """Return the log density of the observations."""
        constant = self.n_observed * np.log(2 * np.pi)
        return -float(self._observations @ self.weights + self._cholesky.log_det + constant) / 2

    def _series_of(self, cells: np.ndarray) -> np.ndarray:
        return cells % len(self._cells)

    def _cross_covariance(self, targets: np.ndarray, field: bool) -> np.ndarray:
        """Return the prior covariance of the targets with the observations."""
        return self._prior_covariance(self._cells[targets], self._observed_cells, field)

    def _prior_covariance(self, rows: np.ndarray, columns: np.ndarray, field: bool) -> np.ndarray:
        """Return the covariance between two arrays of cells; with `field`, without the noise."""
        covariance = self._between(rows, columns)
        if field:
            covariance -= self._noise * np.equal.outer(rows, columns)
        return covariance
