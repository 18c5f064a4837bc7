"""The terms of a table's mean that depend on more than time: covariates, the clock and steps.

`MeanModel` fits them for each column, and evaluates them for a record as `ColumnMean` objects. The
level and the trend belong to the Gaussian process, which treats all terms as one linear mean.
"""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from .._data.record import Key, Record
from .._data.times import typical_step
from .._gp.mean.linear import FITTED, UNIT_PRIOR, WIDE_PRIOR, max_fitted_columns
from .._mean.clock import choose_n_slots
from .._mean.column_mean import ColumnMean
from .._mean.covariates import MAX_LAG_STEPS, CovariateRows, Design
from .._mean.regression import Regression
from .._mean.steps import MIN_WINDOW, Steps, find_steps, may_have_steps
from .._preprocessing.log_transform import LogTransform, choose_log_transform
from .._utils.linalg import NUGGET, TINY
from .fill import Fill, Request
from .grouping import RemovedMean, TableLearner

MIN_REGRESSION_VALUES = 4  # which leave a level, a weight and a variance one degree of freedom
MAX_REGRESSION_STEPS = 2**15  # time steps on which one is fitted, to bound the time
MIN_WINDOW_STEPS = 12  # that each series contributes, however many there are
MAX_POOLED_ROWS = 4 * MAX_REGRESSION_STEPS  # beyond this, the common one skips some series
MAX_STEPS_PER_ROW = 8  # on average; bounds the regular grid of rows that come in bursts
# A series of a panel gets separate weights if it has so many observations, and also so many for
# each series in the panel.
MIN_VALUES_FOR_SEPARATE_FIT = 500
MIN_VALUES_PER_PANEL_SERIES = 10
# The log likelihood per held-out value that a logarithm must gain. Over at most a hundred
# independent stretches, chance alone gives about that much.
MIN_HELD_OUT_GAIN = 0.1

RecordMeans = Mapping[int, ColumnMean]  # for each column of a record that has a mean


class Covariates(NamedTuple):
    """The columns that explain the others."""

    positions: tuple[int, ...] = ()  # of the numeric ones, among the columns of the values
    names: tuple[Hashable, ...] = ()  # of the numeric ones, and then of the categorical ones


class _ColumnFit(NamedTuple):
    """The mean of one column, fitted on one scale."""

    regressions: dict[Key | None, Regression]
    means: list[ColumnMean | None]  # in each training record
    held_out_errors: np.ndarray  # of the regression in the first record, on that scale; or NaN
    drift: float  # 0 unless steps were found; see `RemovedMean`


