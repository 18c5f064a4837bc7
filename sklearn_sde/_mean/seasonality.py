"""Detection of the levels and the seasonal cycle that differ between the locations of a map.

The tests use the mean periodogram of the differences between adjacent locations. These cancel
what the locations have in common, and give many nearly independent series. A *mode* is a
frequency in cycles per record. The *fine* periodogram has `OVERSAMPLING` bins for each mode.
"""

import numpy as np
from scipy import fft, ndimage

MAX_PAIRS = 512  # of adjacent locations, about; more are subsampled
MIN_OBSERVED_FRACTION = 0.02  # of the rows, at which both locations of a pair are observed
MIN_CYCLES = 3  # of a season in the record
ROWS_PER_TERM = 8  # needed for each coefficient of a location's level and season
OVERSAMPLING = 32
BACKGROUND_HALF_WIDTH = 8  # modes on either side, whose median is the background of a peak
POWER_FLOOR = 1e-9  # times the mean power; less is rounding error
# The power over the background's from which a level or a season counts, and then its harmonics.
MIN_PEAK_RATIO = 3.0
MIN_HARMONIC_RATIO = 1.5


def pattern_frequencies(maps: np.ndarray) -> tuple[float, ...]:
    """Return the frequencies, in cycles per row, at which the locations differ persistently.

    Parameters
    ----------
    maps : ndarray of shape (n_rows, *map_shape)
        With NaN in the gaps.

    Returns
    -------
    tuple of float
        Empty if the locations are alike. Otherwise 0, which stands for their levels, followed by
        the harmonics of their season if they have one.
    """
    n_rows = len(maps)
    differences = _neighbour_differences(maps)
    observed = ~np.isnan(differences)
    if not observed.any():
        return ()
    levels = np.nanmean(differences, axis=0)
    fine_power = _fine_periodogram(np.where(observed, differences - levels, 0))
    power = fine_power[::OVERSAMPLING]
    background = ndimage.median_filter(power, 2 * BACKGROUND_HALF_WIDTH + 1, mode="mirror")

    mode = _strongest_peak(fine_power, background)
    if mode is not None:
        harmonics = _harmonics(fine_power, background, mode, n_rows)
        return (0.0, *(harmonics / (OVERSAMPLING * n_rows)).tolist())
    # Slow variation also makes the means differ, so they must exceed the lowest modes.
    level_power = np.mean((levels * observed.sum(axis=0)) ** 2)
    return (0.0,) if level_power > MIN_PEAK_RATIO * power[1:4].max() else ()


def _neighbour_differences(maps: np.ndarray) -> np.ndarray:
    """Return the differences within a sample of adjacent locations, as (n_rows, n_pairs)."""
    locations = np.arange(maps[0].size).reshape(maps.shape[1:])
    along_axes = [np.moveaxis(locations, axis, 0) for axis in range(locations.ndim)]
    pairs = np.hstack([[along[:-1].ravel(), along[1:].ravel()] for along in along_axes])
    stride = (1 + pairs.shape[1] // MAX_PAIRS) | 1  # odd, so not in step with an even map width
    first, second = pairs[:, ::stride]
    table = maps.reshape(len(maps), -1)
    differences = table[:, second] - table[:, first]
    return differences[:, np.mean(~np.isnan(differences), axis=0) > MIN_OBSERVED_FRACTION]


def _fine_periodogram(series: np.ndarray) -> np.ndarray:
    """Return the oversampled mean periodogram of centred series of shape (n_rows, n_series).

    Padding their mean autocovariance avoids a long FFT of each series.
    """
    n_rows = len(series)
    mean_power = np.mean(np.abs(fft.rfft(series, 2 * n_rows, axis=0)) ** 2, axis=1)
    autocovariance = fft.irfft(mean_power)[:n_rows]
    power = 2 * fft.rfft(autocovariance, OVERSAMPLING * n_rows).real - autocovariance[0]
    return np.maximum(power, POWER_FLOOR * autocovariance[0])


def _strongest_peak(fine_power: np.ndarray, background: np.ndarray) -> int | None:
    """Return the mode of the strongest spectral line, or None if there is none.

    A line stands above the background and above both its flanks, which a steep slope does not.
    """
    power = fine_power[::OVERSAMPLING]
    modes = np.arange(MIN_CYCLES, len(power) - 1)
    flanks = np.maximum(power[modes - 2], power[np.minimum(modes + 2, len(power) - 1)])
    peaks = ndimage.maximum_filter1d(fine_power, OVERSAMPLING + 1)[::OVERSAMPLING][modes]
    lines = modes[peaks > MIN_PEAK_RATIO * np.maximum(background[modes], flanks)]
    return int(lines[power[lines].argmax()]) if len(lines) else None


def _harmonics(
    fine_power: np.ndarray, background: np.ndarray, mode: int, n_rows: int
) -> np.ndarray:
    """Return the fine bins of the significant harmonics of the line near `mode`.

    The fundamental is the bin within one mode whose harmonics hold the most power.
    """
    n_bins = len(fine_power)
    fundamentals = OVERSAMPLING * mode + np.arange(-OVERSAMPLING, OVERSAMPLING + 1)
    max_order = max((n_rows // ROWS_PER_TERM - 1) // 2, 1)  # a level, and two terms for each
    candidates = np.outer(fundamentals, np.arange(1, max_order + 1))
    powers = np.where(candidates < n_bins, fine_power.take(candidates, mode="clip"), 0)
    harmonics = candidates[powers.sum(axis=1).argmax()]
    # Close to the Nyquist frequency, a sine and a cosine cannot be told apart.
    harmonics = harmonics[harmonics < n_bins - OVERSAMPLING // 2]
    min_power = MIN_HARMONIC_RATIO * background[harmonics // OVERSAMPLING]
    return harmonics[fine_power[harmonics] > min_power]
