"""Fitted models of how the series of a group move together.

A relation does not depend on a grid. Together with the spectra of the series, it gives their
joint covariance on any grid, either as a `Kernel` or as a table by lag.
"""

from typing import NamedTuple

import numpy as np

from .._utils.fft import Grid
from .kernels import CoherentKernel, FactorKernel

# The cost of a coherence grows with the cube of the number of series.
MAX_GROUP_SERIES = 128
NYQUIST_FREQUENCY = 0.5  # cycles per sample
# Keeps rounding error from moving a band that starts exactly on a mode to the next mode.
EDGE_TOLERANCE = 1e-9
# Keeps the prior precision of the loadings finite if all loadings of a factor are 0.
MIN_LOADING_VARIANCE = 1e-100


class Coherence(NamedTuple):
    """One complex correlation matrix for each band of frequencies.

    Attributes
    ----------
    starts : ndarray of shape (n_bands,)
        The lowest frequency of each band, in cycles per sample.
    matrices : complex ndarray of shape (n_bands, n_series, n_series)
        The correlation between the Fourier modes of the series in each band.
    errors : ndarray of shape (2, n_bands, n_series, n_series), or None
        The RMS errors of the modulus and the phase of each entry, if the fit estimated them.
    """

    starts: np.ndarray
    matrices: np.ndarray
    errors: np.ndarray | None = None

    def kernel(self, grid: Grid, spectra: np.ndarray) -> CoherentKernel:
        """Return the joint covariance of series that have these spectra on this grid."""
        return CoherentKernel(grid, spectra, band_edges(self.starts, grid), self.matrices)

    def table(self, grid: Grid, spectra: np.ndarray, lags: np.ndarray) -> np.ndarray:
        """Tabulate the cross-covariance, with shape (n_lags, n_series, n_series).

        Entry [k, i, j] is the covariance of series i with series j, ``lags[k]`` cells earlier.
        """
        band_of_mode = np.searchsorted(band_edges(self.starts, grid), grid.modes(0), "right") - 1
        amplitudes = np.sqrt(spectra)
        rows = []
        for i, amplitude in enumerate(amplitudes):
            cross_spectra = self.matrices[band_of_mode, i].T * amplitude * amplitudes
            rows.append(grid.kernel(cross_spectra)[:, lags])
        return np.ascontiguousarray(np.moveaxis(np.array(rows), -1, 0))

    @property
    def gain(self) -> float:
        """The expected gain in log likelihood over independent series, in nats per value."""
        log_dets = np.linalg.slogdet(self.matrices)[1]
        bandwidths = np.diff(self.starts, append=NYQUIST_FREQUENCY)
        # A value gains -log det / (2 n_series). The 2 cancels, since the bandwidths sum to 1 / 2.
        return -float(bandwidths @ log_dets) / self.matrices.shape[1]

    def coherency(self, i: int, j: int, frequencies: np.ndarray) -> np.ndarray:
        """Return the complex coherency of series i and j at frequencies in cycles per sample.

        Modulus and phase are interpolated between the centres of the bands. Interpolating the
        complex values would shrink the modulus wherever a time lag rotates the phase.
        """
        centres = band_centres(self.starts)
        entries = self.matrices[:, i, j]
        modulus = np.interp(frequencies, centres, np.abs(entries))
        phase = np.interp(frequencies, centres, np.unwrap(np.angle(entries)))
        return modulus * np.exp(1j * phase)


def band_centres(starts: np.ndarray) -> np.ndarray:
    """Return the middle frequency of each band, given the lowest, in cycles per sample."""
    return (starts + np.append(starts[1:], NYQUIST_FREQUENCY)) / 2


def band_edges(starts: np.ndarray, grid: Grid) -> np.ndarray:
    """Convert the bands' lowest frequencies to mode numbers, and append the number of modes."""
    first_modes = np.ceil(starts * grid.size - EDGE_TOLERANCE)
    return np.append(first_modes, grid.half_shape[0]).astype(int)


