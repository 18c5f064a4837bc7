"""The preconditioners of series: the banded precision of an autoregression, and two additions."""

import numpy as np
from scipy import fft
from scipy.linalg import qr

from .._numerics.fft import two_point_matrix
from .._numerics.linalg import BandedCholesky
from .kernel import Coherent, Factored
from .observations import Observations

ORDER, JOINT_ORDER = 16, 4  # the factor costs the square of its band for each free cell
LOG_BINS, EVEN_BINS = 40, 4  # of the smoothed spectrum: in all, and for each lag of the filter
MAX_FFT = 2**14  # points from which its first lags are computed
DEFLATED_MODES = 24, 64  # of a long record and of a short one; more cost several FFT pairs a step
MAX_ENTRIES = 2**19  # of their basis, and half of those of a long autoregression's band
MAX_ORDER = 256
LEAST_ERROR = 1.5  # of the log precision, for which a mode is worth deflating
LEAST_STRETCH = 1e-10  # smaller eigenvalues are rounding error
BLIND = 0.2  # share of a factor's information that is left in a row which hardly shows it


class Autoregression(BandedCholesky):
    """A as it would be if each record were an autoregression.

    `precisions` holds 1 / S for each record, or once for all of them. `gram` is the band of the
    readings' precision on the `free` cells, which count through records of n cells.
    """

    def __init__(
        self, free: np.ndarray, gram: np.ndarray, precisions: np.ndarray, n: int, order: int = ORDER
    ) -> None:
        order, record = min(order, n // 2), free // n
        spectra = _continuum(precisions, n, order)[..., None, None]
        self.kernels = yule_walker(fft.irfft(spectra, min(n, MAX_FFT), axis=1)[:, : order + 1])
        position = free + record * order  # keeps the records out of each other's reach
        super().__init__(_band(self.kernels[..., 0, 0], record % len(precisions), position, gram))

    @classmethod
    def of(cls, data: Observations, precisions: np.ndarray) -> "Autoregression":
        return cls(data.free, data.weight[None], precisions, data.grid.size)


class JointAutoregression:
    """The same for coherent series, which is banded once their cells are sorted by time."""

    def __init__(self, data: Observations, kernel: Coherent) -> None:
        n, width = data.grid.size, len(data.values)
        series, time = np.divmod(data.free, n)
        self._order = np.argsort(time, kind="stable")
        self._rank = np.argsort(self._order, kind="stable")
        precisions = 1 / kernel.spectrum
        # A short filter would ring at any one of the slowest modes.
        precisions[:, :4] = precisions[:, :4].mean(axis=1, keepdims=True)
        roots, size = np.sqrt(_continuum(precisions, n, ORDER)).T, min(n, MAX_FFT)
        coherence = kernel.coherence_at(np.maximum(np.arange(len(roots)) * (n / size), 1))
        lagged = fft.irfft(coherence * roots[:, :, None] * roots[:, None], size, axis=0)
        taps = yule_walker(lagged[None, : min(JOINT_ORDER, n // 2) + 1]).reshape(-1, width)
        # Row j ties a cell of series j to the cells that follow it.
        ties = np.array([np.pad(taps[j:, j], (0, j)) for j in range(width)])
        position, gram = (time * width + series)[self._order], data.weight[None, self._order]
        self._factor = BandedCholesky(_band(ties, position % width, position, gram))
        self.log_det = self._factor.log_det

    def solve(self, b: np.ndarray) -> np.ndarray:
        return self._factor.solve(b.take(self._order, -1)).take(self._rank, -1)

    def colour(self, w: np.ndarray) -> np.ndarray:
        return self._factor.colour(w).take(self._rank, -1)

    def inverse_diagonal(self) -> np.ndarray:
        return self._factor.inverse_diagonal()[self._rank]


class Deflated:
    """``M = L L' + U' D U``, for series with towering lines.

    ``L L'`` is a long `Autoregression`. The rows of U are the cosines and sines, on the free
    cells, of the modes at which a record's precision is most wrong, and D is the error. Conjugate
    gradients would otherwise spend several steps on each of these modes.
    """

    def __init__(self, free: np.ndarray, gram: np.ndarray, precisions: np.ndarray, n: int) -> None:
        room = MAX_ENTRIES * len(precisions) // len(free)
        order = int(np.clip(2 * room, ORDER, MAX_ORDER))
        self._banded = banded = Autoregression(free, gram, precisions, n, order)
        kernels = banded.kernels[..., 0, 0]
        assumed = 2 * fft.rfft(kernels, n).real - kernels[:, :1]
        assumed = np.maximum(assumed, precisions.min(axis=1, keepdims=True))
        wrong = np.abs(np.log(precisions / assumed))
        count = np.sum(wrong > LEAST_ERROR, axis=1).max()
        modes = np.argsort(-wrong)[:, : np.clip(count, 1, np.clip(room // 2, *DEFLATED_MODES))]
        sides = np.where(2 * modes % n, 2, 1)
        errors = np.tile(np.take_along_axis(precisions - assumed, modes, 1) * sides / n, 2)
        waves = np.exp(2j * np.pi * np.arange(n) / n)[modes[free // n].T * free % n]
        whitened = banded.solve_factor(np.concatenate([waves.real, waves.imag]))
        # Write L^-1 M L^-T as the identity, stretched along some orthonormal directions.
        self._parts, self.log_det = [], banded.log_det
        for record in np.unique(free // n):
            rows = slice(*np.searchsorted(free, [record * n, (record + 1) * n]))
            basis, triangle = qr(whitened[:, rows].T, mode="economic", check_finite=False)
            change, rotation = np.linalg.eigh(triangle * errors[record] @ triangle.T)
            stretch = np.maximum(1 + change, LEAST_STRETCH)
            self._parts.append((rows, basis @ rotation, stretch))
            self.log_det += float(np.log(stretch).sum())

    def solve(self, b: np.ndarray) -> np.ndarray:
        white = self._stretched(self._banded.solve_factor(b), -1.0)
        return self._banded.solve_factor(white, transpose=True)

    def colour(self, w: np.ndarray) -> np.ndarray:
        return self._banded.colour(self._stretched(w.copy(), 0.5))

    def inverse_diagonal(self) -> np.ndarray:
        diagonal = self._banded.inverse_diagonal()
        for rows, directions, stretch in self._parts:
            shapes = np.zeros((len(stretch), len(diagonal)))
            shapes[:, rows] = directions.T
            diagonal += (1 / stretch - 1) @ self._banded.solve_factor(shapes, transpose=True) ** 2
        return diagonal

    def _stretched(self, x: np.ndarray, exponent: float) -> np.ndarray:
        for rows, directions, stretch in self._parts:
            x[:, rows] += (x[:, rows] @ directions * (stretch**exponent - 1)) @ directions.T
        return x


class TwoLevels:
    """Each series' own autoregression, plus the factors' in the rows that hardly show them.

    There the series can all move together, which none of them can tell alone.
    """

    def __init__(self, data: Observations, kernel: Factored) -> None:
        self._data, self._loadings = data, kernel.loadings
        self._own = Autoregression.of(data, kernel.own_precision)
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
            self._factors = Autoregression(self._blind, gram, 1 / spectra, grid.size)

    def solve(self, b: np.ndarray) -> np.ndarray:
        x = self._own.solve(b)
        for row, given in zip(x, b, strict=True) if len(self._blind) else ():
            full = np.zeros(self._data.values.size)
            full[self._data.free] = given
            pull = self._loadings.T @ full.reshape(-1, len(self._loadings), self._data.grid.size)
            row += self._spread(self._loadings, self._factors.solve(pull.take(self._blind)))
        return x

    def inverse_diagonal(self) -> np.ndarray:
        """Guides the variance, which in an outage of all series would take hundreds of draws."""
        shared = self._factors.inverse_diagonal() if len(self._blind) else np.zeros(0)
        return self._own.inverse_diagonal() + self._spread(self._loadings**2, shared)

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
    np.einsum("sii->si", matrix)[:] *= 1 + 1e-14 * count
    taps = np.linalg.solve(matrix, np.eye(count * width, width)[None]).reshape(lagged.shape)
    scaled = taps @ np.linalg.inv(taps[:, :1])
    by_lag = (
        np.einsum("skij,sklj->sil", scaled[:, : count - k], taps[:, k:]) for k in range(count)
    )
    return np.stack(list(by_lag), axis=1)


def _band(ties: np.ndarray, kind: np.ndarray, position: np.ndarray, gram: np.ndarray) -> np.ndarray:
    """Return the band on ascending positions, each tied to the next by its kind's row of `ties`."""
    reach = ties.shape[1]
    count = max(reach, len(gram))
    later = np.append(position, np.full(count - 1, position[-1] + reach))
    lags = np.lib.stride_tricks.sliding_window_view(later, count) - position[:, None]
    np.minimum(lags, reach, out=lags)
    lags += kind[:, None] * (reach + 1)
    band = np.pad(ties, [(0, 0), (0, 1)]).take(lags).T
    band[: len(gram)] += gram
    return band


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
