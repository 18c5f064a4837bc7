"""The covariances between several series: their coherence, or the factors that they share."""

from typing import NamedTuple

import numpy as np

from .._numerics.fft import Grid
from .kernel import Coherent, Factored

MAX_GROUP = 128  # series; the cost of their coherence grows with the cube of their number


class Coherence(NamedTuple):
    """One complex correlation matrix for each band of frequencies."""

    starts: np.ndarray  # each band's lowest frequency, in cycles per sample
    matrices: np.ndarray

    def kernel(self, grid: Grid, spectra: np.ndarray) -> Coherent:
        return Coherent(grid, spectra, band_edges(self.starts, grid), self.matrices)

    def table(self, grid: Grid, spectra: np.ndarray, lags: np.ndarray) -> np.ndarray:
        """Return the cross-covariance as (lag, later series, earlier one)."""
        band = np.searchsorted(self.starts * grid.size - 1e-9, grid.modes(0), "right") - 1
        roots = np.sqrt(spectra)
        rows = [
            grid.kernel(self.matrices[band, i].T * root * roots)[:, lags]
            for i, root in enumerate(roots)
        ]
        return np.ascontiguousarray(np.moveaxis(np.array(rows), -1, 0))

    @property
    def gain(self) -> float:
        """The nats a value that it explains."""
        log_dets = np.linalg.slogdet(self.matrices)[1]
        return -float(np.diff(self.starts, append=0.5) @ log_dets) / self.matrices.shape[1]

    def coherency(self, i: int, j: int, frequencies: np.ndarray) -> np.ndarray:
        """Interpolate one entry in modulus and phase, so that a lag keeps its strength."""
        centres = (self.starts + np.append(self.starts[1:], 0.5)) / 2
        entries = self.matrices[:, i, j]
        modulus = np.interp(frequencies, centres, np.abs(entries))
        phase = np.interp(frequencies, centres, np.unwrap(np.angle(entries)))
        return modulus * np.exp(1j * phase)


def band_edges(starts: np.ndarray, grid: Grid) -> np.ndarray:
    """Return the first mode of each band, and the end of the last."""
    return np.append(np.ceil(starts * grid.size - 1e-9), grid.half_shape[0]).astype(int)


class Factors(NamedTuple):
    """The loadings (n_series, rank), and the factors' spectra on a grid of `size` cells."""

    loadings: np.ndarray
    spectra: np.ndarray
    size: int
    # The covariance of each series' loadings and level, over the variance of its rest.
    doubt: np.ndarray = np.zeros((0, 0, 0))
    projection: np.ndarray = np.zeros((0, 0))  # from a row of the series to the factors

    def kernel(self, grid: Grid, spectra: np.ndarray) -> Factored:
        return Factored(grid, spectra, self.loadings, self._on(grid))

    def table(self, grid: Grid, spectra: np.ndarray, lags: np.ndarray) -> np.ndarray:
        """Return the cross-covariance as (lag, later series, earlier one)."""
        shared = grid.kernel(self._on(grid))[:, lags].T
        kernel = self.loadings * shared[:, None, :] @ self.loadings.T
        np.einsum("tii->it", kernel)[:] = grid.kernel(spectra)[:, lags]
        return kernel

    def cross_spectrum(self, i: int, j: int) -> np.ndarray:
        return self.loadings[i] * self.loadings[j] @ self.spectra

    def with_doubt(self, series: np.ndarray, observed: np.ndarray, own: np.ndarray) -> "Factors":
        """Add how well the rows in which each series was observed tell its loadings."""
        grid, rank = Grid((self.size,)), len(self.spectra)
        variance = grid.total(own)[:, None] / grid.size
        weighted = self.loadings.T / variance.T
        known = self._replace(projection=np.linalg.pinv(weighted @ self.loadings) @ weighted)
        regressors = np.concatenate(known._regressors(series), axis=1)
        pairs = (regressors[:, None] * regressors).reshape(-1, regressors.shape[1])
        information = (np.concatenate(observed, axis=1) @ pairs.T).reshape(-1, rank + 1, rank + 1)
        # A rest that varies as slowly as a factor makes the rows count for less.
        shapes = self.spectra * grid.multiplicity / grid.total(self.spectra)[:, None]
        rows_per_value = np.maximum(own @ shapes.T / variance, 1)
        root = np.sqrt(np.column_stack([rows_per_value, rows_per_value.max(axis=1)]))
        information /= root[:, :, None] * root[:, None, :]
        # The loadings of all series are the prior of each.
        prior = variance / np.append(np.mean(self.loadings**2, axis=0) + 1e-100, 1)
        return known._replace(doubt=np.linalg.inv(information + prior[:, None] * np.eye(rank + 1)))

    def widening(self, series: np.ndarray) -> np.ndarray:
        """Return the factor by which the doubt widens the error bars of filled sets of series."""
        regressors = self._regressors(series)
        pairs = (regressors[:, :, None] * regressors[:, None]).reshape(
            len(series), -1, series.shape[2]
        )
        return np.sqrt(1 + self.doubt.reshape(len(self.doubt), -1) @ pairs)

    def _regressors(self, series: np.ndarray) -> np.ndarray:
        return np.concatenate([self.projection @ series, np.ones_like(series[:, :1])], axis=1)

    def among(self, series: np.ndarray | slice) -> "Factors":
        """Return the model of some of the series."""
        return Factors(self.loadings[series], self.spectra, self.size)

    def _on(self, grid: Grid) -> np.ndarray:
        return Grid((self.size,)).resample(self.spectra, grid)


Relation = Coherence | Factors  # how the series of a group move together
