"""Stationary covariances on a periodic grid, applied by FFT: of one output, and of several."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from .._utils.fft import Grid
from .._utils.linalg import NUGGET, ROUNDING

MAX_GROUP = 128  # series; the cost of their coherence grows with the cube of their number


class Kernel:
    """The covariance K of independent records that share the total spectrum S."""

    def __init__(self, grid: Grid, spectrum: np.ndarray) -> None:
        self.grid = grid
        floor = ROUNDING * spectrum.max(axis=grid.axes, keepdims=True)
        self.spectrum = np.maximum(spectrum, floor)

    @cached_property
    def _inverse(self) -> np.ndarray:
        return 1 / self.spectrum

    @cached_property
    def _inverse_root(self) -> np.ndarray:
        return np.sqrt(self._inverse)

    @property
    def own_precision(self) -> np.ndarray:
        """Spectra of the blocks of Q that tie a record to itself; one if all alike."""
        return self._inverse[None]

    def whiten(self, x: np.ndarray) -> np.ndarray:
        """Return modes that are independent, with variance 1, if x has covariance K."""
        z = self.grid.forward(x)
        z *= self._inverse_root
        return z

    def whiten_adjoint(self, z: np.ndarray) -> np.ndarray:
        return self.grid.inverse(z * self._inverse_root)

    def precision(self, x: np.ndarray) -> np.ndarray:
        """Multiply by Q, in the precision of x."""
        return self.grid.filter(x, self._inverse.astype(x.dtype, copy=False))

    def without(self, noise: float) -> "Kernel":
        """Return that of the field alone, if the spectrum has a white part of this level."""
        return Kernel(self.grid, np.maximum(self.spectrum - noise, ROUNDING * noise))

    def log_det(self, n_records: int) -> float:
        return n_records * float(self.grid.total(np.log(self.spectrum)))


class Coherent(Kernel):
    """The covariance of series that have a spectrum each and inform each other.

    Between the modes ``edges[b]`` and ``edges[b + 1]``, the cross-spectrum of series
    i and j is ``sqrt(S_i S_j) coherence[b, i, j]``. Several independent sets of such
    series may follow each other, each with its rows of `spectra`.
    """

    def __init__(
        self, grid: Grid, spectra: np.ndarray, edges: np.ndarray, coherence: np.ndarray
    ) -> None:
        super().__init__(grid, spectra)
        # The modes 0 and n / 2 are their own mirror images, so their coherence is real.
        half = grid.half_shape[0]
        self.edges = np.unique([*edges, 1, half - 1])
        coherence = coherence[np.searchsorted(edges, self.edges[:-1], "right") - 1]
        real = grid.multiplicity[self.edges[:-1]] == 1
        coherence[real] = coherence[real].real
        self._coherence = coherence
        self._eigenvalues, vectors = np.linalg.eigh(coherence)
        adjoint = vectors.conj().transpose(0, 2, 1)
        self._root = vectors / np.sqrt(self._eigenvalues)[:, None] @ adjoint
        self._matrix = self._root @ self._root
        self.n_series, self.n_sets = coherence.shape[1], len(spectra) // coherence.shape[1]

    @cached_property
    def own_precision(self) -> np.ndarray:
        diagonal = np.einsum("bii->ib", self._matrix).real
        diagonal = np.repeat(diagonal, np.diff(self.edges), axis=1)
        return self._inverse * np.tile(diagonal, (self.n_sets, 1))

    def coherence_at(self, modes: np.ndarray) -> np.ndarray:
        return self._coherence[np.searchsorted(self.edges, modes, "right") - 1]

    def _mix(self, matrices: np.ndarray, z: np.ndarray) -> np.ndarray:
        sets = z.reshape(-1, matrices.shape[1], z.shape[-1])
        mixed = np.empty_like(sets)
        for matrix, start, stop in zip(matrices, self.edges, self.edges[1:], strict=False):
            np.matmul(matrix, sets[..., start:stop], out=mixed[..., start:stop])
        return mixed.reshape(z.shape)

    def whiten_each(self, x: np.ndarray) -> np.ndarray:
        """Whiten every series alone, which leaves the coherence as the covariance."""
        return super().whiten(x)

    def whiten(self, x: np.ndarray) -> np.ndarray:
        return self._mix(self._root, self.whiten_each(x))

    def whiten_adjoint(self, z: np.ndarray) -> np.ndarray:
        return super().whiten_adjoint(self._mix(self._root, z))

    def precision(self, x: np.ndarray) -> np.ndarray:
        return super().whiten_adjoint(self._mix(self._matrix, self.whiten_each(x)))

    def log_det(self, n_records: int) -> float:
        coupling = np.repeat(np.log(self._eigenvalues).sum(axis=1), np.diff(self.edges))
        return float(self.grid.total(np.log(self.spectrum).sum(axis=0) + self.n_sets * coupling))


class Factored(Kernel):
    """The cross-spectrum ``L diag(F) L' + diag(D)``, at a cost linear in the series.

    `spectra` are the series' total ones, of which D is what the factors leave. Several
    independent sets of series may follow each other, each with its rows of `spectra`.
    """

    def __init__(
        self, grid: Grid, spectra: np.ndarray, loadings: np.ndarray, factors: np.ndarray
    ) -> None:
        n_series, rank = loadings.shape
        own = spectra.reshape(-1, n_series, spectra.shape[-1]) - loadings**2 @ factors
        # The base class then whitens by D alone.
        super().__init__(grid, np.maximum(own.reshape(spectra.shape), NUGGET * spectra))
        self.loadings, self.factors, self.n_series = loadings, factors, n_series
        self._by_set = own.shape
        self._pairs = (loadings[:, :, None] * loadings[:, None, :]).reshape(n_series, -1)
        root = np.sqrt(factors.T)
        self._roots = root[:, :, None] * root[:, None, :]
        # What a complete row tells of the standardised factors, for each set and mode.
        told = self._inverse.reshape(own.shape).swapaxes(1, 2) @ self._pairs
        self._told = told.reshape(len(own), -1, rank, rank) * self._roots

    @cached_property
    def _unknown(self) -> np.ndarray:
        """The covariance of the factors, given all the series."""
        return np.linalg.inv(self._told + np.eye(len(self.factors))) * self._roots

    @cached_property
    def _root(self) -> np.ndarray:
        """What takes the place of `_unknown` in a square root of Woodbury's identity."""
        gains, vectors = np.linalg.eigh(self._told)
        root = np.sqrt(1 + np.maximum(gains, 0))[..., None, :]
        return vectors / (root * (root + 1)) @ vectors.swapaxes(-1, -2) * self._roots

    @cached_property
    def own_precision(self) -> np.ndarray:
        shared = self._pairs @ self._unknown.reshape(*self._told.shape[:2], -1).swapaxes(1, 2)
        kept = 1 - shared.reshape(self.spectrum.shape) * self._inverse
        return self._inverse * np.maximum(kept, NUGGET)

    def _shared(self, matrices: np.ndarray, z: np.ndarray) -> np.ndarray:
        """Return ``L matrices L' z``. All but z is real, so z is taken as pairs of reals."""
        n_sets, n_series, n_modes = self._by_set
        pairs = np.ascontiguousarray(z).view(float).reshape(-1, n_sets, n_series, 2 * n_modes)
        scores = (self.loadings.T @ pairs).reshape(len(pairs), n_sets, -1, n_modes, 2)
        scores = (matrices @ scores.swapaxes(2, 3)).swapaxes(2, 3)
        shared = self.loadings @ scores.reshape(len(pairs), n_sets, -1, 2 * n_modes)
        return shared.view(complex).reshape(z.shape)

    def _unmix(self, z: np.ndarray) -> np.ndarray:
        return z - self._inverse_root * self._shared(self._root, z * self._inverse_root)

    def whiten(self, x: np.ndarray) -> np.ndarray:
        return self._unmix(super().whiten(x))

    def whiten_adjoint(self, z: np.ndarray) -> np.ndarray:
        return super().whiten_adjoint(self._unmix(z))

    def precision(self, x: np.ndarray) -> np.ndarray:
        z = self.grid.forward(x)
        z -= self._shared(self._unknown, z * self._inverse)
        z *= self._inverse
        return self.grid.inverse(z)

    def log_det(self, n_records: int) -> float:
        coupling = np.linalg.slogdet(self._told + np.eye(len(self.factors)))[1].sum(axis=0)
        return float(self.grid.total(np.log(self.spectrum).sum(axis=0) + coupling))


class Coherence(NamedTuple):
    """One complex correlation matrix for each band of frequencies."""

    starts: np.ndarray  # each band's lowest frequency, in cycles per sample
    matrices: np.ndarray

    def kernel(self, grid: Grid, spectra: np.ndarray) -> Coherent:
        return Coherent(grid, spectra, band_edges(self.starts, grid), self.matrices)

    def table(self, grid: Grid, spectra: np.ndarray, lags: np.ndarray) -> np.ndarray:
        """Return the cross-covariance as (lag, later series, earlier one)."""
        band = np.searchsorted(band_edges(self.starts, grid), grid.modes(0), "right") - 1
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
