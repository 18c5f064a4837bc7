"""Summarise a statistic's results over many draws, without keeping them all."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from .._utils.validation import check_result
from .statistic import split_result


class Estimate(NamedTuple):
    """A quantity with its uncertainty. All four parts have the same type and labels.

    Attributes
    ----------
    value : number or container
        The expected value.
    std : number or container
        The standard deviation.
    lower, upper : number or container
        The ends of the central interval.
    """

    value: Any
    std: Any
    lower: Any
    upper: Any


def summarise_draws(
    statistic: Callable[[Any], Any],
    draws: Iterator[Any],
    n_draws: int,
    level: float,
    advance: Callable[[str], None],
) -> Estimate:
    """Apply a statistic to each draw. `advance` is called with a note after each."""
    first = split_result(statistic(next(draws)))
    advance("1 drawn")
    # A new result falls below the k-th smallest of n with the probability k / (n + 1).
    rank = float(np.clip((1 - level) / 2 * (n_draws + 1), 1, n_draws / 2))
    n_kept = int(rank) + 1
    check_result("n_samples", 2 * n_kept, len(first.numbers))
    lowest, negated_highest = _Smallest(first.numbers, n_kept), _Smallest(-first.numbers, n_kept)

    # Counting from the first result makes the std exactly 0 wherever no gap is involved.
    origin = np.where(np.isfinite(first.numbers), first.numbers, 0)
    total = first.numbers - origin
    total_of_squares = total**2
    for count, draw in enumerate(draws, 2):
        result = split_result(statistic(draw))
        first.check_same_labels(result)
        total += result.numbers - origin
        total_of_squares += (result.numbers - origin) ** 2
        lowest.add(result.numbers)
        negated_highest.add(-result.numbers)
        advance(f"{count} drawn")

    variance = np.maximum(total_of_squares - total**2 / n_draws, 0) / (n_draws - 1)
    parts = origin + total / n_draws, np.sqrt(variance), lowest.at(rank), -negated_highest.at(rank)
    return Estimate(*map(first.rebuild, parts))


class _Smallest:
    """The few smallest values of each entry of a stream of vectors. One NaN makes all NaN."""

    def __init__(self, first: np.ndarray, n_kept: int) -> None:
        self._sorted = np.full((n_kept, len(first)), np.inf)
        self.add(first)

    def add(self, vector: np.ndarray) -> None:
        # One step of an insertion sort, for all entries at once.
        displaced = np.vstack([vector, np.maximum(self._sorted[:-1], vector)])
        np.minimum(self._sorted, displaced, out=self._sorted)

    def at(self, rank: float) -> np.ndarray:
        """Interpolate between the values, of which the smallest has the rank 1."""
        below, above = self._sorted[int(rank) - 1], self._sorted[int(rank)]
        step = np.subtract(above, below, out=np.zeros(len(below)), where=above != below)
        return below + (rank % 1) * step
