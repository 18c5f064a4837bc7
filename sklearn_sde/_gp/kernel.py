"""Stationary covariances, applied by FFT."""

from functools import cached_property

import numpy as np

from .._numerics.fft import Grid


class Kernel:
    """The covariance K of independent records that share the total spectrum S."""

    def __init__(self, grid: Grid, spectrum: np.ndarray) -> None:
        self.grid = grid
        # Double precision resolves no wider range.
        floor = 1e-14 * spectrum.max(axis=grid.axes, keepdims=True)
        self.spectrum = np.maximum(spectrum, floor)

    @cached_property
    def _inverse(self) -> np.ndarray:
        return 1 / self.spectrum

    @cached_property
    def _single(self) -> np.ndarray:
        return self._inverse.astype(np.float32)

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
        return self.grid.filter(x, self._single if x.dtype == np.float32 else self._inverse)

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
        self.n_sets = len(spectra) // coherence.shape[1]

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
