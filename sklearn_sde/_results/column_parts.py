"""Split one column of one series into its trend, the effect of its covariates, and its cycles.

The process describes the column once its mean is removed, a pool has standardised it and a
logarithm has been taken. The parts are found on that *model scale*. Each then counts for what it
adds to those before it, in the units of the data.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._data.record import Record
from .._gp.components import ComponentSolver
from .._gp.conditioning.positions import row_positions, with_long_gaps_cut
from .._gp.mean.linear import WIDE_PRIOR
from .._gp.process import GaussianProcess
from .._gp.spectrum import SpectrumModel
from .._impute.pipeline import CompleteColumn
from .._mean.column_mean import ColumnMean, shifted
from .._spectrum.lines.search import running_median
from .._spectrum.lines.sinusoids import LINE_HALF_WIDTH

# The simulations behind the standard deviations: so many, or fewer for a long series.
SIMULATION_RANGE = (32, 128)
SIMULATION_BUDGET_CELLS = 2**22

TREND_PERIODS_PER_RECORD = 10  # without a cycle, the trend holds the changes that are slower
TREND_FILTER_ORDER = 8  # of its transition; a sharp one would ring
# A cycle owns the power above the continuum within this fraction of its frequency from each line.
FLANK_FRACTION = 0.05


class CycleLines(NamedTuple):
    """The lines that a column has in one cycle, in cycles per cell of its model."""

    fundamental: float
    frequencies: Sequence[float]


class ColumnParts(NamedTuple):
    """Arrays of shape (n_parts, n_rows): the trend, the covariates, each cycle and the residual."""

    values: np.ndarray
    std: np.ndarray
    converged: bool


def split_column(column: CompleteColumn, cycles: Sequence[CycleLines]) -> ColumnParts:
    """Return the parts of a column. A cycle in which it has no line gets zeros."""
    return _Splitter(column, cycles).parts()


class _Splitter:
    """Holds a column on the model scale. *Standardised* values are those that the solver takes."""

    def __init__(self, column: CompleteColumn, cycles: Sequence[CycleLines]) -> None:
        self._column = column
        self._n_rows = len(column.values)
        self._mean = column.mean or ColumnMean.zero(self._n_rows, 0, None)
        self._level, self._scale = column.units

        record = column.residual
        record = record.with_arrays({name: array.ravel() for name, array in record.arrays.items()})
        observed = self._to_model_scale(record)
        without_mean = shifted(column.values, self._mean.transform, -self._mean.offset[0])
        self._complete = self._to_model_scale(Record(without_mean)).values
        self._is_observed = ~np.isnan(observed.values)

        model = column.model.spectrum.with_doubtful_noise()
        self._line_basis = _line_basis(record.row_times, has_slope=model.trend is not None)
        self._model = self._adapted(model, observed)
        self._errors = None
        if observed.errors is not None and observed.errors.any():
            self._errors = np.nan_to_num(observed.errors) / model.scale

        positions = row_positions(self._model.geometry, record)
        if positions is not None:
            positions = with_long_gaps_cut(self._model, positions, self._complete[None])[0]
            positions = positions - positions[0]
        self._solver = ComponentSolver(self._model, self._n_rows, positions)
        span = self._n_rows if positions is None else positions[-1] + 1
        self._spectra = _part_spectra(
            self._solver.spectrum, self._model, self._solver.grid.size, cycles, span
        )

    def parts(self) -> ColumnParts:
        # The filled gaps hold all that related columns and the mean's weights add. They are not new
        # observations, so they serve for the values of the parts, and not for their errors.
        standardised = self._complete[None] / self._model.scale
        estimate = self._estimate(standardised, standardised)[:, 0] * self._model.scale
        # The trend holds the level, so the covariates' effect counts from its mean.
        covariates = (self._mean.offset - self._mean.step_offset)[0]
        offsets = np.array([self._mean.step_offset[0] + covariates.mean(), self._mean.offset[0]])
        values = self._in_data_units(estimate, self._complete, offsets)

        n_simulations = int(np.clip(SIMULATION_BUDGET_CELLS // self._n_rows, *SIMULATION_RANGE))
        rng = np.random.default_rng([self._model.seed, 1])
        variance = np.zeros(values.shape)
        for true_parts, totals in self._solver.simulate(self._spectra[:-1], n_simulations):
            for errors, total_error, offset_errors in zip(
                *self._errors_of(true_parts, totals, rng), strict=True
            ):
                drawn = self._in_data_units(
                    estimate + errors, self._complete + total_error, offsets + offset_errors
                )
                variance += (drawn - values) ** 2 / n_simulations

        values[0] += self._column.turns
        return ColumnParts(values, self._model.widening * np.sqrt(variance), self._solver.converged)

    def _to_model_scale(self, record: Record) -> Record:
        errors = None if record.errors is None else record.errors / self._scale
        record = replace(record, values=(record.values - self._level) / self._scale, errors=errors)
        return self._column.model.forward(record)

    def _adapted(self, model: SpectrumModel, observed: Record) -> SpectrumModel:
        """Return the model of this one series without its line, and with a walk if it needs one."""
        geometry = replace(model.geometry, stacked=False)
        model = replace(model, geometry=geometry, trend=None, mean=0.0)
        values = observed.values - self._line_basis.fit(self._complete)
        errors = None if observed.errors is None else observed.errors[None]
        process, _ = GaussianProcess([model]).adapt(
            values[None], errors, observed, approximate=True
        )
        return process.spectra[0]

    def _estimate(self, complete: np.ndarray, gappy: np.ndarray) -> np.ndarray:
        """Return the trend, each cycle and the whole of standardised series, from their values."""
        line = self._line_basis.fit(complete)
        if np.isnan(gappy).all():
            parts = np.zeros((len(self._spectra), *gappy.shape))
        else:
            parts = self._solver.estimate(gappy - line, self._errors, self._spectra)
        parts[0] += line
        parts[-1] = np.where(np.isnan(gappy), parts[-1] + line, gappy)
        return parts

    def _errors_of(
        self, true_parts: np.ndarray, totals: np.ndarray, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Estimate the parts of simulated series. Return, for each, the errors of all the results.

        Those are the parts and the total on the model scale, and the two offsets of the mean.
        """
        scale = self._model.scale
        step_errors, covariate_errors = _draw_mean_errors(self._mean, len(totals), rng)
        mean_errors = step_errors + covariate_errors
        # What the mean misses is left in the residuals, where the parts take up some of it.
        misplaced = mean_errors * self._mean_slope() / scale
        measured = totals + misplaced
        if self._errors is not None:
            measured = rng.normal(measured, self._errors)
        estimate = self._estimate(measured, np.where(self._is_observed, measured, np.nan))

        part_errors = scale * (np.concatenate([true_parts, [measured - misplaced]]) - estimate)
        level_errors = step_errors + covariate_errors.mean(axis=1, keepdims=True)
        offset_errors = np.stack([level_errors, mean_errors], axis=1)
        return part_errors.swapaxes(0, 1), part_errors[-1], offset_errors

    def _mean_slope(self) -> np.ndarray | float:
        """Return the change on the model scale that a unit change of the mean makes."""
        transform = self._column.model.transform
        if self._mean.transform is not None:
            return 1.0
        if transform is None:
            return 1 / self._scale
        return transform.slope(transform.inverse(self._complete)) / self._scale

    def _in_data_units(
        self, parts: np.ndarray, total: np.ndarray, offsets: np.ndarray
    ) -> np.ndarray:
        """Return what the trend, the covariates, each cycle and the residual add in turn.

        `parts` are as from `_estimate`. `offsets` are the mean without and with covariates.
        """
        running = np.vstack([parts[0], np.cumsum(parts[:-1], axis=0), total])
        transform = self._column.model.transform
        if transform is not None:
            running = transform.inverse(running)
        running = self._level + self._scale * running
        running[0] = shifted(running[0], self._mean.transform, offsets[0])
        running[1:] = shifted(running[1:], self._mean.transform, offsets[1])
        return np.diff(running, axis=0, prepend=0)