@dataclass(frozen=True)
class MeanModel:
    """The regressions of a table's columns. Steps are found anew in each record.

    Attributes
    ----------
    covariates : tuple of int
        The columns that are numeric covariates.
    regressions : dict
        The regression for each pair of a series' key and a column. The key None stands for all
        series that have no separate one.
    step : float
        The typical time between rows, for records that have no step.
    transforms : tuple of LogTransform or None
        The scale of each column's mean. Wherever the fit found a mean in a single series, it is
        that of the column's spectrum too. The series of a panel share weights but not the origin
        of an automatic logarithm, so there the mean precedes that logarithm.
    stepped : tuple of int
        The columns in which the fit found steps.
    estimates_weights : bool
        Whether a record's own values set the heights of its steps, jointly with the process, and
        the effects of categories that are new in it. It is False in pickles of formats 1 to 3.
    min_step_window : int
        The fewest values on either side from which a step's height is first measured.
    """

    covariates: tuple[int, ...]
    regressions: dict[tuple[Key | None, int], Regression]
    step: float
    transforms: tuple[LogTransform | None, ...]
    stepped: tuple[int, ...] = ()
    estimates_weights: bool = True
    min_step_window: int = MIN_WINDOW

    @classmethod
    def learn(
        cls,
        learner: TableLearner,
        records: Sequence[Record],
        covariates: Covariates,
    ) -> tuple[Self, list[Record], dict[int, RemovedMean]]:
        """Return the model, the residuals from which to learn the spectra, and what was removed.

        Rows in which a covariate is missing count as gaps, unless most rows are like that.
        """
        longest = max(records, key=lambda record: len(record.values))
        n_columns = _as_table(longest.values).shape[1]
        transforms = [learner.fixed_log_transform(column) for column in range(n_columns)]
        model = cls(covariates.positions, {}, _time_step(longest), tuple(transforms))

        numeric = [_as_table(record.values)[:, model.covariates] for record in records]
        defaults = _column_means(np.concatenate(numeric))
        rows = [
            model._covariate_rows(record, table, defaults)
            for record, table in zip(records, numeric, strict=True)
        ]
        records = model._without_incomplete_rows(records, numeric)
        may_step = np.any([may_have_steps(_as_table(record.values)) for record in records], axis=0)

        regressions = {}
        removed = {}
        means: list[dict[int, ColumnMean]] = [{} for _ in records]
        for column in np.flatnonzero(~model._is_covariate).tolist():
            n_slots = model._n_clock_slots(longest, column)
            if not (covariates.names or n_slots or may_step[column]):
                continue
            series = [_column_of(record, column) for record in records]
            problem = learner, series, rows, covariates.names, n_slots
            fit = _fit_column(*problem, transforms[column])
            if all(mean is None for mean in fit.means):
                continue

            chooses_transform = len(records) == 1 and learner.may_choose_transform(column)
            if chooses_transform:
                proposed = _propose_transform(series[0], fit.means[0])
                if proposed is not None:
                    transformed_fit = _fit_column(*problem, proposed)
                    if _is_confirmed(proposed, series[0].values, transformed_fit, fit):
                        transforms[column], fit = proposed, transformed_fit

            regressions.update({(key, column): one for key, one in fit.regressions.items()})
            absorbed = max((one.absorbed_fraction for one in fit.regressions.values()), default=0)
            removed[column] = RemovedMean(
                transforms[column], chooses_transform, fit.drift, absorbed
            )
            for record_means, mean in zip(means, fit.means, strict=True):
                if mean is not None:
                    record_means[column] = mean

        if learner.strategy == "batch":  # a sample's position in its batch does not identify it
            regressions = {key: one for key, one in regressions.items() if key[0] is None}
        stepped = tuple(column for column, mean in removed.items() if mean.drift)
        model = replace(
            model, regressions=regressions, transforms=tuple(transforms), stepped=stepped
        )
        return model, list(map(remove_means, records, means)), removed

    @property
    def has_clock(self) -> bool:
        """Whether any column follows the wall clock, so that new data need local timestamps."""
        return any(regression.has_clock for regression in self.regressions.values())

    def term_names(self, column: int) -> list[str]:
        """Return the names of a column's terms whose weights are clearly not zero."""
        names: list[str] = []
        for regression in self._regressions_of(column):
            names.extend(regression.terms)
        names = list(dict.fromkeys(names))  # drop duplicates
        if column in self.stepped:
            names.append("steps")
        return names

    def converged(self, column: int) -> bool:
        """Return whether the fit of a column's weights settled."""
        return all(regression.converged for regression in self._regressions_of(column))

    def covariate_gaps(self, record: Record) -> np.ndarray:
        """Mark the missing and censored values of the covariates, which must be filled first."""
        return np.isnan(record.without_censored().values) & self._is_covariate

    def evaluate(
        self, record: Record, filled: Fill | None, request: Request, n_cells: int
    ) -> RecordMeans:
        """Return the mean of each column of a record that has one.

        Parameters
        ----------
        record : Record
        filled : Fill or None
            The record with its `covariate_gaps` filled, if it has any. It holds their standard
            deviations, and as many draws as the `request` asks for.
        request : Request
        n_cells : int
            The rows of all the records that are filled together, which bounds the size of a basis.
        """
        table = _as_table(record.without_censored().values)
        may_step = np.zeros(table.shape[1], bool) if request.causal else may_have_steps(table)
        if not self.regressions and not may_step.any():
            return {}
        numeric = table if filled is None else _as_table(filled.values)
        defaults = np.zeros(len(self.covariates))
        rows = self._covariate_rows(record, numeric[:, self.covariates], defaults)

        means = {}
        for column in np.flatnonzero(~self._is_covariate).tolist():
            regression = self.regressions.get((record.key, column))
            if regression is None:
                regression = self.regressions.get((None, column))
            if regression is None and not may_step[column]:
                continue
            transform = self.transforms[column]
            values = table[:, column] if transform is None else transform.forward(table[:, column])
            mean = ColumnMean.zero(len(table), request.n_draws, transform)
            if regression is not None:
                offset, errors = regression.mean_and_errors(rows, max_fitted_columns(n_cells))
                mean = _with_basis(replace(mean, offset=offset[None]), errors, FITTED)
                mean = self._with_unknown_effects(
                    mean, regression, rows, values, request.spawn(column)
                )
                if filled is not None:
                    mean = self._with_covariate_gaps(mean, regression, rows, filled)
            if not request.causal:  # a step shows only in the rows after it
                steps = find_steps(values - mean.offset[0], record.row_times, self.min_step_window)
                mean = _with_steps(mean, steps, WIDE_PRIOR if self.estimates_weights else FITTED)
            if regression is not None or mean.bases:
                means[column] = mean
        return means

    def _with_unknown_effects(
        self,
        mean: ColumnMean,
        regression: Regression,
        rows: CovariateRows,
        values: np.ndarray,
        request: Request,
    ) -> ColumnMean:
        """Add new and missing categories, and covariates that move for the first time."""
        residuals = (values - mean.offset[0])[~np.isnan(values)]
        record_std = 0.0 if request.causal or not len(residuals) else float(residuals.std())
        basis, variance = regression.unknown_effects(rows, record_std)
        sampler = request.sampler()
        deviations = np.sqrt(variance) * sampler.normal(len(variance))
        if self.estimates_weights and not request.causal:
            mean = _with_basis(mean, basis, UNIT_PRIOR)
        else:  # effects that stay unknown make the observations uncertain too
            variance = variance + np.sum(basis**2, axis=0)
            deviations += sampler.normal(len(basis)) @ basis
        return replace(mean, variance=variance[None], deviations=deviations[:, None])

    def _with_covariate_gaps(
        self, mean: ColumnMean, regression: Regression, rows: CovariateRows, filled: Fill
    ) -> ColumnMean:
        """Add what the filled covariates leave uncertain. Each draw follows theirs."""
        assert filled.std is not None
        covariate_std = np.nan_to_num(_as_table(filled.std)[:, self.covariates])
        variance = mean.variance + regression.gap_variance(rows, mean.offset[0], covariate_std)
        deviations = mean.deviations.copy()
        for deviation, draw in zip(deviations, filled.draws, strict=True):
            numeric = np.where(covariate_std > 0, _as_table(draw)[:, self.covariates], rows.numeric)
            deviation += regression.mean(rows._replace(numeric=numeric)) - mean.offset
        return replace(mean, variance=variance, deviations=deviations)

    def _regressions_of(self, column: int) -> list[Regression]:
        return [regression for (_, i), regression in self.regressions.items() if i == column]

    @property
    def _is_covariate(self) -> np.ndarray:
        """A mask of shape (n_columns,)."""
        is_covariate = np.zeros(len(self.transforms), bool)
        is_covariate[list(self.covariates)] = True
        return is_covariate

    def _covariate_rows(
        self, record: Record, numeric: np.ndarray, defaults: np.ndarray
    ) -> CovariateRows:
        """Collect a record's covariates, with gaps in the numbers and the clock interpolated.

        `numeric` has shape (n_rows, n_numeric). A column without any value gets its `defaults`.
        """
        step = record.step if record.step else self.step
        intervals = np.diff(record.row_times, prepend=record.row_times[0]) / step
        times = np.cumsum(np.minimum(intervals, MAX_LAG_STEPS))
        numeric = numeric.copy()
        for series, default in zip(numeric.T, defaults, strict=True):
            _interpolate_in_place(series, times, default)

        if record.labels is None:
            local_time = np.full(len(times), np.nan)
            codes = np.empty((len(times), 0))
        else:
            local_time = record.labels[:, 0].copy()
            _interpolate_in_place(local_time, times, np.nan)
            codes = record.labels[:, 2:].copy()
        return CovariateRows(numeric, codes, local_time, times)

    def _without_incomplete_rows(
        self, records: Sequence[Record], numeric: Sequence[np.ndarray]
    ) -> Sequence[Record]:
        """Hide the explained columns in the rows that lack a covariate, unless most rows do."""
        incomplete = [np.isnan(table).any(axis=1, keepdims=True) for table in numeric]
        if 2 * sum(rows.sum() for rows in incomplete) > sum(len(rows) for rows in incomplete):
            return records
        is_explained = ~self._is_covariate
        return [
            record.without((rows & is_explained).reshape(record.values.shape))
            for record, rows in zip(records, incomplete, strict=True)
        ]

    def _n_clock_slots(self, record: Record, column: int) -> int:
        """Return the slots of the day for a column that follows the wall clock, and else 0."""
        if record.labels is None:
            return 0
        local_time, utc_offset = record.labels[:, :2].T
        series = _as_table(record.values)[:, column]
        return choose_n_slots(series, local_time, utc_offset, self.step)


