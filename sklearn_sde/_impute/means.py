"""The mean that is removed from a table's series before their fill, and restored after it.

It is the sum of a regression on covariates and the local clock, and of any level shifts. Its
uncertainty is passed to the Gaussian process as an additional standard error of each value.
"""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple, Self

import numpy as np

from .._data.record import Key, Record
from .._data.times import typical_step
from .._mean.clock import choose_n_slots
from .._mean.covariates import CovariateRows, Design
from .._mean.level_shifts import MIN_SEGMENT_VALUES, find_level_shifts
from .._mean.regression import Regression
from .._utils.linalg import NUGGET
from .fill import Fill
from .grouping import TableLearner

MIN_REGRESSION_VALUES = 12  # observations needed to fit a regression
MAX_REGRESSION_STEPS = 2**15  # time steps on which one is fitted, to bound the time
MAX_POOLED_ROWS = 4 * MAX_REGRESSION_STEPS  # beyond this, the common one skips some series
MAX_STEPS_PER_ROW = 8  # on average; bounds the regular grid of rows that come in bursts
# A series of a panel gets separate weights if it has so many observations, and also so many for
# each series in the panel.
MIN_VALUES_FOR_SEPARATE_FIT = 500
MIN_VALUES_PER_PANEL_SERIES = 10
MAX_LAG_STEPS = 512  # after which a covariate's effect has faded; a longer pause is cut to this


class Covariates(NamedTuple):
    """The columns that explain the others."""

    positions: tuple[int, ...] = ()  # of the numeric ones, among the columns of the values
    names: tuple[Hashable, ...] = ()  # of the numeric ones, and then of the categorical ones


class RecordMean(NamedTuple):
    """The mean of one record, such that ``values = offset + gain * residuals``.

    All arrays have the shape of the record's values.
    """

    offset: np.ndarray  # 0 in a column that is modelled in logarithms
    gain: np.ndarray  # 1 in the other columns
    variance: np.ndarray  # that the uncertainty of the mean adds to the residuals

    def remove(self, record: Record) -> Record:
        """Return the residuals of a record, with its standard errors and bounds to match."""

        def residual(array: np.ndarray) -> np.ndarray:
            return (array - self.offset) / self.gain

        errors = None if record.errors is None else record.errors / self.gain
        if self.variance.any():
            errors = np.sqrt(self.variance if errors is None else self.variance + errors**2)
        return replace(
            record,
            values=residual(record.values),
            errors=errors,
            floor=None if record.floor is None else residual(record.floor),
            ceiling=None if record.ceiling is None else residual(record.ceiling),
        )

    def restore(self, fill: Fill, record: Record) -> None:
        """Put the mean back into a fill of the `record`, in place."""
        if fill.std is not None:
            fill.std[...] *= self.gain
        for estimate in fill.estimates:
            estimate *= self.gain
            estimate += self.offset
            if record.floor is not None:  # rounding must not take a value across its bound
                np.clip(estimate, record.floor, record.ceiling, out=estimate)