class _LineBasis(NamedTuple):
    """A level, and perhaps a slope, with the operator that estimates their weights."""

    terms: np.ndarray  # (n_terms, n_rows)
    estimator: np.ndarray  # (n_terms, n_rows)

    def fit(self, series: np.ndarray) -> np.ndarray:
        return series @ self.estimator.T @ self.terms


def _line_basis(times: np.ndarray, has_slope: bool) -> _LineBasis:
    """Taper the rows, so that an unfinished cycle at either end does not tilt the line."""
    fractions = (times - times[0]) / (np.ptp(times) or 1.0)
    terms = np.array([np.ones(len(times)), fractions - 0.5][: 2 if has_slope else 1])
    root_weights = np.sqrt(np.sin(np.pi * (np.arange(len(times)) + 0.5) / len(times)))
    return _LineBasis(terms, np.linalg.pinv((terms * root_weights).T) * root_weights)


def _part_spectra(
    total: np.ndarray, model: SpectrumModel, n_cells: int, cycles: Sequence[CycleLines], span: float
) -> np.ndarray:
    """Return the spectra of the trend, of each cycle, and of the whole noise-free series.

    `total` includes the noise, and is given on the modes of a grid of `n_cells`. `span` is the
    length of the series in those cells.
    """
    frequencies = np.arange(len(total)) / n_cells
    field = np.maximum(total - model.noise, 0)
    peaks = np.clip(total - running_median(total, np.inf), 0, field)
    resolution = max(1 / (model.report.extent * model.geometry.window[0]), 1 / n_cells)

    # Each mode's peak belongs to the nearest line, if it is near any.
    owner = np.full(len(total), -1)
    nearest = np.full(len(total), np.inf)
    for i, cycle in enumerate(cycles):
        half_width = max(LINE_HALF_WIDTH * resolution, FLANK_FRACTION * cycle.fundamental)
        for line in cycle.frequencies:
            distance = np.abs(frequencies - line)
            is_nearer = distance < np.minimum(nearest, min(half_width, cycle.fundamental / 2))
            owner[is_nearer], nearest[is_nearer] = i, distance[is_nearer]
    of_cycles = peaks * (owner == np.arange(len(cycles))[:, None])

    slowest = min((cycle.fundamental for cycle in cycles if len(cycle.frequencies)), default=None)
    cutoff = TREND_PERIODS_PER_RECORD / span if slowest is None else slowest / 2
    of_trend = (field - of_cycles.sum(axis=0)) / (1 + (frequencies / cutoff) ** TREND_FILTER_ORDER)
    return np.vstack([of_trend, of_cycles, field])


def _draw_mean_errors(
    mean: ColumnMean, n: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Return n errors of the steps and of the covariates' effect, each of shape (n, n_rows)."""
    has_come = rng.random((n, 1)) < mean.step_probabilities
    of_steps = mean.step_heights * (has_come - mean.step_probabilities)
    of_covariates = np.sqrt(mean.variance) * rng.standard_normal(of_steps.shape)
    for prior_precision, basis in mean.bases.items():
        errors = rng.standard_normal((n, len(basis))) @ basis[:, 0]
        if prior_precision == WIDE_PRIOR:  # which only the heights of steps have
            of_steps += errors
        else:
            of_covariates += errors
    return of_steps, of_covariates
