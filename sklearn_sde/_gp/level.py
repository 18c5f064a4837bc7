"""The test of whether a record's level has moved away from the mean of the training data."""

import numpy as np

from .._utils.linalg import TINY

MAX_LEVEL_Z_SCORE = 3.0  # standard errors by which a record's average may miss the training mean
# The prior variance of a level that has moved, over the variance of the record's average. It is
# large, so that the record alone determines the new level.
MOVED_LEVEL_VARIANCE_RATIO = 100.0


def moved_level_weight(
    total: np.ndarray, variance: np.ndarray, max_z_score: float = MAX_LEVEL_Z_SCORE
) -> np.ndarray:
    """Return how far a level counts as moved, from 0 to 1.

    `total` is a sum or average of the data, which has mean 0 and this `variance` at the fitted
    level. The weight rises without a jump, from `max_z_score` to ``sqrt(2)`` times that.
    """
    return np.clip(total**2 / np.maximum(max_z_score**2 * variance, TINY), 1, 2) - 1


def level_prior(average: np.ndarray, variance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the prior mean and variance of a level, given the data's average and its variance.

    Both are 0 as long as the spectrum explains that average.
    """
    weight = moved_level_weight(average, variance)
    return weight * average, weight * MOVED_LEVEL_VARIANCE_RATIO * variance
