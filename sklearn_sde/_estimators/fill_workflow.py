"""The imputer's procedure, which `fill_gaps`, the plots and the cross-validation share."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from math import prod
from operator import itemgetter
from typing import Any

import numpy as np
from sklearn.frozen import FrozenEstimator

from .._data.record import Record, count_observed, fillable, nearest_observed
from .._impute.fill import Fill, Request
from .._impute.grouping import TableLearner
from .._impute.pipeline import Imputation, Policy
from .._impute.table import TableModel
from .._io.adapter import Options
from .._io.calendar import gap_limit, step_size
from .._io.context import Context, Memory, distance, joined, remembered
from .._io.data_warnings import code_columns, warn_of_like_keys, warn_of_marker
from .._io.reading import Reading
from .._multivariate.channels import channel_axes, inform_each_other, part_indices
from .._spectrum.learn import Learner, warn_about_fit, warn_unsolved
from .._utils import validation as check
from .._utils.runtime import warn
from . import parameters
from .base import check_row_shape, fitted
from .spectral_density import SpectralDensityEstimator


class Filler:
    """Fits and fills a `Reading` as an imputer's parameters say. It keeps no fitted state."""

    def __init__(self, imputer: Any, context: Context | None = None) -> None:
        parameters.check_imputer(imputer)
        self.params = imputer
        self.context = context if context and imputer.context else {}
        is_frozen = isinstance(imputer.estimator, FrozenEstimator)
        self.template = imputer.estimator.estimator if is_frozen else imputer.estimator
        if imputer.estimator is None:
            self.template = SpectralDensityEstimator(random_state=imputer.random_state)
        expected = "a SpectralDensityEstimator, a fitted one in a FrozenEstimator, or None"
        valid = isinstance(self.template, SpectralDensityEstimator)
        check.require(valid, "estimator", imputer.estimator, expected)
        parameters.check_estimator(self.template)
        if self.template.response is not None:
            raise ValueError(
                f"estimator has response={self.template.response!r}, but an imputer fills the "
                "cells of X itself. Set response=None, or get the field from estimator.fit(X)"
                ".predict(X), and the missing data from response.matrix @ field.ravel()."
            )
        self.outliers = imputer.outliers or self.template.outliers
        self.frozen = fitted(self.template) if is_frozen else None
        if imputer.causal:
            parameters.check_causal(imputer, self.template.layout)
        self.gap_axis = int(self.template.layout == "rows")
        # These are for series alone.
        is_tabular = imputer.strategy not in ("auto", "grid") or imputer.causal or imputer.kinds
        is_tabular = is_tabular or imputer.covariates is not None
        self.options = Options(
            time=imputer.time,
            by=imputer.by,
            covariates=parameters.covariate_labels(imputer.covariates),
            use_index=parameters.reads_index(self.template),
            missing_values=parameters.markers(imputer.missing_values),
            frozen=self.frozen.schema if self.frozen else None,
            holds_records=bool(self.gap_axis),
            periodic=self.template.periodic,
            spacing=self.template.spacing,
            reads_maps=not (is_tabular or is_frozen or self.gap_axis),
            by_imputer=True,
        )
        if self.gap_axis:
            for name in ("time", "by"):
                value, expected = getattr(imputer, name), "'auto' or None with layout='rows'"
                check.require(check.is_option(value, "auto", None), name, value, expected)

    def layout(self, reading: Reading, values: np.ndarray) -> tuple[tuple[int, ...], bool]:
        """Return the axes that list columns, and whether what is left of each is a grid."""
        strategy, template = self.params.strategy, self.template
        is_field = (
            values.ndim > 2 or reading.is_map or (self.frozen and self.frozen.model.grid.ndim > 1)
        )
        if not is_field and not self.gap_axis:
            return (-1,) * (values.ndim == 2 and strategy != "grid"), strategy == "grid"
        expected = "'grid' or 'auto' for a field, or with layout='rows'"
        check.require(strategy in ("auto", "grid"), "strategy", strategy, expected)
        # A parameter for each axis says that the caller takes them for a field.
        is_set = np.ndim(template.spacing) or np.ndim(template.periodic) or template.periodic
        if strategy == "grid" or self.gap_axis or self.frozen:
            return (), True
        if reading.is_map or reading.bands or is_set:
            return tuple(a for a in reading.bands if not inform_each_other(values, a)), True
        channels = channel_axes(values)
        return channels, len(channels) < sum(n > 1 for n in values.shape[1:]) or not channels

    def learner(self, reading: Reading, channels: tuple[int, ...]) -> Learner:
        """Return the estimator's fit, for the axes of one column of a reading."""
        learner = parameters.learner_of(self.template, consume=False)
        if self.params.causal:  # a filter could not tell in time that a slope has changed
            learner = learner.with_params(trend=None)
        return replace(learner, **reading.source.geometry(channels))

    def fit(
        self,
        reading: Reading,
        records: Sequence[Record] | None = None,
        layout: tuple[tuple[int, ...], bool] | None = None,
        **geometry: Any,
    ) -> Imputation:
        """Learn from a reading, or from other records of it, and warn of what looks wrong."""
        # Bad limits are reported before the fit, not after it.
        gap_limit(self.params.max_gap, reading.step)
        parameters.bounds(self.params, reading.axes, reading.row_shape, reading.labels)
        values = records[0].values if records else reading.values
        records = records or reading.records
        channels, is_grid = layout or self.layout(reading, values)
        indices = part_indices(values.shape, channels)
        names = [_describe(reading, channels, i) for i in range(len(indices))]
        for index, name in zip(indices, names, strict=True):
            warn_of_marker(values[index], name, by_imputer=True)
        if self.frozen:
            check_row_shape(values[indices[0]].shape, self.frozen.schema.row_shape)
        warn_of_like_keys([series.key for series in reading.series], reading.source.by)
        covariates = parameters.covariates_of(reading, records, not is_grid and values.ndim < 3)
        self._check_domain(records, covariates.positions)
        self._check_causal(reading, values[indices[0]].shape)

        learner = TableLearner(
            learner=replace(self.learner(reading, channels), **geometry),
            frozen=self.frozen.model if self.frozen else None,
            strategy=self.params.strategy,
            power=self.params.power,
            n_jobs=self.params.n_jobs,
            verbose=self.params.verbose,
            seed=check.draw_seed(self.params.random_state),
            drops_outliers=self.outliers is not None,
            is_grid=is_grid,
            covariates=covariates.positions,
        )
        kinds = parameters.kinds_by_column(self.params, reading, values[indices[0]], len(indices))
        model = Imputation.learn(learner, records, channels, kinds, covariates)
        for key, table in () if self.frozen else (*model.panel.own.items(), ((), model.table)):
            for name, column in zip(names, table.columns, strict=False):
                if column is not None:
                    subject = name + f" of series {key}" * bool(key)
                    warn_about_fit(column.spectrum, subject, nested=True)
                    if column.climatology:
                        anomalies = column.climatology.anomalies
                        warn_about_fit(anomalies, f"{subject}'s anomalies", nested=True)
        if self.params.fill_unobserved:
            _warn_of_empty(reading, model.table, range(len(names)))
        return model

    def gap_rules(self, reading: Reading) -> tuple[list[int], bool, bool]:
        """Return the axes along which gaps are measured, `extrapolate` and `fill_unobserved`.

        A map is seen only once, so both options leave what lies outside its observed area.
        """
        extrapolate, fill_unobserved = self.params.extrapolate, self.params.fill_unobserved
        if not reading.is_map:
            return [self.gap_axis], extrapolate, fill_unobserved
        ndim = reading.values.ndim
        space = [axis for axis in range(ndim) if axis - ndim not in reading.bands]
        return (
            [a for a in space if reading.values.shape[a] > 1] or [0],
            extrapolate and fill_unobserved,
            True,
        )

    def wanted(
        self, reading: Reading, records: Sequence[Record] = (), model: Imputation | None = None
    ) -> list[np.ndarray]:
        """Mark the cells to fill in each record of a reading, or in the same with their past."""
        masks = []
        for series, record in zip(reading.series, records or reading.records, strict=True):
            missing = np.isnan(record.values)
            # A gap goes on from the past only if no time lies between, and so can be measured.
            is_measured = record.times is not None or distance(self.context, series) == 1
            first = 0 if is_measured else record.past
            step, ticks = series.step or reading.step, None
            limit = gap_limit(self.params.max_gap, step)
            # At uneven times, a count is one of rows.
            is_counted = not record.step and check.is_integer(self.params.max_gap)
            if step and record.times is not None and not is_counted:
                ticks = record.row_times / step_size(step)
            mask = np.zeros(missing.shape, bool)
            axes, extrapolate, fill_unobserved = self.gap_rules(reading)
            for axis in axes:
                mask[first:] |= fillable(missing[first:], limit, extrapolate, axis, ticks)
            mask[: record.past] = False
            if not fill_unobserved:
                never = missing.all(axis=self.gap_axis, keepdims=True)
                if model is not None and not self.gap_axis and not model.panel.is_pooled:
                    never = never & model.unobserved.reshape(never.shape)
                mask &= ~never
            masks.append(mask)
        return masks

    def codes(self, model: Imputation, values: np.ndarray) -> list[Any]:
        """Return the indices of the columns that hold flags."""
        indices = part_indices(values.shape, model.table.channels)
        return [] if self.gap_axis else code_columns(values, indices)

    def remember(self, model: Imputation, reading: Reading) -> Context:
        """Return the context with the rows of a reading added."""
        return remembered(self.context, reading, self._memory(model))

    def having_seen(self, model: Imputation, reading: Reading) -> Imputation:
        policy = Policy(self.outliers, (), (), self.params.n_jobs)
        return model.having_seen(self._with_past(model, reading), policy, self.params.causal)

    def find_outliers(self, model: Imputation, reading: Reading) -> list[np.ndarray]:
        records = self._with_past(model, reading)
        flags = model.find_outliers(records, self.params.causal)
        return [found[record.past :] for found, record in zip(flags, records, strict=True)]

    def fill_records(
        self,
        model: Imputation,
        reading: Reading,
        std: bool,
        levels: tuple[float, ...] = (),
        codes: Sequence[Any] = (),
    ) -> list[Fill]:
        """Fill the gaps of the input, and return one `Fill` for each series."""
        check.check_result("q", len(levels), reading.values.size)
        records = self._with_past(model, reading)
        wanted = self.wanted(reading, records, model)
        if any(column is None for column in model.table.columns):
            parts = enumerate(part_indices(wanted[0].shape, model.table.channels))
            asked = [i for i, index in parts if any(mask[index].any() for mask in wanted)]
            _warn_of_empty(reading, model.table, asked)
        if model.means and model.means.has_clock:
            _warn_of_other_clock(reading)
        self._check_domain(reading.records, model.covariates)
        self._check_causal(reading, model.table.groups[0].columns[0].spectrum.geometry.window)
        fills = self.job(model, reading, std, levels, codes).run(records, wanted)
        return [
            fill.map(itemgetter(slice(record.past, None)))
            for fill, record in zip(fills, records, strict=True)
        ]

    def fill(self, *args: Any, **kwargs: Any) -> list[Any]:  # ALIAS
        fills = self.fill_records(*args, **kwargs)
        return [list(arrays) for arrays in zip(*(fill.layers for fill in fills), strict=True)]

    def job(
        self,
        model: Imputation,
        reading: Reading,
        std: bool,
        levels: tuple[float, ...] = (),
        codes: Sequence[Any] = (),
    ) -> "FillJob":
        """Return the fill as a function of records, which holds nothing of the reading's data."""
        seed = check.draw_seed(self.params.random_state) if self.params.sample_posterior else None
        bounds = parameters.bounds(self.params, reading.axes, reading.row_shape, reading.labels)
        policy = self._policy(model, [np.isnan(bound) for bound in bounds], reading.row_shape)
        return FillJob(model, Request(std, seed, levels, self.params.causal), policy, bounds, codes)

    def score(self, model: Imputation, reading: Reading) -> float:
        self._check_domain(reading.records, model.covariates)
        count_observed(*reading.records)
        policy = Policy(self.outliers, (), (), self.params.n_jobs)
        total, n_observed, converged = model.log_likelihood(reading.records, policy)
        warn_unsolved(converged, nested=True)
        if not n_observed:
            raise ValueError("X has no observed values in the columns that varied in fit.")
        return total / n_observed

    def options_for(self, imputer: Any) -> Options:
        """Return the options that read new data as the training data were read."""
        return replace(self.options, schema=fitted(imputer).schema)

    def _policy(
        self, model: Imputation, is_auto: list[np.ndarray], row_shape: tuple[int, ...]
    ) -> Policy:
        indices = part_indices((1, *row_shape), model.table.channels)
        floors, ceilings = (
            {i for i in model.limits if np.broadcast_to(auto, (1, *row_shape))[indices[i]].all()}
            for auto in is_auto
        )
        return Policy(self.outliers, floors, ceilings, self.params.n_jobs)

    def _with_past(self, model: Imputation, reading: Reading) -> list[Record]:
        keys = [series.key for series in reading.series]
        if self.context and any(key not in self.context for key in keys):
            warn_of_like_keys([*self.context, *keys], reading.source.by)
        return joined(self.context, reading, self._memory(model))

    def _memory(self, model: Imputation) -> Memory:
        return partial(model.memory, causal=self.params.causal)

    def _check_causal(self, reading: Reading, column_shape: tuple[int, ...]) -> None:
        if self.params.causal and (reading.is_lazy or prod(column_shape[1:]) > 1):
            raise ValueError(
                "causal=True needs series in memory: the solver of a field or of Dask blocks takes "
                "all their rows at once. Pass a table with a column for each place, and "
                "strategy='auto', or set causal=False."
            )

    def _check_domain(self, records: Sequence[Record], covariates: tuple[int, ...]) -> None:
        for record in records if self.params.power == "log" else ():
            values = np.delete(record.values, covariates, -1)
            if np.any(values <= 0):
                raise ValueError(
                    f"power='log' needs positive values, but X holds {np.nanmin(values)}. "
                    "Set power='auto', which shifts the values first."
                )


