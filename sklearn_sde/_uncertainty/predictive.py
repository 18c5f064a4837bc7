"""The predictive distribution of each missing value, in the data's units.

A *score* is a quantile of the standard Gaussian. It stands for the probability ``ndtr(score)``.
"""

from dataclasses import dataclass, replace
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np
from scipy import special

from .._preprocessing.log_transform import LogTransform
from .._utils.linalg import TINY

MAX_BOUND_SIGMAS = 4.0  # a bound that is further from the mean does not shape a distribution
# The least distance of a mean from its bound, in standard deviations. About 7% of the
# probability then lies off the bound.
MIN_BOUND_SIGMAS = 0.2

# Draws allow less, since their totals would otherwise exceed those of the fill.
MIN_BOUND_SIGMAS_OF_DRAWS = 0.03

# Under a logarithm, the width of draws is corrected in so many damped steps, each within a range.
N_WIDTH_CORRECTIONS = 2
WIDTH_FACTOR_RANGE = (0.5, 2.0)

N_BISECTIONS = 30  # which find the level of a mixture's quantile to 1e-9

# The scores at which distributions are integrated, and the Gaussian weight of each.
_SCORES = np.linspace(-6, 6, 97)
_WEIGHTS = np.exp(-(_SCORES**2) / 2) / np.exp(-(_SCORES**2) / 2).sum()
_NODE_STRIDE = 3  # every third is enough to correct draws


