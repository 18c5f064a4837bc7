"""The correction of forecasts for the periodicity of the grid.

On a periodic grid, a forecast is pulled toward the first values of the series, and its variance
is too small. A much longer grid would cure that, but would be slow to solve. Only the lowest
frequencies feel the other end, however. So the averages of a few hundred blocks of rows are
forecast on both grids by dense algebra, and the difference is added to the fill.
"""

import numpy as np
from scipy import linalg, ndimage

from .spectrum import SpectrumModel

N_BLOCKS = 256  # in the whole series, which keeps the dense algebra quick
MIN_OBSERVED_BLOCKS = 8  # fewer say too little about the low frequencies
MAX_CYCLES_PER_BLOCK = 2  # a block's average shows next to nothing of higher frequencies
# The padding of the long grid, in lengths of the forecast. With less, a trend turns back early.
PADDING_IN_HORIZONS = 16
MAX_EXTRAPOLATED_EXPONENT = 4.0  # of the power law below the short grid's lowest frequency
CONTINUUM_MEDIAN_MODES = 7  # the width of the running median that removes spectral lines
RELATIVE_NUGGET = 1e-10  # keeps the covariance of noise-free data positive definite


def wraparound_correction(
    model: SpectrumModel, filled: np.ndarray, observed: np.ndarray
) -> np.ndarray:
    """Return what to add to the mean and to the variance of each row of a filled series.

    Returns
    -------
    ndarray of shape (2, n_rows)
        Both are 0 from the first `observed` row to the last.
    """
    n_rows = len(filled)
    correction = np.zeros((2, n_rows))
    first = int(observed.argmax())
    stop = n_rows - int(observed[::-1].argmax())
    span = stop - first
    grid = model.grid_for((n_rows,))
    long_size = span + PADDING_IN_HORIZONS * (n_rows - span)
    n_known = min(N_BLOCKS * span // n_rows, span)
    if grid.size >= long_size or n_known < MIN_OBSERVED_BLOCKS or np.isnan(filled).all():
        return correction

    # Blocks 0 to n_known - 1 cover the observed span, and the others reach beyond both ends.
    width = span / n_known
    averages = _block_averages(model, filled, first, stop, n_known)
    blocks = np.arange(-np.ceil(first / width) - 1, np.ceil((n_rows - first) / width) + 1)
    is_known = (blocks >= 0) & (blocks < n_known)

    spectrum = model.spectrum_on(grid)[: int(MAX_CYCLES_PER_BLOCK * grid.size / width) + 3]
    factor = -(-long_size // grid.size)
    long_spectrum = _on_longer_grid(spectrum, factor)
    on_short_grid = _forecast_blocks(spectrum, grid.size, width, averages, is_known)
    on_long_grid = _forecast_blocks(long_spectrum, factor * grid.size, width, averages, is_known)
    mean_change, variance_change = np.where(is_known, 0, on_long_grid - on_short_grid)

    # The change grows from 0 at the outermost observations, not at the centres of their blocks.
    centres = first + width * (blocks + 0.5) - 0.5
    centres[is_known] = np.linspace(first, stop - 1, n_known)
    outside = np.r_[:first, stop:n_rows]
    correction[0, outside] = model.scale * np.interp(outside, centres, mean_change)
    # A negative change could cancel all of a small variance.
    correction[1, outside] = model.scale**2 * np.interp(outside, centres, variance_change).clip(0)
    return correction


def _block_averages(
    model: SpectrumModel, filled: np.ndarray, first: int, stop: int, n_blocks: int
) -> np.ndarray:
    """Return the standardised averages of equal blocks of the rows from `first` to `stop`."""
    known = np.flatnonzero(~np.isnan(filled))
    complete = np.interp(np.arange(first, stop), known, filled[known])
    sums = np.append(0, np.cumsum(complete - model.mean)) / model.scale
    width = (stop - first) / n_blocks
    edges = width * np.arange(n_blocks + 1)
    return np.diff(np.interp(edges, np.arange(len(sums)), sums)) / width


def _on_longer_grid(spectrum: np.ndarray, factor: int) -> np.ndarray:
    """Move a spectrum to a grid that is `factor` times as long.

    The continuum is interpolated, and continued to lower frequencies as a power law. Spectral
    lines stay on their modes.
    """
    median = ndimage.median_filter(spectrum[1:], CONTINUUM_MEDIAN_MODES, mode="nearest")
    continuum = np.minimum(median, spectrum[1:])
    old_modes = np.maximum(np.arange(factor * len(continuum) + 1), 0.5) / factor
    exponent = np.clip(np.log2(continuum[0] / continuum[1]), 0, MAX_EXTRAPOLATED_EXPONENT)
    log_power = np.interp(np.log(old_modes), np.log1p(np.arange(len(continuum))), np.log(continuum))
    result = np.exp(log_power) * np.minimum(old_modes, 1) ** -exponent
    result[factor::factor] += factor * (spectrum[1:] - continuum)
    return result


def _forecast_blocks(
    spectrum: np.ndarray, grid_size: int, width: float, averages: np.ndarray, is_known: np.ndarray
) -> np.ndarray:
    """Return the posterior mean and variance of each block's average, with shape (2, n_blocks).

    `spectrum` holds the lowest modes of a periodic grid, and `averages` are the known blocks'.
    """
    cycles_per_block = np.arange(len(spectrum)) * width / grid_size
    power = 2 * spectrum * np.sinc(cycles_per_block) ** 2 / grid_size
    power[0] = power.sum()  # a wide prior, which leaves the level to the data
    lags = np.arange(len(is_known))
    kernel = np.cos(2 * np.pi * np.outer(lags, cycles_per_block)) @ power
    cross_covariance = linalg.toeplitz(kernel)[is_known]
    covariance = cross_covariance[:, is_known] + RELATIVE_NUGGET * kernel[0] * np.eye(len(averages))
    weights = linalg.cho_solve(linalg.cho_factor(covariance), cross_covariance)
    variance = kernel[0] - np.sum(weights * cross_covariance, axis=0)
    return np.array([averages @ weights, variance])
