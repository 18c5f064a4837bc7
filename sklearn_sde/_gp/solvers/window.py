"""The exact posterior of short series, from a covariance that is looked up rather than transformed.

It needs no grid, padding or FFT, and costs the cube of the number of observations. See Rasmussen
and Williams, *Gaussian Processes for Machine Learning* (2006), algorithm 2.1. C is the covariance
of the observations d.
"""

from collections.abc import Callable

import numpy as np
from scipy.linalg import lapack

from ..._utils.linalg import TINY, DenseCholesky
from ..level import level_prior
from ..posterior import STD_RTOL


class WindowSolver:
    """The posterior of one set of related series, by a Cholesky factor of C.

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
    center : bool
        Whether a series gets a new level if its mean is too far from 0 for the prior.

    Attributes
    ----------
    weights : ndarray of shape (n_observed,)
        ``C^-1 d``, for the observations minus their levels.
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
        self._between = between
        self._variances = variances
        self._noise = noise
        n_series = len(values)
        self._cells = np.arange(values.size).reshape(-1, n_series).T

        is_observed = ~np.isnan(values)
        self._observed_cells = self._cells[is_observed]
        observations = values[is_observed]
        error_variance = np.zeros(len(observations)) if errors is None else errors[is_observed] ** 2
        covariance = between(self._observed_cells, self._observed_cells)
        np.einsum("ii->i", covariance)[:] += error_variance

        # The prior of each series' level, from the weighted mean of its observations.
        in_series = self._series_of(self._observed_cells) == np.arange(n_series)[:, None]
        self._level = np.zeros(n_series)
        self._level_variance = np.zeros(n_series)
        if center:
            averaging = in_series / (1 + error_variance)
            averaging /= np.maximum(averaging.sum(axis=1, keepdims=True), TINY)
            mean_variance = np.sum(averaging @ covariance * averaging, axis=1)
            self._level, self._level_variance = level_prior(averaging @ observations, mean_variance)
        if self._level_variance.any():
            covariance += (in_series.T * self._level_variance) @ in_series

        # The transpose is the same matrix in Fortran order, which LAPACK takes without reordering.
        self._cholesky = DenseCholesky(covariance.T)
        self._anomalies = observations - self._level @ in_series
        self.weights = self._cholesky.solve(self._anomalies)

    def predict(self, targets: np.ndarray, field: bool) -> np.ndarray:
        """Return the posterior mean at the targets."""
        cells = self._cells[targets]
        cross_covariance = self._prior_covariance(cells, self._observed_cells, field)
        return self._level[self._series_of(cells)] + cross_covariance @ self.weights

    def variance(self, targets: np.ndarray, field: bool, error: float = STD_RTOL) -> np.ndarray:
        """Return the posterior variance at the targets. It is exact, so `error` is ignored."""
        cells = self._cells[targets]
        prior_variance = self._variances + self._level_variance
        if field:
            prior_variance = prior_variance - self._noise
        explained = np.sum(self._whitened_cross_covariance(cells, field) ** 2, axis=1)
        return np.maximum(prior_variance[self._series_of(cells)] - explained, 0)

    def draw(
        self, targets: np.ndarray, field: bool, n: int, rng: np.random.Generator
    ) -> np.ndarray:
        """Return n joint posterior draws at the targets, with shape (n, n_targets)."""
        cells = self._cells[targets]
        if not len(cells):
            return np.zeros((n, 0))
        whitened = self._whitened_cross_covariance(cells, field)
        covariance = self._prior_covariance(cells, cells, field) - whitened @ whitened.T
        # Targets that are known exactly make the covariance singular, so the factor is pivoted.
        factor, pivots, rank, _ = lapack.dpstrf(covariance, lower=True)
        root = np.tril(factor)[np.argsort(pivots), :rank]
        deviations = rng.standard_normal((n, rank)) @ root.T
        return self.predict(targets, field) + deviations

    def log_likelihood(self) -> float:
        """Return the log density of the observations."""
        constant = len(self._anomalies) * np.log(2 * np.pi)
        return -float(self._anomalies @ self.weights + self._cholesky.log_det + constant) / 2

    def _series_of(self, cells: np.ndarray) -> np.ndarray:
        return cells % len(self._cells)

    def _whitened_cross_covariance(self, cells: np.ndarray, field: bool) -> np.ndarray:
        """Return V, (n_cells, n_observed), for which ``V V'`` is the explained covariance."""
        return self._cholesky.whiten(self._prior_covariance(cells, self._observed_cells, field))

    def _prior_covariance(self, rows: np.ndarray, columns: np.ndarray, field: bool) -> np.ndarray:
        """Return the covariance between two arrays of cells, including that of uncertain levels.

        With `field`, the white noise is left out.
        """
        covariance = self._between(rows, columns)
        if field:
            covariance -= self._noise * np.equal.outer(rows, columns)
        if self._level_variance.any():
            series = self._series_of(rows)
            same_series = np.equal.outer(series, self._series_of(columns))
            covariance += same_series * self._level_variance[series, None]
        return covariance
