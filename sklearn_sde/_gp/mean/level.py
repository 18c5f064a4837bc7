"""The test of whether a record's level has moved away from the mean of the training data."""

import numpy as np

from ..._utils.linalg import TINY
from ..posterior import StationaryPosterior
from .linear import WIDE_PRIOR, LinearMean, MeanTerm

MAX_LEVEL_Z_SCORE = 3.0  # standard errors by which a record's average may miss the training mean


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
