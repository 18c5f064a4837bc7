"""The iterative solver for a few coherent series, preconditioned by their joint autoregression."""

from collections.abc import Callable
from functools import cached_property

import numpy as np
from scipy import fft
from scipy.linalg import cho_solve

from .._numerics.linalg import BandedCholesky, cholesky
from .banded import in_bins
from .deflation import EachDeflated
from .iterative import MAX_DEFLATED, PATIENCE, IterativePosterior, Preconditioner
from .kernel import Coherent
from .observations import Observations

ORDER = 5  # at most; a longer one saves fewer steps than it costs
NEAR_ENOUGH = 0.02  # in the log variance of the shocks, by which a shorter one may be worse
SLOWEST = 4  # modes that are averaged, since a short filter would ring at any one of them
MAX_SERIES = 12  # beyond which the band is too wide to pay
MAX_ENTRIES = 2**25  # of the band
N_MODES = 2**11  # of the grid on which the smooth cross-spectrum is held


class JointPosterior(IterativePosterior):
    """For a `Coherent` covariance. Many series, or several sets, are preconditioned one by one."""

    @cached_property
    def _preconditioner(self) -> Preconditioner:
        if self._escalated:
            return EachDeflated(self.data, self.covariance.own_precision)
        n_series = len(self.data.values)
        entries = len(self.data.free) * (ORDER + 1) * n_series
        assert isinstance(self.covariance, Coherent)
        if (
            self.covariance.n_sets > 1
            or n_series > MAX_SERIES
            or entries > MAX_ENTRIES
            or self.grid.size <= 4 * ORDER
        ):
            return super()._preconditioner
        return JointAutoregression(self.data, self.covariance)

    def _next_resort(self) -> tuple[int, Callable[[], None] | None]:
        """Towering lines hinder the steps more than the coherence does."""
        n_series = len(self.data.values)
        if self._escalated or n_series > MAX_SERIES or self._n_free > n_series * MAX_DEFLATED:
            return super()._next_resort()
        return PATIENCE, self._escalate


class JointAutoregression:
    """A as it would be for a vector autoregression: banded, once cells are sorted by time."""

    def __init__(self, data: Observations, covariance: Coherent) -> None:
        n_series = len(data.values)
        series, time = np.divmod(data.free, data.grid.size)
        self._order = np.argsort(time, kind="stable")
        self._rank = np.empty_like(self._order)
        self._rank[self._order] = np.arange(len(time))
        cell = (time * n_series + series)[self._order]

        # by_offset[j, d] ties a cell of series j to the one d cells later, and ends in 0.
        kernel = _precision_kernel(_smooth_covariance(covariance)).reshape(-1, n_series)
        reach = len(kernel)
        by_offset = np.zeros((n_series, reach + 1))
        for j in range(n_series):
            by_offset[j, : reach - j] = kernel[j:, j]
        later = np.lib.stride_tricks.sliding_window_view(
            np.append(cell, [cell[-1] + reach] * reach), reach
        )
        offsets = later[:-1] - cell[:, None]
        np.minimum(offsets, reach, out=offsets)
        offsets += (cell % n_series * (reach + 1))[:, None]
        band = by_offset.take(offsets).T
        band[0] += data.weight[self._order]
        self._factor = BandedCholesky(band)
        self.log_det = self._factor.log_det

    def solve(self, b: np.ndarray) -> np.ndarray:
        return self._factor.solve(b.take(self._order, -1)).take(self._rank, -1)

    def inverse_diagonal(self) -> np.ndarray:
        return self._factor.inverse_diagonal()[self._rank]

    def colour(self, w: np.ndarray) -> np.ndarray:
        return self._factor.colour(w).take(self._rank, -1)


def _precision_kernel(lagged: np.ndarray) -> np.ndarray:
    """Fit a vector autoregression, and return its precision as (lag, later series, earlier one)."""
    n_series = lagged.shape[1]
    lags = np.subtract.outer(np.arange(ORDER + 1), np.arange(ORDER + 1))
    # The covariance of a row and the `ORDER` before it, latest first.
    factor = cholesky(lagged[-lags].transpose(0, 2, 1, 3).reshape(len(lags) * n_series, -1))
    # Its pivots are the variances of a row given ever more of the others.
    shocks = 2 * np.log(factor.diagonal()).reshape(-1, n_series).mean(axis=1)
    order = int(np.argmax(shocks < shocks[-1] + NEAR_ENOUGH))
    size = (order + 1) * n_series
    columns = cho_solve((factor[:size, :size], True), np.eye(size, n_series))
    taps = columns.reshape(order + 1, n_series, n_series)
    shock = np.linalg.inv(taps[0])
    kernel = [
        sum(taps[k] @ shock @ taps[k + lag].T for k in range(order + 1 - lag))
        for lag in range(order + 1)
    ]
    return np.array(kernel)


def _smooth_covariance(covariance: Coherent) -> np.ndarray:
    """Return the cross-covariance without its lines, as (lag, later series, earlier one)."""
    size, precision = covariance.grid.size, 1 / covariance.spectrum.T
    precision[:SLOWEST] = precision[:SLOWEST].mean(axis=0)
    starts, _, means = in_bins(precision, size)
    modes = np.arange(N_MODES // 2 + 1) * (size / N_MODES)
    roots = means[np.searchsorted(starts, modes + 0.5, "right") - 1] ** -0.5
    coherence = covariance.coherence_at(np.maximum(modes, 1))
    return fft.irfft(coherence * roots[:, :, None] * roots[:, None], axis=0)
