"""Rule 10: a stuck sensor, which repeats one value for much longer than the series usually does.

A *plateau* is a run of equal values, of any length from 1. `steps` and `values` are a sequence of
observations, as `jumps.observed_sequence` returns it.
"""

import numpy as np

from .runs import MAX_RUN_LENGTH

MIN_PLATEAUS = 24  # needed to learn their ordinary length
MAX_MEDIAN_LENGTH = 2  # with longer plateaus, repeats are normal and the rule is off
EXTREME_FRACTION = 0.02  # of the plateaus at either extreme, whose level may be a bound
ORDINARY_LENGTH_COUNT = 5  # a length is ordinary if so many plateaus reach it
STUCK_LENGTH_FACTOR = 5  # a stuck sensor lasts so many times the ordinary length

# The least length of a stuck plateau, and the open interval in which its level must lie. This is
# a builtin tuple because it is pickled as one.
StuckRule = tuple[float, float, float]


def learn_stuck_rule(steps: np.ndarray, values: np.ndarray) -> StuckRule | None:
    """Learn which plateaus are too long. Return None if the series seldom moves.

    A series may stay at a bound for any time, and elsewhere for as long as it often does.
    """
    starts, lengths = _plateaus(steps, values)
    if len(starts) < MIN_PLATEAUS or np.median(lengths) > MAX_MEDIAN_LENGTH:
        return None
    levels = values[starts]
    low, high = np.quantile(levels, [EXTREME_FRACTION, 1 - EXTREME_FRACTION])
    lengths = np.where((low < levels) & (levels < high), lengths, 0)
    common_length = np.sort(lengths)[-ORDINARY_LENGTH_COUNT]

    # A level that is held for long more than once is a setting, such as a thermostat's.
    is_long = lengths >= MAX_RUN_LENGTH
    long_levels, counts = np.unique(levels[is_long], return_counts=True)
    is_setting = is_long & np.isin(levels, long_levels[counts > 1])

    ordinary_length = lengths[is_setting].max(initial=common_length)
    min_length = max(STUCK_LENGTH_FACTOR * ordinary_length, MAX_RUN_LENGTH + 1)
    return float(min_length), float(low), float(high)


def is_stuck(steps: np.ndarray, values: np.ndarray, rule: StuckRule, causal: bool) -> np.ndarray:
    """Mark the values of overlong plateaus; if `causal`, only from where they become too long."""
    min_length, low, high = rule
    starts, lengths = _plateaus(steps, values)
    if lengths.max(initial=0) < min_length:
        return np.zeros(len(values), bool)
    if causal:
        known_length = 1 + np.arange(len(values)) - starts.repeat(lengths)
    else:
        known_length = lengths.repeat(lengths)
    return (known_length >= min_length) & (low < values) & (values < high)


def is_long_plateau(series: np.ndarray, causal: bool) -> np.ndarray:
    """Mark the values of a series, with NaN in its gaps, that repeat for longer than any spike."""
    is_observed = ~np.isnan(series)
    values = series[is_observed]
    marks = np.zeros(series.shape, bool)
    if len(values):
        any_level = MAX_RUN_LENGTH + 1.0, -np.inf, np.inf
        marks[is_observed] = is_stuck(np.ones(len(values) - 1), values, any_level, causal)
    return marks


def _plateaus(steps: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the start and the length of each plateau. None extends into the next record."""
    is_edge = np.ones(len(values) + 1, bool)
    is_edge[1:-1] = (values[1:] != values[:-1]) | np.isinf(steps)
    (edges,) = is_edge.nonzero()
    return edges[:-1], edges[1:] - edges[:-1]
