"""The distribution of each missing value, from the Gaussian posterior of its warped value."""

from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np
from scipy import special

from .._preprocessing.transforms import Warp
from .._utils.linalg import TINY

# Scores at which distributions are integrated, and the Gaussian weight of each.
_SCORES = np.linspace(-6, 6, 97)
_WEIGHTS = np.exp(-(_SCORES**2) / 2) / np.exp(-(_SCORES**2) / 2).sum()
REACH = 4.0  # standard deviations within which a limit shapes a distribution
LEAST_RATIO = 0.2  # of the distance from a limit over the spread; some 7% then lie off it


@dataclass(frozen=True)
class Predictive:
    """A mean and a standard deviation in warped units, and what gives them a shape.

    The tails are Student's. Near a limit, a wider distribution is cut off there, so that
    mean and variance stay as they are: totals are kept, and the limit gets its own mass.
    """

    centre: np.ndarray
    spread: np.ndarray
    tails: float  # degrees of freedom
    warp: Warp | None
    floor: np.ndarray  # in the data's units
    ceiling: np.ndarray

    def at(self, scores: np.ndarray | float) -> np.ndarray:
        """Return the quantiles at which a Gaussian would be so many standard deviations out."""
        centre, scale = self._uncut
        values = centre + scale * _student(scores, self.tails)
        return np.clip(self.warp.inverse(values) if self.warp else values, self.floor, self.ceiling)

    def moments(self) -> tuple[np.ndarray, np.ndarray]:
        mean, std = self.centre, self.spread
        if self.warp is not None:
            # As for a Gaussian: Student's tails may have no finite moments once unwarped.
            mean, std = self.warp.moments(mean, std)
        return np.clip(mean, self.floor, self.ceiling), std

    @cached_property
    def _to_limits(self) -> np.ndarray:
        """The distances from the centre down to the floor and up to the ceiling."""
        limits = np.array([self.floor, self.ceiling])
        if self.warp is not None:
            if not self.warp.knee:  # a plain logarithm keeps above its origin by itself
                limits[0, limits[0] <= self.warp.origin] = -np.inf
            limits[np.isfinite(limits)] = self.warp.forward(limits[np.isfinite(limits)])
        return (limits - self.centre) * [[-1], [1]]

    @cached_property
    def _uncut(self) -> tuple[np.ndarray, np.ndarray]:
        """The centre and the scale of the distribution before the nearer limit cuts it."""
        centre, scale = self.centre.copy(), self.spread.copy()
        distance = self._to_limits.min(axis=0)
        near = np.flatnonzero((distance < REACH * self.spread) & (self.spread > 0))
        if len(near):
            ratios, places, stds = _cut_moments(self.tails)
            distance, inward = distance[near], 1 - 2 * self._to_limits[:, near].argmin(axis=0)
            # A centre beyond its limit keeps a little of its spread on the near side.
            place = np.interp(np.maximum(distance / self.spread[near], LEAST_RATIO), ratios, places)
            scale[near] /= np.interp(place, places, stds)
            centre[near] += inward * (place * scale[near] - distance)
        return centre, scale


def _student(scores: np.ndarray | float, tails: float) -> np.ndarray | float:
    """Turn Gaussian scores into Student's variates of unit variance."""
    if np.isinf(tails):
        return scores
    lower = special.stdtrit(tails, special.ndtr(-np.abs(scores)).clip(TINY))
    return -np.sign(scores) * lower * np.sqrt(1 - 2 / tails)


@cache
def _cut_moments(tails: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Tabulate ``max(place + variate, 0)``: its mean over its std, the place, and its std."""
    variates = _student(_SCORES, tails)
    places = np.linspace(-np.interp(3, _SCORES, variates), REACH + 1, 400)
    values = np.maximum(places[:, None] + variates, 0)
    means = values @ _WEIGHTS
    stds = np.sqrt((values - means[:, None]) ** 2 @ _WEIGHTS)
    return means / stds, places, stds