@dataclass(frozen=True)
class Predictive:
    """Independent Student's t distributions, with an optional log transform and bounds.

    Near a bound, a wider distribution is clipped there, such that the mean and the variance stay
    as they are. So totals are unbiased, and the bound gets a point mass.

    Attributes
    ----------
    mean, std : ndarray of shape (n_targets,)
        The moments, in transformed units.
    degrees_of_freedom : float
        Infinite for a Gaussian.
    transform : LogTransform or None
        The transform whose inverse leads to the data's units.
    lower, upper : ndarray of shape (n_targets,)
        The bounds, in the data's units. Infinite where there is none.
    shift : ndarray of shape (n_targets,), or 0
        A mean that is added after the inverse transform.
    min_bound_sigmas : float
        A mean that is closer to its bound is moved to this distance.
    """

    mean: np.ndarray
    std: np.ndarray
    degrees_of_freedom: float
    transform: LogTransform | None
    lower: np.ndarray
    upper: np.ndarray
    shift: np.ndarray | float = 0.0
    min_bound_sigmas: float = MIN_BOUND_SIGMAS

    def at(self, scores: np.ndarray | float) -> np.ndarray:
        """Return the quantiles at one score, or at one for each target."""
        return self.from_variates(student_variates(scores, self.degrees_of_freedom))

    def from_variates(self, variates: np.ndarray | float) -> np.ndarray:
        """Return the values that correspond to variates of mean 0 and variance 1."""
        location, scale = self._before_clipping
        values = location + scale * variates
        if self.transform is not None:
            values = self.transform.inverse(values)
        return np.clip(values + self.shift, self.lower, self.upper)

    def moments(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the mean and the standard deviation in the data's units."""
        mean, std = self.mean, self.std
        if self.transform is not None:
            # These are a Gaussian's: the exponential of Student's t has no finite moments.
            mean, std = self.transform.moments(mean, std)
        return np.clip(mean + self.shift, self.lower, self.upper), std

    def for_draws(self) -> "Predictive":
        """Return the distribution that has the `moments` most closely."""
        degrees_of_freedom = self.degrees_of_freedom if self.transform is None else np.inf
        return replace(
            self, degrees_of_freedom=degrees_of_freedom, min_bound_sigmas=MIN_BOUND_SIGMAS_OF_DRAWS
        )

    def draws_with_mean(self, variates: np.ndarray, mean: np.ndarray) -> np.ndarray:
        """Return values like `from_variates`, with this expectation and the std of `moments`.

        Only a logarithm needs a correction, since it turns any change of shape into one of mean and
        variance. The width sets the ratio of the two. The values are then rescaled about the
        logarithm's origin, or about the bound on that side, which they therefore keep.
        """
        transform = self.transform
        if transform is None:
            return self.from_variates(variates)
        bound = self.lower if transform.sign > 0 else self.upper
        anchor = np.where(np.isfinite(bound), bound, transform.origin + self.shift)
        target_distance, target_std = np.abs(mean - anchor), self.moments()[1]

        corrected = self
        distance, std = corrected._distance_and_std(anchor)
        for _ in range(N_WIDTH_CORRECTIONS):
            rescaled_std = std * target_distance / (distance + TINY)
            factor = np.clip(target_std / (rescaled_std + TINY), *WIDTH_FACTOR_RANGE)
            corrected = replace(corrected, std=corrected.std * np.sqrt(factor))
            distance, std = corrected._distance_and_std(anchor)
        ratio = np.divide(target_distance, distance, out=np.ones(len(mean)), where=distance > 0)
        draws = anchor + ratio * (corrected.from_variates(variates) - anchor)
        is_beyond = transform.sign * (mean - anchor) < 0  # as new data may be, without a bound
        return np.where(is_beyond, self.from_variates(variates), draws.clip(self.lower, self.upper))

    def _distance_and_std(self, anchor: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the distance of the mean from an anchor, and the std, both by quadrature."""
        median = self.at(0.0)
        first_moment, second_moment = np.zeros((2, len(median)))
        for score, weight in zip(_SCORES[::_NODE_STRIDE], _WEIGHTS[::_NODE_STRIDE], strict=True):
            deviation = self.at(score) - median
            first_moment += _NODE_STRIDE * weight * deviation
            second_moment += _NODE_STRIDE * weight * deviation**2
        std = np.sqrt(np.maximum(second_moment - first_moment**2, 0))
        return np.abs(median + first_moment - anchor), std

    def _distances_to_bounds(self) -> np.ndarray:
        """Return how far the mean lies above the lower bound and below the upper one.

        The result has shape (2, n_targets), and is in transformed units.
        """
        bounds = np.array([self.lower, self.upper]) - self.shift
        if self.transform is not None:
            if self.transform.knee == 0:  # a pure logarithm stays above its origin anyway
                bounds[0, bounds[0] <= self.transform.origin] = -np.inf
            is_finite = np.isfinite(bounds)
            bounds[is_finite] = self.transform.forward(bounds[is_finite])
        return (bounds - self.mean) * [[-1], [1]]

    @cached_property
    def _before_clipping(self) -> tuple[np.ndarray, np.ndarray]:
        """The location and scale that give `mean` and `std` once the nearer bound clips them."""
        location = self.mean.copy()
        scale = self.std.copy()
        distances = self._distances_to_bounds()
        distance = distances.min(axis=0)
        near = np.flatnonzero((distance < MAX_BOUND_SIGMAS * self.std) & (self.std > 0))
        if len(near):
            table = _clipped_moments(self.degrees_of_freedom)
            # A mean at or beyond its bound keeps a little probability on the allowed side.
            mean_over_std = np.maximum(distance[near] / self.std[near], self.min_bound_sigmas)
            offset = np.interp(mean_over_std, table.mean_over_std, table.offsets)
            scale[near] /= np.interp(offset, table.offsets, table.stds)
            inward = np.where(distances[:, near].argmin(axis=0) == 0, 1, -1)
            location[near] += inward * (offset * scale[near] - distance[near])
        return location, scale


@dataclass(frozen=True)
class StepMixture:
    """The distribution of values in a gap that hides a step, which has come or has not.

    Attributes
    ----------
    before, after : Predictive
        The distributions at the two levels.
    probability : ndarray of shape (n_targets,)
        That the step has come.
    """

    before: Predictive
    after: Predictive
    probability: np.ndarray

    def moments(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the mean and the standard deviation in the data's units."""
        mean_before, std_before = self.before.moments()
        mean_after, std_after = self.after.moments()
        p = self.probability
        within = (1 - p) * std_before**2 + p * std_after**2
        between = p * (1 - p) * (mean_after - mean_before) ** 2
        return (1 - p) * mean_before + p * mean_after, np.sqrt(within + between)

    def for_draws(self) -> "StepMixture":
        return StepMixture(self.before.for_draws(), self.after.for_draws(), self.probability)

    def at(self, score: float) -> np.ndarray:
        """Return the quantiles at a score.

        If a quantile is that of `before` at the level u, and that of `after` at the level v, the
        mixture's level is ``(1 - p) u + p v``. Bisection finds the u at which the two agree.
        """
        level = special.ndtr(score)
        p = self.probability.clip(TINY, 1 - np.finfo(float).eps)
        low = np.maximum((level - p) / (1 - p), 0)
        high = np.minimum(level / (1 - p), 1)
        for _ in range(N_BISECTIONS):
            u = (low + high) / 2
            scores = special.ndtri(np.clip([u, (level - (1 - p) * u) / p], 1e-15, 1 - 1e-15))
            quantile_before, quantile_after = self.before.at(scores[0]), self.after.at(scores[1])
            is_too_low = quantile_before < quantile_after
            low, high = np.where(is_too_low, u, low), np.where(is_too_low, high, u)
        # If the levels lie far apart, one of the two is lost in its tail, and the other is right.
        return np.where(np.abs(scores[0]) < np.abs(scores[1]), quantile_before, quantile_after)


def student_variates(scores: np.ndarray | float, degrees_of_freedom: float) -> np.ndarray | float:
    """Return the quantiles at these scores of Student's t distribution, scaled to variance 1."""
    if np.isinf(degrees_of_freedom):
        return scores
    # Probabilities near 1 lose precision, so work in the lower tail and mirror the result.
    lower_tail = special.stdtrit(degrees_of_freedom, special.ndtr(-np.abs(scores)).clip(TINY))
    return -np.sign(scores) * lower_tail * np.sqrt(1 - 2 / degrees_of_freedom)


def student_scales(levels: np.ndarray, degrees_of_freedom: float) -> np.ndarray | float:
    """Turn uniform numbers into factors that make Gaussian variates Student's, of variance 1."""
    if np.isinf(degrees_of_freedom):
        return 1.0
    # Many cells share a level, and the quantile function is slow, so it is tabulated.
    chi_squared = special.chdtri(degrees_of_freedom, special.ndtr(_SCORES))
    log_scales = np.log((degrees_of_freedom - 2) / chi_squared) / 2
    return np.exp(np.interp(special.ndtri(levels), _SCORES, log_scales))


class _ClippedMoments(NamedTuple):
    """Moments of ``max(offset + t, 0)`` for a Student's variate t of variance 1."""

    offsets: np.ndarray  # ascending
    mean_over_std: np.ndarray  # ascending too, so that it can be inverted by interpolation
    stds: np.ndarray


@cache
def _clipped_moments(degrees_of_freedom: float) -> _ClippedMoments:
    """Tabulate the moments of ``max(offset + t, 0)`` for a Student's variate t of variance 1.

    The offsets run from one that clips 99.9% of the probability to one that clips almost none.
    """
    variates = student_variates(_SCORES, degrees_of_freedom)
    offsets = np.linspace(-np.interp(3, _SCORES, variates), MAX_BOUND_SIGMAS + 1, 400)
    values = np.maximum(offsets[:, None] + variates, 0)
    means = values @ _WEIGHTS
    stds = np.sqrt((values - means[:, None]) ** 2 @ _WEIGHTS)
    return _ClippedMoments(offsets, means / stds, stds)
