"""Causal fills, in which each row is conditioned only on itself and on earlier rows.

Evenly spaced rows use a Kalman filter on a long autoregression. Rows at uneven times use a window
that slides over the observations. Both process a block of rows at once: the leading part of a
Cholesky factor is the factor of the earlier rows alone, so one factor serves all rows of a block.

Tables have shape (n_rows, n_columns), are standardised, and hold NaN in the gaps. Their *cells*
are numbered row by row. A *lag table* has shape (2 * order + 1, n_columns, n_columns), and its
entry ``[order + lag, i, j]`` is the covariance of column i with column j, `lag` rows earlier.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
from scipy.linalg import blas, cho_solve, solve_triangular

from ..._utils.linalg import TINY, DenseCholesky, cholesky
from ..mean.level import MAX_RUNNING_Z_SCORE, moved_level_weight

# Cells in a block of the Kalman filter. Fewer would take more calls, and more a larger factor.
KALMAN_BLOCK_CELLS = 96
# The sliding window: a block of cells, and the most recent observations before it.
WINDOW_BLOCK_CELLS = 256
WINDOW_PAST_OBSERVATIONS = 384
MIN_PAST_OBSERVATIONS_PER_COLUMN = 4

# The prior variance of an unknown level. It is large, so that the earlier rows determine the level.
FREE_LEVEL_VARIANCE = 100.0
# White variance that keeps the autoregression of noise-free data stable.
STABILISING_VARIANCE = 1e-6


class FilterResult(NamedTuple):
    """The output of a causal filter. Each field has one entry for each cell of the table."""

    mean: np.ndarray  # of the cell, given its row and the earlier ones; see `_filter_observations`
    variance: np.ndarray  # likewise
    innovations: np.ndarray  # the standardised prediction error of each observed cell; else NaN


@dataclass
class _KalmanState:
    """What a Kalman filter knows before a block.

    Cells are indexed in the table preceded by `order` unobserved rows. Exactly observed cells have
    no variance, so the covariance is stored only for the others.
    """

    mean: np.ndarray  # of every cell; from the next block on, still the raw data
    uncertain: np.ndarray  # the cells of the last `order` rows that are missing or noisy
    covariance: np.ndarray  # between those cells


@dataclass(frozen=True)
class KalmanFilter:
    """A vector autoregression, as the distribution of a block of rows given `order` rows before it.

    Attributes
    ----------
    n_columns : int
        The number of columns of a table.
    initial_covariance : ndarray of shape (n_past_cells, n_past_cells)
        The prior covariance of `order` rows.
    transition : ndarray of shape (n_past_cells, n_block_cells)
        ``past @ transition`` is the mean of a block, given the cells of the rows before it.
    block_covariance : ndarray of shape (n_block_cells, n_block_cells)
        The covariance of a block, given those rows.
    max_variance : ndarray of shape (n_columns,)
        The cap on the variance that is reported for each column.
    free_level : bool
        Whether each column's constant mean, its level, is estimated from the data, or else is 0.
    """

    n_columns: int
    initial_covariance: np.ndarray
    transition: np.ndarray
    block_covariance: np.ndarray
    max_variance: np.ndarray
    free_level: bool

    @classmethod
    def of(cls, lag_table: np.ndarray, free_level: bool) -> Self:
        """Return the autoregression that has the given covariance at all tabulated lags."""
        order, n_columns = len(lag_table) // 2, lag_table.shape[1]
        n_past = order * n_columns
        # The variance of the difference between two uncorrelated values, whatever their level.
        max_variance = 2 * lag_table[order].diagonal()
        if free_level:
            lag_table = lag_table + FREE_LEVEL_VARIANCE * np.eye(n_columns)

        # Regress one row on the `order` rows before it.
        cells = np.arange(n_past + n_columns)
        joint = lookup_covariance(lag_table, cells, cells)
        joint[cells, cells] += STABILISING_VARIANCE
        factor = cholesky(joint)
        coefficients = cho_solve((factor[:n_past, :n_past], True), joint[:n_past, n_past:]).T
        error_filter = np.c_[-coefficients, np.eye(n_columns)]

        # The filter turns each row of a block into an independent innovation. Solving these
        # equations for the block expresses it by the past and by the innovations.
        n_block_rows = max(KALMAN_BLOCK_CELLS // n_columns, 1)
        n_block_cells = n_block_rows * n_columns
        equations = np.zeros((n_block_cells, n_past + n_block_cells))
        for start in range(0, n_block_cells, n_columns):
            equations[start : start + n_columns, start : start + len(cells)] = error_filter
        on_past, on_block = equations[:, :n_past], equations[:, n_past:]
        innovation_factor = np.kron(np.eye(n_block_rows), factor[n_past:, n_past:])
        transition = solve_triangular(on_block, -on_past, lower=True)
        block_factor = solve_triangular(on_block, innovation_factor, lower=True)
        return cls(
            n_columns=n_columns,
            initial_covariance=joint[:n_past, :n_past],
            transition=np.ascontiguousarray(transition.T),
            block_covariance=block_factor @ block_factor.T,
            max_variance=max_variance,
            free_level=free_level,
        )

    def run(self, values: np.ndarray, errors: np.ndarray | None) -> FilterResult:
        """Filter a table of `values`, whose optional standard `errors` have the same shape."""
        level = _initial_levels(values) if self.free_level else np.zeros(values.shape)
        data = (values - level).ravel()
        error_variance = np.zeros(data.shape) if errors is None else errors.ravel() ** 2
        n_past, block_size = self.transition.shape
        state = _KalmanState(
            mean=np.append(np.zeros(n_past), data),
            uncertain=np.arange(n_past),
            covariance=self.initial_covariance,
        )
        flat = FilterResult(*np.full((3, len(data)), np.nan))
        for start in range(0, len(data), block_size):
            block = slice(start, start + block_size)
            self._filter_block(state, start, data[block], error_variance[block], out=flat)
        mean, variance, innovations = (array.reshape(values.shape) for array in flat)
        return FilterResult(mean + level, np.clip(variance, 0, self.max_variance), innovations)

    def _filter_block(
        self,
        state: _KalmanState,
        start: int,
        data: np.ndarray,
        error_variance: np.ndarray,
        out: FilterResult,
    ) -> None:
        """Filter the block that begins at cell `start`, write to `out`, and advance the `state`."""
        n_past, n_cells = len(self.transition), len(data)
        is_observed = ~np.isnan(data)
        observed, missing = np.flatnonzero(is_observed), np.flatnonzero(~is_observed)

        # Predict the block from the state.
        forecast = state.mean[start : start + n_past] @ self.transition[:, :n_cells]
        transition = self.transition[state.uncertain - start, :n_cells]
        cross_covariance = state.covariance @ transition
        covariance = transition.T @ cross_covariance + self.block_covariance[:n_cells, :n_cells]

        # The next state has the old uncertain cells that are still recent, and the new ones.
        old = np.flatnonzero(state.uncertain >= start + n_cells)
        new = np.flatnonzero(~is_observed | (error_variance > 0))

        # Stack the covariances of those cells with the observations, and the forecast errors as a
        # last row, so that one triangular solve whitens them all.
        rows = [cross_covariance[old], covariance[new], np.zeros((1, n_cells))]
        whitened = np.concatenate(rows)[:, observed]
        whitened[-1] = data[observed] - forecast[observed]
        if len(observed):
            factor = cholesky(covariance[observed][:, observed] + np.diag(error_variance[observed]))
            whitened = blas.dtrsm(1.0, factor, whitened, side=1, lower=True, trans_a=True)
            out.mean[start + observed], out.variance[start + observed] = _filter_observations(
                data[observed], error_variance[observed], whitened[-1], factor.diagonal()
            )
        # The Kalman gain is the covariance of each uncertain cell with each innovation.
        gain, innovations = whitened[:-1], whitened[-1]

        # A missing cell may use only the innovations up to its row.
        is_available = observed // self.n_columns <= missing[:, None] // self.n_columns
        causal_gain = gain[len(old) :][~is_observed[new]] * is_available
        explained = np.sum(causal_gain**2, axis=1)
        out.mean[start + missing] = forecast[missing] + causal_gain @ innovations
        out.variance[start + missing] = covariance[missing, missing] - explained
        out.innovations[start + observed] = innovations

        # Condition the state on the whole block.
        uncertain = np.append(state.uncertain[old], n_past + start + new)
        state.mean[n_past + start + new] = forecast[new]
        state.mean[uncertain] += gain @ innovations
        n_dropped = len(state.covariance) - len(old)
        among_old = state.covariance[n_dropped:, n_dropped:]
        old_with_new = cross_covariance[old][:, new]
        joint = np.block([[among_old, old_with_new], [old_with_new.T, covariance[new][:, new]]])
        # Without symmetrising, rounding errors would build up an antisymmetric part.
        joint = (joint + joint.T) / 2 - gain @ gain.T

        # If a block is longer than `order` rows, its first cells are already too old.
        first_recent = np.searchsorted(uncertain, start + n_cells)
        state.uncertain = uncertain[first_recent:]
        state.covariance = joint[first_recent:, first_recent:]


class FilteredMarginals:
    """The `Marginals` of a causal filter, all computed in advance.

    The arrays are those of a `FilterResult`, in the units of the data and with the shape
    (n_records, n_rows). The methods ignore the arguments that they accept for compatibility.
    """

    converged = True

    def __init__(self, mean: np.ndarray, variance: np.ndarray, innovations: np.ndarray) -> None:
        self._mean = mean
        self._variance = variance
        self._innovations = innovations

    @classmethod
    def of(cls, results: Sequence[FilterResult], level: np.ndarray, scale: np.ndarray) -> Self:
        """Stack the columns of several tables, and undo their standardisation."""
        mean, variance, innovations = (
            np.concatenate([table.T for table in tables]) for tables in zip(*results, strict=True)
        )
        return cls(level + scale * mean, scale**2 * variance, innovations)

    def mixed(self, other: Self, weight: np.ndarray) -> Self:
        """Return the moments of a mixture, in which another filter has this weight in each cell."""
        difference = other._mean - self._mean
        variance = (1 - weight) * self._variance + weight * other._variance
        variance += weight * (1 - weight) * difference**2
        innovations = (1 - weight) * self._innovations + weight * other._innovations
        return type(self)(self._mean + weight * difference, variance, innovations)

    def mean(self, where: np.ndarray | None = None, *, noise: bool) -> np.ndarray:
        """Return the causal mean of each cell, in the units of the data."""
        return self._mean

    def std(self, where: np.ndarray, *, noise: bool, rtol: float = 0.0) -> np.ndarray:
        """Return the causal standard deviation of each cell."""
        return np.sqrt(self._variance)

    def residuals(self) -> np.ndarray:
        """Return the standardised innovation of each observed cell, else NaN."""
        return self._innovations

    def residual_variances(self) -> np.ndarray:
        """Return 1 for each observed cell, else NaN."""
        return np.where(np.isnan(self._innovations), np.nan, 1.0)


def level_shift_weights(lag_table: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Return for each row the weight, from 0 to 1, of the hypothesis that the level has moved.

    The level is a column's mean, which is 0 in the training data. The sum of each column over the
    last `order` rows, the longest lag in the table, is tested against its variance under the
    model. The most extreme column counts. The result has shape (n_rows, 1).
    """
    order = len(lag_table) // 2
    is_observed = ~np.isnan(values)
    running = np.cumsum([np.where(is_observed, values, 0), is_observed], axis=1)
    running[:, order:] -= running[:, :-order].copy()
    total = running[0]
    count = np.maximum(running[1], 1)

    # Gaps make the variance of the sum hard to compute. It is taken as the variance for as many
    # consecutive values, plus that for as many independent ones.
    autocovariance = np.einsum("tii->ti", lag_table[order:-1])
    # Value n adds its variance to that of the sum, plus twice its covariance with earlier values.
    by_count = np.cumsum(2 * np.cumsum(autocovariance, axis=0) - autocovariance[0], axis=0)
    if_consecutive = np.take_along_axis(by_count, count.astype(int) - 1, 0)
    variance = if_consecutive + count * autocovariance[0]
    return moved_level_weight(total, variance, MAX_RUNNING_Z_SCORE).max(axis=1, keepdims=True)


