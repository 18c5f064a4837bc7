"""The iterative solver for a few coherent series, preconditioned by their joint autoregression."""

from functools import cached_property

import numpy as np
from scipy import fft
from scipy.linalg import cho_solve

from ..data import Data
from ..linalg import BandedCholesky, cholesky
from .autoregression import in_bins
from .covariance import Circulant, Coherent
from .iterative import IterativePosterior, Preconditioner

ORDER = 5  # a longer one saves fewer steps than it costs
MAX_SERIES = 12  # beyond which the band is too wide to pay
MAX_ENTRIES = 2**25  # of the band
N_MODES = 2**11  # of the grid on which the smooth cross-spectrum is held


class JointPosterior(IterativePosterior):
    """For a `Coherent` covariance. Many series, or several sets, are preconditioned one by one."""

    @cached_property
    def _preconditioner(self) -> Preconditioner:
        n_series = len(self.data.values)
        entries = len(self.data.free) * (ORDER + 1) * n_series
        is_one_set = isinstance(self.covariance, Coherent) and self.covariance.n_sets == 1
        if (
            not is_one_set
            or n_series > MAX_SERIES
            or entries > MAX_ENTRIES
            or self.grid.size <= 4 * ORDER
        ):
            return super()._preconditioner
        return JointAutoregression(self.data, self.covariance)


class JointAutoregression:
    """A as it would be for a vector autoregression: banded, once cells are sorted by time."""

    def __init__(self, data: Data, covariance: Circulant) -> None:
        n_series = len(data.values)
        series, time = np.divmod(data.free, data.grid.size)
        self._order = np.argsort(time, kind="stable")
        self._rank = np.argsort(self._order)
        cell = (time * n_series + series)[self._order]

        # by_offset[j, d] ties a cell of series j to the one d cells later, and ends in 0.
        reach = (ORDER + 1) * n_series
        kernel = _precision_kernel(covariance, n_series).reshape(reach, n_series)
        by_offset = np.zeros((n_series, reach + 1))
        for j in range(n_series):
            by_offset[j, : reach - j] = kernel[j:, j]
        later = np.lib.stride_tricks.sliding_window_view(
            np.append(cell, [cell[-1] + reach] * reach), reach
        )
        offsets = np.minimum(later[:-1] - cell[:, None], reach)
        band = by_offset.take(offsets + (cell % n_series * (reach + 1))[:, None]).T
        band[0] += data.weight[self._order]
        self._factor = BandedCholesky(band)
        self.log_det = self._factor.log_det

    def solve(self, b: np.ndarray) -> np.ndarray:
        return self._factor.solve(b.take(self._order, -1)).take(self._rank, -1)

    def inverse_diagonal(self) -> np.ndarray:
        return self._factor.inverse_diagonal()[self._rank]

    def colour(self, w: np.ndarray) -> np.ndarray:
        return self._factor.colour(w).take(self._rank, -1)


def _precision_kernel(covariance: Circulant, n_series: int) -> np.ndarray:
    """Fit a vector autoregression, and return its precision as (lag, later series, earlier one)."""
    lagged = _smooth_covariance(covariance, n_series)
    lags = np.subtract.outer(np.arange(ORDER + 1), np.arange(ORDER + 1))
    # The covariance of a row and the `ORDER` before it, latest first.
    joint = lagged[-lags].transpose(0, 2, 1, 3).reshape(lags.shape[0] * n_series, -1)
    columns = cho_solve((cholesky(joint), True), np.eye(len(joint), n_series))
    taps = columns.reshape(ORDER + 1, n_series, n_series)
    shock = np.linalg.inv(taps[0])
    kernel = [
        sum(taps[k] @ shock @ taps[k + lag].T for k in range(ORDER + 1 - lag))
        for lag in range(ORDER + 1)
    ]
    return np.array(kernel)


def _smooth_covariance(covariance: Circulant, n_series: int) -> np.ndarray:
    """Return the cross-covariance without its lines, as (lag, later series, earlier one)."""
    grid = covariance.grid
    impulses = np.zeros((n_series, n_series, grid.size))
    impulses[np.arange(n_series), np.arange(n_series), 0] = 1
    precision = fft.rfft(covariance.precision(impulses)).T
    starts, _, means = in_bins(precision, grid.size)
    smooth = np.linalg.inv(means)
    modes = np.arange(N_MODES // 2 + 1) * (grid.size / N_MODES)
    return fft.irfft(smooth[np.searchsorted(starts, modes + 0.5, "right") - 1], axis=0)