@dataclass(frozen=True)
class FillJob:
    """Fills the wanted cells of records, within the caller's bounds."""

    model: Imputation
    request: Request
    policy: Policy
    bounds: list[np.ndarray]
    codes: Sequence[Any] = ()  # the indices of the columns that hold flags

    def run(self, records: Sequence[Record], targets: Sequence[np.ndarray]) -> list[Fill]:
        """Fill the cells that `targets` mark, and return one `Fill` for each record."""
        fills, filled = self.model.fill(records, targets, self.request, self.policy)
        warn_unsolved(all(fill.converged for fill in fills), nested=True)
        low, high = self.bounds
        if self.codes:
            self._keep_to_codes(records, filled, [fill.values for fill in fills])
        for fill, cells in zip(fills, filled, strict=True):
            for layer in fill.estimates:
                np.copyto(layer, low, where=cells & (layer < low))
                np.copyto(layer, high, where=cells & (layer > high))
        return fills

    def __call__(self, *args: Any) -> list[Any]:  # ALIAS
        return list(zip(*(fill.layers for fill in self.run(*args)), strict=True))

    def _keep_to_codes(
        self, records: Sequence[Record], filled: Sequence[np.ndarray], grids: list[np.ndarray]
    ) -> None:
        """Give a gap among flags the nearest valid flag in time, since no mean of codes is one."""
        (low, high), causal = self.bounds, self.request.causal
        flags = self.model.find_outliers(records, causal)
        for record, outliers, cells, grid in zip(records, flags, filled, grids, strict=True):
            invalid = (record.values < low) | (record.values > high)
            valid = record.without(invalid | (outliers & bool(self.policy.outliers))).values
            for index in self.codes:
                nearest = nearest_observed(valid[index], causal, record.ticks)
                np.copyto(grid[index], nearest, where=cells[index] & ~np.isnan(nearest))


def _describe(reading: Reading, channels: tuple[int, ...], position: int) -> str:
    """Name a column, or the whole input, in a message."""
    if len(reading.row_shape) > 1 and channels:
        return f"Channel {position}"
    if not channels:
        name = reading.source.name
        return reading.source.called if name is None else f"Variable {name!r}"
    return f"Column {reading.labels[position]!r}"


def _warn_of_other_clock(reading: Reading) -> None:
    time, schema = reading.source.time, reading.source.options.schema
    if time is None or (schema and not set(reading.offsets) <= set(schema.offsets)):
        warn(
            "The fit found a cycle on the local clock, but X has no stamps in that time zone, so "
            "the fill may miss that cycle. Pass its stamps, converted as with tz_convert."
        )


def _warn_of_empty(reading: Reading, table: TableModel, positions: Sequence[int]) -> None:
    for i in positions:
        if table.columns[i] is None:
            warn(
                f"{_describe(reading, table.channels, i)} had no observed values in fit, so its "
                "gaps stay NaN. Drop it, or fit on data in which it has values."
            )
