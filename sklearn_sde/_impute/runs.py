"""Short runs of values that leave a series with a jump and rejoin it with another.

A step does not rejoin the series, and a storm rejoins it without a jump.
"""

from dataclasses import dataclass
from itertools import product
from typing import NamedTuple

import numpy as np

from .jumps import LAGS, Jumps

SHARP = 3.2  # ordinary jumps, from which one may open or close a run
TALL = 4.3  # ordinary jumps; in Gaussian data about one value in a million stands so far out
LONGEST = 12  # values in a run, and half its cells beside one gap; more make a plateau
BRIEF = 25  # times a run's values that a record has, for a run of more than four
NEAR = 24  # jumps on either side that tell a wild spell
SMALL = 0.25  # of a run's height or of its last jump, beside which a difference is small
FOOT = 0.15  # of a run's height, by which its lowest value stands out
DOUBT = 1.5  # on the threshold for a run of several values, and again for each open end


@dataclass(frozen=True)
class Yardstick:
    """What is ordinary in a series."""

    jump: float
    threshold: float  # the least height of a spike
    changes: np.ndarray  # over each of `LAGS`: in all, and beside the trend
    step: float = 0.0  # the largest of its own jumps, if a run with an open end could be one

    def change(self, lags: np.ndarray, detrended: bool = False) -> np.ndarray:
        return np.maximum(np.interp(lags, LAGS, self.changes[int(detrended)]), self.jump)


class Runs(NamedTuple):
    """Spikes, as positions among the observed values, each with the signed height of its run."""

    members: np.ndarray
    heights: np.ndarray
    is_open: np.ndarray  # whether the run has an end without a jump

    def where(self, chosen: np.ndarray) -> "Runs":
        return Runs(*(array[chosen] for array in self))


