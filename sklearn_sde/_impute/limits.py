"""A floor and a ceiling that the data show."""

from dataclasses import dataclass
from typing import Self

import numpy as np

FEWEST = 10  # observed values
PILE = 1.5  # times as many values at an end as at the next level make that end a limit
FEWEST_IN_PILE = 5
WHOLES = 1.0, 100.0  # where shares and percentages end


@dataclass(frozen=True)
class Limits:
    """The ends of a column's range; infinite where it has none."""

    floor: float = -np.inf
    ceiling: float = np.inf

    @classmethod
    def learn(cls, values: np.ndarray) -> Self:
        known = values[~np.isnan(values)]
        if len(known) < FEWEST or not np.ptp(known):
            return cls()
        floor, ceiling = _lower_end(known), -_lower_end(-known)
        if floor == 0 and known.max() in WHOLES and np.sum(known == known.max()) > 2:
            ceiling = known.max()
        return cls(float(floor), float(ceiling))

    def given(self, values: np.ndarray, causal: bool) -> tuple[np.ndarray, np.ndarray]:
        """Return the floor and the ceiling, which give way once observed values cross them."""
        below, above = values < self.floor, values > self.ceiling
        if causal:
            below, above = np.logical_or.accumulate(below), np.logical_or.accumulate(above)
        else:
            below, above = np.asarray(below.any()), np.asarray(above.any())
        return np.where(below, -np.inf, self.floor), np.where(above, np.inf, self.ceiling)


def may_have_limits(values: np.ndarray) -> bool:
    """Tell quickly whether there could be limits, once a few extreme values are set aside."""
    known = values[:: 1 + len(values) // 4096 | 1]
    known = np.sort(known[~np.isnan(known)])
    few = len(known) // 50
    return Limits.learn(known[few : len(known) - few]) != Limits()


def _lower_end(known: np.ndarray) -> float:
    """Return the lowest value if values pile up there, or 0 if they come close but stay above."""
    lowest = known.min()
    count = np.count_nonzero(known == lowest)
    if count >= FEWEST_IN_PILE and count > PILE * np.sum(known == known[known > lowest].min()):
        return lowest + 0.0
    return 0.0 if 0 <= lowest < known.std() else -np.inf