@dataclass(frozen=True)
class MeanModel:
    """The regressions of a table's columns. Level shifts are found anew in each record.

    Attributes
    ----------
    covariates : tuple of int
        The columns that are numeric covariates.
    regressions : dict
        The regression for each pair of a series' key and a column. The key None stands for all
        series that have no separate one.
    step : float
        The typical time between rows, for records that have no step.
    is_log : bool ndarray of shape (n_columns,)
        Whether a column's mean is that of its logarithm.
    stepped : dict of int to float
        For each column in which the fit found level shifts, the `SpectrumModel.drift` of a random
        walk that would vary as much as they do.
    """

    covariates: tuple[int, ...]
    regressions: dict[tuple[Key | None, int], Regression]
    step: float
    is_log: np.ndarray
    stepped: dict[int, float] = field(default_factory=dict)

    @classmethod
    def learn(
        cls, learner: TableLearner, records: Sequence[Record], covariates: Covariates
    ) -> tuple[Self, list[Record]]:
        """Return the fitted model, and the residuals from which to learn the spectra.

        Rows in which a covariate is missing count as gaps, unless most rows are like that.
        """
        longest = max(records, key=lambda record: len(record.values))
        n_columns = _as_table(records[0].values).shape[1]
        is_log = np.array(
            [learner.fixed_log_transform(column) is not None for column in range(n_columns)]
        )
        model = cls(covariates.positions, {}, _time_step(longest), is_log)

        numeric = [_as_table(record.values)[:, model.covariates] for record in records]
        numeric_means = _column_means(np.concatenate(numeric))
        rows = [
            model._covariate_rows(record, table, numeric_means)
            for record, table in zip(records, numeric, strict=True)
        ]
        records = model._without_incomplete_rows(records, numeric)

        regressions = {}
        for column in np.flatnonzero(~model._is_covariate).tolist():
            n_slots = model._n_clock_slots(longest, column)
            if covariates.names or n_slots:
                series = [model._column_series(record, column) for record in records]
                fits = _learn_regressions(learner, series, rows, covariates.names, n_slots)
                regressions.update({(key, column): fit for key, fit in fits.items()})
        model = replace(model, regressions=regressions)

        residuals = []
        drifts: dict[int, float] = {}
        for record, record_rows in zip(records, rows, strict=True):
            mean, record_drifts = model._evaluate(record, record_rows)
            residuals.append(record if mean is None else mean.remove(record))
            drifts.update(record_drifts)
        return replace(model, stepped=drifts), residuals

    @property
    def has_clock(self) -> bool:
        """Whether any column follows the wall clock, so that new data need local timestamps."""
        return any("clock" in regression.terms for regression in self.regressions.values())

    def term_names(self, column: int) -> list[str]:
        """Return the mean terms kept for a column."""
        names: list[str] = []
        for (_, index), regression in self.regressions.items():
            if index == column:
                names.extend(regression.terms)
        names = list(dict.fromkeys(names))  # drop duplicates
        if column in self.stepped:
            names.append("steps")
        return names

    def covariate_gaps(self, record: Record) -> np.ndarray:
        """Mark the missing values of the numeric covariates, which must be filled first."""
        return np.isnan(record.values) & self._is_covariate

    def record_mean(
        self, record: Record, filled: Fill, with_uncertainty: bool, causal: bool
    ) -> RecordMean | None:
        """Return the mean of a record, or None if it is exactly 0.

        Parameters
        ----------
        record : Record
            The record to be filled.
        filled : Fill
            Its values with the `covariate_gaps` filled, and their standard deviations.
        with_uncertainty : bool
            Whether the variance includes that of the weights and of the shifts' times. That from
            gaps in the covariates is always included.
        causal : bool
            Whether the fill is causal. Level shifts are then not sought.
        """
        assert filled.std is not None
        numeric = _as_table(filled.values)[:, self.covariates]
        numeric_std = _as_table(filled.std)[:, self.covariates]
        rows = self._covariate_rows(record, numeric, np.zeros(len(self.covariates)))
        mean, _ = self._evaluate(record, rows, np.nan_to_num(numeric_std), with_uncertainty, causal)
        return mean

    @property
    def _is_covariate(self) -> np.ndarray:
        """A mask of shape (n_columns,)."""
        return np.isin(np.arange(len(self.is_log)), self.covariates)

    def _evaluate(
        self,
        record: Record,
        rows: CovariateRows,
        covariate_std: np.ndarray | None = None,
        with_uncertainty: bool = False,
        causal: bool = False,
    ) -> tuple[RecordMean | None, dict[int, float]]:
        """Return a record's mean as `record_mean` does, and its level shifts as in `stepped`.

        `covariate_std` is None during the fit, in which the covariates are not filled yet.
        """
        values = self._on_model_scale(record.values)
        drifts: dict[int, float] = {}
        if not self.regressions and len(values) <= 2 * MIN_SEGMENT_VALUES:
            return None, drifts  # too short for a level shift, so skip the loop over the columns

        mean, variance = np.zeros((2, *values.shape))
        for column, series in enumerate(values.T):
            regression = self._regression_for(record.key, column)
            if regression is not None:
                mean[:, column] = regression.mean(rows)
                if covariate_std is None:  # the spectrum must not learn the first rows' error
                    added = regression.design.start_up_variance(rows.times, regression.weights)
                else:
                    added = regression.covariate_variance(rows, mean[:, column], covariate_std)
                variance[:, column] = added
                if with_uncertainty:
                    observed = ~np.isnan(series)
                    variance[:, column] += regression.weight_variance(rows, observed, causal)

            if causal or column in self.covariates:
                continue
            shifts = find_level_shifts(series - mean[:, column])
            if shifts is not None:
                mean[:, column] += shifts.mean
                if with_uncertainty:
                    variance[:, column] += shifts.variance
                drifts[column] = _equivalent_drift(shifts.mean, series - mean[:, column])

        if not mean.any() and not variance.any():
            return None, drifts
        return self._in_data_units(mean, variance, values, record.values.shape), drifts

    def _regression_for(self, key: Key, column: int) -> Regression | None:
        """Return a series' separate regression, or else the common one, if there is either."""
        return self.regressions.get((key, column), self.regressions.get((None, column)))

    def _in_data_units(
        self, mean: np.ndarray, variance: np.ndarray, values: np.ndarray, shape: tuple[int, ...]
    ) -> RecordMean:
        """Convert tables that are on the model's scale to the mean of a record of this shape."""
        if self.is_log.any():
            # The variance of a logarithm is relative, so scale it by a typical residual.
            log_residual = np.where(self.is_log, _column_means(values - mean), 0)
            variance = variance * np.exp(2 * log_residual)
        offset = np.where(self.is_log, 0, mean)
        gain = np.exp(np.where(self.is_log, mean, 0))
        return RecordMean(offset.reshape(shape), gain.reshape(shape), variance.reshape(shape))

    def _on_model_scale(self, values: np.ndarray) -> np.ndarray:
        """Return the values as a table, with logarithms in the columns that use them."""
        table = _as_table(values)
        return np.log(table, out=table.copy(), where=self.is_log)

    def _column_series(self, record: Record, column: int) -> Record:
        """Return one column of a record, and its standard errors, on the model's scale."""
        errors = None if record.errors is None else _as_table(record.errors)[:, column]
        if errors is not None and self.is_log[column]:
            values = _as_table(record.values)[:, column]
            errors = errors / np.where(values > 0, values, 1)
        return Record(self._on_model_scale(record.values)[:, column], errors, key=record.key)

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


