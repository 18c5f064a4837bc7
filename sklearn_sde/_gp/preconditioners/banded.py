"""The preconditioners of series: the banded precision of an autoregression."""

import numpy as np
from scipy import fft

from ..._data.observations import Observations
from ..._utils.fft import two_point_matrix
from ..._utils.linalg import ROUNDING, BandedCholesky
from ..kernel import Coherent, Factored, Kernel

ORDER, JOINT_ORDER = 16, 4  # the factor costs the square of its band for each free cell
LOG_BINS, EVEN_BINS = 40, 4  # of the smoothed spectrum: in all, and for each lag of the filter
MAX_FFT = 2**14  # points from which its first lags are computed
MAX_ORDER, MAX_ENTRIES = 256, 2**20  # of a long autoregression, and of its band for each record
BLIND = 0.2  # share of a factor's information that is left in a row which hardly shows it


def autoregression(
    free: np.ndarray, gram: np.ndarray, precisions: np.ndarray, n: int, order: int = ORDER
) -> BandedCholesky:
    """Factor A as it would be if each record were an autoregression.

    `precisions` holds 1 / S for each record, or once for all of them. `gram` is the band of the
    readings' precision on the `free` cells, which count through records of n cells.
    """
    order, record = min(order, n // 2), free // n
    lagged = fft.irfft(_continuum(precisions, n, order), min(n, MAX_FFT))
    ties = yule_walker(lagged[:, : order + 1, None, None])[..., 0, 0]
    position = free + record * order  # keeps the records out of each other's reach
    return _factor(ties, record % len(precisions), position, gram)


def own_autoregression(data: Observations, kernel: Kernel, order: int = ORDER) -> BandedCholesky:
    """Do so under a mask, and ignore what ties the records to each other."""
    return autoregression(data.free, data.weight[None], kernel.own_precision, data.grid.size, order)


def longest_order(n_free: float) -> int:
    """Return the order that a record can afford. A long filter also follows towering lines."""
    return int(np.clip(MAX_ENTRIES / (n_free + 1), ORDER, MAX_ORDER))


class Reordered:
    """A preconditioner whose `factor` takes the unknowns in this order."""

    def __init__(self, factor: BandedCholesky, order: np.ndarray) -> None:
        self.factor, self.log_det = factor, factor.log_det
        self._order, self.rank = order, np.argsort(order, kind="stable")

    def solve(self, b: np.ndarray) -> np.ndarray:
        return self.factor.solve(b.take(self._order, -1)).take(self.rank, -1)

    def colour(self, w: np.ndarray) -> np.ndarray:
        return self.factor.colour(w).take(self.rank, -1)

    def inverse_diagonal(self) -> np.ndarray:
        return self.factor.inverse_diagonal()[self.rank]


def joint_autoregression(data: Observations, kernel: Coherent | Factored) -> Reordered:
    """Return the same for related series, which is banded once their cells are sorted by time."""
    n, width, size = data.grid.size, kernel.n_series, min(data.grid.size, MAX_FFT)
    record, time = np.divmod(data.free, n)
    series, time = record % width, time + record // width * (n + JOINT_ORDER)
    order = np.argsort(time, kind="stable")

    def smoothed(spectra: np.ndarray) -> np.ndarray:
        precisions = 1 / spectra
        # A short filter would ring at any one of the slowest modes.
        precisions[:, :4] = precisions[:, :4].mean(axis=1, keepdims=True)
        return _continuum(precisions, n, ORDER).T[:, None]

    own = smoothed(kernel.spectrum[:width])
    if isinstance(kernel, Factored):
        cross = kernel.loadings * smoothed(kernel.factors) @ kernel.loadings.T + own * np.eye(width)
    else:
        coherence = kernel.coherence_at(np.maximum(np.arange(len(own)) * (n / size), 1))
        cross = coherence * np.sqrt(own * own.swapaxes(1, 2))
    lagged = fft.irfft(cross, size, axis=0)
    taps = yule_walker(lagged[None, : min(JOINT_ORDER, n // 2) + 1]).reshape(-1, width)
    # Row j ties a cell of series j to the cells that follow it.
    ties = np.array([np.pad(taps[j:, j], (0, j)) for j in range(width)])
    position, gram = (time * width + series)[order], data.weight[None, order]
    return Reordered(_factor(ties, position % width, position, gram), order)


class TwoLevels:
    """Each series' own autoregression, plus the factors' in the rows that hardly show them.

    There the series can all move together, which none of them can tell alone.
    """

    def __init__(self, data: Observations, kernel: Factored) -> None:
        self._data, self.kernel, self._loadings = data, kernel, kernel.loadings
        self.own = own_autoregression(data, kernel)
        n_series, grid = len(self._loadings), data.grid
        own = kernel.spectrum.reshape(-1, n_series, grid.half_shape[0])
        told = self._loadings.T**2 @ (1 / own)
        weights = self._loadings.T**2 * np.mean(1 / own, axis=(0, 2))
        observed = data.observed.reshape(-1, n_series, grid.size)
        left = (weights @ observed / weights.sum(axis=1, keepdims=True)).reshape(-1, grid.size)
        # The few series that are there act on a factor as an error bar.
        self._blind = np.flatnonzero(left < BLIND)
        gram = (left * told.mean(axis=-1).reshape(-1, 1)).take(self._blind[None])
        spectra = (kernel.factors + 1 / told).reshape(len(left), -1)
        if len(self._blind):
            self._factors = autoregression(self._blind, gram, 1 / spectra, grid.size)

    def solve(self, b: np.ndarray) -> np.ndarray:
        x = self.own.solve(b)
        for row, given in zip(x, b, strict=True) if len(self._blind) else ():
            full = np.zeros(self._data.values.size)
            full[self._data.free] = given
            pull = self._loadings.T @ full.reshape(-1, len(self._loadings), self._data.grid.size)
            row += self._spread(self._loadings, self._factors.solve(pull.take(self._blind)))
        return x

    def inverse_diagonal(self) -> np.ndarray:
        """Guides the variance, which in an outage of all series would take hundreds of draws."""
        shared = self._factors.inverse_diagonal() if len(self._blind) else np.zeros(0)
        return self.own.inverse_diagonal() + self._spread(self._loadings**2, shared)

    def _spread(self, loadings: np.ndarray, values: np.ndarray) -> np.ndarray:
        """Carry values from the factors' blind cells to the series' free ones."""
        n_sets = len(self._data.values) // len(loadings)
        factors = np.zeros((n_sets, loadings.shape[1], self._data.grid.size))
        factors.ravel()[self._blind] = values
        return (loadings @ factors).take(self._data.free)


def yule_walker(lagged: np.ndarray) -> np.ndarray:
    """Fit vector autoregressions, and return their precision at each lag.

    Both arrays have the axes (set, lag, later series, earlier one).
    """
    n_sets, count, width, _ = lagged.shape
    both = np.concatenate([lagged, lagged[:, :0:-1].swapaxes(2, 3)], axis=1)
    # The covariance of a row and those before it, latest first.
    blocks = both[:, np.arange(count) - np.arange(count)[:, None]]
    matrix = blocks.swapaxes(2, 3).reshape(n_sets, count * width, -1)
    np.einsum("sii->si", matrix)[:] *= 1 + ROUNDING * count
    taps = np.linalg.solve(matrix, np.eye(count * width, width)[None]).reshape(lagged.shape)
    scaled = taps @ np.linalg.inv(taps[:, :1])
    by_lag = (
        np.einsum("skij,sklj->sil", scaled[:, : count - k], taps[:, k:]) for k in range(count)
    )
    return np.stack(list(by_lag), axis=1)


def _factor(
    ties: np.ndarray, kind: np.ndarray, position: np.ndarray, gram: np.ndarray
) -> BandedCholesky:
    """Factor the band on ascending positions, each tied to the next by its kind's row of `ties`."""
    reach = ties.shape[1]
    count = max(reach, len(gram))
    later = np.append(position, np.full(count - 1, position[-1] + reach))
    lags = np.lib.stride_tricks.sliding_window_view(later, count) - position[:, None]
    np.minimum(lags, reach, out=lags)
    lags += kind[:, None] * (reach + 1)
    band = np.pad(ties, [(0, 0), (0, 1)]).take(lags).T
    band[: len(gram)] += gram
    return BandedCholesky(band)


def _continuum(precisions: np.ndarray, n: int, order: int) -> np.ndarray:
    """Return the spectra without their lines, which a short filter would make broad peaks.

    They are averages of 1 / S, to which a line adds next to nothing, on at most `MAX_FFT` cells.
    """
    # Narrower bins near zero keep the red continuum that long gaps need.
    edges = np.append(np.geomspace(1, n / 2, LOG_BINS), np.linspace(0, n / 2, EVEN_BINS * order))
    starts = np.unique(edges.astype(int).clip(max=precisions.shape[1] - 1))
    counts, size = np.diff(starts, append=precisions.shape[1]), min(n, MAX_FFT)
    means = np.add.reduceat(precisions, starts, axis=1) / counts
    modes, centres = np.arange(size // 2 + 1) * (n / size), starts + (counts - 1) / 2
    place = np.interp(np.log1p(modes), np.log1p(centres), np.arange(len(starts)))
    left = place.astype(int)
    right = np.minimum(left + 1, len(starts) - 1)
    return np.exp(two_point_matrix(left, right, place - left, len(starts)) @ -np.log(means.T)).T
