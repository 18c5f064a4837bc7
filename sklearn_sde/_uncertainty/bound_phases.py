"""The phases of a cycle at which a series always sits at a bound, as solar power does at night."""

import numpy as np

from .smoothing import sum_at_same_phase

MIN_WEIGHTED_CYCLES = 2  # with an observation at the phase
MIN_FRACTION_AT_BOUND = 0.99  # of those observations
# The rate at which the series leaves the bound at such phases, over its rate at all phases.
MAX_OFF_BOUND_RATE_RATIO = 0.1


def phases_at_bound(at_bound: np.ndarray, period: int, causal: bool) -> np.ndarray:
    """Mark the steps at whose phase the nearby cycles all sit at the bound.

    Parameters
    ----------
    at_bound : ndarray of shape (1, n_steps)
        1 where the series is at the bound, 0 where it is off it, and NaN in the gaps.
    period : int
        The length of the cycle, in steps.
    causal : bool
        Whether to use only earlier cycles.

    Returns
    -------
    bool ndarray of shape (1, n_steps)
    """
    observed = ~np.isnan(at_bound)
    is_at_bound = at_bound == 1
    indicators = np.stack([is_at_bound, observed]).astype(float)
    n_at_bound, n_cycles = sum_at_same_phase(indicators, period, causal, blur=False)
    has_enough_cycles = n_cycles > MIN_WEIGHTED_CYCLES
    is_candidate = has_enough_cycles & (n_at_bound > MIN_FRACTION_AT_BOUND * n_cycles)

    # Rain is mostly at its bound too, but leaves it at any phase. So the series must be off
    # the bound far less often at the candidate steps than overall. The two rates are
    # cross-multiplied, since a count may be 0.
    count = np.cumsum if causal else np.sum
    is_off_bound = observed & ~is_at_bound
    candidate_rate = count(is_off_bound & is_candidate) * count(observed)
    overall_rate = count(is_off_bound) * count(observed & is_candidate)
    return is_candidate & (candidate_rate < MAX_OFF_BOUND_RATE_RATIO * overall_rate)
