"""A random walk for records whose level moves in ways that the fit did not see.

A fitted spectrum may be nearly white, above all once a trend or steps are removed. It would then
pull a fill to the mean, even between neighbours that lie far from it. So a record whose residuals
show clear excess power at low frequencies gets a random walk added to the spectrum.

A walk's variance is given per step, in units of the model's squared `scale`.
"""

from collections.abc import Sequence
from dataclasses import replace
from math import prod
from typing import NamedTuple

import numpy as np
from scipy import fft

from ..._data.indirect import ResponseOperator
from ..._data.times import interpolation_matrix
from ..._utils.linalg import TINY
from ..spectrum import SpectrumModel
from .trend import Trend

# The lowest frequencies hold nearly all of a walk. So many are used along each axis, and in all.
MAX_FREQUENCIES_PER_AXIS = 256
MAX_FREQUENCIES = 4096
MIN_LOG_LIKELIHOOD_GAIN = 12.0  # that a walk must bring, so that chance almost never adds one
# Candidate peak ratios of the walk's spectrum to the fitted spectrum.
WALK_POWER_RATIOS = np.geomspace(1, 1e12, 49)
# A smooth prior misses the few lowest modes of a field by up to this ratio, even in its training
# data. So unless a trend was removed, a walk must exceed it.
MIN_FIELD_RATIO = 100.0
AGILE_WALK_FRACTION = 0.5  # of the innovation variance; in white noise, a filter's gain is then 1/2
TINY_FREQUENCY = 1e-10  # keeps a walk's spectrum finite at frequency 0
MAX_CELLS_PER_ROW = 8  # of the grid onto which residuals at uneven times are projected


class ProjectedResiduals(NamedTuple):
    """The residuals ``C^-1 d`` of a stack of records, projected onto a regular grid."""

    values: np.ndarray  # (n_records, ...), and 0 where nothing was observed
    step: float  # of that grid in time, in cells of the fitted grid
    density: float  # effective observations per fitted cell


def project_residuals(
    residuals: np.ndarray, positions: np.ndarray | None, response: ResponseOperator | None
) -> ProjectedResiduals:
    """Return ``R' C^-1 d``, where R is the response, the interpolation to the rows, or the mask."""
    is_observed = ~np.isnan(residuals)
    projected = np.where(is_observed, residuals, 0.0)
    n_observed = float(np.count_nonzero(is_observed))
    step = 1.0
    if response:
        projected = (response.matrix.T @ projected.T).T.reshape(-1, *response.window)
        n_observed *= np.mean(response.sums**2) / response.gain
    elif positions is not None:
        positions = positions - positions.min(axis=1, keepdims=True)
        n_cells = int(np.clip(positions.max() + 1, 4, MAX_CELLS_PER_ROW * positions.shape[1]))
        if positions.max() > 0:
            step = positions.max() / (n_cells - 1)
        records = projected.reshape(*positions.shape, -1)
        in_cells = [
            interpolation_matrix(times, n_cells).T @ record
            for times, record in zip(positions / step, records, strict=True)
        ]
        projected = np.reshape(in_cells, (len(projected), n_cells, *projected.shape[2:]))
    return ProjectedResiduals(projected, step, n_observed / projected.size / step + TINY)


def estimate_walk_variances(
    models: Sequence[SpectrumModel], spectra: np.ndarray, residuals: Sequence[ProjectedResiduals]
) -> np.ndarray:
    """Return the variance of each column's most likely walk, or 0 without a clear need for one.

    The columns lie on one grid. `spectra` holds for each the spectrum of the part that any related
    columns do not explain.
    """
    grid = models[0].grid
    values = np.array([column.values for column in residuals])
    n_columns, n_records, *shape = values.shape
    time_step = residuals[0].step
    steps = time_step, *[1] * (grid.ndim - 1)
    lowest = slice(min(MAX_FREQUENCIES_PER_AXIS, round(MAX_FREQUENCIES ** (1 / grid.ndim))))
    frequencies = np.ix_(
        *(np.arange(n)[lowest] / (2 * n * step) for n, step in zip(shape, steps, strict=True))
    )
    coefficients = fft.dctn(values, axes=grid.axes, norm="ortho")[..., *[lowest] * grid.ndim]
    squares = np.mean(coefficients**2, axis=1).reshape(n_columns, -1)

    # The model's power at these frequencies. Sparser observations have more noise for each cell.
    modes = [
        np.rint(along_axis.clip(0, 0.5) * (n - 1)).astype(int)
        for along_axis, n in zip(frequencies, grid.shape, strict=True)
    ]
    power = spectra[:, *modes].reshape(n_columns, -1)
    # Related columns may explain some of a column's noise, so it can exceed the power that is left.
    noise = np.minimum([[model.noise] for model in models], power)
    density = np.array([[column.density] for column in residuals])
    power = power + noise * (1 / density - 1)

    # The constant mode is left out, since the level has a test of its own.
    power_ratios = (squares * power / time_step)[:, 1:]
    relative_walk = (_walk_spectrum(frequencies, TINY_FREQUENCY).ravel() / power)[:, 1:]
    variances, gains = _most_likely_walks(power_ratios, relative_walk)

    is_needed = n_records * gains > MIN_LOG_LIKELIHOOD_GAIN
    if grid.ndim > 1:
        has_drift = np.array([model.drift > 0 for model in models])
        peak_ratios = 1 + variances * relative_walk.max(axis=1, initial=0)
        is_needed &= has_drift | (peak_ratios >= MIN_FIELD_RATIO)
    return np.where(is_needed, variances, 0.0)