def _learn_regressions(
    learner: TableLearner,
    series: Sequence[Record],
    covariates: Sequence[CovariateRows],
    names: Sequence[Hashable],
    n_slots: int,
) -> dict[Key | None, Regression]:
    """Fit the regressions of one column, given its series in each record and their covariates."""
    regressions = {}
    for key, members in _training_sets(series).items():
        n_steps = MAX_REGRESSION_STEPS // len(members)
        windows = [(i, _most_observed_rows(series[i], covariates[i], n_steps)) for i in members]
        cut_series = [series[i][rows] for i, rows in windows]
        if sum(record.n_observed for record in cut_series) >= MIN_REGRESSION_VALUES:
            cut_covariates = [covariates[i].select(rows) for i, rows in windows]
            design = Design.learn(cut_covariates, names, n_slots)
            regressions[key] = Regression.learn(
                learner.learner, design, cut_series, cut_covariates, learner.drops_outliers
            )
    return regressions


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
    stops = np.searchsorted(times, times + max(n_steps, MIN_REGRESSION_VALUES))
    best = np.argmax(stops - np.arange(len(observed)))
    first_row = max(observed[best] - min(n_steps, MAX_LAG_STEPS), 0)
    return slice(first_row, observed[stops[best] - 1] + 1)


def _time_step(record: Record) -> float:
    """Return a record's step, or else a positive typical time between its rows."""
    if record.step:
        return float(record.step)
    times = record.row_times
    return float(max(typical_step(times), np.ptp(times) / (MAX_STEPS_PER_ROW * len(times))))


def _equivalent_drift(shifts: np.ndarray, residuals: np.ndarray) -> float:
    """Return the variance per step of a random walk that varies as much as the level shifts do.

    Over n steps of variance q, a walk has the expected sample variance ``q n / 6``. The result
    is relative to the variance of the residuals.
    """
    residual_variance = max(np.nanvar(residuals), NUGGET * shifts.var())
    return float(6 * shifts.var() / residual_variance / len(shifts))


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
