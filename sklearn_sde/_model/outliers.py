"""Spikes: short runs of values that leave a series with a jump and rejoin it with another.

The search looks at the jumps between consecutive observed values, so it needs no
spectrum, and comes before the fit that a spike would spoil. A step does not rejoin the
series, and a storm rejoins it without a jump.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from .jumps import FEWEST_CYCLES, LAGS, SAMPLE, Jumps, observed, period_of

FEWEST = 12  # observed values from which the ordinary jump is known
SHARP = 3.2  # ordinary jumps, from which one may open or close a run
TALL = 4.3  # ordinary jumps; in Gaussian data about one value in a million stands so far out
TAIL, TAIL_SIZE = 0.995, 2.81  # the quantile that tells a heavy tail, and a Gaussian's there
MAX_CAUTION = 3.0  # by which the threshold rises beyond a heavy tail
LONGEST = 12  # values in a run
NEAR = 24  # jumps on either side that tell a wild spell
EDGE = 0.25  # of a run's height or its last jump, beside which a difference is small
FOOT = 0.15  # of a run's height, by which its lowest value stands out
DOUBT = 1.5  # on the threshold for a run of several values, and again for one with an open end
RECENT = 3  # values with whose median a new one is compared, where later ones are unknown
ABSURD = 20.0  # times the reach of all other values


class Runs(NamedTuple):
    """Spikes, as positions among the observed values, each with the height of its run."""

    members: np.ndarray
    heights: np.ndarray  # signed


@dataclass(frozen=True)
class SpikeFinder:
    """What is ordinary in a series."""

    usual_step: float
    period: int  # at which jumps foretell each other; 1 in a smooth series, 0 in a rough one
    jump: float  # the ordinary size of one
    threshold: float  # the least height of a spike
    changes: np.ndarray  # the ordinary change over each of `LAGS`: in all, and beside the trend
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
        if series.ndim == 1 and plain.threshold > 2 * values.std():
            limit = 3 * rough.spreads()[1]
            if period := period_of(np.diff(series[times[0] :]).clip(-limit, limit), 0.4):
                cyclic = cls._from_jumps(
                    Jumps.of(times, values, usual, period), values, usual, period, reach
                )
                if cyclic.threshold < 0.7 * plain.threshold:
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
        finder = cls(usual, period, jump, TALL * jump, changes, reach, 0.0)
        runs = finder._runs(jumps)
        threshold = _beyond_the_tail(jumps, runs, TALL * jump)
        if period == 1:  # however smooth, a series is not spiked by less than its own slope
            threshold = max(threshold, 2 * np.quantile(np.abs(np.diff(values)), 0.75))
        tall = np.abs(runs.heights) > threshold / MAX_CAUTION
        pulse = _recurring(jumps, Runs(runs.members[tall], runs.heights[tall]))
        return replace(finder, threshold=threshold, pulse=pulse)

    def find(self, series: np.ndarray) -> np.ndarray:
        """Mark the spikes of a series, or of each row of several."""
        times, values = observed(series)
        if self.plain and len(times) < FEWEST_CYCLES * self.period:
            return self.plain.find(series)
        found = np.zeros(len(times), bool)
        # No jump that is large enough, no spike: the usual case, and a quick one.
        if len(times) > 2 and np.abs(np.diff(values)).max() > self.threshold / 2:
            if np.ptp(values) > ABSURD * self.reach:
                distances = np.abs(values - np.median(values))
                # New data may just be larger.
                found = distances > ABSURD * max(
                    self.reach, np.quantile(distances, 0.8, method="lower")
                )
            rest = np.flatnonzero(~found)
            runs = self._runs(Jumps.of(times[rest], values[rest], self.usual_step, self.period))
            found[rest[runs.members[~self._is_pulse(runs.heights)]]] = True
        return _on_cells(series, found)

    def find_causally(self, series: np.ndarray) -> np.ndarray:
        """Mark the values that leap from the last few. A step counts once it has lasted."""
        finder, (times, values) = self.plain or self, observed(series)
        found = np.zeros(len(times), bool)
        if len(times) > RECENT:
            a, b, c = values[:-3], values[1:-2], values[2:-1]
            heights = values[RECENT:] - np.clip(c, np.minimum(a, b), np.maximum(a, b))
            lags = times[RECENT:] - times[:-RECENT]
            leaps = np.flatnonzero(np.abs(heights) > finder.threshold + 2 * finder._change(lags))
            around = (RECENT + leaps[:, None] - np.arange(1, NEAR + 1)).clip(0)
            # The records of a stack know nothing of each other.
            same = times[RECENT + leaps, None] - times[around[:, 1:]] < LAGS[-1]
            steps = np.abs(np.diff(values[around], axis=1)) * same
            wildness = np.sort(steps)[:, -RECENT - 2] * (same & (around[:, :-1] > 0)).all(axis=1)
            is_spike = (np.abs(heights[leaps]) > TALL * wildness) & (wildness > 0)
            is_spike |= np.abs(heights[leaps]) > ABSURD * np.maximum(
                finder.reach, steps.max(axis=1)
            )
            is_spike &= (lags[leaps] < LAGS[-1]) & ~finder._is_pulse(heights[leaps])
            found[RECENT + leaps[is_spike]] = True
        return _on_cells(series, found)

    def _change(self, lags: np.ndarray, detrended: bool = False) -> np.ndarray:
        return np.maximum(np.interp(lags, LAGS, self.changes[int(detrended)]), self.jump)

    def _is_pulse(self, heights: np.ndarray) -> np.ndarray:
        return np.abs(heights - 1.25 * self.pulse) < 0.85 * abs(self.pulse)

    def _runs(self, jumps: Jumps) -> Runs:
        """Try every short run that has a sharp jump at one end, and a jump or gap at the other."""
        # Jump i leads into value i, and the record's ends count as gaps.
        sizes, is_gap = (
            np.pad(np.abs(jumps.sizes), 1),
            np.pad(jumps.is_gap, 1, constant_values=True),
        )
        is_sharp = (sizes > max(SHARP * self.jump, EDGE * self.threshold)) & ~is_gap
        # Between two gaps a value has only its height to show.
        steps = np.pad(np.diff(jumps.times), 1)
        far = np.flatnonzero(is_gap & (sizes > self.threshold))
        is_sharp[far] = sizes[far] > TALL * self._change(steps[far])
        # One of a run's two jumps must be as tall as a spike.
        unexplained = is_sharp & (sizes > self.threshold)
        sharp, found = np.flatnonzero(unexplained), [Runs(np.zeros(0, int), np.zeros(0))]
        for length in range(1, LONGEST + 1) if len(sharp) else ():
            first = np.union1d(sharp, sharp - length)
            first = first[(first >= 0) & (first + length < len(sizes))]
            ends = np.stack([first, first + length])
            first = first[
                np.all(is_sharp[ends] | is_gap[ends], axis=0) & unexplained[ends].any(axis=0)
            ]
            if len(first):
                found.append(
                    runs := self._test(jumps, np.where(is_gap, 0, sizes), is_sharp, first, length)
                )
                unexplained[runs.members] = unexplained[runs.members + 1] = False
        return Runs(*map(np.concatenate, zip(*found, strict=True)))

    def _test(
        self, jumps: Jumps, sizes: np.ndarray, is_sharp: np.ndarray, first: np.ndarray, length: int
    ) -> Runs:
        """Return the spikes among the runs of one length that start at these values."""
        times, values, last = jumps.times, jumps.values, len(jumps.values) - 1
        members = first[:, None] + np.arange(length)
        ends, sides = np.stack([first, first + length]), np.stack([first - 1, first + length])
        closed, exists, sides = is_sharp[ends], (sides >= 0) & (sides <= last), sides.clip(0, last)
        # The series would have run straight from one side to the other, or level from one.
        anchors = np.where(closed, sides, sides[::-1])
        (t0, t1), (v0, v1) = times[anchors][..., None], values[anchors][..., None]
        base = v0 + (v1 - v0) * (times[members] - t0) / np.maximum(t1 - t0, 1)
        offsets = values[members] - base
        height = np.take_along_axis(offsets, np.abs(offsets).argmax(axis=1)[:, None], 1)[:, 0]
        size, span = np.abs(height), np.diff(times[sides], axis=0)[0]
        stands_out = np.abs(offsets) > np.maximum(FOOT * size, SHARP * self.jump)[:, None]

        # A longer run has more room to wander, and one with an open end has less proof.
        room = np.where(length > 1, self._change(np.minimum(span, 2 * length) / 2, True), self.jump)
        doubt = DOUBT ** (np.sum(~closed, axis=0) + (length > 1))
        is_tall = size > np.maximum(doubt * self.threshold, TALL * room)
        mismatch = np.abs(np.diff(values[sides], axis=0)[0])
        has_gap = span > self.usual_step * (length + 1)  # across which no trend was taken out
        drift = np.where(has_gap, self._change(span), self._change(span, detrended=True))
        rejoins = mismatch < np.maximum(EDGE * size, 4 * drift)
        # With a side missing, only a single value is surely no new level.
        rejoins = np.where(exists.all(axis=0) & (span < LAGS[-1]), rejoins, length == 1)
        outer = sizes.take(ends + np.array([[-1], [1]]), mode="clip") * exists
        is_abrupt = np.all(~closed | (outer < np.maximum(EDGE * sizes[ends], SHARP * self.jump)), 0)
        keep = np.flatnonzero(is_tall & rejoins & is_abrupt & stands_out[:, 0] & stands_out[:, -1])

        around = np.r_[-NEAR:0, length + 1 : length + 1 + NEAR] + first[keep, None]
        wildness = np.quantile(sizes.take(around, mode="clip"), 0.75, axis=1) / 1.15
        level = np.median(values.take(around, mode="clip"), axis=1)
        # The stretch between two runs looks like one too, but it is where the series lies.
        away = [np.abs(a[keep] - level[:, None]).mean(axis=1) for a in (values[members], base)]
        weakest = np.where(closed & (sizes[ends] > 0), sizes[ends], np.inf).min(axis=0)
        is_calm = (size[keep] > TALL * wildness) & (weakest[keep] > SHARP * wildness)
        keep = keep[is_calm & (away[1] < away[0] + EDGE * size[keep])]
        return Runs(
            members[keep][stands_out[keep]], np.repeat(height[keep], stands_out[keep].sum(1))
        )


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


def _beyond_the_tail(jumps: Jumps, runs: Runs, least: float) -> float:
    """Return a threshold above the series' own largest jumps, those that belong to no spike.

    Spikes below it are signal, and may raise it further: so it climbs a heavy tail, but
    stops short of spikes that stand apart from it.
    """
    sizes, threshold = np.abs(jumps.sizes), least
    for _ in range(20):
        spikes = runs.members[np.abs(runs.heights) > threshold]
        is_own = ~jumps.is_gap & (sizes > 0)  # a dry spell says nothing of showers
        is_own[np.concatenate([spikes - 1, spikes]).clip(0, len(sizes) - 1)] = False
        tail = TALL / TAIL_SIZE * np.quantile(sizes[is_own], TAIL) if is_own.any() else 0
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
