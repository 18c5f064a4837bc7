"""One model for many short series, each standardised by its level and scale.

The series are padded to one length and stacked, as an array (n_series, n_rows, n_columns) of
independent records. The *units* of a series are an array of shape (2, n_columns) that holds the
level and the scale of each column.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from math import ceil, log2
from typing import NamedTuple

import numpy as np
from scipy import special

from .._data.record import Key, Record
from .._data.times import STACK_CELLS_PER_STEP
from .._gp.censoring import TruncatedNormal
from .._gp.solvers.select import MAX_SMALL_SET_OBSERVATIONS
from .._mean.column_mean import ColumnMean
from .._preprocessing.outliers.gross import GROSS_OUTLIER_FACTOR
from .._preprocessing.outliers.spikes import MIN_VALUES_FOR_OUTLIERS
from .._utils.linalg import TINY
from .column import Column
from .fill import Fill, Request
from .grouping import TableLearner
from .means import RecordMeans
from .table import Likelihood, TableModel

# The training sample.
SAMPLE_CELL_RANGE = (2**14, 2**17)  # in each column
ENOUGH_PIECES = 128  # which set the size within that range, since short ones need fewer cells
MIN_PIECE_ROWS = 2
MAX_PIECE_ROWS = 2**12

# Each series' scale is shrunk toward the typical one, which counts as at least so many values.
MIN_PRIOR_WEIGHT = 2
MIN_LOG_VARIANCE_DISPERSION = 0.05  # the variance, across series, of their true log variances
MIN_RELATIVE_SCALE = 1e-12  # keeps the log variance of a constant series finite
MAX_EQUAL_VALUES_BY_CHANCE = 10  # with more, a series is believed to be constant
N_CENSORED_ESTIMATES = 4  # of the units of a series with censored values
MIN_VALUES_FOR_LEVEL = 3  # with fewer, a series is filled like one that the fit did not see

# A series' own level or scale is noisy, which spoils the relations between its columns. So it is
# used only as far as the two halves of each series agree on how the series differ. The weight rises
# from 0 to 1 over these ranges of the correlation between the halves.
LEVEL_CORRELATION_RANGE = (0.7, 0.9)
SCALE_CORRELATION_RANGE = (0.4, 0.8)
MIN_SCALE_WEIGHT = 1e-6

PADDING = {
    "values": np.nan,
    "errors": 0.0,
    "floor": -np.inf,
    "ceiling": np.inf,
    "times": np.nan,
    "censoring": 0.0,
}


class _Batch(NamedTuple):
    """Series that are solved together."""

    members: list[int]  # their indices among the given records
    levels: np.ndarray  # (n_members, 1, n_columns)
    scales: np.ndarray  # (n_members, 1, n_columns)
    stack: Record  # standardised, of shape (n_members, n_rows, n_columns)
    table: TableModel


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
    typical_units : ndarray of shape (2, n_columns)
        The units of a typical series.
    is_log : bool or ndarray of shape (n_columns,)
        Whether a column's units describe the logarithms of its values.
    level_variance : float or ndarray of shape (n_columns,)
        The variance of the levels across series, over the square of the typical scale.
    prior_weight : float or ndarray of shape (n_columns,)
        The weight of the typical scale in that of one series, as a number of values.
    level_weight : float or ndarray of shape (n_columns,)
        How far a series' level moves from the typical one to its own mean, from 0 to 1.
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
        moments = _robust_moments(tables, is_log)
        counts, means, variances = moments
        typical, between_std = _typical_units(counts, means, variances)
        typical_scale = typical[1]
        level_weight, scale_weight = _split_half_weights(tables, is_log)
        prior_weight = _prior_weight(counts, variances, typical_scale) / scale_weight
        units = _shrunken_units(moments, typical, prior_weight, level_weight)

        stack_learner = _learner_for_stack(learner, typical_scale, bool(is_log.any()))
        sample = _training_sample(records, _linear_units(units, is_log))
        table = stack_learner.learn(sample, channels=(-1,))

        is_empty_column = ~np.any(counts > 0, axis=0)
        is_known = np.all((counts >= MIN_VALUES_FOR_LEVEL) | is_empty_column, axis=1)
        if learner.strategy == "batch":  # a sample's position in its batch does not identify it
            is_known, units = np.zeros(len(records), bool), units[:0]
        rows = {record.key: i for i, record in enumerate(records) if is_known[i]}
        between = (level_weight * between_std / typical_scale) ** 2
        return cls(table, rows, units, typical, is_log, between, prior_weight, level_weight)

    def find_outliers(self, records: Sequence[Record], causal: bool) -> list[np.ndarray]:
        """Return the mask of each record's outliers."""
        masks = {}
        for batch in self._batches(records, causal):
            stacked = self.table.find_outliers(batch.stack, causal)
            for row, i in enumerate(batch.members):
                masks[i] = _unstack(stacked, row, records[i].values.shape)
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
            stacked_targets = _stack_arrays([targets[i] for i in batch.members], n_rows, False)
            standardised = batch.table.fill(
                batch.stack,
                stacked_targets,
                request.for_series(number),
                _stack_means(means, batch),
                n_jobs,
            )
            stacked = standardised.map(partial(np.multiply, batch.scales))
            for estimate in stacked.estimates:
                estimate += batch.levels

            for row, i in enumerate(batch.members):
                shape = records[i].values.shape
                fills[i] = stacked.map(partial(_unstack, row=row, shape=shape))
        return [fills[i] for i in range(len(records))]

    def log_likelihoods(
        self, records: Sequence[Record], means: Sequence[RecordMeans], n_jobs: int | None
    ) -> list[Likelihood]:
        """Return the log likelihood of each batch of records, in their original units."""
        results = []
        for batch in self._batches(records, causal=False):
            result = batch.table.log_likelihood(batch.stack, _stack_means(means, batch), n_jobs)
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
        return _linear_units(units, self.is_log)

    def _estimate_units(self, records: Sequence[Record]) -> np.ndarray:
        """Return the units of series that the fit did not see.

        Limits would make a series look too narrow. So censored values are spread out beyond their
        limits as the units imply, and the units are estimated again.
        """
        has_limits = any(record.is_censored.any() for record in records)
        units = np.tile(self.typical_units, (len(records), 1, 1))
        for _ in range(N_CENSORED_ESTIMATES if has_limits else 1):
            tables = [
                _with_spread_limits(record, own, self.is_log)
                for record, own in zip(records, units, strict=True)
            ]
            moments = _robust_moments(tables, self.is_log)
            units = _shrunken_units(
                moments, self.typical_units, self.prior_weight, self.level_weight
            )
        return units

    def _batches(self, records: Sequence[Record], causal: bool) -> Iterator[_Batch]:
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
            # Few values hardly fix an unknown level. Only a direct solver gets its variance right,
            # and that takes a batch in which all series have few.
            is_easy = is_level_known or record.n_observed <= MAX_SMALL_SET_OBSERVATIONS
            batch_members[padded_length, is_level_known, is_easy].append(i)

        for (padded_length, is_level_known, _), members in batch_members.items():
            series = [records[i] for i in members]
            units = self.linear_units(series, causal)
            yield _Batch(
                members,
                levels=units[:, :1],
                scales=units[:, 1:],
                stack=_standardise(_stack_records(series, padded_length), units),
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
    """Add a random constant with this variance to a column's model, unless that is constant."""
    model = column.spectrum
    psd = model.psd.copy()
    if not model.constant:
        psd[0] += variance * model.grid.size * model.geometry.spacing[0]
    return replace(column, spectrum=replace(model, psd=psd))


# The units of the series


def _robust_moments(tables: Sequence[np.ndarray], is_log: np.ndarray | bool) -> np.ndarray:
    """Return the count, mean and variance of each table's columns, as (3, n_tables, n_columns).

    Gross outliers are left out, so that one of them cannot set the scale. Where `is_log`, the
    moments are those of the logarithms.
    """
    by_length = defaultdict(list)
    for i, table in enumerate(tables):
        by_length[len(table)].append(i)
    moments = np.zeros((3, len(tables), tables[0].shape[1]))
    for length, members in by_length.items():
        values = np.stack([tables[i] for i in members], axis=1)
        np.log(values, out=values, where=is_log)
        included = ~np.isnan(values)
        if length > MIN_VALUES_FOR_OUTLIERS:
            last_rank = included.sum(axis=0) - 1  # NaN sorts after all observed values
            decile_ranks = np.stack([last_rank // 10, last_rank - last_rank // 10])
            low, high = np.take_along_axis(np.sort(values, axis=0), decile_ranks, 0)
            is_near = np.abs(values - (low + high) / 2) < GROSS_OUTLIER_FACTOR * (high - low)
            included &= (high == low) | is_near
        mean = _masked_mean(values, included)
        moments[:, members] = (
            included.sum(axis=0),
            mean,
            _masked_mean((values - mean) ** 2, included),
        )
    return moments


def _with_spread_limits(record: Record, units: np.ndarray, is_log: np.ndarray | bool) -> np.ndarray:
    """Return a series as a table in which evenly spaced quantiles stand for censored values."""
    table = record.values.reshape(len(record.values), -1)
    if record.censoring is None:
        return table
    sides = record.sides.reshape(table.shape)
    is_censored = sides != 0
    levels = (np.cumsum(is_censored, axis=0) - 0.5) / np.maximum(is_censored.sum(axis=0), 1)
    limits = np.log(table, out=table.copy(), where=is_log)
    level, scale = units
    beyond = TruncatedNormal(level, scale, limits, sides).at(special.ndtri(levels))
    return np.where(is_censored, np.exp(beyond, out=beyond, where=is_log), table)


def _split_half_weights(
    tables: Sequence[np.ndarray], is_log: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the weight of a series' own level and that of its own scale, for each column."""
    first = _robust_moments([table[: len(table) // 2] for table in tables], is_log)
    second = _robust_moments([table[len(table) // 2 :] for table in tables], is_log)
    counts, means, variances = np.stack([first, second], axis=1)
    varies = np.all(variances > 0, axis=0)
    log_variances = np.log(np.where(varies, variances, 1))
    level_weight = _agreement(means, np.all(counts > 0, axis=0), LEVEL_CORRELATION_RANGE)
    scale_weight = _agreement(log_variances, varies, SCALE_CORRELATION_RANGE)
    return level_weight, np.maximum(scale_weight, MIN_SCALE_WEIGHT)


def _agreement(halves: np.ndarray, is_known: np.ndarray, ramp: tuple[float, float]) -> np.ndarray:
    """Turn the correlation between two estimates, of shape (2, n_series, n_columns), into a weight.

    Few series measure it poorly, so it is raised by two standard errors.
    """
    first, second = (half - _masked_mean(half, is_known) for half in halves)
    squares = _masked_mean(first**2, is_known) * _masked_mean(second**2, is_known)
    correlation = _masked_mean(first * second, is_known) / np.sqrt(squares + TINY)
    allowance = 2 / np.sqrt(np.maximum(is_known.sum(axis=0), 1))
    return np.interp(correlation + allowance * (1 - correlation**2), ramp, [0, 1])


def _masked_mean(values: np.ndarray, mask: np.ndarray) -> np.ndarray:
    """Average along axis 0 over the entries of a mask. The mean of no entries is 0."""
    return np.where(mask, values, 0).sum(axis=0) / np.maximum(mask.sum(axis=0), 1)


def _typical_units(
    counts: np.ndarray, means: np.ndarray, variances: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Summarise the moments of all series, each of shape (n_series, n_columns).

    Returns
    -------
    typical_units : ndarray of shape (2, n_columns)
        The mean of the levels, and the geometric mean of the nonzero standard deviations.
    between_std : ndarray of shape (n_columns,)
        The standard deviation of the levels.
    """
    has_values = counts > 0
    varies = variances > 0
    level = _masked_mean(means, has_values)
    between_std = np.sqrt(_masked_mean((means - level) ** 2, has_values))
    within_std = np.exp(_masked_mean(np.log(np.where(varies, variances, 1)), varies) / 2)
    # Where no series varies, only the differences between their levels indicate a scale.
    fallback = np.where(between_std == 0, 1, between_std)
    scale = np.where(varies.any(axis=0), within_std, fallback)
    return np.array([level, scale]), between_std


def _prior_weight(
    counts: np.ndarray, variances: np.ndarray, typical_scale: np.ndarray
) -> np.ndarray:
    """Return each column's prior degrees of freedom, which shrink a variance to the typical one.

    The less the series' log variances differ beyond sampling error, the more it counts. With k
    degrees of freedom, the log of a sample variance has the variance ``trigamma(k / 2)``, or
    about 2 / k. The result is the k at which that equals the excess, which is taken to be larger
    by ``1 / n_series``, since few series measure it poorly.
    """
    varies = variances > 0
    squared_deviations = np.log(np.where(varies, variances / typical_scale**2, 1)) ** 2
    sampling_variance = special.polygamma(1, np.maximum(counts - 1, 1) / 2)
    dispersion = _masked_mean(squared_deviations - sampling_variance, varies)
    n_series = len(counts)
    return MIN_PRIOR_WEIGHT / np.clip(dispersion + 1 / n_series, MIN_LOG_VARIANCE_DISPERSION, 1)


def _shrunken_units(
    moments: np.ndarray,
    typical: np.ndarray,
    prior_weight: np.ndarray | float,
    level_weight: np.ndarray | float,
) -> np.ndarray:
    """Turn `_robust_moments` of shape (3, ..., n_columns) into units (..., 2, n_columns).

    The level is a weighted mean of the series' mean and the typical level. The scale is a weighted
    geometric mean of the standard deviation and the typical scale.
    """
    counts, means, variances = moments
    typical_level, typical_scale = typical
    log_variances = np.log(np.maximum(variances, (MIN_RELATIVE_SCALE * typical_scale) ** 2))
    is_informative = (variances > 0) | (counts > MAX_EQUAL_VALUES_BY_CHANCE)
    degrees_of_freedom = np.where(is_informative, np.maximum(counts - 1, 0), 0)
    weights = degrees_of_freedom / (degrees_of_freedom + prior_weight)
    scales = np.exp(weights * log_variances / 2) * typical_scale ** (1 - weights)
    levels = np.where(
        counts > 0, level_weight * means + (1 - level_weight) * typical_level, typical_level
    )
    return np.stack([levels, scales], axis=-2)


def _linear_units(units: np.ndarray, is_log: np.ndarray | bool) -> np.ndarray:
    """Return the units that apply to the values themselves, for each series.

    Subtracting a level m from the logarithms is dividing the values by ``exp(m)``. So where
    `is_log`, the level becomes 0 and the scale ``exp(m)``.
    """
    log_levels = np.where(is_log, units[:, 0], 0)
    return np.where(
        is_log, np.stack([np.zeros_like(log_levels), np.exp(log_levels)], axis=1), units
    )


def _standardise(stack: Record, units: np.ndarray) -> Record:
    """Express each series of a stack in its units, of shape (n_series, 2, n_columns)."""
    level, scale = units[:, :1], units[:, 1:]
    arrays = stack.arrays
    for name in arrays.keys() & {"values", "floor", "ceiling"}:
        arrays[name] = (arrays[name] - level) / scale
    if "errors" in arrays:
        arrays["errors"] = arrays["errors"] / scale
    return stack.with_arrays(arrays)


# Stacks of series


def _training_sample(records: Sequence[Record], units: np.ndarray) -> Record:
    """Cut the series into pieces of one length, and stack a standardised sample of the pieces."""
    lengths = np.array([len(record.values) for record in records])
    # The median is weighted by length, so that many very short series do not shorten the pieces.
    median_length = np.median(np.repeat(lengths, lengths))
    piece_length = int(np.clip(median_length, MIN_PIECE_ROWS, MAX_PIECE_ROWS))
    pieces = [
        (i, slice(start, start + piece_length))
        for i, length in enumerate(lengths)
        for start in range(0, length, piece_length)
    ]

    max_rows = int(np.clip(ENOUGH_PIECES * piece_length, *SAMPLE_CELL_RANGE))
    if records[0].times is not None and not records[0].step:  # uneven rows take several cells each
        max_rows //= STACK_CELLS_PER_STEP
    stride = ceil(len(pieces) * piece_length / max_rows)
    chosen = set(range(0, len(pieces), stride))
    # Add each column's most observed piece, so that no column is missed.
    counts = np.array([np.sum(~np.isnan(records[i].values[rows]), axis=0) for i, rows in pieces])
    chosen.update(counts.reshape(len(pieces), -1).argmax(axis=0).tolist())
    members, rows = zip(*(pieces[j] for j in sorted(chosen)), strict=True)
    stack = _stack_records(
        [records[i][own] for i, own in zip(members, rows, strict=True)], piece_length
    )
    return _standardise(stack, units[list(members)])


def _stack_records(records: Sequence[Record], n_rows: int) -> Record:
    """Pad records to `n_rows`, and stack them. All get the arrays that any of them has."""
    if any(record.times is not None for record in records):
        records = [record.at(record.row_times) for record in records]
    names = {name for record in records for name in record.arrays}
    arrays = {}
    for name in names:
        given = [getattr(record, name) for record in records]
        for i, record in enumerate(records):
            if given[i] is None:
                given[i] = np.full(record.values.shape, PADDING[name])
        arrays[name] = _stack_arrays(given, n_rows, PADDING[name])
    return replace(records[0].with_arrays(arrays), past=0)


def _stack_means(means: Sequence[RecordMeans], batch: _Batch) -> dict[int, ColumnMean]:
    """Stack the means of a batch's series in their units, for each column in which any has one."""
    members = [means[i] for i in batch.members]
    examples = {column: mean for member in members for column, mean in member.items()}
    n_rows = batch.stack.values.shape[1]
    stacked = {}
    for column, example in examples.items():
        zero = ColumnMean.zero(n_rows, len(example.deviations), example.transform)
        in_units = [
            member.get(column, zero).in_units(scale)
            for member, scale in zip(members, batch.scales[:, 0, column], strict=True)
        ]
        stacked[column] = ColumnMean.stack(in_units, n_rows)
    return stacked


def _stack_arrays(arrays: Sequence[np.ndarray], n_rows: int, padding: float) -> np.ndarray:
    """Pad tables of several lengths, and stack them as (n_series, n_rows, n_columns)."""
    stack = np.full((len(arrays), n_rows, arrays[0][0].size), padding)
    for padded, array in zip(stack, arrays, strict=True):
        padded[: len(array)] = array.reshape(len(array), -1)
    return stack


def _unstack(stack: np.ndarray, row: int, shape: tuple[int, ...]) -> np.ndarray:
    """Return one series of a stack, without its padding and in its original shape."""
    return stack[row, : shape[0]].reshape(shape)
