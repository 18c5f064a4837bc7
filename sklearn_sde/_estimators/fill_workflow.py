"""The steps of fitting an imputer and of filling gaps.

`GaussianFieldImputer`, `fill_gaps`, the displays and the cross-validation all go through
`Filler`, which applies the imputer's parameters to parsed input. The statistics are in `_impute`.

A *record* holds the values of one series of the input; only a long table has several. The
*context* holds the last rows of each series from `fit` and `update`. New rows that follow them
in time are filled with those rows prepended, and `Record.past` counts the prepended rows.
*Targets* are boolean masks of the cells to fill, one for each record.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from sklearn.frozen import FrozenEstimator

from .._data.gaps import fillable
from .._data.record import Record, count_observed
from .._filling.filling import Filling
from .._filling.job import FillJob
from .._gp.spectrum import SpectrumModel
from .._impute.fill import Index, Request
from .._impute.grouping import TableLearner
from .._impute.pipeline import Imputation, Policy
from .._io.containers.adapter import Insertion
from .._io.context import Context, Memory, records_with_past, steps_since_past, updated_context
from .._io.data_warnings import find_code_columns, warn_of_marker, warn_of_similar_keys
from .._io.options import Options
from .._io.reading import ParsedInput
from .._io.rows.series import Series
from .._io.time.clocks import step_size
from .._io.time.durations import max_gap_in_steps
from .._multivariate.channels import column_indexers
from .._spectrum.learn import Learner, warn_if_solver_failed
from .._utils import validation as check
from . import fill_checks, parameters
from .base import Fitted, check_row_shape, fitted
from .layout import ColumnLayout, choose_layout, may_read_maps
from .spectral_density import SpectralDensityEstimator

if TYPE_CHECKING:
    from .imputer import GaussianFieldImputer


class GapRules(NamedTuple):
    """Which gaps are filled, apart from the limit that `max_gap` sets."""

    axes: list[int]  # along which gaps are measured; a cell is filled if any of them allows it
    extrapolate: bool  # whether to fill before the first observation and after the last
    fill_unobserved: bool  # whether to fill locations that have no observation at all


class Filler:
    """Validates an imputer's parameters, and fits and fills parsed input according to them.

    It does not store the fitted model: `fit` returns it, and the other methods take it.

    Parameters
    ----------
    imputer : GaussianFieldImputer
        Supplies the parameters. It need not be fitted, and no attribute of it is set.
    context : Context or None, default=None
        The last rows of each series. Ignored if the imputer has ``context=False``.

    Attributes
    ----------
    params : GaussianFieldImputer
        The imputer.
    template : SpectralDensityEstimator
        The imputer's estimator, taken out of any `FrozenEstimator`, or the default one.
    frozen : Fitted or None
        The fitted state of `template`, if it is frozen.
    outliers : {"ignore", "replace"} or None
        The imputer's parameter, or the estimator's if that is None.
    time_axis : int
        The time axis of a record: 1 with ``layout="rows"``, and 0 otherwise.
    options : Options
        How to parse training data.
    """

    def __init__(self, imputer: GaussianFieldImputer, context: Context | None = None) -> None:
        parameters.check_imputer(imputer)
        self.params = imputer
        self.context: Context = {}
        if context and imputer.context:
            self.context = context
        self.template = _checked_estimator(imputer)
        self.outliers = self.template.outliers if imputer.outliers is None else imputer.outliers
        self.frozen: Fitted[SpectrumModel] | None = None
        if isinstance(imputer.estimator, FrozenEstimator):
            self.frozen = fitted(self.template)
        if imputer.causal:
            parameters.check_causal(imputer, self.template.layout)
        self.time_axis = 1 if self._holds_records else 0
        self.options = self._parsing_options()
        if self._holds_records:
            expected = "'auto' or None with layout='rows'"
            for name in ("time", "by"):
                value = getattr(imputer, name)
                check.require(check.is_option(value, "auto", None), name, value, expected)

    @property
    def _holds_records(self) -> bool:
        """Whether axis 0 enumerates independent records, so that time is axis 1."""
        return self.template.layout == "rows"

    @property
    def _frozen_spectrum(self) -> SpectrumModel | None:
        return self.frozen.model if self.frozen else None

    def _parsing_options(self) -> Options:
        """Collect the parameters that affect how a container is parsed."""
        imputer = self.params
        is_frozen = self.frozen is not None
        return Options(
            time=imputer.time,
            by=imputer.by,
            covariates=parameters.covariate_labels(imputer.covariates),
            use_index=parameters.effective_use_index(self.template),
            missing_values=parameters.missing_markers(imputer.missing_values),
            frozen=self.frozen.schema if self.frozen else None,
            holds_records=self._holds_records,
            periodic=self.template.periodic,
            spacing=self.template.spacing,
            reads_maps=may_read_maps(imputer, is_frozen, self._holds_records),
            by_imputer=True,
            censored=imputer.censored,
            is_batch=imputer.strategy == "batch",
        )

    def layout(self, parsed: ParsedInput, values: np.ndarray) -> ColumnLayout:
        """Decide how to split the input into columns, from its `values` or a sample of them."""
        strategy = self.params.strategy
        return choose_layout(parsed, values, strategy, self.template, self._frozen_spectrum)

    def learner(self, parsed: ParsedInput, channels: tuple[int, ...]) -> Learner:
        """Return the learner of one column's spectrum.

        Its `periodic` and `spacing` refer to the axes that remain without the `channels`.
        """
        learner = parameters.make_learner(self.template, advance_random_state=False)
        if self.params.causal:
            # A causal filter would notice too late that the slope has changed.
            learner = learner.with_params(trend=None)
        return replace(learner, **parsed.source.geometry(channels))

    def fit(
        self,
        parsed: ParsedInput,
        records: Sequence[Record] | None = None,
        layout: tuple[tuple[int, ...], bool] | None = None,
        **learner_params: Any,
    ) -> Imputation:
        """Fit the model, and warn of suspicious data and of fits that did not converge.

        Parameters
        ----------
        parsed : ParsedInput
            The training data.
        records : sequence of Record, default=None
            Fitted in place of ``parsed.records``: a sample of them, or copies with held-out cells.
        layout : ColumnLayout, default=None
            How to split the records into columns. None decides it from the data.
        **learner_params
            Fields of the `Learner` to override, such as `periodic` for a sample.
        """
        # Called for their checks alone, so that a bad parameter fails before the costly fit.
        max_gap_in_steps(self.params.max_gap, parsed.step)
        parameters.value_bounds(self.params, parsed.axes, parsed.row_shape, parsed.labels)

        if records:
            values = records[0].values
        else:
            values = parsed.values
            records = parsed.records
        if layout is None:
            layout = self.layout(parsed, values)
        channels, is_grid = layout
        columns = [values[index] for index in column_indexers(values.shape, channels)]
        names = [fill_checks.describe_column(parsed, channels, i) for i in range(len(columns))]

        for column, name in zip(columns, names, strict=True):
            warn_of_marker(column, name, by_imputer=True)
        if self.frozen:
            check_row_shape(columns[0].shape, self.frozen.schema.row_shape)
        warn_of_similar_keys([series.key for series in parsed.series], parsed.source.by)
        is_table = not is_grid and values.ndim < 3
        covariates = parameters.find_covariates(parsed, records, is_table)
        self._check_log_domain(records, covariates.positions)
        if self.params.causal:
            fill_checks.check_causal_input(parsed, columns[0].shape)

        learner = TableLearner(
            learner=replace(self.learner(parsed, channels), **learner_params),
            frozen=self._frozen_spectrum,
            strategy=self.params.strategy,
            power=self.params.power,
            n_jobs=self.params.n_jobs,
            verbose=self.params.verbose,
            seed=check.draw_seed(self.params.random_state),
            drops_outliers=self.outliers is not None,
            is_grid=is_grid,
            covariates=covariates.positions,
        )
        kinds = parameters.kinds_by_column(self.params.kinds, parsed, columns[0], len(columns))
        fill_checks.check_censored_columns(parsed, records, channels, kinds)
        model = Imputation.learn(learner, records, channels, kinds, covariates)
        markers = parsed.source.options.missing_values
        bounds = {i: one.clear_of(markers, columns[i]) for i, one in model.bounds.items()}
        model = replace(model, bounds=bounds)

        if not self.frozen:
            fill_checks.warn_about_spectra(model, names)
        if self.params.fill_unobserved:
            fill_checks.warn_of_empty_columns(parsed, model.table, range(len(columns)))
        return model

    def gap_rules(self, parsed: ParsedInput) -> GapRules:
        """Translate the parameters `extrapolate` and `fill_unobserved` for this input."""
        extrapolate = self.params.extrapolate
        fill_unobserved = self.params.fill_unobserved
        if not parsed.is_map:
            return GapRules([self.time_axis], extrapolate, fill_unobserved)

        # A map has no time axis, so its gaps are measured along each spatial axis.
        ndim = parsed.values.ndim
        spatial_axes = [
            axis
            for axis, length in enumerate(parsed.values.shape)
            if length > 1 and axis - ndim not in parsed.bands
        ]
        if not spatial_axes:
            spatial_axes = [0]
        # Every hole in a map is a location that is never observed. So either option, if False,
        # only leaves out the cells outside the observed area.
        fills_outside = extrapolate and fill_unobserved
        return GapRules(spatial_axes, extrapolate=fills_outside, fill_unobserved=True)

    def target_masks(
        self, parsed: ParsedInput, records: Sequence[Record] = (), model: Imputation | None = None
    ) -> list[np.ndarray]:
        """Mark the missing cells that `max_gap`, `extrapolate` and `fill_unobserved` allow to fill.

        Censored cells are always marked.

        Parameters
        ----------
        parsed : ParsedInput
            The input.
        records : sequence of Record, default=()
            Its records with the context prepended. If empty, ``parsed.records`` are used.
        model : Imputation, default=None
            If given, a location that was observed in the fit does not count as unobserved.

        Returns
        -------
        targets : list of ndarray of bool
            One mask in the shape of each record.
        """
        if not records:
            records = parsed.records
        rules = self.gap_rules(parsed)
        masks = []
        for series, record in zip(parsed.series, records, strict=True):
            missing = np.isnan(record.values)
            mask = self._fillable_gaps(parsed, series, record, missing, rules)
            if not rules.fill_unobserved:
                mask &= ~self._never_observed(missing, model)
            if record.censoring is not None:
                mask[record.past :] |= record.is_censored[record.past :]
            masks.append(mask)
        return masks

    def _fillable_gaps(
        self,
        parsed: ParsedInput,
        series: Series,
        record: Record,
        missing: np.ndarray,
        rules: GapRules,
    ) -> np.ndarray:
        """Mark the `missing` cells of the new rows that `max_gap` and `extrapolate` allow."""
        # A gap is measured back into the context only if the rows have times, or if the new rows
        # start one step after the context ends.
        continues_context = record.times is not None or steps_since_past(self.context, series) == 1
        start = 0 if continues_context else record.past

        step = parsed.step if series.step is None else series.step
        max_steps = max_gap_in_steps(self.params.max_gap, step)
        # At uneven times, an integer max_gap counts rows. Otherwise it is the time that counts.
        counts_rows = not record.step and check.is_integer(self.params.max_gap)
        time_in_steps = None
        if step and record.times is not None and not counts_rows:
            time_in_steps = record.row_times / step_size(step)

        mask = np.zeros(missing.shape, bool)
        for axis in rules.axes:
            mask[start:] |= fillable(
                missing[start:], max_steps, rules.extrapolate, axis, time_in_steps
            )
        mask[: record.past] = False
        return mask

    def _never_observed(self, missing: np.ndarray, model: Imputation | None) -> np.ndarray:
        """Mark the locations that are missing at all times; the time axis keeps length 1.

        The training data count as well, unless the model pools many records or series.
        """
        never = np.all(missing, axis=self.time_axis, keepdims=True)
        if model is None or self._holds_records or model.panel.is_pooled:
            return never
        return never & model.unobserved.reshape(never.shape)

    def codes(self, model: Imputation, values: np.ndarray, declared: bool = False) -> list[Index]:
        """Return the index into `values` of each column of integer codes, such as status flags.

        If `declared`, the container's metadata say that all its values are codes.
        """
        if self._holds_records:
            return []
        columns = column_indexers(values.shape, model.table.channels)
        return columns if declared else find_code_columns(values, columns)

    def extended_context(self, model: Imputation, parsed: ParsedInput) -> Context:
        """Return a new context that ends with the rows of the input."""
        return updated_context(self.context, parsed, self._context_length(model))

    def drop_crossed_bounds(self, model: Imputation, parsed: ParsedInput) -> Imputation:
        """Return the model without those learned bounds that the input crosses."""
        records = self._records_with_context(model, parsed)
        return model.without_crossed_bounds(records, self._unbounded_policy(), self.params.causal)

    def find_outliers(self, model: Imputation, parsed: ParsedInput) -> list[np.ndarray]:
        """Return a mask of the outliers for each series of the input."""
        records = self._records_with_context(model, parsed)
        masks = model.find_outliers(records, self.params.causal)
        return [mask[record.past :] for mask, record in zip(masks, records, strict=True)]

    def prepare(
        self,
        model: Imputation,
        parsed: ParsedInput,
        codes: Sequence[Index] = (),
        insertion: Insertion | None = None,
    ) -> Filling:
        """Check the input against a model, and return the object from which its fill is read.

        `codes` are the columns to fill with observed codes; see the method `codes`. `insertion`
        describes the rows that the results get for absent timestamps.
        """
        records = self._records_with_context(model, parsed)
        targets = self.target_masks(parsed, records, model)

        fill_checks.warn_of_unfillable_targets(parsed, model.table, targets)
        if model.means and model.means.has_clock:
            fill_checks.warn_of_other_time_zone(parsed)
        self._check_log_domain(parsed.records, model.covariates)
        fill_checks.check_learned_logarithms(parsed, model)
        if self.params.causal:
            first_column = model.table.groups[0].columns[0]
            fill_checks.check_causal_input(parsed, first_column.spectrum.geometry.window)

        codes = [
            index for index in codes if not any(one[index].is_censored.any() for one in records)
        ]
        return Filling(
            self.job(model, parsed, std=False, codes=codes), parsed, records, targets, insertion
        )

    def job(
        self,
        model: Imputation,
        parsed: ParsedInput,
        std: bool,
        levels: tuple[float, ...] = (),
        codes: Sequence[Index] = (),
    ) -> FillJob:
        """Return a `FillJob` for records like those of the input; see `prepare`."""
        request = Request(std, levels, self.params.causal)
        if self.params.sample_posterior:
            request = request._replace(n_draws=1, seed=check.draw_seed(self.params.random_state))
        low, high = parameters.value_bounds(
            self.params, parsed.axes, parsed.row_shape, parsed.labels
        )
        policy = Policy(
            self.outliers,
            _columns_with_learned_bound(model, low, parsed.row_shape),
            _columns_with_learned_bound(model, high, parsed.row_shape),
            self.params.n_jobs,
        )
        return FillJob(model, request, policy, [low, high], codes, self.params.sample_posterior)

    def score(self, model: Imputation, parsed: ParsedInput) -> float:
        """Return the log likelihood of the input per observed value, without the context."""
        self._check_log_domain(parsed.records, model.covariates)
        count_observed(*parsed.records)  # raises if there are none
        policy = self._unbounded_policy()
        total, n_observed, converged = model.log_likelihood(parsed.records, policy)
        warn_if_solver_failed(converged, nested=True)
        if not n_observed:
            raise ValueError("X has no observed values in the columns that varied in fit.")
        return total / n_observed

    def _unbounded_policy(self) -> Policy:
        """Return the policy that applies no learned bound to any column."""
        return Policy(self.outliers, (), (), self.params.n_jobs)

    def _records_with_context(self, model: Imputation, parsed: ParsedInput) -> list[Record]:
        """Return the input's records, each preceded by the context rows that it continues."""
        keys = [series.key for series in parsed.series]
        if self.context and any(key not in self.context for key in keys):
            warn_of_similar_keys([*self.context, *keys], parsed.source.by)
        return records_with_past(self.context, parsed, self._context_length(model))

    def _context_length(self, model: Imputation) -> Memory:
        """Return a function from a series' key to the number of past rows that affect a fill."""
        return partial(model.memory, causal=self.params.causal)

    def _check_log_domain(self, records: Sequence[Record], covariates: tuple[int, ...]) -> None:
        if self.params.power == "log":
            fill_checks.check_positive(records, covariates)


