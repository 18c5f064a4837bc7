"""The patterns that stand still in a stack of maps, or come back with a season."""

import numpy as np
from scipy import fft, ndimage

SAMPLE = 512  # pairs of neighbouring places
FEWEST_CYCLES = 3
ROWS_PER_TERM = 8  # of a place's level and season, at least
FINE = 32  # steps between two modes, at which a season's frequency is sought
NEIGHBOURS = 8  # modes on either side, against which a peak is measured
LEAST = 1e-9  # of the mean power, below which lies rounding error
LINE, HARMONIC = 3.0, 1.5  # times their power, from which it counts


def standing_frequencies(cube: np.ndarray) -> tuple[float, ...]:
    """Return 0 if the places' levels stand out, and the harmonics of their season, if any.

    Differences between neighbours show what sets places apart, in many independent samples.
    """
    n, steps = len(cube), _differences(cube)
    seen = ~np.isnan(steps)
    if not seen.any():
        return ()
    level = np.nanmean(steps, axis=0)
    steps = np.where(seen, steps - level, 0)
    # Padding the autocovariance gives the fine spectrum without a long FFT of each place.
    lagged = fft.irfft(np.mean(np.abs(fft.rfft(steps, 2 * n, axis=0)) ** 2, axis=1))[:n]
    fine = np.maximum(2 * fft.rfft(lagged, FINE * n).real - lagged[0], LEAST * lagged[0])
    power = fine[::FINE]
    around = ndimage.median_filter(power, 2 * NEIGHBOURS + 1, mode="mirror")
    is_level = np.mean((level * seen.sum(axis=0)) ** 2) > LINE * power[1:4].max()

    # A line also stands above both its flanks, which a slope does not.
    modes = np.arange(FEWEST_CYCLES, len(power) - 1)
    flanks = np.maximum(power[modes - 2], power[np.minimum(modes + 2, len(power) - 1)])
    peaks = ndimage.maximum_filter1d(fine, FINE + 1)[::FINE][modes]
    modes = modes[peaks > LINE * np.maximum(around[modes], flanks)]
    if not len(modes):
        return (0.0,) * bool(is_level)
    near = FINE * modes[power[modes].argmax()] + np.arange(-FINE, FINE + 1)
    orders = np.arange(1, max((n // ROWS_PER_TERM - 1) // 2, 1) + 1)
    combs = np.outer(near, orders)
    teeth = combs[np.where(combs < len(fine), fine.take(combs, mode="clip"), 0).sum(1).argmax()]
    # At the Nyquist frequency a sine and a cosine are no longer two things.
    teeth = teeth[teeth < len(fine) - FINE // 2]
    teeth = teeth[fine[teeth] > HARMONIC * around[teeth // FINE]]
    return (0.0, *(teeth / (FINE * n)).tolist())


def _differences(cube: np.ndarray) -> np.ndarray:
    """Return a sample of the differences between neighbouring places, as columns."""
    places = np.arange(cube[0].size).reshape(cube.shape[1:])
    lines = [np.moveaxis(places, axis, 0) for axis in range(places.ndim)]
    pairs = np.hstack([[line[:-1].ravel(), line[1:].ravel()] for line in lines])
    first, second = pairs[:, :: 1 + pairs.shape[1] // SAMPLE | 1]
    table = cube.reshape(len(cube), -1)
    steps = table[:, second] - table[:, first]
    return steps[:, np.mean(~np.isnan(steps), axis=0) > 0.02]