class Factors(NamedTuple):
    """A factor model: each series is a weighted sum of independent factors, plus a residual.

    Attributes
    ----------
    loadings : ndarray of shape (n_series, rank)
        The weight of each factor in each series.
    spectra : ndarray of shape (rank, size // 2 + 1)
        The power spectra of the factors.
    size : int
        The number of cells of the grid on which `spectra` are given.
    loading_covariance : ndarray of shape (n_series, rank + 1, rank + 1)
        The posterior covariance of each series' loadings and intercept, divided by the variance
        of its residual. Empty until `with_loading_covariance` is called.
    projection : ndarray of shape (rank, n_series)
        The weighted least-squares estimator of the factors from the values of all series at
        one time. Empty until `with_loading_covariance` is called.
    """

    loadings: np.ndarray
    spectra: np.ndarray
    size: int
    loading_covariance: np.ndarray = np.zeros((0, 0, 0))
    projection: np.ndarray = np.zeros((0, 0))

    def kernel(self, grid: Grid, spectra: np.ndarray) -> FactorKernel:
        """Return the joint covariance of series that have these total spectra on this grid."""
        return FactorKernel(grid, spectra, self.loadings, self._spectra_on(grid))

    def table(self, grid: Grid, spectra: np.ndarray, lags: np.ndarray) -> np.ndarray:
        """Tabulate the cross-covariance, with shape (n_lags, n_series, n_series).

        Entry [k, i, j] is the covariance of series i with series j, ``lags[k]`` cells earlier.
        """
        factor_autocovariance = grid.kernel(self._spectra_on(grid))[:, lags].T
        table = self.loadings * factor_autocovariance[:, None, :] @ self.loadings.T
        # The diagonal comes from the total spectra, which include the residuals.
        np.einsum("tii->it", table)[:] = grid.kernel(spectra)[:, lags]
        return table

    def cross_spectrum(self, i: int, j: int) -> np.ndarray:
        """Return the cross-spectrum of two different series, on the modes of `spectra`."""
        return self.loadings[i] * self.loadings[j] @ self.spectra

    def among(self, series: np.ndarray | slice) -> "Factors":
        """Return the model of a subset of the series, without the covariance of the loadings."""
        return Factors(self.loadings[series], self.spectra, self.size)

    def with_loading_covariance(
        self, series: np.ndarray, observed: np.ndarray, residual_spectra: np.ndarray
    ) -> "Factors":
        """Return a copy that holds the posterior covariance of the loadings, and `projection`.

        The covariance is that of a Bayesian linear regression of each series on the estimated
        factors and a constant, over the times at which the series was observed.

        Parameters
        ----------
        series : ndarray of shape (n_sets, n_series, n_times)
            The training series, with their gaps filled.
        observed : boolean ndarray of the same shape
            Which of the values were observed.
        residual_spectra : ndarray of shape (n_series, size // 2 + 1)
            The spectrum of each series' residual.
        """
        grid = Grid((self.size,))
        n_coefficients = len(self.spectra) + 1
        residual_variance = grid.total(residual_spectra)[:, None] / grid.size
        weighted_loadings = self.loadings.T / residual_variance.T
        projection = np.linalg.pinv(weighted_loadings @ self.loadings) @ weighted_loadings
        model = self._replace(projection=projection)

        regressors = np.concatenate(model._regressors(series), axis=1)
        products = (regressors[:, None] * regressors).reshape(-1, regressors.shape[1])
        information = np.concatenate(observed, axis=1) @ products.T
        information = information.reshape(-1, n_coefficients, n_coefficients)

        # A residual that has power at the frequencies of a factor reduces the effective sample
        # size for that loading. The intercept takes the largest reduction of any factor.
        power_fractions = self.spectra * grid.multiplicity / grid.total(self.spectra)[:, None]
        inflation = np.maximum(residual_spectra @ power_fractions.T / residual_variance, 1)
        std_inflation = np.sqrt(np.column_stack([inflation, inflation.max(axis=1)]))
        information /= std_inflation[:, :, None] * std_inflation[:, None, :]

        # The prior variance of a loading is its mean square over all series. The intercept's is 1.
        prior_variance = np.append(np.mean(self.loadings**2, axis=0) + MIN_LOADING_VARIANCE, 1)
        ridge = residual_variance / prior_variance
        covariance = np.linalg.inv(information + ridge[:, None] * np.eye(n_coefficients))
        return model._replace(loading_covariance=covariance)

    def widening(self, series: np.ndarray) -> np.ndarray:
        """Return the ratio by which uncertain loadings raise the standard deviation of a fill.

        It is ``sqrt(1 + f' V f)``, for the regressors f at each time and the relative covariance
        V of the series' loadings. `series` holds filled values, and has the shape of the result,
        (n_sets, n_series, n_times).
        """
        n_sets, _, n_times = series.shape
        regressors = self._regressors(series)
        products = (regressors[:, :, None] * regressors[:, None]).reshape(n_sets, -1, n_times)
        covariance = self.loading_covariance
        return np.sqrt(1 + covariance.reshape(len(covariance), -1) @ products)

    def _regressors(self, series: np.ndarray) -> np.ndarray:
        """Return the estimated factors and a constant, with shape (n_sets, rank + 1, n_times)."""
        return np.concatenate([self.projection @ series, np.ones_like(series[:, :1])], axis=1)

    def _spectra_on(self, grid: Grid) -> np.ndarray:
        """Resample the spectra of the factors to the modes of another grid."""
        return Grid((self.size,)).resample(self.spectra, grid)


Relation = Coherence | Factors