class RunSearch:
    """Tries each run that has a sharp jump at one end, and a jump or a gap at the other.

    Jump i leads into value i, and the record's ends count as gaps.
    """

    def __init__(self, jumps: Jumps, usual: Yardstick) -> None:
        self.jumps, self.usual = jumps, usual
        sizes, steps = np.pad(np.abs(jumps.sizes), 1), np.pad(np.diff(jumps.times), 1)
        self.is_gap = np.pad(jumps.is_gap, 1, constant_values=True)
        self.sizes = np.where(self.is_gap, 0, sizes)
        self.is_sharp = self.sizes > max(SHARP * usual.jump, SMALL * usual.threshold)
        across = np.flatnonzero(self.is_gap & (sizes > usual.threshold))
        self.is_sharp[across] = sizes[across] > TALL * usual.change(steps[across])
        self.is_tall = self.is_sharp & (sizes > usual.threshold)
        # Before a run's first jump, and after its last, the series is calm at once.
        padded, calm = np.pad(self.sizes, 1), np.maximum(SMALL * self.sizes, SHARP * usual.jump)
        self.may_end = self.is_sharp & (np.stack([padded[:-2], padded[2:]]) < calm)

    def find(self) -> Runs:
        """Go from the surest runs, short and closed, to the others.

        Each must explain one more tall jump.
        """
        unexplained = self.is_tall.copy()
        found = [Runs(np.zeros(0, int), np.zeros(0), np.zeros(0, bool))]
        longest = np.clip(len(self.sizes) // BRIEF, 4, LONGEST)
        for is_open, length in product((False, True), range(1, longest + 1)):
            if not unexplained.any():
                break
            opens, closes = self.may_end | (self.is_gap & ~self.is_sharp & is_open)
            is_run = opens[:-length] & closes[length:]
            first = np.flatnonzero(is_run & (unexplained[:-length] | unexplained[length:]))
            if len(first):
                runs = Candidates(self, first, length).spikes()
                unexplained[runs.members] = unexplained[runs.members + 1] = False
                found.append(runs)
        return Runs(*map(np.concatenate, zip(*found, strict=True)))


class Candidates:
    """Runs of one length. Arrays of shape (2, n_runs) describe their two ends."""

    def __init__(self, search: RunSearch, first: np.ndarray, length: int) -> None:
        self.search, self.usual, self.first, self.length = search, search.usual, first, length
        times, values = search.jumps.times, search.jumps.values
        self.members = first[:, None] + np.arange(length)
        self.ends, beyond = np.stack([first, first + length]), np.stack([first - 1, first + length])
        self.is_closed, self.sides = search.is_sharp[self.ends], beyond.clip(0, len(values) - 1)
        self.has_side, self.span = self.sides == beyond, np.diff(times[self.sides], axis=0)[0]

        # The series would have run straight from one side to the other, or level from one.
        anchors = np.where(self.is_closed, self.sides, self.sides[::-1])
        (t0, t1), (v0, v1) = times[anchors][..., None], values[anchors][..., None]
        self.base = v0 + (v1 - v0) * (times[self.members] - t0) / np.maximum(t1 - t0, 1)
        self.offsets = values[self.members] - self.base
        self.height = self.offsets[np.arange(len(first)), np.abs(self.offsets).argmax(axis=1)]
        self.size, self.is_open = np.abs(self.height), ~self.is_closed.all(axis=0)

    def spikes(self) -> Runs:
        foot = np.maximum(FOOT * self.size, SHARP * self.usual.jump)
        stands_out = np.abs(self.offsets) > foot[:, None]
        is_spike = stands_out[:, 0] & stands_out[:, -1]
        for test in (self._is_tall, self._is_brief, self._rejoins):
            is_spike &= is_spike.any() and test()
        is_spike[is_spike] = is_spike.any() and self._is_out_of_place(is_spike)
        stands_out &= is_spike[:, None]
        counts = stands_out.sum(axis=1)
        return Runs(
            self.members[stands_out], *(a.repeat(counts) for a in (self.height, self.is_open))
        )

    def _is_brief(self) -> np.ndarray:
        steps = np.diff(self.search.jumps.times[self.members])
        return steps.sum(axis=1) - steps.max(axis=1, initial=0) <= 2 * LONGEST

    def _is_tall(self) -> np.ndarray:
        """A longer run has more room to wander, and one with an open end has less proof."""
        room = self.usual.change(np.minimum(self.span / 2, self.length), detrended=True)
        doubt = DOUBT ** (np.sum(~self.is_closed, axis=0) + (self.length > 1))
        least = np.maximum(doubt * self.usual.threshold, TALL * room * (self.length > 1))
        return self.size > np.maximum(least, DOUBT * self.usual.step * self.is_open)

    def _rejoins(self) -> np.ndarray:
        """The two sides differ by little. With a side missing, only one value is no new level."""
        values = self.search.jumps.values
        mismatch = np.abs(np.diff(values[self.sides], axis=0)[0])
        # In and beside a gap, the trend was not known.
        near = self.first[:, None] + np.arange(-2, self.length + 3)
        by_gap = self.search.is_gap.take(near, mode="clip").any(axis=1)
        drift = np.where(by_gap, self.usual.change(self.span), self.usual.change(self.span, True))
        is_inside = self.has_side.all(axis=0) & (self.span < LAGS[-1])
        is_small = mismatch < np.clip(
            TALL * drift, SMALL * self.size, self.size * (0.6 + self.is_open)
        )
        # A level that goes on beyond a gap is a new one, unless the series swings that far anyway.
        leaps = np.abs(values[self.sides] - values[self.members[:, [0, -1]].T])
        is_small &= np.all(leaps > FOOT * self.size, axis=0) | (
            self.usual.change(np.minimum(self.span, 4)) > SMALL * self.size
        )
        return np.where(is_inside, is_small, self.length == 1)

    def _is_out_of_place(self, chosen: np.ndarray) -> np.ndarray:
        """The run is not part of a wild spell, nor the good stretch between two spikes."""
        sizes, values = self.search.sizes, self.search.jumps.values
        first, size, edges = self.first[chosen], self.size[chosen], sizes[self.ends[:, chosen]]
        around = first[:, None] + np.r_[-NEAR:0, self.length + 1 : self.length + 1 + NEAR]
        wildness = _quantile(sizes.take(around, mode="clip"), 0.75) / 1.15  # as a std
        weakest = np.where(self.is_closed[:, chosen] & (edges > 0), edges, np.inf).min(axis=0)
        level = _quantile(values.take(around, mode="clip"), 0.5)[:, None]
        run, base = (
            np.abs(a - level).mean(axis=1)
            for a in (values[self.members[chosen]], self.base[chosen])
        )
        is_calm = (size > TALL * wildness) & (weakest > SHARP * wildness)
        return is_calm & (base < run + size / 2)


def _quantile(rows: np.ndarray, q: float) -> np.ndarray:
    """Return that of each row. Short ones are sorted ten times faster than NumPy selects."""
    below, share = divmod(q * (rows.shape[1] - 1), 1)
    return np.sort(rows)[:, int(below) : int(below) + 2] @ [1 - share, share]
