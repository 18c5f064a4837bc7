"""The pooled model, which fits and fills stacks of standardised series.

The *units* of a series are the level and the scale of each of its columns. A series is standardised
by subtracting the level and dividing by the scale.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from math import ceil, log2

import numpy as np

from ..._data.record import Key, Record
from ..._gp.solvers.select import MAX_SMALL_SET_OBSERVATIONS
from ..column import Column
from ..fill import Fill, Request
from ..grouping import TableLearner
from ..means import RecordMeans
from ..table import Likelihood, TableModel
from .stacks import Batch, stack_arrays, stack_means, stack_records, training_sample, unstack
from .units import (
    MIN_PRIOR_WEIGHT,
    robust_moments,
    scale_prior_weight,
    shrunken_units,
    split_half_weights,
    standardise,
    summarise_units,
    to_linear_units,
    with_spread_limits,
)

N_CENSORED_ESTIMATES = 4  # iterations in which the units of a censored series are estimated
MIN_VALUES_FOR_LEVEL = 3  # with fewer, a series is filled like one that the fit did not see


@dataclass(frozen=True)
class Pool:
    """A model of standardised series, with the units of the series from the fit.

    Attributes
    ----------
    table : TableModel
        The model of a stack of standardised series.
    index_by_key : dict
        For each series whose level is well known, its index in `units`.
    units : ndarray of shape (n_series, 2, n_columns)
        The levels and the scales of each series.
    typical_units : ndarray of shape (2, n_columns)
        The units of a typical series.
    is_log : bool or ndarray of shape (n_columns,)
        Whether a column's units describe the logarithms of its values.
    level_variance : float or ndarray of shape (n_columns,)
        The variance of the levels across series, over the square of the typical scale.
    prior_weight : float or ndarray of shape (n_columns,)
        A series' scale is shrunk toward the typical scale, which counts as this many observations.
    level_weight : float or ndarray of shape (n_columns,)
        A series' level is a weighted average of its mean and the typical level. This is the weight
        of its mean, from 0 to 1.
    """

    table: TableModel
    index_by_key: dict[Key, int]
    units: np.ndarray
    typical_units: np.ndarray
    is_log: np.ndarray | bool = False
    level_variance: np.ndarray | float = 0.0
    prior_weight: np.ndarray | float = MIN_PRIOR_WEIGHT
    level_weight: np.ndarray | float = 1.0

    @classmethod
    def learn(cls, learner: TableLearner, records: Sequence[Record]) -> "Pool":
        """Estimate the units of each series, and fit one model to a sample of them all."""
        n_columns = records[0].values[0].size
        is_log = np.array([learner.fixed_log_transform(i) is not None for i in range(n_columns)])
        tables = [record.values.reshape(len(record.values), -1) for record in records]
        moments = robust_moments(tables, is_log)
        counts, means, variances = moments
        typical, between_std = summarise_units(counts, means, variances)
        typical_scale = typical[1]
        level_weight, scale_weight = split_half_weights(tables, is_log)
        prior_weight = scale_prior_weight(counts, variances, typical_scale) / scale_weight
        units = shrunken_units(moments, typical, prior_weight, level_weight)

        stack_learner = _learner_for_stack(learner, typical_scale, bool(is_log.any()))
        sample = training_sample(records, to_linear_units(units, is_log))
        table = stack_learner.learn(sample, channels=(-1,))

        is_empty_column = ~np.any(counts > 0, axis=0)
        is_known = np.all((counts >= MIN_VALUES_FOR_LEVEL) | is_empty_column, axis=1)
        if learner.strategy == "batch":  # a sample's position in its batch does not identify it
            is_known, units = np.zeros(len(records), bool), units[:0]
        rows = {record.key: i for i, record in enumerate(records) if is_known[i]}
        level_variance = (level_weight * between_std / typical_scale) ** 2
        return cls(table, rows, units, typical, is_log, level_variance, prior_weight, level_weight)

    def find_outliers(self, records: Sequence[Record], causal: bool) -> list[np.ndarray]:
        """Return the mask of each record's outliers."""
        masks = {}
        for batch in self._batches(records, causal):
            # A spike stands out at any level, so one model serves seen and unseen series.
            stacked = self.table.find_outliers(batch.stack, causal)
            for row, i in enumerate(batch.members):
                masks[i] = unstack(stacked, row, records[i].values.shape)
        return [masks[i] for i in range(len(records))]

    def fill(
        self,
        records: Sequence[Record],
        targets: Sequence[np.ndarray],
        request: Request,
        means: Sequence[RecordMeans],
        n_jobs: int | None,
    ) -> list[Fill]:
        """Fill the target cells of each record, and add the `means` that were removed from it."""
        fills = {}
        for number, batch in enumerate(self._batches(records, request.causal)):
            n_rows = batch.stack.values.shape[1]
            stacked_targets = stack_arrays([targets[i] for i in batch.members], n_rows, False)
            standardised = batch.table.fill(
                batch.stack,
                stacked_targets,
                request.for_series(number),
                stack_means(means, batch),
                n_jobs,
            )
            stacked = standardised.map(partial(np.multiply, batch.scales))
            for estimate in stacked.estimates:
                estimate += batch.levels

            for row, i in enumerate(batch.members):
                shape = records[i].values.shape
                fills[i] = stacked.map(partial(unstack, row=row, shape=shape))
        return [fills[i] for i in range(len(records))]

    def log_likelihoods(
        self, records: Sequence[Record], means: Sequence[RecordMeans], n_jobs: int | None
    ) -> list[Likelihood]:
        """Return the log likelihood of each batch of records, in their original units."""
        results = []
        for batch in self._batches(records, causal=False):
            result = batch.table.log_likelihood(batch.stack, stack_means(means, batch), n_jobs)
            observed = ~np.isnan(batch.stack.values)
            log_jacobian = np.sum(observed * np.log(batch.scales))
            results.append(result._replace(total=result.total - log_jacobian))
        return results

    @cached_property
    def _table_with_unknown_levels(self) -> TableModel:
        """The model for unseen series. The variance of their levels is added at frequency 0."""
        variances = np.broadcast_to(self.level_variance, self.table.n_columns)
        groups = []
        for group in self.table.groups:
            columns = tuple(
                _with_level_variance(column, variances[position])
                for position, column in zip(group.positions, group.columns, strict=True)
            )
            groups.append(replace(group, columns=columns))
        return replace(self.table, groups=tuple(groups))

    def linear_units(self, records: Sequence[Record], causal: bool) -> np.ndarray:
        """Return the units that standardise each series: those from the fit, or else estimates."""
        units = np.tile(self.typical_units, (len(records), 1, 1))
        unseen = []
        for i, record in enumerate(records):
            if record.key in self.index_by_key:
                units[i] = self.units[self.index_by_key[record.key]]
            elif not causal:  # an estimate would use later rows
                unseen.append(i)
        if unseen:
            units[unseen] = self._estimate_units([records[i] for i in unseen])
        return to_linear_units(units, self.is_log)

    def _estimate_units(self, records: Sequence[Record]) -> np.ndarray:
        """Return the units of series that the fit did not see.

        Censored values are stored at their limits, which would make the scale too small. So they
        are moved beyond the limits, as the current units imply, and the units are estimated again.
        """
        has_limits = any(record.is_censored.any() for record in records)
        units = np.tile(self.typical_units, (len(records), 1, 1))
        for _ in range(N_CENSORED_ESTIMATES if has_limits else 1):
            tables = [
                with_spread_limits(record, own, self.is_log)
                for record, own in zip(records, units, strict=True)
            ]
            moments = robust_moments(tables, self.is_log)
            units = shrunken_units(
                moments, self.typical_units, self.prior_weight, self.level_weight
            )
        return units

    def _batches(self, records: Sequence[Record], causal: bool) -> Iterator[Batch]:
        """Standardise the series, and stack those of similar length that need the same model.

        Each is padded to the training length times a power of 2. That length, and so its fill,
        does not depend on the other series.
        """
        training_length = self.table.groups[0].columns[0].spectrum.geometry.window[0]
        batch_members = defaultdict(list)
        levels_differ = bool(np.any(self.level_variance))
        for i, record in enumerate(records):
            doublings = ceil(log2(len(record.values) / training_length))
            padded_length = ceil(training_length * 2.0**doublings)
            is_level_known = record.key in self.index_by_key or not levels_differ
            # With few observations, an unknown level is very uncertain, and only a direct solver
            # gets that variance right. A batch gets that solver only if all its series have few
            # observations, so the series with many are kept apart.
            is_kept_apart = not is_level_known and record.n_observed > MAX_SMALL_SET_OBSERVATIONS
            batch_members[padded_length, is_level_known, is_kept_apart].append(i)

        for (padded_length, is_level_known, _), members in batch_members.items():
            series = [records[i] for i in members]
            units = self.linear_units(series, causal)
            yield Batch(
                members,
                levels=units[:, :1],
                scales=units[:, 1:],
                stack=standardise(stack_records(series, padded_length), units),
                table=self.table if is_level_known else self._table_with_unknown_levels,
            )


def _learner_for_stack(
    learner: TableLearner, typical_scale: np.ndarray, has_log_columns: bool
) -> TableLearner:
    """Adapt the imputer's parameters to a stack of standardised series."""
    spectrum_learner = replace(learner.learner, layout="rows", center=True)
    if learner.is_grid:  # the pool treats each place of a field as a column
        spectrum_learner = replace(spectrum_learner, periodic=False, spacing=None)
    if spectrum_learner.noise_variance and not has_log_columns:
        noise_variance = spectrum_learner.noise_variance / np.mean(typical_scale**2)
        spectrum_learner = replace(spectrum_learner, noise_variance=noise_variance)
    # An automatic log transform has an origin, which series at different levels cannot share.
    power = "log" if learner.power == "log" else None
    return replace(learner, learner=spectrum_learner, power=power, is_grid=False)


def _with_level_variance(column: Column, variance: float) -> Column:
    """Give a column's level this prior variance, by adding power at frequency 0.

    A column that was constant in the fit stays so.
    """
    model = column.spectrum
    psd = model.psd.copy()
    if not model.constant:
        psd[0] += variance * model.grid.size * model.geometry.spacing[0]
    return replace(column, spectrum=replace(model, psd=psd))