def _checked_estimator(imputer: GaussianFieldImputer) -> SpectralDensityEstimator:
    """Validate and return the imputer's estimator, unwrapped if frozen, or the default one."""
    estimator = imputer.estimator
    if estimator is None:
        estimator = SpectralDensityEstimator(random_state=imputer.random_state)
    elif isinstance(estimator, FrozenEstimator):
        estimator = estimator.estimator
    expected = "a SpectralDensityEstimator, a fitted one in a FrozenEstimator, or None"
    valid = isinstance(estimator, SpectralDensityEstimator)
    check.require(valid, "estimator", imputer.estimator, expected)
    parameters.check_estimator(estimator)
    if estimator.response is not None:
        raise ValueError(
            f"estimator has response={estimator.response!r}, but an imputer fills the "
            "cells of X itself. Set response=None, or get the field from estimator.fit(X)"
            ".predict(X), and the missing data from response.matrix @ field.ravel()."
        )
    return estimator


def _columns_with_learned_bound(
    model: Imputation, user_bound: np.ndarray, row_shape: tuple[int, ...]
) -> set[int]:
    """Return the columns that have learned bounds, and where `user_bound` is NaN ("auto")."""
    shape = (1, *row_shape)
    indices = column_indexers(shape, model.table.channels)
    is_auto = np.isnan(user_bound)
    return {i for i in model.bounds if np.broadcast_to(is_auto, shape)[indices[i]].all()}