def remove_means(record: Record, means: RecordMeans) -> Record:
    """Return a record as it would be without the means of its columns."""
    if not means:
        return record
    shape = record.values.shape
    arrays = {name: np.array(_as_table(array)) for name, array in record.arrays.items()}
    for column, mean in means.items():
        for name, array in mean.remove(_column_of(record, column)).arrays.items():
            if name not in arrays:  # the mean has given the column standard errors
                arrays[name] = np.zeros(arrays["values"].shape)
            arrays[name][:, column] = array
    return record.with_arrays({name: array.reshape(shape) for name, array in arrays.items()})


def _with_basis(mean: ColumnMean, basis: np.ndarray, prior_precision: float) -> ColumnMean:
    """Add uncertain weights, whose basis has the shape (n_weights, n_rows)."""
    if not len(basis):
        return mean
    basis = basis[:, None]
    if prior_precision in mean.bases:
        basis = np.concatenate([mean.bases[prior_precision], basis])
    return replace(mean, bases=mean.bases | {prior_precision: basis})


def _with_steps(mean: ColumnMean, steps: Steps | None, prior_precision: float) -> ColumnMean:
    """Add the steps that were found in what the mean leaves, if any."""
    if steps is None:
        return mean
    mean = replace(
        mean,
        offset=mean.offset + steps.offset,
        step_offset=steps.offset[None],
        step_heights=steps.hidden_heights[None],
        step_probabilities=steps.hidden_probabilities[None],
    )
    return _with_basis(mean, steps.basis, prior_precision)


