"""The preconditioner for series with towering lines: a long autoregression, put right at them."""

from collections.abc import Iterator

import numpy as np
from scipy import fft
from scipy.linalg import qr

from .banded import ORDER, autoregressive_preconditioner, precision_kernel
from .observations import Observations

MAX_MODES = 64  # with more, a step costs several times its FFT pair
FEWEST_MODES = 24  # that a long record may have
MAX_ENTRIES = 2**19  # of the basis beyond those, which has two rows for each mode
LEAST_ERROR = 1.5  # of the log precision, for which a mode is worth its rows
MAX_ORDER, MAX_BAND = 256, 2**20  # of the autoregression, and the entries of its band
LEAST_STRETCH = 1e-10  # smaller eigenvalues are rounding error


class DeflatedPreconditioner:
    """``M = L L' + U' D U``, for one record.

    ``L L'`` is the autoregression's A. The rows of U are the cosines and sines, on the free
    cells, of the modes at which its precision is most wrong, and D is the error. Conjugate
    gradients would otherwise spend several steps on each of these modes.
    """

    def __init__(self, data: Observations, precision: np.ndarray) -> None:
        n = data.grid.size
        order = int(np.clip(MAX_BAND // len(data.free), ORDER, MAX_ORDER))
        self._banded = autoregressive_preconditioner(data, precision[None], order)
        kernel = precision_kernel(precision, n, order)
        assumed = np.maximum(2 * fft.rfft(kernel, n).real - kernel[0], precision.min())
        wrong = np.abs(np.log(precision / assumed))
        room = np.clip(MAX_ENTRIES // (2 * len(data.free)), FEWEST_MODES, MAX_MODES)
        modes = np.argsort(-wrong)[: np.clip(np.sum(wrong > LEAST_ERROR), 1, room)]
        error = np.tile(((precision - assumed) * data.grid.multiplicity / n)[modes], 2)

        waves = np.exp(2j * np.pi * np.arange(n) / n)[np.outer(modes, data.free) % n]
        whitened = self._banded.solve_factor(np.concatenate([waves.real, waves.imag]))
        # Write L^-1 M L^-T as the identity, stretched along some orthonormal directions.
        basis, triangle = qr(whitened.T, mode="economic", check_finite=False)
        change, rotation = np.linalg.eigh(triangle * error @ triangle.T)
        self._directions = basis @ rotation
        self._stretch = np.maximum(1 + change, LEAST_STRETCH)
        self.log_det = self._banded.log_det + float(np.log(self._stretch).sum())

    def solve(self, b: np.ndarray) -> np.ndarray:
        white = self._scale(self._banded.solve_factor(b), 1 / self._stretch)
        return self._banded.solve_factor(white, transpose=True)

    def colour(self, w: np.ndarray) -> np.ndarray:
        return self._banded.colour(self._scale(w, np.sqrt(self._stretch)))

    def inverse_diagonal(self) -> np.ndarray:
        shapes = self._banded.solve_factor(self._directions.T, transpose=True)
        return self._banded.inverse_diagonal() + (1 / self._stretch - 1) @ shapes**2

    def _scale(self, x: np.ndarray, factors: np.ndarray) -> np.ndarray:
        return x + (x @ self._directions * (factors - 1)) @ self._directions.T


class EachDeflated:
    """The same for several records, each alone and with its row of `precisions`."""

    def __init__(self, data: Observations, precisions: np.ndarray) -> None:
        records = [data.record(i) for i in range(len(precisions))]
        pairs = [pair for pair in zip(records, precisions, strict=True) if len(pair[0].free)]
        self._parts = [DeflatedPreconditioner(*pair) for pair in pairs]
        self._cuts = np.cumsum([len(record.free) for record, _ in pairs])[:-1]
        self.log_det = sum(part.log_det for part in self._parts)

    def solve(self, b: np.ndarray) -> np.ndarray:
        return np.hstack([part.solve(own) for part, own in self._split(b)])

    def colour(self, w: np.ndarray) -> np.ndarray:
        return np.hstack([part.colour(own) for part, own in self._split(w)])

    def _split(self, x: np.ndarray) -> Iterator[tuple[DeflatedPreconditioner, np.ndarray]]:
        return zip(self._parts, np.split(x, self._cuts, axis=-1), strict=True)
