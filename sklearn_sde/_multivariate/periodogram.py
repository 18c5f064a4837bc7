"""Quick approximate spectra of many series, for use before or instead of a full fit.

Series come as an array of shape (n_sets, n_series, n_times). The *sets* are independent records of
the same columns. A *mode* is a Fourier coefficient, and it is *whitened* by dividing it by the
square root of the series' spectrum.
"""

import numpy as np
from scipy import ndimage

from .._data.gridded import Observations
from .._utils.fft import Grid, power
from .._utils.linalg import NUGGET, TINY

ROWS_PER_PADDING_CELL = 16  # the padding holds the line from a series' end back to its start
WIDTH_RATIO = 4  # between successive moving averages of a periodogram
MIN_CORRECTION_EVIDENCE = 4.0  # squared standard errors; a smaller correction is taken for noise
MIN_PERIODOGRAM = 1e-30  # keeps the ratios and logarithms finite


def interpolate_linearly(values: np.ndarray) -> tuple[Grid, np.ndarray]:
    """Fill the gaps with straight lines, and join each series' end to its start by another.

    Returns
    -------
    grid : Grid
        A periodic grid that is slightly longer than the series.
    filled : ndarray of shape (n_sets, n_series, grid.size)
    """
    n_sets, n_series, n_times = values.shape
    grid = Grid.around([n_times + n_times // ROWS_PER_PADDING_CELL], [True])
    data = Observations(grid, np.concatenate(values))
    filled = data.interpolate(data.values)
    return grid, filled.reshape(n_sets, n_series, -1)


def whiten_approximately(grid: Grid, filled: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Divide the Fourier modes of complete series by the root of their smoothed periodograms.

    Returns
    -------
    modes : complex ndarray of shape (n_series, n_sets, n_modes)
    spectra : ndarray of shape (n_series, n_modes)
    """
    modes = grid.forward(filled).swapaxes(0, 1)
    one_over_f = 1 / (1 + grid.modes(0))
    spectra = smooth_power(power(modes).mean(axis=1), one_over_f, len(filled))
    return modes / np.sqrt(spectra)[:, None], spectra


def smooth_power(
    periodograms: np.ndarray, expected_shape: np.ndarray, n_samples: float
) -> np.ndarray:
    """Smooth periodograms with a bandwidth that adapts to each frequency.

    The estimate starts as a multiple of `expected_shape`. It is then corrected by ever narrower
    moving averages of the ratio between periodogram and estimate. Corrections of low significance
    are shrunk toward none, so a sharp peak survives while noise is averaged out.

    Parameters
    ----------
    periodograms : ndarray of shape (..., n_modes)
    expected_shape : ndarray of shape (n_modes,)
        A first approximation of the spectra, whose scale does not matter.
    n_samples : float
        The number of independent periodograms of which each is the mean.
    """
    periodograms = periodograms + MIN_PERIODOGRAM
    estimate = expected_shape * np.mean(periodograms / expected_shape, axis=-1, keepdims=True)
    width = periodograms.shape[-1]
    while width > 1:
        width = (width // WIDTH_RATIO) | 1  # odd, so that the average is centred
        ratio = periodograms / estimate
        if width > 1:
            for _ in range(2):  # two boxcars make a triangular window
                ratio = ndimage.uniform_filter1d(ratio, width, mode="mirror")
        # Rounding in the running sum can leave small terms at or below 0, so set a lower bound.
        ratio = np.maximum(ratio, NUGGET * ratio.max(axis=-1, keepdims=True))
        # A triangle averages about 1.5 * width independent values, and a width of 1 exactly one.
        n_effective = n_samples * (1.5 * width - 0.5)

        # Twice the log likelihood ratio of the corrected estimate to the present one.
        evidence = 2 * n_effective * (ratio - 1 - np.log(ratio))
        # A low average of few samples is weak evidence, so a decrease needs more.
        threshold = MIN_CORRECTION_EVIDENCE * np.where(ratio < 1, 1 + 1 / n_effective, 1)
        weight = np.maximum(1 - threshold / np.maximum(evidence, TINY), 0)
        estimate = estimate * (1 + weight * (ratio - 1))
    return estimate
