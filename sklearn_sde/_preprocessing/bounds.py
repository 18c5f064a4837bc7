"""Detection of the natural bounds of a column, for an "auto" ``min_value`` or ``max_value``."""

from collections.abc import Collection
from dataclasses import dataclass
from typing import Self

import numpy as np

MIN_VALUES_FOR_BOUNDS = 10
# An extreme value is a point mass if it occurs this often, and clearly more often than the next
# distinct value. The ratio keeps the extreme of rounded data from counting.
MIN_POINT_MASS_COUNT = 5
MIN_POINT_MASS_RATIO = 1.5
FULL_SCALES = (1.0, 100.0)  # the upper bounds of fractions and of percentages
MIN_FULL_SCALE_COUNT = 3  # observations at such a bound
MARKER_CLEARANCE = 0.01  # of the way from a marker of missing values to the nearest observation


@dataclass(frozen=True)
class Bounds:
    """The range of a column.

    Attributes
    ----------
    floor : float
        The lower bound, or -inf if there is none.
    ceiling : float
        The upper bound, or inf if there is none.
    """

    floor: float = -np.inf
    ceiling: float = np.inf

    @classmethod
    def learn(cls, values: np.ndarray) -> Self:
        """Detect the bounds of a column's values, which may include NaN."""
        observed = values[~np.isnan(values)]
        if len(observed) < MIN_VALUES_FOR_BOUNDS or np.ptp(observed) == 0:
            return cls()
        lower = _lower_bound(observed)
        upper = -_lower_bound(-observed)
        if lower == 0 and _ends_at_full_scale(observed):  # a fraction or a percentage
            upper = observed.max()
        return cls(float(lower), float(upper))

    def clear_of(self, markers: Collection[float | str], values: np.ndarray) -> Self:
        """Move a bound inward if it marks missing values, or a draw on it would be a gap."""
        floor, ceiling = self.floor, self.ceiling
        if np.isfinite(floor) and floor in markers:
            floor += MARKER_CLEARANCE * (values[values > floor].min() - floor)
        if np.isfinite(ceiling) and ceiling in markers:
            ceiling -= MARKER_CLEARANCE * (ceiling - values[values < ceiling].max())
        return type(self)(float(floor), float(ceiling))

    def unless_crossed(self, values: np.ndarray, causal: bool) -> tuple[np.ndarray, np.ndarray]:
        """Return the lower and the upper bound, each infinite if any of the values crosses it.

        If `causal`, a bound holds up to the row that first crosses it, and the results have the
        shape of `values`. Otherwise they are 0-dimensional.
        """
        below = values < self.floor
        above = values > self.ceiling
        if causal:
            below, above = np.logical_or.accumulate(below), np.logical_or.accumulate(above)
        else:
            below, above = np.asarray(below.any()), np.asarray(above.any())
        return np.where(below, -np.inf, self.floor), np.where(above, np.inf, self.ceiling)


def _lower_bound(observed: np.ndarray) -> float:
    """Return the lower bound of values that are not all equal, or -inf.

    It is their minimum if that occurs clearly more often than the next value. Otherwise it is 0 if
    they come within a standard deviation of 0 without crossing it.
    """
    lowest = observed.min()
    count = np.count_nonzero(observed == lowest)
    if count >= MIN_POINT_MASS_COUNT:
        next_lowest = observed[observed > lowest].min()
        if count > MIN_POINT_MASS_RATIO * np.sum(observed == next_lowest):
            return lowest + 0.0  # turns -0.0 into 0.0
    return 0.0 if 0 <= lowest < observed.std() else -np.inf


def _ends_at_full_scale(observed: np.ndarray) -> bool:
    """Tell whether the maximum is exactly 1 or 100, and is reached repeatedly."""
    highest = observed.max()
    return bool(highest in FULL_SCALES and np.sum(observed == highest) >= MIN_FULL_SCALE_COUNT)
