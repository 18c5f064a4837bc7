"""Stationary covariances on a periodic grid, applied by FFT.

K is the covariance of an array of records and ``Q = K^-1`` its precision. Both are diagonal in the
Fourier modes if the records are independent, and have one small matrix per mode if they are
related. S is a power spectrum, stored on the modes that the real FFT keeps.

Arrays `x` hold cells and have shape (..., n_records, *grid.shape). Arrays `z` hold Fourier modes
and have shape (..., n_records, *grid.half_shape).
"""

from functools import cached_property

import numpy as np

from .._utils.fft import Grid
from .._utils.linalg import NUGGET, RELATIVE_ROUNDING_ERROR


class Kernel:
    """The covariance of independent records that have the same spectrum.

    Parameters
    ----------
    grid : Grid
        The periodic grid.
    spectrum : ndarray of shape grid.half_shape
        The total spectrum S, including any white noise. Values below the rounding error of
        its peak are raised to that level.
    """

    def __init__(self, grid: Grid, spectrum: np.ndarray) -> None:
        self.grid = grid
        floor = RELATIVE_ROUNDING_ERROR * spectrum.max(axis=grid.axes, keepdims=True)
        self.spectrum = np.maximum(spectrum, floor)

    @cached_property
    def _inverse_spectrum(self) -> np.ndarray:
        return 1 / self.spectrum

    @cached_property
    def _inverse_amplitude(self) -> np.ndarray:
        return np.sqrt(self._inverse_spectrum)

    @property
    def diagonal_precision(self) -> np.ndarray:
        """The spectra of the diagonal blocks of Q: each record's precision given all the others.

        The shape is (n_records, *grid.half_shape), with a single row if all records are alike.
        """
        return self._inverse_spectrum[None]

    def whiten(self, x: np.ndarray) -> np.ndarray:
        """Return ``W x``, where ``W' W = Q``.

        If x has covariance K, the resulting modes are independent and have variance 1.
        """
        z = self.grid.forward(x)
        z *= self._inverse_amplitude
        return z

    def whiten_adjoint(self, z: np.ndarray) -> np.ndarray:
        """Return ``W' z``, which has covariance Q if z is white noise."""
        return self.grid.inverse(z * self._inverse_amplitude)

    def precision(self, x: np.ndarray) -> np.ndarray:
        """Return ``Q x``, computed in the dtype of x."""
        return self.grid.filter(x, self._inverse_spectrum.astype(x.dtype, copy=False))

    def without(self, noise: float) -> "Kernel":
        """Return the kernel of the noise-free field, by subtracting white noise of this level."""
        return Kernel(self.grid, np.maximum(self.spectrum - noise, RELATIVE_ROUNDING_ERROR * noise))

    def log_det(self, n_records: int) -> float:
        """Return the log determinant of K for `n_records` independent records."""
        return n_records * float(self.grid.total(np.log(self.spectrum)))


