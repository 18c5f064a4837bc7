"""Which values are spikes, and not the series' own tail, pulses or steps.

The search needs no spectrum, so it comes before the fit that a spike would spoil.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy import ndimage

from .jumps import FEWEST_CYCLES, LAGS, SAMPLE, Jumps, observed, period_of
from .runs import NEAR, TALL, Runs, RunSearch, Yardstick

FEWEST = 12  # observed values from which the ordinary jump is known
TAIL, TAIL_SIZE = 0.995, 2.81  # the quantile that tells a heavy tail, and a Gaussian's there
MAX_CAUTION = 3.0  # by which the threshold rises beyond a heavy tail
ABSURD = 20.0  # times the reach of all other values


@dataclass(frozen=True)
class SpikeFinder:
    """The measure of a series' spikes."""

    usual_step: float
    period: int  # at which jumps foretell each other; 1 in a smooth series, 0 in a rough one
    usual: Yardstick
    reach: float  # of the values from their median
    pulse: float  # the height of a pulse that recurs, and so is signal; else 0
    plain: "SpikeFinder | None" = None  # for records too short to show the period

    @classmethod
    def learn(cls, series: np.ndarray) -> Self | None:
        """Learn from a series, or from the rows of several. None if there are too few values."""
        times, values = observed(series)
        if len(times) < FEWEST:
            return None
        reach = reach_of(values)
        # Stretches from all over a long record will do.
        sampled = np.arange(len(times)) // SAMPLE % (1 + len(times) // (4 * SAMPLE)) == 0
        kept = sampled & (np.abs(values - np.median(values[sampled])) <= reach)
        times, values = times[kept], values[kept]
        if not np.ptp(values):
            return None
        usual = float(np.ceil(1.1 * np.median(np.diff(times)) - 0.5))
        rough, smooth = (Jumps.of(times, values, usual, period) for period in (0, 1))
        is_smooth = smooth.spreads()[1] < 0.8 * rough.spreads()[1]
        plain = cls._from_jumps(
            smooth if is_smooth else rough, values, usual, int(is_smooth), reach
        )
        # A quick cycle makes ordinary jumps as large as a spike's, unless it is taken out.
        if series.ndim == 1 and plain.usual.threshold > 2 * values.std():
            limit = 3 * rough.spreads()[1]
            if period := period_of(np.diff(series[times[0] :]).clip(-limit, limit), 0.4):
                cyclic = cls._from_jumps(
                    Jumps.of(times, values, usual, period), values, usual, period, reach
                )
                if cyclic.usual.threshold < 0.7 * plain.usual.threshold:
                    return replace(cyclic, plain=plain)
        return plain

    @classmethod
    def _from_jumps(
        cls, jumps: Jumps, values: np.ndarray, usual: float, period: int, reach: float
    ) -> Self:
        core, shoulder = jumps.spreads()
        # Few values tell the ordinary jump only roughly, and rounded ones not below a digit.
        jump = max(core, min(shoulder, 2 * core), _resolution(values)) * (1 + 8 / len(values))
        changes = np.array([jumps._replace(values=values).changes(), jumps.changes()])
        least = Yardstick(jump, TALL * jump, changes)
        runs = RunSearch(jumps, least).find()
        threshold = _beyond_the_tail(jumps, runs, least.threshold)
        if period == 1:  # however smooth, a series is not spiked by less than its own slope
            threshold = max(threshold, 2 * np.quantile(np.abs(np.diff(values)), 0.75))
        pulse = _recurring(jumps, runs.where(np.abs(runs.heights) > threshold / MAX_CAUTION))
        # Where steps are as common as runs with an open end, such a run may be one more step.
        runs = runs.where(np.abs(runs.heights) > threshold)
        steps = _own_jumps(jumps, runs.members[~runs.is_open])
        n_open = np.sum(np.diff(runs.members[runs.is_open], prepend=-2) != 1)
        n_steps = np.sum(_own_jumps(jumps, runs.members) > threshold)
        step = steps.max() if n_steps and 2 * n_steps >= n_open else 0.0
        return cls(
            usual, period, Yardstick(jump, float(threshold), changes, float(step)), reach, pulse
        )

    def find(self, series: np.ndarray) -> np.ndarray:
        """Mark the spikes of a series, or of each row of several."""
        times, values = observed(series)
        if self.plain and len(times) < FEWEST_CYCLES * self.period:
            return self.plain.find(series)
        found = np.zeros(len(times), bool)
        # No jump that is large enough, no spike: the usual case, and a quick one.
        if len(times) > 2 and np.abs(np.diff(values)).max() > self.usual.threshold / 2:
            if np.ptp(values) > ABSURD * self.reach:
                distances = np.abs(values - np.median(values))
                # New data may just be larger.
                found = distances > ABSURD * max(
                    self.reach, np.quantile(distances, 0.8, method="lower")
                )
            rest = np.flatnonzero(~found)
            jumps = Jumps.of(times[rest], values[rest], self.usual_step, self.period)
            runs = RunSearch(jumps, self.usual).find()
            found[rest[runs.members[~self._is_pulse(runs.heights)]]] = True
        return _on_cells(series, found)

    def find_causally(self, series: np.ndarray) -> np.ndarray:
        """Mark the values that leap from the last few. A step counts once it has lasted."""
        if self.plain:
            return self.plain.find_causally(series)
        times, values = observed(series)
        found = np.zeros(len(times), bool)
        if len(times) <= 3:
            return _on_cells(series, found)
        # The height of each value over the median of the three before it.
        a, b, c = values[:-3], values[1:-2], values[2:-1]
        heights = values[3:] - np.clip(c, np.minimum(a, b), np.maximum(a, b))
        lags = times[3:] - times[:-3]
        is_tall = np.abs(heights) > self.usual.threshold + 2 * self.usual.change(lags)
        leaps = 3 + np.flatnonzero(is_tall & (lags < LAGS[-1]) & ~self._is_pulse(heights))

        # It takes a calm spell of the same record to show a spike, unless that is absurd.
        before = leaps[:, None] - np.arange(1, NEAR + 1)
        is_own = (before >= 0) & (times[leaps, None] - times[before.clip(0)] < LAGS[-1])
        steps = np.sort(np.abs(np.diff(values[before.clip(0)])) * is_own[:, 1:])
        size, wildness = np.abs(heights[leaps - 3]), steps[:, 4 * NEAR // 5 - 1]
        is_absurd = size > ABSURD * np.maximum(self.reach, steps[:, -1])
        found[leaps] = is_absurd | (is_own.all(axis=1) & (size > TALL * wildness))
        return _on_cells(series, found)

    def _is_pulse(self, heights: np.ndarray) -> np.ndarray:
        return np.abs(heights - 1.25 * self.pulse) < 0.85 * abs(self.pulse)


@dataclass(frozen=True)
class Outliers:
    """Finds the cells of a series or field that are spikes along every axis."""

    finders: tuple[SpikeFinder | None, ...]  # for each axis of a record
    stacked: bool  # whether axis 0 counts independent records
    row_shape: tuple[int, ...]  # of a record after its first axis

    @classmethod
    def learn(cls, values: np.ndarray, stacked: bool) -> Self:
        sizes = (values.shape[stacked], *(n for n in values.shape[stacked + 1 :] if n > 1))
        values = values.reshape(-1, *sizes)
        least = min(FEWEST, max(sizes))
        lines = (_lines(values, axis) if n >= least else None for axis, n in enumerate(sizes, 1))
        return cls(
            tuple(None if rows is None else SpikeFinder.learn(rows) for rows in lines),
            stacked,
            sizes[1:],
        )

    def find(self, values: np.ndarray, causal: bool = False) -> np.ndarray:
        stack = values.reshape(len(values) if self.stacked else 1, -1, *self.row_shape)
        flags = np.full(stack.shape, any(self.finders))
        for axis, finder in enumerate(self.finders, 1):
            if finder is not None and flags.any():
                along = np.moveaxis(flags, axis, -1)
                along &= (finder.find_causally if causal else finder.find)(
                    _lines(stack, axis)
                ).reshape(along.shape)
        return flags.reshape(values.shape)


def may_have_spikes(values: np.ndarray) -> bool:
    """Tell quickly whether any jump is far beyond the usual one."""
    jumps = np.sort(np.abs(np.diff(values[~np.isnan(values)])))
    return len(jumps) + 1 >= FEWEST and bool(jumps[-1] > TALL * jumps[len(jumps) // 2] / 0.674)


def _lines(values: np.ndarray, axis: int) -> np.ndarray:
    """Return every line along an axis as a row, or a single one as a series."""
    rows = np.moveaxis(values, axis, -1).reshape(-1, values.shape[axis])
    return rows[0] if len(rows) == 1 else rows


def reach_of(values: np.ndarray) -> float:
    """Return how far values lie from their median, but for a few that are absurdly far."""
    distances = np.abs(values - np.median(values))
    top = np.sort(distances[distances >= np.quantile(distances, 0.9)])
    breaks = np.flatnonzero((top[1:] > ABSURD * top[:-1]) & (top[:-1] > 0))
    return float(top[breaks[-1] if len(breaks) else -1])


def _on_cells(series: np.ndarray, found: np.ndarray) -> np.ndarray:
    flags = np.zeros(series.shape, bool)
    flags[~np.isnan(series)] = found
    return flags


def _resolution(values: np.ndarray) -> float:
    """Return half the smallest difference between values, or their rounding error."""
    levels = np.unique(values)
    return max(np.diff(levels).min() / 2, 1e-7 * np.ptp(levels))


def _own_jumps(jumps: Jumps, spikes: np.ndarray) -> np.ndarray:
    """Return the sizes of the jumps that touch no spike."""
    is_own = ~jumps.is_gap & (jumps.sizes != 0)  # a dry spell says nothing of showers
    if jumps.is_gap.mean() < 0.1:
        # Where gaps are few, what happens at their edges need not be the series' own doing.
        is_own &= ~ndimage.binary_dilation(jumps.is_gap, iterations=2)
    is_own[np.concatenate([spikes - 1, spikes]).clip(0, len(is_own) - 1)] = False
    return np.abs(jumps.sizes[is_own])


def _beyond_the_tail(jumps: Jumps, runs: Runs, least: float) -> float:
    """Return a threshold above the series' own largest jumps, those that belong to no spike.

    Spikes below it are signal, and may raise it further: so it climbs a heavy tail, but
    stops short of spikes that stand apart from it.
    """
    threshold = least
    for _ in range(20):
        own = _own_jumps(jumps, runs.members[np.abs(runs.heights) > threshold])
        tail = TALL / TAIL_SIZE * np.quantile(own, TAIL) if len(own) else 0
        if tail <= 1.01 * threshold:
            break
        threshold = tail
    return float(threshold * min(np.sqrt(threshold / least), MAX_CAUTION))


def _recurring(jumps: Jumps, runs: Runs) -> float:
    """Return the height of runs that follow each other at even intervals, or 0."""
    beside_gap = np.pad(jumps.is_gap, 1)
    for sign in (1, -1):
        members, index = np.unique(runs.members[sign * runs.heights > 0], return_index=True)
        starts = np.flatnonzero(np.diff(members, prepend=-2) > 1)
        intervals = np.diff(jumps.times[members[starts]])
        intervals = intervals[intervals < LAGS[-1] / 2]  # within one record
        if len(intervals) < 3:
            continue
        # What recurs only where there is a gap belongs to the gap.
        touches = np.add.reduceat(beside_gap[members] | beside_gap[members + 1], starts) > 0
        beats = intervals / np.median(intervals)
        is_even = np.abs(beats - np.rint(beats).clip(1, 2)) < (0.2 if len(beats) > 8 else 0.03)
        is_common = touches.mean() < 0.9 or jumps.is_gap.mean() > 0.1
        if is_even.mean() > 0.5 + 1 / np.sqrt(len(beats) + 2) and is_common:
            return float(np.median(runs.heights[sign * runs.heights > 0][index]))
    return 0.0