def _fit_column(
    learner: TableLearner,
    series: Sequence[Record],
    covariates: Sequence[CovariateRows],
    names: Sequence[Hashable],
    n_slots: int,
    transform: LogTransform | None,
) -> _ColumnFit:
    """Fit the regressions and find the steps of one column, given its series in each record."""
    if transform is not None:
        series = [transform.apply(record) for record in series]
    regressions: dict[Key | None, Regression] = {}
    held_out_errors = np.full(len(series[0].values), np.nan)
    if names or n_slots:
        regressions, held_out_errors = _learn_regressions(
            learner, series, covariates, names, n_slots
        )

    means: list[ColumnMean | None] = []
    drift = 0.0
    for record, rows in zip(series, covariates, strict=True):
        mean = ColumnMean.zero(len(record.values), 0, transform)
        regression = regressions.get(record.key, regressions.get(None))
        if regression is not None:
            # The spectrum must not learn the error that the unknown past gives the first rows.
            variance = regression.design.start_up_variance(rows.times, regression.weights)
            mean = replace(mean, offset=regression.mean(rows)[None], variance=variance[None])
        residuals = record.values - mean.offset[0]
        steps = find_steps(residuals, record.row_times)
        if steps is not None:
            mean = replace(mean, offset=mean.offset + steps.offset)
            drift = _equivalent_drift(steps.offset, residuals - steps.offset)
        means.append(None if regression is None and steps is None else mean)
    return _ColumnFit(regressions, means, held_out_errors, drift)


def _propose_transform(series: Record, mean: ColumnMean | None) -> LogTransform | None:
    """Propose an automatic logarithm by the scatter around a mean that was fitted without one."""
    assert mean is not None
    expected = mean.offset[0] + np.nanmean(series.values - mean.offset[0])
    return choose_log_transform(series.values, series.times, expected)


def _is_confirmed(
    transform: LogTransform, values: np.ndarray, transformed: _ColumnFit, untransformed: _ColumnFit
) -> bool:
    """Tell whether a transform also makes the errors in held-out stretches likelier, if any.

    The scatter from row to row may call for a logarithm although the effects add up without one.
    """
    errors = np.array([transformed.held_out_errors, untransformed.held_out_errors])
    is_scored = ~np.isnan(errors).any(axis=0)
    if not is_scored.any():
        return True
    log_stds = np.log(np.mean(errors[:, is_scored] ** 2, axis=1) + TINY) / 2
    log_jacobian = np.log(transform.slope(values[is_scored])).mean()
    return bool(log_jacobian - log_stds[0] + log_stds[1] > MIN_HELD_OUT_GAIN)


