"""The covariance and the solver for many series that share a few factors."""

from functools import cached_property

import numpy as np

from .._numerics.fft import Grid
from .banded import autoregressive_preconditioner
from .iterative import IterativePosterior, Preconditioner
from .kernel import Kernel
from .observations import Observations

PROBE_CELLS = 2**17  # in all the probes of a determinant
BLIND = 0.2  # share of a factor's information that is left in a row which hardly shows it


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
        super().__init__(grid, np.maximum(own.reshape(spectra.shape), 1e-12 * spectra))
        self.loadings, self.factors = loadings, factors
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
        return self._inverse * np.maximum(kept, 1e-12)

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


class FactoredPosterior(IterativePosterior):
    """For a `Factored` covariance."""

    @cached_property
    def _preconditioner(self) -> Preconditioner:
        assert isinstance(self.covariance, Factored)
        return TwoLevels(self.data, self.covariance)

    def _log_det_free(self) -> float:
        # The first level alone has a known determinant, and its probes take many steps.
        plain = IterativePosterior(self.data, self.covariance, self._seed)
        plain._max_draws = int(np.clip(PROBE_CELLS // self.data.values.size, 8, self._max_draws))
        log_det = plain._log_det_free()
        self.converged &= plain.converged
        return log_det


class TwoLevels:
    """Each series' own autoregression, plus the factors' in the rows that hardly show them.

    There the series can all move together, which none of them can tell alone.
    """

    def __init__(self, data: Observations, covariance: Factored) -> None:
        self._data, self._loadings = data, covariance.loadings
        self._own = autoregressive_preconditioner(data, covariance.own_precision)
        n_series, grid = len(self._loadings), data.grid

        own = covariance.spectrum.reshape(-1, n_series, grid.half_shape[0])
        told = self._loadings.T**2 @ (1 / own)
        weights = self._loadings.T**2 * np.mean(1 / own, axis=(0, 2))
        observed = data.observed.reshape(-1, n_series, grid.size)
        left = (weights @ observed / weights.sum(axis=1, keepdims=True)).reshape(-1, grid.size)
        # The few series that are there act on a factor as an error bar.
        precision = left * told.mean(axis=-1).reshape(-1, 1)
        errors = np.where((left < BLIND) & (left > 0), np.maximum(precision, 1e-300) ** -0.5, 0)
        self._blind = Observations(grid, np.where(left > 0, 0, np.nan), errors)
        spectra = (covariance.factors + 1 / told).reshape(len(left), -1)
        if len(self._blind.free):
            self._factors = autoregressive_preconditioner(self._blind, 1 / spectra)

    def solve(self, b: np.ndarray) -> np.ndarray:
        x, free, blind = self._own.solve(b), self._data.free, self._blind.free
        n_series = len(self._loadings)
        for row, given in zip(x, b, strict=True) if len(blind) else ():
            full = np.zeros(self._data.values.size)
            full[free] = given
            pull = self._loadings.T @ full.reshape(-1, n_series, self._data.grid.size)
            shift = np.zeros(pull.size)
            shift[blind] = self._factors.solve(pull.take(blind))
            row += (self._loadings @ shift.reshape(pull.shape)).take(free)
        return x

    def inverse_diagonal(self) -> np.ndarray:
        """Guides the variance, which in an outage of all series would take hundreds of draws."""
        shared = np.zeros(self._blind.values.size)
        if len(self._blind.free):
            shared[self._blind.free] = self._factors.inverse_diagonal()
        by_set = shared.reshape(-1, self._loadings.shape[1], self._data.grid.size)
        return self._own.inverse_diagonal() + (self._loadings**2 @ by_set).take(self._data.free)