def _most_likely_walks(
    power_ratios: np.ndarray, relative_walk: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the variance of each column's best walk, and the nats that it gains in one record.

    The coefficients of the discrete cosine transform (DCT) are nearly independent with and without
    a walk. If a coefficient has r times its expected power, and a walk adds the fraction w to that
    expectation, its log likelihood is ``-(r / (1 + w) + log(1 + w)) / 2``. With or without a walk,
    the whole spectrum may also be scaled up, since larger fluctuations alone are no sign of one.

    Parameters
    ----------
    power_ratios : ndarray of shape (n_columns, n_frequencies)
        Each coefficient's power over its expectation without a walk, which is r.
    relative_walk : ndarray of shape (n_columns, n_frequencies)
        The power of a walk of variance 1 over that expectation, which is w for such a walk.
    """
    n_columns, n_frequencies = power_ratios.shape
    peaks = relative_walk.max(axis=1, initial=1e-12, keepdims=True)
    candidates = np.append(0, WALK_POWER_RATIOS) / peaks  # (n_columns, n_candidates)
    expected = 1 + candidates[:, :, None] * relative_walk[:, None]
    misfit = np.sum(power_ratios[:, None] / expected, axis=2)
    scale = np.maximum(misfit / max(n_frequencies, 1), 1)
    deviance = misfit / scale + n_frequencies * np.log(scale) + np.log(expected).sum(axis=2)
    gains = (deviance[:, :1] - deviance) / 2
    return candidates[np.arange(n_columns), gains.argmax(axis=1)], gains.max(axis=1)


def with_trend(model: SpectrumModel, trend: Trend) -> SpectrumModel:
    """Return the model with a trend, and the walk under which a filter follows such a slope best.

    A filter with the gain g lags a slope b by ``b / g``, and lets through noise of variance about
    ``g s``, for the innovation variance s. The best gain is that of a walk with the variance
    ``(b**4 s) ** (1 / 3)``, up to a factor near 1.
    """
    squared_slope = np.sum((trend.slopes / model.scale) ** 2)
    walk_variance = float((squared_slope**2 * _innovation_variance(model)) ** (1 / 3))
    return replace(model, trend=trend, drift=walk_variance)


def agile_walk_variance(model: SpectrumModel) -> float:
    """Return the variance of a walk under which a filter reaches a new level within a few rows."""
    return model.drift + AGILE_WALK_FRACTION * _innovation_variance(model)


def _innovation_variance(model: SpectrumModel) -> float:
    """Return the standardised variance of a forecast by one step, by Kolmogorov's formula."""
    return float(np.exp(np.log(model.spectrum).mean()))


def with_random_walk(model: SpectrumModel, variance: float) -> SpectrumModel:
    """Return the model with a walk added to its spectrum."""
    grid, spacing = model.grid, model.geometry.spacing
    axes = [model.frequencies] if grid.ndim == 1 else model.frequencies
    cycles_per_cell = np.ix_(*map(np.multiply, axes, spacing))
    walk = _walk_spectrum(cycles_per_cell, knee=0.5 / max(grid.shape))
    sides = grid.multiplicity if grid.ndim == 1 else 1.0  # the `psd` of a series is one-sided
    psd = model.psd + variance * model.scale**2 * prod(spacing) * sides * walk
    return replace(model, psd=psd, drift=0.0)


def _walk_spectrum(frequencies: tuple[np.ndarray, ...], knee: float) -> np.ndarray:
    """Return the spectrum of Brownian motion or of a Brownian field, flat below the `knee`."""
    squared = sum((2 * np.pi * frequency) ** 2 for frequency in frequencies)
    return (squared + (2 * np.pi * knee) ** 2) ** (-(len(frequencies) + 1) / 2)
