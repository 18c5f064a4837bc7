"""A preconditioner for noise-free fields whose power lies in a few Fourier modes.

Such a field is predictable over any distance, which no local preconditioner captures. Its
covariance is nearly ``K = s I + U diag(p) U'``, with a white level s, and with the excess power p
in the modes U. Woodbury's identity then inverts the posterior precision of the unknown cells::

    M^-1 = N + N U G^-1 U' N
    G    = diag(s**2 / p) + U' (s I - N) U

The diagonal matrix N is the variance of each cell if the amplitudes of those modes were known. The
modes are Hartley's, ``cos + sin``, which are real, and orthonormal on the grid.
"""

import numpy as np
from scipy import fft

from ..._data.gridded import Observations
from ..._utils.fft import Grid, negate_frequencies
from ..._utils.linalg import DenseCholesky

MAX_MODES = 1200  # G has as many rows
MAX_RECORDS = 8  # each needs a factor of G
MIN_DYNAMIC_RANGE = 1e4  # of the mean power to the lowest; with less, local methods do well
# Over the lowest power:
MIN_STRONG_POWER = 1.5  # a weaker mode counts as white,
MAX_NEGLECTED_POWER = 100.0  # and so may one up to this, if there are too many


class StrongModesPreconditioner:
    """The exact posterior precision under a spectrum that is flat but for its strongest modes.

    Parameters
    ----------
    data : Observations
        The gaps and the standard errors.
    spectrum : ndarray of shape grid.half_shape
        The prior spectrum.
    """

    def __init__(self, data: Observations, spectrum: np.ndarray) -> None:
        self._data = data
        grid = data.grid
        white_level = spectrum.min()
        power = grid.unfold(spectrum).ravel()
        strongest = np.argsort(-power, kind="stable")[:MAX_MODES]
        self._modes = strongest[power[strongest] > MIN_STRONG_POWER * white_level]
        self._variance = 1 / (1 / white_level + data.weight)  # N, at the unknown cells

        # The product of two modes is a wave at their difference plus one at their sum.
        flat_indices = np.arange(grid.size).reshape(grid.shape)
        negated = negate_frequencies(flat_indices, grid.axes).take(self._modes)
        self._differences = grid.lags(self._modes, self._modes)
        self._sums = grid.lags(self._modes, negated)

        prior_term = np.diag(white_level**2 / (power[self._modes] - white_level))
        self._factors = []
        for explained in white_level - self._on_grid(self._variance):
            waves = fft.fftn(explained, norm="forward")
            data_term = waves.real.take(self._differences) - waves.imag.take(self._sums)
            self._factors.append(DenseCholesky(prior_term + data_term))

    @staticmethod
    def suits(data: Observations, spectrum: np.ndarray) -> bool:
        """Tell whether a few modes stand far above an otherwise nearly flat spectrum."""
        lowest = spectrum.min()
        if len(data.values) > MAX_RECORDS or spectrum.mean() < MIN_DYNAMIC_RANGE * lowest:
            return False
        return bool(data.grid.total(spectrum > MAX_NEGLECTED_POWER * lowest) <= MAX_MODES)

    def solve(self, b: np.ndarray) -> np.ndarray:
        """Return ``M^-1 b`` for each row of b."""
        grid = self._data.grid
        white_part = self._variance * b
        amplitudes = _hartley(grid, self._on_grid(white_part))
        by_record = amplitudes.reshape(len(b), -1, grid.size).swapaxes(0, 1)
        solved = np.zeros(by_record.shape)
        for result, rhs, factor in zip(solved, by_record, self._factors, strict=True):
            result[:, self._modes] = factor.solve(rhs[:, self._modes])
        fields = _hartley(grid, solved.swapaxes(0, 1).reshape(amplitudes.shape))
        at_unknowns = fields.reshape(len(b), -1)[:, self._data.free]
        return (white_part + self._variance * at_unknowns).astype(b.dtype)

    def inverse_diagonal(self) -> np.ndarray:
        """Return the diagonal of ``M^-1``."""
        grid = self._data.grid
        diagonals = []
        for factor in self._factors:
            inverse = factor.solve(np.eye(len(self._modes))).ravel()
            cosines = np.bincount(self._differences.ravel(), inverse, grid.size)
            sines = np.bincount(self._sums.ravel(), inverse, grid.size)
            diagonals.append(fft.ifftn((cosines - 1j * sines).reshape(grid.shape)).real)
        return self._variance + self._variance**2 * np.take(diagonals, self._data.free)

    def _on_grid(self, values: np.ndarray) -> np.ndarray:
        """Put the last axis of an array into the unknown cells of a stack that is 0 elsewhere."""
        stacks = np.zeros((*values.shape[:-1], self._data.values.size))
        stacks[..., self._data.free] = values
        return stacks.reshape(*values.shape[:-1], *self._data.shape)


def _hartley(grid: Grid, values: np.ndarray) -> np.ndarray:
    """Return the unitary Hartley transform, which is its own inverse."""
    coefficients = fft.fftn(values, axes=grid.axes, norm="ortho")
    return coefficients.real - coefficients.imag