class CoherentKernel(Kernel):
    """The covariance of series that are related by a coherence matrix in each frequency band.

    In band b, the cross-spectrum of the series i and j is ``sqrt(S_i S_j) coherence[b, i, j]``.

    Parameters
    ----------
    grid : Grid
        A one-dimensional periodic grid.
    spectra : ndarray of shape (n_sets * n_series, n_modes)
        The spectrum of each record. The records are independent sets of related series, one
        set after the other.
    edges : ndarray of shape (n_bands + 1,)
        Band b holds the modes from ``edges[b]`` up to, but not including, ``edges[b + 1]``.
    coherence : complex ndarray of shape (n_bands, n_series, n_series)
        Hermitian, positive definite correlation matrices.
    """

    def __init__(
        self, grid: Grid, spectra: np.ndarray, edges: np.ndarray, coherence: np.ndarray
    ) -> None:
        super().__init__(grid, spectra)
        self.n_series = coherence.shape[1]
        self.n_sets = len(spectra) // self.n_series

        # The modes 0 and n / 2 equal their complex conjugates, so their coherence must be real.
        # The first and last modes therefore get separate bands.
        n_modes = grid.half_shape[0]
        self.edges = np.unique([*edges, 1, n_modes - 1])
        coherence = coherence[np.searchsorted(edges, self.edges[:-1], "right") - 1]
        is_real = grid.multiplicity[self.edges[:-1]] == 1
        coherence[is_real] = coherence[is_real].real
        self._coherence = coherence

        self._eigenvalues, eigenvectors = np.linalg.eigh(coherence)
        adjoint = eigenvectors.conj().transpose(0, 2, 1)
        self._inverse_root = eigenvectors / np.sqrt(self._eigenvalues)[:, None] @ adjoint
        self._inverse_coherence = self._inverse_root @ self._inverse_root

    @cached_property
    def diagonal_precision(self) -> np.ndarray:
        by_band = np.einsum("bii->ib", self._inverse_coherence).real
        by_mode = np.repeat(by_band, np.diff(self.edges), axis=1)
        return self._inverse_spectrum * np.tile(by_mode, (self.n_sets, 1))

    def coherence_at(self, modes: np.ndarray) -> np.ndarray:
        """Return the coherence matrix at each of these, possibly fractional, mode numbers."""
        return self._coherence[np.searchsorted(self.edges, modes, "right") - 1]

    def whiten_each(self, x: np.ndarray) -> np.ndarray:
        """Whiten each series separately. The covariance of the result is the coherence."""
        return super().whiten(x)

    def whiten(self, x: np.ndarray) -> np.ndarray:
        return self._multiply_by_band(self._inverse_root, self.whiten_each(x))

    def whiten_adjoint(self, z: np.ndarray) -> np.ndarray:
        return super().whiten_adjoint(self._multiply_by_band(self._inverse_root, z))

    def precision(self, x: np.ndarray) -> np.ndarray:
        z = self._multiply_by_band(self._inverse_coherence, self.whiten_each(x))
        return super().whiten_adjoint(z)

    def log_det(self, n_records: int) -> float:
        """Return the log determinant of K. The spectra fix the number of records."""
        of_coherence = np.repeat(np.log(self._eigenvalues).sum(axis=1), np.diff(self.edges))
        of_spectra = np.log(self.spectrum).sum(axis=0)
        return float(self.grid.total(of_spectra + self.n_sets * of_coherence))

    def _multiply_by_band(self, matrices: np.ndarray, z: np.ndarray) -> np.ndarray:
        """Multiply the series of each set, mode by mode, by the matrix of the mode's band."""
        sets = z.reshape(-1, matrices.shape[1], z.shape[-1])
        product = np.empty_like(sets)
        for matrix, start, stop in zip(matrices, self.edges, self.edges[1:], strict=False):
            np.matmul(matrix, sets[..., start:stop], out=product[..., start:stop])
        return product.reshape(z.shape)


