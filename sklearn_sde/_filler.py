"""The imputer's procedure, which `fill_gaps`, the plots and the cross-validation share."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from sklearn.frozen import FrozenEstimator

from . import _parameters as parameters
from . import _validation as check
from ._base import check_row_shape, fitted
from ._estimator import SpectralDensityEstimator
from ._io.adapter import Options
from ._io.reading import Reading
from ._io.spans import gap_limit
from ._io.suspects import warn_of_marker
from ._model.gaps import fillable
from ._model.group import Request
from ._model.learn import warn_about_fit, warn_unsolved
from ._model.learn_table import TableLearner
from ._model.panel import PanelModel
from ._model.record import Record, count_observed
from ._model.table import TableModel, part_indices
from ._runtime import warn


class Filler:
    """Fits and fills a `Reading` as an imputer's parameters say. It keeps no fitted state."""

    def __init__(self, imputer: Any) -> None:
        parameters.check_imputer(imputer)
        self.params = imputer
        is_frozen = isinstance(imputer.estimator, FrozenEstimator)
        self.template = imputer.estimator.estimator if is_frozen else imputer.estimator
        if imputer.estimator is None:
            self.template = SpectralDensityEstimator(random_state=imputer.random_state)
        expected = "a SpectralDensityEstimator, a fitted one in a FrozenEstimator, or None"
        valid = isinstance(self.template, SpectralDensityEstimator)
        check.require(valid, "estimator", imputer.estimator, expected)
        parameters.check_estimator(self.template)
        self.frozen = fitted(self.template) if is_frozen else None
        self.gap_axis = int(self.template.layout == "rows")
        self.options = Options(
            time=imputer.time,
            by=imputer.by,
            use_index=parameters.reads_index(self.template),
            missing_values=parameters.markers(imputer.missing_values),
            step=self.frozen.schema.step if self.frozen else None,
            by_imputer=True,
        )
        if self.gap_axis:
            for name in ("time", "by"):
                value, expected = getattr(imputer, name), "'auto' or None with layout='rows'"
                check.require(check.is_option(value, "auto", None), name, value, expected)

    def is_grid(self, shape: tuple[int, ...]) -> bool:
        """Tell whether a record of this shape is one field, and not a table of series."""
        strategy = self.params.strategy
        is_field = len(shape) > 2 or (self.frozen and self.frozen.model.grid.ndim > 1)
        if not is_field and not self.gap_axis:
            return strategy == "grid"
        expected = "'grid' or 'auto' for a field, or with layout='rows'"
        check.require(strategy in ("auto", "grid"), "strategy", strategy, expected)
        return True

    def fit(self, reading: Reading, sample: Record | None = None) -> PanelModel:
        """Learn from a reading, or from a sample of it, and warn of what looks wrong."""
        # Bad limits are reported before the fit, not after it.
        gap_limit(self.params.max_gap, reading.step)
        self.bounds(reading)
        values = reading.values if sample is None else sample.values
        is_grid = self.is_grid(values.shape)
        indices = part_indices(values.shape, is_grid)
        names = [describe(reading, is_grid, i) for i in range(len(indices))]
        for index, name in zip(indices, names, strict=True):
            warn_of_marker(values[index], name, by_imputer=True)
        if self.frozen:
            check_row_shape(values[indices[0]].shape, self.frozen.schema.row_shape)
        model = self.learn(reading.records if sample is None else [sample], names)
        if self.params.fill_unobserved:
            _warn_of_empty(reading, model.table, range(len(names)))
        return model

    def learn(self, records: Sequence[Record], names: Sequence[str] = ()) -> PanelModel:
        """Fit records, and warn of each spectrum that is not to be trusted."""
        self._check_domain(records)
        learner = TableLearner(
            learner=parameters.learner_of(self.template, consume=False),
            frozen=self.frozen.model if self.frozen else None,
            strategy=self.params.strategy,
            power=self.params.power,
            n_jobs=self.params.n_jobs,
            verbose=self.params.verbose,
            seed=check.draw_seed(self.params.random_state),
        )
        model = PanelModel.learn(learner, records, self.is_grid(records[0].values.shape))
        for key, table in () if self.frozen else (*model.own.items(), ((), model.table)):
            for i, column in enumerate(table.columns):
                if column is not None:
                    subject = (names[i] if names else "X") + f" of series {key}" * bool(key)
                    warn_about_fit(column.spectrum, subject, nested=True)
        return model

    def wanted(self, reading: Reading, model: PanelModel | None = None) -> list[np.ndarray]:
        """Mark the cells to fill in each record."""
        masks = []
        for series, record in zip(reading.series, reading.records, strict=True):
            limit = gap_limit(self.params.max_gap, series.step or reading.step)
            missing = np.isnan(record.values)
            mask = fillable(missing, limit, self.params.extrapolate, self.gap_axis)
            if not self.params.fill_unobserved:
                never = missing.all(axis=self.gap_axis, keepdims=True)
                if model is not None and not self.gap_axis and not record.key:
                    never = never & model.unobserved.reshape(never.shape)
                mask = mask & ~never
            masks.append(mask)
        return masks

    def fill(self, model: PanelModel, reading: Reading, return_std: bool) -> list[Any]:
        """Return the filled grid of each series, and then each one's std if asked."""
        wanted = self.wanted(reading, model)
        if any(column is None for column in model.table.columns):
            parts = enumerate(part_indices(wanted[0].shape, model.table.is_grid))
            asked = [i for i, index in parts if any(mask[index].any() for mask in wanted)]
            _warn_of_empty(reading, model.table, asked)
        return self.fill_records(model, reading.records, wanted, self.bounds(reading), return_std)

    def fill_records(
        self,
        model: PanelModel,
        records: Sequence[Record],
        wanted: Sequence[np.ndarray],
        bounds: list[np.ndarray],
        return_std: bool,
    ) -> list[Any]:
        self._check_domain(records)
        seed = check.draw_seed(self.params.random_state) if self.params.sample_posterior else None
        fills = model.fill(records, wanted, Request(return_std, seed), self.params.n_jobs)
        warn_unsolved(all(fill.converged for fill in fills), nested=True)
        for fill, mask in zip(fills, wanted, strict=True):
            np.clip(fill.layers[0], *bounds, out=fill.layers[0], where=mask)
        return list(zip(*(fill.layers for fill in fills), strict=True))

    def score(self, model: PanelModel, reading: Reading) -> float:
        self._check_domain(reading.records)
        count_observed(*reading.records)
        total, n_observed, converged = model.log_likelihood(reading.records, self.params.n_jobs)
        warn_unsolved(converged, nested=True)
        if not n_observed:
            raise ValueError("X has no observed values in the columns that varied in fit.")
        return total / n_observed

    def bounds(self, reading: Reading) -> list[np.ndarray]:
        """Return both bounds as arrays that broadcast to a record."""
        given = {"min_value": self.params.min_value, "max_value": self.params.max_value}
        arrays, shape = [], reading.row_shape or (1,)
        for (name, value), absent in zip(given.items(), (-np.inf, np.inf), strict=True):
            bound = (
                np.asarray(value) if np.isscalar(value) else reading.per_place(value, name, absent)
            )
            valid = bound.dtype.kind in "iuf" and not np.isnan(bound).any()
            fits = bound.ndim == len(shape) and all(
                n in (1, m) for n, m in zip(bound.shape, shape, strict=True)
            )
            expected = "a number, or one for each column"
            check.require(valid and (fits or not bound.ndim), name, value, expected)
            arrays.append(bound)
        low, high = given.values()
        check.require(
            np.all(arrays[0] <= arrays[1]), "min_value", low, f"at most max_value={high!r}"
        )
        return arrays

    def options_for(self, imputer: Any) -> Options:
        """Return the options that read new data as the training data were read."""
        return replace(self.options, schema=fitted(imputer).schema)

    def _check_domain(self, records: Sequence[Record]) -> None:
        for values in (record.values for record in records if self.params.power == "log"):
            if np.any(values <= 0):
                raise ValueError(
                    f"power='log' needs positive values, but X holds {np.nanmin(values)}. "
                    "Set power='auto', which shifts the values first."
                )


def describe(reading: Reading, is_grid: bool, position: int) -> str:
    """Name a column, or the whole input, in a message."""
    if is_grid or not reading.row_shape:
        name = reading.source.name
        return reading.source.called if name is None else f"Variable {name!r}"
    return f"Column {reading.labels[position]!r}"


def _warn_of_empty(reading: Reading, table: TableModel, positions: Sequence[int]) -> None:
    for i in positions:
        if table.columns[i] is None:
            warn(
                f"{describe(reading, table.is_grid, i)} had no observed values in fit, so its "
                "gaps stay NaN. Drop it, or fit on data in which it has values."
            )