def _learn_regressions(
    learner: TableLearner,
    series: Sequence[Record],
    covariates: Sequence[CovariateRows],
    names: Sequence[Hashable],
    n_slots: int,
) -> tuple[dict[Key | None, Regression], np.ndarray]:
    """Fit the regressions of one column, given its series in each record and their covariates.

    Also return the held-out errors of the first series, with NaN where it has none.
    """
    regressions = {}
    held_out_errors = np.full(len(series[0].values), np.nan)
    for key, members in _training_sets(series).items():
        n_steps = MAX_REGRESSION_STEPS // len(members)
        windows = [(i, _most_observed_rows(series[i], covariates[i], n_steps)) for i in members]
        cut_series = [Record(series[i].values, series[i].errors)[rows] for i, rows in windows]
        if sum(record.n_observed for record in cut_series) >= MIN_REGRESSION_VALUES:
            cut_covariates = [covariates[i].select(rows) for i, rows in windows]
            design = Design.learn(cut_series, cut_covariates, names, n_slots)
            regressions[key], errors = Regression.learn(
                learner.learner, design, cut_series, cut_covariates, learner.drops_outliers
            )
            if members[0] == 0:
                held_out_errors[windows[0][1]] = errors
    return regressions, held_out_errors


def _training_sets(series: Sequence[Record]) -> dict[Key | None, list[int]]:
    """Return the indices of the series for the common regression, and for each separate one."""
    usable = [i for i, record in enumerate(series) if record.n_observed]
    if not usable:
        return {}
    n_rows = sum(len(series[i].values) for i in usable)
    sets: dict[Key | None, list[int]] = {None: usable[:: 1 + n_rows // MAX_POOLED_ROWS]}
    if len(series) > 1:
        min_values = max(MIN_VALUES_FOR_SEPARATE_FIT, MIN_VALUES_PER_PANEL_SERIES * len(series))
        sets.update({series[i].key: [i] for i in usable if series[i].n_observed >= min_values})
    return sets


def _most_observed_rows(series: Record, covariates: CovariateRows, n_steps: int) -> slice:
    """Return the window of `n_steps` with the most observations, and some rows before it.

    Those earlier rows hold the covariates that the lagged effects need.
    """
    observed = np.flatnonzero(~np.isnan(series.values))
    times = covariates.times[observed]
    stops = np.searchsorted(times, times + max(n_steps, MIN_WINDOW_STEPS))
    best = np.argmax(stops - np.arange(len(observed)))
    first_row = max(observed[best] - min(n_steps, MAX_LAG_STEPS), 0)
    return slice(first_row, observed[stops[best] - 1] + 1)


def _time_step(record: Record) -> float:
    """Return a record's step, or else a positive typical time between its rows."""
    if record.step:
        return float(record.step)
    if record.times is None:
        return 1.0
    times = record.row_times
    return float(max(typical_step(times), np.ptp(times) / (MAX_STEPS_PER_ROW * len(times))))


def _equivalent_drift(steps: np.ndarray, residuals: np.ndarray) -> float:
    """Return the variance per row of a random walk that varies as much as some steps do.

    Over n rows of variance q, a walk has the expected sample variance ``q n / 6``. The result
    is relative to the variance of the residuals.
    """
    residual_variance = max(np.nanvar(residuals), NUGGET * steps.var())
    return float(6 * steps.var() / residual_variance / steps.size)


def _interpolate_in_place(series: np.ndarray, times: np.ndarray, default: float) -> None:
    """Fill a series' gaps linearly, or with `default` if it has no value at all."""
    missing = np.isnan(series)
    if missing.all():
        series[:] = default
    elif missing.any():
        series[missing] = np.interp(times[missing], times[~missing], series[~missing])


def _column_means(table: np.ndarray) -> np.ndarray:
    """Return the mean of each column's finite values, or 0 if it has none."""
    return np.ma.masked_invalid(table).mean(axis=0).filled(0)


def _as_table(array: np.ndarray) -> np.ndarray:
    """Give a series or a table the shape (n_rows, n_columns)."""
    return array.reshape(len(array), -1)


def _column_of(record: Record, column: int) -> Record:
    """Return one column of a series or table."""
    return record if record.values.ndim == 1 else record[:, column]