def sliding_filter(
    between: Callable[[np.ndarray, np.ndarray], np.ndarray],
    variances: np.ndarray,
    values: np.ndarray,
    errors: np.ndarray | None,
    center: bool,
) -> FilterResult:
    """Filter rows at any times, by one Cholesky factor for each block and its recent past.

    Parameters
    ----------
    between : callable
        Maps two arrays of cells to their prior covariance matrix.
    variances : ndarray of shape (n_columns,)
        The prior variance of each column.
    values : ndarray of shape (n_rows, n_columns)
        The standardised table.
    errors : ndarray of shape (n_rows, n_columns) or None
        The standard errors of the values.
    center : bool
        Whether to re-estimate a column's constant mean if its recent values are too far from 0.
    """
    data, n_columns = values.ravel(), values.shape[1]
    error_variance = np.zeros(data.shape) if errors is None else errors.ravel() ** 2
    noise_variance = STABILISING_VARIANCE + error_variance
    all_observed = np.flatnonzero(~np.isnan(data))
    block_size = n_columns * max(WINDOW_BLOCK_CELLS // n_columns, 1)
    n_past = max(WINDOW_PAST_OBSERVATIONS, MIN_PAST_OBSERVATIONS_PER_COLUMN * n_columns)

    mean, variance, innovations = np.full((3, len(data)), np.nan)
    for start in range(0, len(data), block_size):
        first, stop = np.searchsorted(all_observed, [start, start + block_size])
        observed = all_observed[max(first - n_past, 0) : stop]
        missing = start + np.flatnonzero(np.isnan(data[start : start + block_size]))
        factor = DenseCholesky(between(observed, observed) + np.diag(noise_variance[observed]))
        whitened = factor.whiten(data[observed])
        in_block = observed >= start
        new = observed[in_block]
        innovations[new] = whitened[in_block]
        mean[new], variance[new] = _filter_observations(
            data[new], error_variance[new], innovations[new], factor.factor.diagonal()[in_block]
        )

        # A missing cell may use only the innovations up to its row.
        is_available = observed // n_columns <= missing[:, None] // n_columns
        gain = factor.whiten(between(missing, observed)) * is_available
        mean[missing] = gain @ whitened
        variance[missing] = variances[missing % n_columns] - np.sum(gain**2, axis=1)
        if center:
            indicators = factor.whiten(np.eye(n_columns)[:, observed % n_columns])
            regressors = indicators[missing % n_columns] * is_available
            shift, extra_variance = _level_correction(regressors, gain, whitened)
            mean[missing] += shift
            variance[missing] += extra_variance

    flat = (mean, np.maximum(variance, 0), innovations)
    return FilterResult(*(array.reshape(values.shape) for array in flat))


def _filter_observations(
    data: np.ndarray,
    error_variance: np.ndarray,
    innovations: np.ndarray,
    forecast_std: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Return the mean and the variance of observed cells without their stated errors.

    Each is conditioned on its own observation and on the cells before it. `forecast_std` is the
    standard deviation by which the `innovations` were divided.
    """
    error_fraction = error_variance / forecast_std**2
    mean = data - error_fraction * forecast_std * innovations
    return mean, error_variance * (1 - error_fraction)


def _level_correction(
    regressors: np.ndarray, gain: np.ndarray, innovations: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return what an estimated level adds to the mean and to the variance of each missing cell.

    The level, which is the constant mean of the cell's column, is estimated by generalised least
    squares, as in ordinary kriging. The correction sets in gradually as that estimate becomes
    significant.

    Parameters
    ----------
    regressors : ndarray of shape (n_missing, n_observed)
        The whitened indicator of each cell's column, and 0 for observations in later rows.
    gain : ndarray of shape (n_missing, n_observed)
        The whitened covariance of each cell with the observations, and 0 for those in later rows.
    innovations : ndarray of shape (n_observed,)
        The whitened observations.
    """
    score = regressors @ innovations
    information = np.sum(regressors**2, axis=1) + TINY
    weight = moved_level_weight(score, information, MAX_RUNNING_Z_SCORE)
    # Kriging already reproduces a part of any level, which must not be added twice.
    sensitivity = weight * (1 - np.sum(gain * regressors, axis=1))
    return sensitivity * score / information, sensitivity**2 / information


def _initial_levels(values: np.ndarray) -> np.ndarray:
    """Return a causal estimate of each column's mean: its first value, and 0 before that row."""
    first_row = (~np.isnan(values)).argmax(axis=0)
    first_value = np.nan_to_num(values[first_row, np.arange(values.shape[1])])
    return np.where(np.arange(len(values))[:, None] >= first_row, first_value, 0)


def lookup_covariance(lag_table: np.ndarray, first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Return the covariance matrix between two arrays of cells, from a lag table."""
    n_lags, n_columns, _ = lag_table.shape
    first_row, first_column = np.divmod(first, n_columns)
    second_row, second_column = np.divmod(second, n_columns)
    # The flat index of [order + first_row - second_row, first_column, second_column] is the sum of
    # one term for each cell.
    first_term = ((first_row + n_lags // 2) * n_columns + first_column) * n_columns
    second_term = second_column - second_row * n_columns**2
    return lag_table.take(np.add.outer(first_term, second_term))
