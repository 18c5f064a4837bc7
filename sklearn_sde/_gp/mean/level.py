"""Tests of whether a record's level has moved away from the mean of the training data."""

import numpy as np
from scipy import signal

from ..._utils.linalg import TINY
from ..posterior import StationaryPosterior
from .linear import WIDE_PRIOR, LinearMean, MeanTerm

MAX_LEVEL_Z_SCORE = 3.0  # standard errors by which a record's average may miss the training mean
# A causal fill tests its level at every row, and so asks for more standard errors.
MAX_RUNNING_Z_SCORE = 4.0
MOVE_MEMORIES = (8.0, 64.0)  # observations over which the weight of an innovation falls by e


def moved_level_weight(
    total: np.ndarray, variance: np.ndarray, max_z_score: float = MAX_LEVEL_Z_SCORE
) -> np.ndarray:
    """Return how far a level counts as moved, from 0 to 1.

    `total` is a sum or average of the data, which has mean 0 and this `variance` at the fitted
    level. The weight rises without a jump, from `max_z_score` to ``sqrt(2)`` times that.
    """
    return np.clip(total**2 / np.maximum(max_z_score**2 * variance, TINY), 1, 2) - 1


def moved_levels(posterior: StationaryPosterior, n_columns: int) -> LinearMean:
    """Return the shift of each record's level, with a term for each column in which one moved.

    As long as the spectrum explains a record's average, it keeps the fitted level.
    """
    average, variance = posterior.average()
    weight = moved_level_weight(average, variance)
    if not weight.any():
        return LinearMean()

    def in_all_cells(by_record: np.ndarray) -> np.ndarray:
        return np.broadcast_to(by_record, posterior.shape[::-1]).T

    std = in_all_cells(weight * np.sqrt(variance))
    terms = tuple(
        MeanTerm(column, std[None, column::n_columns], WIDE_PRIOR)
        for column in range(n_columns)
        if weight[column::n_columns].any()
    )
    return LinearMean(in_all_cells(weight * average), terms)


def recent_move_weights(innovations: np.ndarray, n_columns: int) -> np.ndarray:
    """Return for each cell of a stack how far the rows up to it show a moved level, from 0 to 1.

    `innovations` are a filter's standardised errors, with NaN in the gaps. Related columns inform
    each other, so the largest weight among them holds for all.
    """
    weights = np.zeros(innovations.shape)
    for weight, series in zip(weights, innovations, strict=True):
        is_observed = ~np.isnan(series)
        if is_observed.any():
            by_observation = np.append(0, _one_sided_weights(series[is_observed]))
            weight[:] = by_observation[np.cumsum(is_observed)]
    by_set = weights.reshape(-1, n_columns, innovations.shape[1]).max(axis=1)
    return by_set.repeat(n_columns, axis=0)


def _one_sided_weights(innovations: np.ndarray) -> np.ndarray:
    """Test whether the running mean of a series of innovations is clearly not zero."""
    # Wider swings and single spikes are no move, so the scatter is measured too. A move does not
    # show in the differences.
    half_squared_changes = np.diff(innovations, prepend=0) ** 2 / 2
    terms = np.array([innovations, half_squared_changes, np.ones(len(innovations))])
    weights = []
    for memory in MOVE_MEMORIES:
        decay = np.exp(-1 / memory)
        total, scatter, count = signal.lfilter([1], [1, -decay], terms)
        sum_of_squared_weights = signal.lfilter([1], [1, -(decay**2)], terms[2])
        variance = np.maximum(scatter / count, 1) * sum_of_squared_weights
        weights.append(moved_level_weight(total, variance, MAX_RUNNING_Z_SCORE))
    return np.max(weights, axis=0)
