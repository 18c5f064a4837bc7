"""A quick estimate of a series' period from its autocorrelation, which needs no fitted model."""

import numpy as np
from scipy import fft

from .._utils.linalg import TINY

MIN_CYCLES = 6  # that a series must hold to show a period
MAX_ROWS = 2**14  # only the start of a longer series is used, to bound the time
MIN_PEAK_STD_ERRORS = 5  # of a white series' autocorrelation, which is 1 / sqrt(n)
# The first peak that reaches this fraction of the highest wins, so that a multiple of the period
# does not.
MIN_PEAK_FRACTION = 0.85


def dominant_period(series: np.ndarray, min_correlation: float, has_bursts: bool = False) -> int:
    """Return the lag in rows at which a series with gaps repeats, or 0 if it does not.

    If it `has_bursts`, a peak must exceed what a few of those give by meeting at some lag.
    """
    series = series[:MAX_ROWS]
    observed = ~np.isnan(series)
    max_lag = len(series) // MIN_CYCLES
    if max_lag < 3 or not observed.any():
        return 0

    centred = np.where(observed, series - series[observed].mean(), 0)
    n_fft = fft.next_fast_len(len(series) * 5 // 4, True)  # so that no lag in use wraps around
    # Autocorrelate by FFT. At each lag, the series gives the sum of products, and its mask gives
    # the number of observed pairs.
    periodograms = np.abs(fft.rfft(np.stack([centred, observed]), n_fft)) ** 2
    products, n_pairs = fft.irfft(periodograms, n_fft)[:, : max_lag + 1]
    variance = max(products[0] / n_pairs[0], TINY)
    # A lag with less than a quarter of the pairs of lag 0 is unreliable, and is shrunk toward 0.
    correlation = products / np.maximum(n_pairs, n_pairs[0] / 4) / variance

    # A peak counts by its rise from the trough before it, which a slow drift does not have.
    rise = np.minimum(correlation, correlation - np.minimum.accumulate(correlation))
    n_independent = n_pairs[0]
    if has_bursts:  # Bartlett's formula, for the lags until the correlation has died out
        n_independent /= 1 + 2 * np.sum(np.minimum.accumulate(correlation)[1:].clip(0) ** 2)
    if rise.max() < max(min_correlation, MIN_PEAK_STD_ERRORS / np.sqrt(n_independent)):
        return 0
    slopes = np.diff(correlation)
    is_peak = np.r_[False, slopes >= 0] & np.r_[slopes <= 0, True]
    return int(np.argmax(is_peak & (rise > MIN_PEAK_FRACTION * rise.max())))
