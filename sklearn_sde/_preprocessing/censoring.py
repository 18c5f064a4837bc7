"""What the censored values of a column imply before any spectrum is known.

These estimates take the values for independent Gaussians around a linear regression, which is
Tobin's model. A *side* is -1 for a value at or below its limit, 1 for one at or above it, and
otherwise 0.
"""

from typing import NamedTuple

import numpy as np
from scipy import optimize, special

from .._gp.censoring import TruncatedNormal
from .log_transform import MAX_SAMPLE_VALUES, MIN_GAIN_PER_VALUE, LogTransform

# In standardised units. These keep the estimate finite if nearly every value is censored.
WEIGHT_BOUNDS = (-50, 50)
LOG_STD_BOUNDS = (-5, 3)


class Tobit(NamedTuple):
    """The likeliest Gaussians for some values, of which those with a side are limits."""

    means: np.ndarray  # one for each value
    std: float
    log_likelihood: float  # per value

    @classmethod
    def fit(cls, values: np.ndarray, sides: np.ndarray, regressors: np.ndarray) -> "Tobit":
        """Maximise the likelihood. The standardised `regressors` have a row for each value."""
        centre, scale = values.mean(), values.std() or 1.0
        design = np.c_[np.ones(len(values)), regressors]
        sample = slice(None, None, 1 + len(values) // MAX_SAMPLE_VALUES)
        scores, sides = (values[sample] - centre) / scale, sides[sample]

        def mean_deviance(parameters: np.ndarray) -> float:
            log_std, weights = parameters[0], parameters[1:]
            residuals = (scores - design[sample] @ weights) / np.exp(log_std)
            log_density = -(residuals**2 + np.log(2 * np.pi)) / 2 - log_std - np.log(scale)
            return -np.mean(np.where(sides, special.log_ndtr(-sides * residuals), log_density))

        bounds = [LOG_STD_BOUNDS] + [WEIGHT_BOUNDS] * design.shape[1]
        best = optimize.minimize(mean_deviance, np.zeros(len(bounds)), bounds=bounds)
        return cls(centre + scale * design @ best.x[1:], scale * np.exp(best.x[0]), -best.fun)

    def beyond(self, values: np.ndarray, sides: np.ndarray) -> TruncatedNormal:
        """Return the distribution of the censored ones among the values that were fitted."""
        cut = sides != 0
        return TruncatedNormal(self.means[cut], np.array(self.std), values[cut], sides[cut])


def choose_censored_transform(
    values: np.ndarray, sides: np.ndarray, regressors: np.ndarray
) -> LogTransform | None:
    """Return the plain logarithm if the censored likelihood prefers it, and otherwise None.

    A shifted logarithm is no candidate, since it would put many values below a detection limit
    below zero too. So would no logarithm, so there a tie goes to the logarithm.
    """
    if values.min() <= 0:
        return None
    log_jacobian = -np.mean(np.where(sides, 0, np.log(values)))
    with_logarithm = Tobit.fit(np.log(values), sides, regressors).log_likelihood + log_jacobian
    as_they_are = Tobit.fit(values, sides, regressors)
    could_be_negative = np.any(as_they_are.means[sides < 0] < 2 * as_they_are.std)
    margin = -MIN_GAIN_PER_VALUE if could_be_negative else MIN_GAIN_PER_VALUE / 2
    return LogTransform() if with_logarithm > as_they_are.log_likelihood + margin else None
