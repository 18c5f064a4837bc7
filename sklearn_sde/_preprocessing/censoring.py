"""What the censored values of a column imply before any spectrum is known.

These estimates take the values for independent draws from one Gaussian, which is Tobin's model. A
*side* is -1 for a value at or below its limit, 1 for one at or above it, and otherwise 0.
"""

from typing import NamedTuple

import numpy as np
from scipy import optimize, special

from .._gp.censoring import TruncatedNormal
from .log_transform import MAX_SAMPLE_VALUES, MIN_GAIN_PER_VALUE, LogTransform


class Tobit(NamedTuple):
    """The likeliest Gaussian for some values, of which those with a side are limits."""

    mean: float
    std: float
    log_likelihood: float  # per value

    @classmethod
    def fit(cls, values: np.ndarray, sides: np.ndarray) -> "Tobit":
        stride = 1 + len(values) // MAX_SAMPLE_VALUES
        values, sides = values[::stride], sides[::stride]
        centre, scale = values.mean(), values.std() or 1.0
        scores = (values - centre) / scale

        def mean_deviance(parameters: np.ndarray) -> float:
            mean, log_std = parameters
            residuals = (scores - mean) / np.exp(log_std)
            log_density = -(residuals**2 + np.log(2 * np.pi)) / 2 - log_std - np.log(scale)
            return -np.mean(np.where(sides, special.log_ndtr(-sides * residuals), log_density))

        # The bounds keep the estimate finite if nearly every value is censored.
        best = optimize.minimize(mean_deviance, [0, 0], bounds=[(-50, 50), (-3, 3)])
        return cls(centre + scale * best.x[0], scale * np.exp(best.x[1]), -best.fun)

    def beyond(self, limits: np.ndarray, sides: np.ndarray) -> TruncatedNormal:
        """Return the distribution of values that lie beyond these limits."""
        return TruncatedNormal(np.full(len(limits), self.mean), np.array(self.std), limits, sides)


def choose_censored_transform(values: np.ndarray, sides: np.ndarray) -> LogTransform | None:
    """Return the plain logarithm if the censored likelihood prefers it, and otherwise None.

    A shifted logarithm is no candidate, since it would put many values below a detection limit
    below zero too. So would no logarithm, so there a tie goes to the logarithm.
    """
    if values.min() <= 0:
        return None
    log_jacobian = -np.mean(np.where(sides, 0, np.log(values)))
    with_logarithm = Tobit.fit(np.log(values), sides).log_likelihood + log_jacobian
    as_they_are = Tobit.fit(values, sides)
    could_be_negative = np.any(sides < 0) and as_they_are.mean < 2 * as_they_are.std
    margin = -MIN_GAIN_PER_VALUE if could_be_negative else MIN_GAIN_PER_VALUE / 2
    return LogTransform() if with_logarithm > as_they_are.log_likelihood + margin else None
