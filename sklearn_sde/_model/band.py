"""The variance that a fitted field has in a band of frequencies."""

from math import prod

import numpy as np

from .. import _validation as check
from .spectrum import SpectrumModel


def band_power(model: SpectrumModel, low: float, high: float) -> tuple[float, float]:
    """Return the variance between two frequencies of axis 0, and its standard deviation."""
    grid, spacing, report = model.grid, model.geometry.spacing, model.report
    _check_band(low, high, nyquist=0.5 / spacing[0])
    volume = grid.size * prod(spacing)
    cell = _overlap(model, low, high) / volume
    power = cell * model.psd

    # A periodogram summed over the band would scatter so much. Over a wide band no
    # estimate does much better, and the split into field and noise adds its own error.
    sides = grid.multiplicity if grid.ndim == 1 else 1.0
    resolved = model.n_observed / grid.size if report.resolved is None else report.resolved
    scatter = np.sum(2 * (cell * model.total_psd) ** 2 / (sides * resolved))
    split = report.noise_std * np.sum(cell * sides) * prod(spacing)
    # Within a narrow band the fit's errors move together, and its smoothing makes them less.
    together = np.sum(power * np.minimum(report.log_psd_std, 3))
    return float(power.sum()), float(min(np.hypot(np.sqrt(scatter), split), together))


def _overlap(model: SpectrumModel, low: float, high: float) -> np.ndarray:
    """Return the share of each mode's cell that lies in the band, in the shape of `psd`."""
    n, step = model.grid_shape[0], model.geometry.spacing[0]
    along = model.frequencies if model.grid.ndim == 1 else model.frequencies[0]
    k = np.abs(along) * n * step
    start, stop = np.maximum(k - 0.5, 0), np.minimum(k + 0.5, n / 2)
    inside = np.minimum(stop, high * n * step) - np.maximum(start, low * n * step)
    share = np.maximum(inside, 0) / (stop - start)
    return np.broadcast_to(share.reshape(-1, *[1] * (model.grid.ndim - 1)), model.psd.shape)


def _check_band(low: float, high: float, nyquist: float) -> None:
    expected = f"a frequency from 0 to below {nyquist:.6g}, in the units of frequencies_"
    check.require(check.is_number(low) and 0 <= low < nyquist, "low", low, expected)
    check.require(check.is_number(high) and high > low, "high", high, f"a number above low={low}")