class FactorKernel(Kernel):
    """The covariance of series that are driven by a few common factors.

    The cross-spectrum is ``L diag(F) L' + diag(D)``, for loadings L, factor spectra F and
    residual spectra D. It is inverted by the Woodbury identity, at a cost linear in the number
    of series::

        Q = D^-1 - D^-1 L G L' D^-1,    G = (F^-1 + L' D^-1 L)^-1

    The attribute `spectrum` holds D, so the methods of the base class apply D alone.

    Parameters
    ----------
    grid : Grid
        A one-dimensional periodic grid.
    spectra : ndarray of shape (n_sets * n_series, n_modes)
        The total spectrum of each record, from which D follows. The records are independent
        sets of related series, one set after the other.
    loadings : ndarray of shape (n_series, rank)
        L.
    factor_spectra : ndarray of shape (rank, n_modes)
        F.
    """

    def __init__(
        self, grid: Grid, spectra: np.ndarray, loadings: np.ndarray, factor_spectra: np.ndarray
    ) -> None:
        n_series, rank = loadings.shape
        residual = spectra.reshape(-1, n_series, spectra.shape[-1]) - loadings**2 @ factor_spectra
        super().__init__(grid, np.maximum(residual.reshape(spectra.shape), NUGGET * spectra))
        self.loadings = loadings
        self.factor_spectra = factor_spectra
        self.n_series = n_series
        self.n_sets = len(residual)

        self._loading_products = (loadings[:, :, None] * loadings[:, None, :]).reshape(n_series, -1)
        amplitudes = np.sqrt(factor_spectra.T)
        self._amplitude_products = amplitudes[:, :, None] * amplitudes[:, None, :]

        # The Fisher information that complete series give on factors scaled to variance 1:
        # F^1/2 L' D^-1 L F^1/2, with shape (n_sets, n_modes, rank, rank).
        precisions = self._inverse_spectrum.reshape(residual.shape).swapaxes(1, 2)
        unscaled = (precisions @ self._loading_products).reshape(self.n_sets, -1, rank, rank)
        self._information = unscaled * self._amplitude_products

    @cached_property
    def _factor_covariance(self) -> np.ndarray:
        """G, the posterior covariance of the factors given complete series."""
        identity = np.eye(len(self.factor_spectra))
        return np.linalg.inv(self._information + identity) * self._amplitude_products

    @cached_property
    def _whitening_core(self) -> np.ndarray:
        """H, for which ``(I - D^-1/2 L H L' D^-1/2)^2 = I - D^-1/2 L G L' D^-1/2``."""
        eigenvalues, eigenvectors = np.linalg.eigh(self._information)
        root = np.sqrt(1 + np.maximum(eigenvalues, 0))[..., None, :]
        core = eigenvectors / (root * (root + 1)) @ eigenvectors.swapaxes(-1, -2)
        return core * self._amplitude_products

    @cached_property
    def diagonal_precision(self) -> np.ndarray:
        covariances = self._factor_covariance.reshape(*self._information.shape[:2], -1)
        low_rank_diagonal = self._loading_products @ covariances.swapaxes(1, 2)  # of L G L'
        fraction = 1 - low_rank_diagonal.reshape(self.spectrum.shape) * self._inverse_spectrum
        return self._inverse_spectrum * np.maximum(fraction, NUGGET)

    def whiten(self, x: np.ndarray) -> np.ndarray:
        return self._decorrelate(super().whiten(x))

    def whiten_adjoint(self, z: np.ndarray) -> np.ndarray:
        return super().whiten_adjoint(self._decorrelate(z))

    def precision(self, x: np.ndarray) -> np.ndarray:
        z = self.grid.forward(x)
        z -= self._low_rank_product(self._factor_covariance, z * self._inverse_spectrum)
        z *= self._inverse_spectrum
        return self.grid.inverse(z)

    def log_det(self, n_records: int) -> float:
        """Return the log determinant of K. The spectra fix the number of records."""
        identity = np.eye(len(self.factor_spectra))
        of_factors = np.linalg.slogdet(self._information + identity)[1].sum(axis=0)
        return float(self.grid.total(np.log(self.spectrum).sum(axis=0) + of_factors))

    def _decorrelate(self, z: np.ndarray) -> np.ndarray:
        """Remove the correlation that the factors leave in modes that were whitened by D."""
        scale = self._inverse_amplitude
        return z - scale * self._low_rank_product(self._whitening_core, z * scale)

    def _low_rank_product(self, cores: np.ndarray, z: np.ndarray) -> np.ndarray:
        """Return ``L core L' z``, for `cores` of shape (n_sets, n_modes, rank, rank).

        Only z is complex, so it is viewed as pairs of real numbers and all products are real.
        """
        n_sets, n_modes = self.n_sets, self.spectrum.shape[-1]
        pairs = np.ascontiguousarray(z).view(float).reshape(-1, n_sets, self.n_series, 2 * n_modes)
        scores = (self.loadings.T @ pairs).reshape(len(pairs), n_sets, -1, n_modes, 2)
        scores = (cores @ scores.swapaxes(2, 3)).swapaxes(2, 3)
        product = self.loadings @ scores.reshape(len(pairs), n_sets, -1, 2 * n_modes)
        return product.view(complex).reshape(z.shape)
