"""Corrections to the posterior standard deviation, for what the Gaussian process takes as known.

The process treats its spectrum and its factor loadings as exact. The functions here widen the
standard deviation for that. See `local_scale` for a variance that is not constant.
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from .._data.gaps import distance_beyond_observed
from .._data.record import Record
from .._gp.relations import Factors
from .._gp.spectrum import SpectrumModel
from .._utils.linalg import TINY
from .regular_steps import RegularSteps

# A record of length T holds only T / h examples of a change over the horizon h. The relative
# variance that a fit of two parameters to so few adds is about this number times h / T.
FORECAST_VARIANCE_RATE = 4.0
# A frequency with more cycles than this in the record has shown its power, and adds none.
MAX_UNCERTAIN_CYCLES = 8


def loading_inflation(
    factors: Factors, spectra: Sequence[SpectrumModel], filled: np.ndarray
) -> np.ndarray:
    """Return the factor on each cell's std for the uncertainty of the factor loadings.

    `filled` is a stack of series (n_records, n_rows), in which the columns take turns.
    """
    level, scale = np.transpose([(model.mean, model.scale) for model in spectra])[..., None]
    standardised = (filled.reshape(-1, len(spectra), filled.shape[1]) - level) / scale
    return factors.widening(np.nan_to_num(standardised)).reshape(filled.shape)


class SeriesInflation:
    """The corrections for one series, with the properties of its spectrum that they need.

    `span` is the number of rows from which the spectrum was learned.
    """

    def __init__(self, model: SpectrumModel, span: float) -> None:
        self._model = model
        self._span = span

    def forecast_std(self, std: np.ndarray, record: Record, targets: np.ndarray) -> np.ndarray:
        """Widen the std of the targets that lie before the first observation or after the last.

        The power at the lowest frequencies is poorly known, and matters the more, the further a
        forecast goes.
        """
        if record.times is None:
            positions = np.arange(record.values.size)
        else:
            positions = record.times.ravel() / (record.step or self._model.geometry.spacing[0])
        horizon = distance_beyond_observed(record.values.ravel(), targets.ravel(), positions)
        relative_variance = FORECAST_VARIANCE_RATE * horizon / self._observed_span
        return np.sqrt(std**2 + relative_variance * np.minimum(std**2, self._slow_variance))

    def residual_scale(self, record: Record) -> np.ndarray:
        """Return the factor that gives residuals the size that they have in even, exact rows.

        A residual ``C^-1 d`` is the larger, the better its value can be predicted: that is, the
        closer its neighbours are, and the smaller its standard error is.
        """
        values, errors = self._model.stack(record)
        variance_ratio = np.ones(1)
        steps = RegularSteps.of(record, self._model)
        if steps.snap:
            times = np.where(np.isnan(values), np.nan, steps.positions)
            previous = np.fmax.accumulate(np.c_[times[:, :1] - 1, times[:, :-1]], axis=1)
            reversed_times = np.c_[times[:, 1:], times[:, -1:] + 1][:, ::-1]
            following = np.fmin.accumulate(reversed_times, axis=1)[:, ::-1]
            before, after = np.fmin([times - previous, following - times], 1) + 1e-9
            variance = self._interpolation_variance(before, after)
            variance_ratio = variance / self._interpolation_variance(1, 1)
        if errors is not None:
            variance_ratio = variance_ratio + errors**2 / self.isolated_gap_variance
        return np.sqrt(variance_ratio)

    def _interpolation_variance(
        self, before: np.ndarray | float, after: np.ndarray | float
    ) -> np.ndarray:
        """Return the standardised error variance of linear interpolation between two neighbours.

        They lie `before` and `after` the value, in typical steps. With the weight w of the later
        one and the semivariogram g, that is
        ``2 ((1 - w) g(before) + w g(after) - w (1 - w) g(before + after))``.
        """
        model = self._model
        kernel = model.grid.kernel(model.spectrum - model.noise)
        lags = np.array([before, after, before + after]) / (
            model.geometry.observations_per_cell or 1
        )
        semivariogram = kernel[0] + model.noise - np.interp(lags, np.arange(len(kernel)), kernel)
        weight = before / (before + after)
        coefficients = np.array([1 - weight, weight, -weight * (1 - weight)])
        return 2 * np.sum(coefficients * semivariogram, axis=0).clip(TINY)

    @property
    def _observed_span(self) -> float:
        """The rows from the first observation of the training data to the last."""
        return self._span * self._model.report.extent

    @cached_property
    def _slow_variance(self) -> float:
        """The variance at the frequencies that have too few cycles in the training data."""
        model = self._model
        n_modes = int(MAX_UNCERTAIN_CYCLES * model.grid.size / self._observed_span) + 1
        return float(2 * model.scale**2 * model.spectrum[:n_modes].sum() / model.grid.size)

    @cached_property
    def isolated_gap_variance(self) -> float:
        """The variance of a missing value, if all others are observed."""
        model = self._model
        if model.geometry.observations_per_cell:
            return float(model.scale**2 * self._interpolation_variance(1, 1))
        return float(model.scale**2 / np.mean(1 / model.spectrum))  # Kolmogorov's formula
