"""Estimate the level and the scale of each pooled series, shrunk toward the typical ones."""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np
from scipy import special

from ..._data.record import Record
from ..._gp.censoring import TruncatedNormal
from ..._preprocessing.outliers.gross import GROSS_OUTLIER_FACTOR
from ..._preprocessing.outliers.spikes import MIN_VALUES_FOR_OUTLIERS
from ..._utils.linalg import TINY

# Each series' scale is shrunk toward the typical one, which counts as at least so many values.
MIN_PRIOR_WEIGHT = 2
MIN_LOG_VARIANCE_DISPERSION = 0.05  # the variance, across series, of their true log variances
MIN_RELATIVE_SCALE = 1e-12  # keeps the log variance of a constant series finite
MAX_EQUAL_VALUES_BY_CHANCE = 10  # with more, a series is believed to be constant

# A series' own level or scale is noisy, which spoils the relations between its columns. So it is
# used only as far as the two halves of each series agree on how the series differ. The weight rises
# from 0 to 1 over these ranges of the correlation between the halves.
LEVEL_CORRELATION_RANGE = (0.7, 0.9)
SCALE_CORRELATION_RANGE = (0.4, 0.8)
MIN_SCALE_WEIGHT = 1e-6


def robust_moments(tables: Sequence[np.ndarray], is_log: np.ndarray | bool) -> np.ndarray:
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


def with_spread_limits(record: Record, units: np.ndarray, is_log: np.ndarray | bool) -> np.ndarray:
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


def split_half_weights(
    tables: Sequence[np.ndarray], is_log: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the weight of a series' own level and that of its own scale, for each column."""
    first = robust_moments([table[: len(table) // 2] for table in tables], is_log)
    second = robust_moments([table[len(table) // 2 :] for table in tables], is_log)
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


def summarise_units(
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


def scale_prior_weight(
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


def shrunken_units(
    moments: np.ndarray,
    typical: np.ndarray,
    prior_weight: np.ndarray | float,
    level_weight: np.ndarray | float,
) -> np.ndarray:
    """Turn `robust_moments` of shape (3, ..., n_columns) into units (..., 2, n_columns).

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


def to_linear_units(units: np.ndarray, is_log: np.ndarray | bool) -> np.ndarray:
    """Return the units that apply to the values themselves, for each series.

    Subtracting a level m from the logarithms is dividing the values by ``exp(m)``. So where
    `is_log`, the level becomes 0 and the scale ``exp(m)``.
    """
    log_levels = np.where(is_log, units[:, 0], 0)
    return np.where(
        is_log, np.stack([np.zeros_like(log_levels), np.exp(log_levels)], axis=1), units
    )


def standardise(stack: Record, units: np.ndarray) -> Record:
    """Express each series of a stack in its units, of shape (n_series, 2, n_columns)."""
    level, scale = units[:, :1], units[:, 1:]
    arrays = stack.arrays
    for name in arrays.keys() & {"values", "floor", "ceiling"}:
        arrays[name] = (arrays[name] - level) / scale
    if "errors" in arrays:
        arrays["errors"] = arrays["errors"] / scale
    return stack.with_arrays(arrays)
