"""The jumps between a series' consecutive observed values, which need no spectrum."""

from typing import NamedTuple, Self

import numpy as np
from scipy import fft

LAGS = 2.0 ** np.arange(21)  # the last is also the time between two rows of a stack
SAMPLE = 4096  # values that tell a spread
FEWEST_CYCLES = 6
STEEP = 3.0  # times the slope that most steps stay below


class Jumps(NamedTuple):
    """Observed values less what a trend or cycle foretells, and the steps between them."""

    times: np.ndarray
    values: np.ndarray
    sizes: np.ndarray
    is_gap: np.ndarray  # a longer step than usual, of which less can be said

    @classmethod
    def of(cls, times: np.ndarray, values: np.ndarray, usual: float, period: int) -> Self:
        """Take out the slope that is usual at each phase; with a period of 1, that nearby."""
        steps, sizes = np.diff(times), np.diff(values)
        is_gap = steps > usual
        if period == 1 and len(steps):
            sizes -= _local_trend(sizes / steps, is_gap) * steps
        elif period:
            short = np.flatnonzero(~is_gap)
            short = short[np.argsort(times[short] % period, kind="stable")]
            sizes[short] -= _from_neighbours(sizes[short] / steps[short]) * steps[short]
        return cls(times, np.append(0, np.cumsum(sizes)) if period else values, sizes, is_gap)

    def spreads(self) -> np.ndarray:
        """Return the std that a Gaussian would have with this core, and with this shoulder."""
        sizes = np.abs(self.sizes[~self.is_gap])
        return np.quantile(sizes[:: 1 + len(sizes) // SAMPLE | 1], [0.5, 0.85]) / [0.674, 1.44]

    def changes(self) -> np.ndarray:
        """Return a robust std of the change over each of `LAGS`, which never falls."""
        times, values = self.times, self.values
        starts = np.arange(0, len(times) - 1, 1 + len(times) // 256)
        later = np.searchsorted(times, times[starts] + LAGS[:, None]).clip(max=len(times) - 1)
        spread = np.quantile(np.abs(values[later] - values[starts]), 0.8, axis=1) / 1.28
        return np.maximum.accumulate(spread)


def observed(series: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the observed times and values of a series, or of its rows far apart in time."""
    cells = np.flatnonzero(~np.isnan(series))
    if series.ndim == 1:
        return cells, series[cells]
    return cells + cells // series.shape[1] * int(LAGS[-1]), series.ravel()[cells]


def period_of(series: np.ndarray, least: float) -> int:
    """Return the lag at which a series repeats with at least this correlation, or 0."""
    series = series[: 4 * SAMPLE]
    seen, size = ~np.isnan(series), fft.next_fast_len(len(series) * 5 // 4, True)
    longest = len(series) // FEWEST_CYCLES
    if longest < 3 or not seen.any():
        return 0
    both = np.stack([np.where(seen, series - series[seen].mean(), 0), seen])
    products, pairs = fft.irfft(np.abs(fft.rfft(both, size)) ** 2, size)[:, : longest + 1]
    correlation = products / np.maximum(pairs, pairs[0] / 4) / max(products[0] / pairs[0], 1e-300)
    # A peak counts by its rise from the trough before it, which a slow drift does not have.
    rise = np.minimum(correlation, correlation - np.minimum.accumulate(correlation))
    if rise.max() < max(least, 5 / np.sqrt(pairs[0])):
        return 0
    is_peak = np.r_[False, np.diff(correlation) >= 0] & np.r_[np.diff(correlation) <= 0, True]
    return int(np.argmax(is_peak & (rise > 0.85 * rise.max())))


def _local_trend(slopes: np.ndarray, is_gap: np.ndarray) -> np.ndarray:
    """Return the slope that its neighbours foretell for each step, and 0 across a gap."""
    sample = np.sort(np.abs(slopes[:: 1 + len(slopes) // SAMPLE | 1]))
    usual = sample[int(0.85 * len(sample))]
    # A few steep steps in a row are no trend.
    trend = _from_neighbours(np.where(is_gap | (np.abs(slopes) > STEEP * usual), 0, slopes))
    # Beside a gap half the neighbours are missing, so any usual slope will do.
    edges = np.r_[-1, np.flatnonzero(is_gap), len(slopes)]
    near = (edges[:, None] + [-2, -1, 1, 2]).clip(0, len(slopes) - 1)
    trend[near] += (slopes[near] - trend[near]).clip(-usual, usual)
    return np.where(is_gap, 0, trend)


def _from_neighbours(slopes: np.ndarray) -> np.ndarray:
    """Return the median of the four slopes around each, which a spike or two do not move."""
    padded = np.pad(slopes, 2)
    a, b, c, d = padded[:-4], padded[1:-3], padded[3:-1], padded[4:]
    low = np.maximum(np.minimum(a, b), np.minimum(c, d))
    high = np.minimum(np.maximum(a, b), np.maximum(c, d))
    limit = 2 * np.minimum(np.abs(low), np.abs(high))
    return np.clip((low + high) / 2, -limit, limit)
