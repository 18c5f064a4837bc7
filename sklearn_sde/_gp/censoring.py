"""Expectation propagation for values that are known only to lie beyond a limit.

Each such value is replaced by a *site*: a pseudo-observation with a standard error, which every
solver accepts. Its *cavity* is its Gaussian distribution given all other observations and sites.
The site is chosen so that, together with the cavity, it gives the mean and the variance that the
cavity has once it is cut off at the limit (Rasmussen and Williams, *Gaussian Processes for Machine
Learning*, section 3.6).

A *side* is -1 for a value at or below its limit, and 1 for one at or above it.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import special

from .conditioning.units import Stack
from .posterior import COARSE_STD_RTOL, Marginals

MAX_SWEEPS = 30
N_CAUSAL_SWEEPS = 8  # a fixed number, since later rows must not decide when to stop
DAMPING = 0.7  # all sites move at once, so each takes only this fraction of its step
TOLERANCE = 0.03  # on the RMS difference between the two means, in standard deviations
# The precision of a site over that of its cavity. A weaker site would have no effect. A stronger
# one would magnify the errors of an iterative solve when it is taken out again.
PRECISION_RATIO_RANGE = (1e-4, 9.0)
MIN_VARIANCE_RATIO = 1e-4  # of a cut distribution to its cavity, below which rounding takes over


class TruncatedNormal(NamedTuple):
    """Gaussians that are cut off at a limit. `location` and `scale` are those before the cut."""

    location: np.ndarray
    scale: np.ndarray
    limit: np.ndarray
    side: np.ndarray

    @property
    def depth(self) -> np.ndarray:
        """How far the location lies on the allowed side of the limit, in units of the scale."""
        return self.side * (self.location - self.limit) / self.scale

    def moments(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the mean and the variance."""
        depth = self.depth
        inverse_mills_ratio = np.sqrt(2 / np.pi) / special.erfcx(-depth / np.sqrt(2))
        variance_ratio = 1 - inverse_mills_ratio * (inverse_mills_ratio + depth)
        mean = self.location + self.side * self.scale * inverse_mills_ratio
        return mean, self.scale**2 * np.clip(variance_ratio, MIN_VARIANCE_RATIO, 1)

    def at(self, scores: np.ndarray | float) -> np.ndarray:
        """Return the quantiles at the levels ``ndtr(scores)``."""
        log_level = special.log_ndtr(-self.side * scores) + special.log_ndtr(self.depth)
        return self.location - self.side * self.scale * special.ndtri_exp(log_level)


class Propagation(NamedTuple):
    """The result of `propagate`. The arrays have an entry for each censored cell of the stack."""

    stack: Stack  # with the sites in place of the censored values
    marginals: TruncatedNormal
    converged: bool

    def log_evidence_correction(self, is_censored: np.ndarray) -> float:
        """Return what turns the log density with the sites into that with the inequalities."""
        assert self.stack.errors is not None
        variance = self.marginals.scale**2 + self.stack.errors[is_censored] ** 2
        misfit = (self.stack.values[is_censored] - self.marginals.location) ** 2 / variance
        log_density = -(misfit + np.log(2 * np.pi * variance)) / 2
        return float(np.sum(special.log_ndtr(self.marginals.depth) - log_density))


def propagate(
    condition: Callable[[Stack], Marginals],
    stack: Stack,
    sides: np.ndarray,
    prior_std: np.ndarray,
    causal: bool,
) -> Propagation:
    """Find the sites of a stack that holds the limits of its censored values.

    `sides` and `prior_std`, which is the scale of each cell's column, have the shape of the stack.
    """
    is_censored = sides != 0
    limit, side, scale = stack.values[is_censored], sides[is_censored], prior_std[is_censored]
    errors = np.zeros(sides.shape) if stack.errors is None else stack.errors

    def with_sites(site_values: np.ndarray, precision: np.ndarray) -> Stack:
        sited = Stack(stack.values.copy(), errors.copy())
        assert sited.errors is not None
        sited.values[is_censored], sited.errors[is_censored] = site_values, precision**-0.5
        return sited

    site_values, precision = limit + side * scale / 2, scale**-2.0
    for _ in range(N_CAUSAL_SWEEPS if causal else MAX_SWEEPS):
        sited = with_sites(site_values, precision)
        posterior = condition(sited)
        mean = posterior.mean(is_censored, noise=True)[is_censored]
        variance = posterior.std(is_censored, noise=True, rtol=COARSE_STD_RTOL)[is_censored] ** 2

        # Take each site out again. The variance is only estimated, so the result needs a bound.
        variance = np.maximum(variance, np.finfo(float).eps * scale**2)
        cavity_precision = np.maximum(
            1 / variance - precision, precision / PRECISION_RATIO_RANGE[1]
        )
        cavity_mean = mean + (mean - site_values) * precision / cavity_precision
        marginals = TruncatedNormal(cavity_mean, cavity_precision**-0.5, limit, side)
        cut_mean, cut_variance = marginals.moments()
        converged = bool(np.mean((cut_mean - mean) ** 2 / variance) < TOLERANCE**2)
        if converged and not causal:
            break

        ratio = np.clip(1 / (cut_variance * cavity_precision) - 1, *PRECISION_RATIO_RANGE)
        target = ratio * cavity_precision
        target_values = cut_mean + (cut_mean - cavity_mean) * cavity_precision / target
        kept, added = (1 - DAMPING) * precision, DAMPING * target
        precision = kept + added
        site_values = (kept * site_values + added * target_values) / precision
    return Propagation(sited, marginals, converged or causal)
