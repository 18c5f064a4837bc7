"""Which values are spikes, and not the series' own tail, pulses or steps.

The search needs no spectrum, so it comes before the fit that a spike would spoil.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from itertools import product
from typing import NamedTuple, Self

import numpy as np
from scipy import fft, ndimage

FEWEST = 12  # observed values from which the ordinary jump is known
TAIL, TAIL_SIZE = 0.995, 2.81  # the quantile that tells a heavy tail, and a Gaussian's there
MAX_CAUTION = 3.0  # by which the threshold rises beyond a heavy tail
ABSURD = 20.0  # times the reach of all other values

LAGS = 2.0 ** np.arange(21)  # the last is also the time between two rows of a stack
SAMPLE = 4096  # values that tell a spread
FEWEST_CYCLES = 6
STEEP = 3.0  # times the slope that most steps stay below

SHARP = 3.2  # ordinary jumps, from which one may open or close a run
TALL = 4.3  # ordinary jumps; in Gaussian data about one value in a million stands so far out
LONGEST = 12  # values in a run, and half its cells beside one gap; more make a plateau
BRIEF = 25  # times a run's values that a record has, for a run of more than four
NEAR = 24  # jumps on either side that tell a wild spell
SMALL = 0.25  # of a run's height or of its last jump, beside which a difference is small
FOOT = 0.15  # of a run's height, by which its lowest value stands out
DOUBT = 1.5  # on the threshold for a run of several values, and again for each open end


@dataclass(frozen=True)
class SpikeFinder:
    """The measure of a series' spikes."""

    usual_step: float
    period: int  # at which jumps foretell each other; 1 in a smooth series, 0 in a rough one
    usual: Yardstick
    reach: float  # of the values from their median
    pulse: float  # the height of a pulse that recurs, and so is signal; else 0
    plain: SpikeFinder | None = None  # for records too short to show the period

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


class Jumps(NamedTuple):
    """Observed values less what a trend or cycle foretells, and the steps between them."""

    times: np.ndarray
    values: np.ndarray
    sizes: np.ndarray
    is_gap: np.ndarray  # a longer step than usual, of which less can be said

    @classmethod
    def of(cls, times: np.ndarray, values: np.ndarray, usual: float, period: int) -> Self:
        """Take out the slope that is usual at each phase; with a period of 1, that nearby."""
        steps, sizes = np.diff(times), np.diff(values)
        is_gap = steps > usual
        if period == 1 and len(steps):
            sizes -= _local_trend(sizes / steps, is_gap) * steps
        elif period:
            short = np.flatnonzero(~is_gap)
            short = short[np.argsort(times[short] % period, kind="stable")]
            sizes[short] -= _from_neighbours(sizes[short] / steps[short]) * steps[short]
        return cls(times, np.append(0, np.cumsum(sizes)) if period else values, sizes, is_gap)

    def spreads(self) -> np.ndarray:
        """Return the std that a Gaussian would have with this core, and with this shoulder."""
        sizes = np.abs(self.sizes[~self.is_gap])
        return np.quantile(sizes[:: 1 + len(sizes) // SAMPLE | 1], [0.5, 0.85]) / [0.674, 1.44]

    def changes(self) -> np.ndarray:
        """Return a robust std of the change over each of `LAGS`, which never falls."""
        times, values = self.times, self.values
        starts = np.arange(0, len(times) - 1, 1 + len(times) // 256)
        later = np.searchsorted(times, times[starts] + LAGS[:, None]).clip(max=len(times) - 1)
        spread = np.quantile(np.abs(values[later] - values[starts]), 0.8, axis=1) / 1.28
        return np.maximum.accumulate(spread)


def observed(series: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the observed times and values of a series, or of its rows far apart in time."""
    cells = np.flatnonzero(~np.isnan(series))
    if series.ndim == 1:
        return cells, series[cells]
    return cells + cells // series.shape[1] * int(LAGS[-1]), series.ravel()[cells]


def period_of(series: np.ndarray, least: float) -> int:
    """Return the lag at which a series repeats with at least this correlation, or 0."""
    series = series[: 4 * SAMPLE]
    seen, size = ~np.isnan(series), fft.next_fast_len(len(series) * 5 // 4, True)
    longest = len(series) // FEWEST_CYCLES
    if longest < 3 or not seen.any():
        return 0
    both = np.stack([np.where(seen, series - series[seen].mean(), 0), seen])
    products, pairs = fft.irfft(np.abs(fft.rfft(both, size)) ** 2, size)[:, : longest + 1]
    correlation = products / np.maximum(pairs, pairs[0] / 4) / max(products[0] / pairs[0], 1e-300)
    # A peak counts by its rise from the trough before it, which a slow drift does not have.
    rise = np.minimum(correlation, correlation - np.minimum.accumulate(correlation))
    if rise.max() < max(least, 5 / np.sqrt(pairs[0])):
        return 0
    is_peak = np.r_[False, np.diff(correlation) >= 0] & np.r_[np.diff(correlation) <= 0, True]
    return int(np.argmax(is_peak & (rise > 0.85 * rise.max())))


def _local_trend(slopes: np.ndarray, is_gap: np.ndarray) -> np.ndarray:
    """Return the slope that its neighbours foretell for each step, and 0 across a gap."""
    sample = np.sort(np.abs(slopes[:: 1 + len(slopes) // SAMPLE | 1]))
    usual = sample[int(0.85 * len(sample))]
    # A few steep steps in a row are no trend.
    trend = _from_neighbours(np.where(is_gap | (np.abs(slopes) > STEEP * usual), 0, slopes))
    # Beside a gap half the neighbours are missing, so any usual slope will do.
    edges = np.r_[-1, np.flatnonzero(is_gap), len(slopes)]
    near = (edges[:, None] + [-2, -1, 1, 2]).clip(0, len(slopes) - 1)
    trend[near] += (slopes[near] - trend[near]).clip(-usual, usual)
    return np.where(is_gap, 0, trend)


def _from_neighbours(slopes: np.ndarray) -> np.ndarray:
    """Return the median of the four slopes around each, which a spike or two do not move."""
    padded = np.pad(slopes, 2)
    a, b, c, d = padded[:-4], padded[1:-3], padded[3:-1], padded[4:]
    low = np.maximum(np.minimum(a, b), np.minimum(c, d))
    high = np.minimum(np.maximum(a, b), np.maximum(c, d))
    limit = 2 * np.minimum(np.abs(low), np.abs(high))
    return np.clip((low + high) / 2, -limit, limit)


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

    def where(self, chosen: np.ndarray) -> Runs:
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
