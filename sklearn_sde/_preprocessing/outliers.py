"""Which values are spikes or stuck readings, and not the series' own tail, pulses or steps.

A spike is a short run of values that leaves a series with a jump and rejoins it with another.
A step does not rejoin the series, and a storm rejoins it without a jump. `Outliers` proposes
spikes without a spectrum, and so before the fit that they would spoil; `confirmed` then asks
the fitted model. No rule but the causal one knows the direction of time.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product
from typing import NamedTuple, Self

import numpy as np
from scipy import fft, special

from .._data.record import Record
from .._gp.continuous_time import LaggedKernel
from .._utils.linalg import TINY, DenseCholesky

FEWEST = 12  # observed values from which the ordinary jump is known
LONGEST = 12  # values in a run; more make a plateau
NEAR = 24  # jumps on either side that tell a wild spell
SHARP = 3.2  # ordinary jumps, from which one may open or close a run
TALL = 4.3  # ordinary jumps; in Gaussian data about one value in a million stands so far out
SMALL = 0.25  # of a run's height or of its last jump, beside which a difference is small
FOOT = 0.15  # of a run's height, by which its lowest value stands out
DOUBT = 1.5  # on the threshold for a run of several values, and again for an open end
GAP = 1.5  # usual steps, from which a step is a gap
TAIL = 0.995  # the quantile of the jumps that tells a heavy tail
MAX_CAUTION = 3  # by which the threshold rises beyond a heavy tail
OFTEN = 5  # plateaus that make a habit, and the times by which a stuck run outlasts them
EDGE = 0.02  # share of a series' levels at either extreme that may be a floor or a ceiling
ABSURD = 20  # times the reach of all other values
SAMPLE = 4096  # values in one stretch of the sample of a long record
FEWEST_CYCLES = 6
LAGS = 2 ** np.arange(21)  # in usual steps; the last is also the time between two records


class Yardstick(NamedTuple):
    """What is ordinary in a series."""

    jump: float
    threshold: float  # the least height of a spike
    changes: np.ndarray  # over each of `LAGS`: in all, and beside the trend
    step: float = 0.0  # the largest of its own jumps, if a run beside a gap could be one

    def change(self, lags: np.ndarray, detrended: np.ndarray | bool = False) -> np.ndarray:
        whole, rest = (np.interp(lags, LAGS, changes) for changes in self.changes)
        return np.maximum(np.where(detrended, rest, whole), self.jump)


@dataclass(frozen=True)
class SpikeFinder:
    """The measure of a series' spikes. It takes the ticks and the values that are observed."""

    usual_step: float
    period: int  # at which jumps foretell each other; 1 in a smooth series, 0 in a rough one
    usual: Yardstick
    reach: float  # of the values from their median
    pulse: float  # the height of a pulse that recurs, and so is signal; else 0
    plain: "SpikeFinder | None" = None  # for records too short to show the period

    @classmethod
    def learn(cls, lines: np.ndarray, ticks: np.ndarray) -> Self | None:
        """Learn from one series in each row. None if there are too few values."""
        steps, values = _observed(lines, ticks)
        within = steps[(steps > 0) & (steps < np.inf)]
        if len(within) + 1 < FEWEST:
            return None
        step, reach, rank = float(np.median(within)), _reach(values), np.arange(len(values))
        # Stretches from all over a long record will do.
        kept = np.minimum(rank, rank[::-1]) // SAMPLE % (1 + len(rank) // (4 * SAMPLE)) == 0
        kept &= np.abs(values - np.median(values[kept])) <= reach
        times, values = _times(steps, step)[kept], values[kept]
        is_short = np.diff(times) < GAP
        if not np.diff(values)[is_short].any():
            return None

        rough, smooth = (
            _spread(np.diff(_detrended(times, values, period))[is_short]) for period in (0, 1)
        )
        period = int(smooth < 0.8 * rough)
        plain = cls(step, period, *_measure(times, values, period, reach))
        # A quick cycle makes ordinary jumps as large as a spike's, unless it is taken out.
        is_regular = len(lines) == 1 and ticks.dtype.kind == "i"
        if is_regular and plain.usual.threshold > 2 * values.std():
            series = np.diff(lines[0, np.isnan(lines[0]).argmin() :]).clip(-3 * rough, 3 * rough)
            if period := period_of(series, 0.4):
                cyclic = cls(step, period, *_measure(times, values, period / step, reach), plain)
                if cyclic.usual.threshold < 0.7 * plain.usual.threshold:
                    return cyclic
        return plain

    def find(self, steps: np.ndarray, values: np.ndarray) -> np.ndarray:
        if self.plain and len(values) < FEWEST_CYCLES * self.period:
            return self.plain.find(steps, values)
        # No jump that is large enough, no spike: the usual case, and a quick one.
        if len(values) < 3 or np.abs(np.diff(values)).max() < self.usual.threshold / 2:
            return np.zeros(len(values), bool)
        found = self._is_absurd(values)
        times = _times(steps, self.usual_step)[~found]
        period = self.period / self.usual_step if self.plain else self.period
        rest = _detrended(times, values[~found], period)
        if np.abs(np.diff(rest)).max(initial=0) > self.usual.threshold:
            heights, doubtful = _Search(times, rest, self.usual).runs()
            is_tall = np.abs(heights) > DOUBT * self.usual.step * doubtful
            found[~found] = is_tall & ~self._is_pulse(heights)
        return found

    def find_causally(self, steps: np.ndarray, values: np.ndarray) -> np.ndarray:
        """Mark the values that leap from the last few. A step counts once it has lasted."""
        if self.plain:
            return self.plain.find_causally(steps, values)
        times, found = _times(steps, self.usual_step), np.zeros(len(values), bool)
        # The height of each value over the median of the three before it.
        a, b, c = values[:-3], values[1:-2], values[2:-1]
        heights = values[3:] - np.clip(c, np.minimum(a, b), np.maximum(a, b))
        lags = times[3:] - times[:-3]
        is_tall = np.abs(heights) > self.usual.threshold + 2 * self.usual.change(lags)
        leaps = 3 + np.flatnonzero(is_tall & (lags < LAGS[-1]) & ~self._is_pulse(heights))

        # It takes a calm spell of the same record to show a spike, unless that is absurd.
        before = leaps[:, None] - np.arange(1, NEAR + 1)
        is_own = (before >= 0) & (times[leaps, None] - times[before.clip(0)] < LAGS[-1])
        jumps = np.sort(np.abs(np.diff(values[before.clip(0)])) * is_own[:, 1:])
        size, wildness = np.abs(heights[leaps - 3]), jumps[:, 3 * NEAR // 4]
        is_absurd = size > ABSURD * np.maximum(self.reach, jumps[:, -1])
        found[leaps] = is_absurd | (is_own.all(axis=1) & (size > TALL * wildness))
        return found

    def _is_absurd(self, values: np.ndarray) -> np.ndarray:
        if np.ptp(values) <= ABSURD * self.reach:
            return np.zeros(len(values), bool)
        distances = np.abs(values - np.median(values))
        # New data may just be larger.
        return distances > ABSURD * max(self.reach, np.quantile(distances, 0.8, method="lower"))

    def _is_pulse(self, heights: np.ndarray) -> np.ndarray:
        return np.abs(heights - 1.25 * self.pulse) < 0.85 * abs(self.pulse)


@dataclass(frozen=True)
class Outliers:
    """Finds the cells of a series or field that are spikes along every axis, or stuck."""

    finders: tuple[SpikeFinder | None, ...]  # for each axis of a record
    stacked: bool  # whether axis 0 counts independent records
    row_shape: tuple[int, ...]  # of a record after its first axis
    stuck: tuple[float, float, float] | None = None  # the fewest repeats, and their values' range
    is_proposal: bool = False  # that a model is to confirm; in an old pickle it is final

    @classmethod
    def learn(cls, record: Record, stacked: bool) -> Self:
        length, *rest = record.values.shape[stacked:]
        empty = cls((), stacked, tuple(n for n in rest if n > 1))
        sizes = length, *empty.row_shape
        finders = (
            SpikeFinder.learn(*empty._lines(record, axis)) if n >= min(FEWEST, max(sizes)) else None
            for axis, n in enumerate(sizes, 1)
        )
        stuck = None if empty.row_shape else _measure_repeats(*_observed(*empty._lines(record, 1)))
        return replace(empty, finders=tuple(finders), stuck=stuck, is_proposal=True)

    def find(self, record: Record, causal: bool = False) -> np.ndarray:
        flags = self._stack(~np.isnan(record.values) & any(self.finders))
        for axis, finder in enumerate(self.finders, 1):
            if finder is not None and flags.any():
                lines, ticks = self._lines(record, axis)
                find, found = finder.find_causally if causal else finder.find, ~np.isnan(lines)
                observed = _observed(lines, ticks)
                found[found] = find(*observed) | self._is_stuck(*observed, causal)
                along = np.moveaxis(flags, axis, -1)
                along &= found.reshape(along.shape)
        return flags.reshape(record.values.shape)

    def _is_stuck(self, steps: np.ndarray, values: np.ndarray, causal: bool) -> np.ndarray | bool:
        if self.stuck is None:
            return False
        (fewest, low, high), (starts, lengths) = self.stuck, _repeats(steps, values)
        so_far = 1 + np.arange(len(values)) - starts.repeat(lengths)
        return (
            ((so_far if causal else lengths.repeat(lengths)) >= fewest)
            & (low < values)
            & (values < high)
        )

    def _stack(self, array: np.ndarray) -> np.ndarray:
        return array.reshape(len(array) if self.stacked else 1, -1, *self.row_shape)

    def _lines(self, record: Record, axis: int) -> tuple[np.ndarray, np.ndarray]:
        """Return every line along an axis of the stack as a row, and the ticks of its cells."""

        def as_rows(array: np.ndarray) -> np.ndarray:
            moved = np.moveaxis(self._stack(array), axis, -1)
            return moved.reshape(-1, moved.shape[-1])

        lines = as_rows(record.values)
        if axis > 1 or record.times is None:
            return lines, np.broadcast_to(np.arange(lines.shape[1]), lines.shape)
        return lines, as_rows(record.times) / (record.step or 1)


class _Search:
    """Tries each run that has a sharp jump at one end, and a jump or a gap at the other.

    Jump i leads into value i, and the record's ends count as gaps.
    """

    def __init__(self, times: np.ndarray, values: np.ndarray, usual: Yardstick) -> None:
        self.times, self.values, self.usual = times, values, usual
        self.steps = np.diff(times, prepend=-np.inf, append=np.inf)
        self.sizes, self.is_gap = np.pad(np.abs(np.diff(values)), 1), self.steps >= GAP
        # Each jump as if it had been made in one usual step.
        self.scaled = self.sizes.copy()
        self.scaled[self.is_gap] *= usual.jump / usual.change(self.steps[self.is_gap])
        self.is_sharp = self.scaled > np.where(self.is_gap, TALL, SHARP) * usual.jump

    @cached_property
    def _short_step(self) -> float:
        return float(np.quantile(self.steps[self.steps > 0], 0.25, method="lower"))

    def runs(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the signed height of each value's run, or 0, and whether a step could end it.

        The surest runs, short and closed, come first. Each must explain one more tall jump.
        """
        heights, doubtful = np.zeros(len(self.values)), np.zeros(len(self.values), bool)
        unexplained = self.scaled > self.usual.threshold
        # Before a run's first jump, and after its last, the series is calm at once.
        padded, calm = (
            np.pad(self.scaled * ~self.is_gap, 1),
            np.maximum(SMALL * self.sizes, SHARP * self.usual.jump),
        )
        may_end = self.is_sharp & (np.stack([padded[:-2], padded[2:]]) < calm)
        for is_open, length in product((False, True), range(1, LONGEST + 1)):
            if not unexplained.any():
                break
            opens, closes = may_end | (self.is_gap & ~self.is_sharp & is_open)
            is_run = opens[:-length] & closes[length:]
            first = np.flatnonzero(is_run & (unexplained[:-length] | unexplained[length:]))
            if len(first):
                members, height, by_gap = self._spikes(first, length)
                heights[members], doubtful[members] = height, is_open | (by_gap & (length > 1))
                unexplained[members] = unexplained[members + 1] = False
        return heights, doubtful

    def _spikes(self, first: np.ndarray, length: int) -> tuple[np.ndarray, ...]:
        """Judge runs of one length. Arrays of shape (2, n_runs) describe their two ends."""
        times, values, usual = self.times, self.values, self.usual
        members, ends = first[:, None] + np.arange(length), first + np.array([[0], [length]])
        sides = (ends - [[1], [0]]).clip(0, len(values) - 1)
        is_closed, span = self.is_sharp[ends], np.ptp(times[sides], axis=0)
        is_open, by_gap = ~is_closed.all(axis=0), self.is_gap[ends].any(axis=0)

        # The series would have run straight from one side to the other, or level from one.
        anchors, run = np.where(is_closed, sides, sides[::-1])[..., None], values[members]
        (t0, t1), (v0, v1) = times[anchors], values[anchors]
        offsets = run - v0 - (v1 - v0) * (times[members] - t0) / np.maximum(t1 - t0, 1)
        height = offsets[np.arange(len(first)), np.abs(offsets).argmax(axis=1)]
        size = np.abs(height)
        foot = np.maximum(FOOT * size, SHARP * usual.jump)
        stands_out = np.abs(offsets) > foot[:, None]

        # A longer run has more room to wander, and one with an open end has less proof.
        is_whole = ~self.is_gap[members[:, 1:]].any(axis=1)  # else the trend was not known
        room = TALL * usual.change(np.minimum(span / 2, length), is_whole) * (length > 1)
        least = usual.threshold * DOUBT ** (is_open + int(length > 1))
        is_tall = size > np.maximum(least, room)

        # The sides differ by little, and by hardly more than a step at one end would explain.
        mismatch = np.ptp(values[sides], axis=0)
        drift = usual.change(span, is_whole & ~by_gap)
        lesser = self.scaled[ends].min(axis=0) / usual.jump
        rejoins = mismatch < np.clip(TALL * drift, SMALL * size, size * (0.6 + is_open))
        rejoins &= ~is_open | (mismatch < drift * np.hypot(lesser, 2))
        rejoins &= self.sizes[ends].min(axis=0) > SMALL * size  # else it builds up, or goes on
        # With a side missing, only one value is no new level.
        rejoins = np.where(self.steps[ends].max(axis=0) < LAGS[-1], rejoins, length == 1)

        # The run is not part of a wild spell.
        around = first[:, None] + np.r_[-NEAR:0, length + 1 : length + 1 + NEAR]
        wildness = _spread(self.scaled.take(around, mode="clip"), 0.75)
        weakest = np.where(is_closed, self.sizes[ends], np.inf).min(axis=0)
        is_alone = (size > TALL * wildness) & (weakest > SHARP * wildness)

        # A few values that outlast many gaps are a plateau.
        is_brief = np.ptp(times[members], axis=1) <= GAP * LONGEST * self._short_step

        is_spike = stands_out[:, 0] & stands_out[:, -1] & is_tall & rejoins & is_alone & is_brief
        runs, places = np.nonzero(stands_out & is_spike[:, None])
        return members[runs, places], height[runs], by_gap[runs]


def confirmed(
    kernel: LaggedKernel,
    positions: np.ndarray,
    values: np.ndarray,
    errors: np.ndarray,
    proposed: np.ndarray,
) -> np.ndarray:
    """Return the proposed outliers among a series' standardised values that its model confirms.

    Leaving a run out must lower the misfit of its neighbourhood by far, and by more than a step
    at either of its ends would: Tsay's (1988) test of an outlier against a level shift.
    """
    result, trusted = proposed.copy(), np.flatnonzero(~proposed)
    for first, stop in _runs(proposed):
        if stop - first > LONGEST or np.abs(values[first:stop]).min() > ABSURD:
            continue  # stuck or absurd, of which a likelihood has no more to say
        place = np.searchsorted(trusted, first)
        near = trusted[max(place - NEAR, 0) : place + NEAR]
        near = near[np.abs(positions[near] - positions[first]) < kernel.reach / 4]
        # With the run last, the whitened values before it are those of its neighbours alone.
        cells = np.r_[near, first:stop]
        covariance = kernel.between(positions, cells, cells) + np.diag(errors[cells] ** 2)
        columns = np.array([values[cells], cells >= 0, cells >= first, cells >= stop])
        data, level, *steps = DenseCholesky(covariance).whiten(columns)
        without = _misfit(data[: len(near)], level[: len(near)])
        stepped = min(_misfit(data, level, step) for step in steps)
        is_expected = _misfit(data, level) - without < TALL**2
        # By the BIC, in which a step costs its size and its place, and a run each of its values.
        is_step = stepped - without < (stop - first - 2) * np.log(len(cells))
        result[first:stop] = not (is_expected or is_step)
    return result


def may_have_spikes(values: np.ndarray) -> bool:
    """Tell quickly whether any jump is far beyond the usual one."""
    jumps = np.sort(np.abs(np.diff(values[~np.isnan(values)])))
    return len(jumps) + 1 >= FEWEST and bool(jumps[-1] > TALL * jumps[len(jumps) // 2] / 0.674)


def period_of(series: np.ndarray, least: float) -> int:
    """Return the lag at which a series repeats with at least this correlation, or 0."""
    series = series[: 4 * SAMPLE]
    seen, size = ~np.isnan(series), fft.next_fast_len(len(series) * 5 // 4, True)
    longest = len(series) // FEWEST_CYCLES
    if longest < 3 or not seen.any():
        return 0
    both = np.stack([np.where(seen, series - series[seen].mean(), 0), seen])
    products, pairs = fft.irfft(np.abs(fft.rfft(both, size)) ** 2, size)[:, : longest + 1]
    correlation = products / np.maximum(pairs, pairs[0] / 4) / max(products[0] / pairs[0], TINY)
    # A peak counts by its rise from the trough before it, which a slow drift does not have.
    rise = np.minimum(correlation, correlation - np.minimum.accumulate(correlation))
    if rise.max() < max(least, 5 / np.sqrt(pairs[0])):
        return 0
    is_peak = np.r_[False, np.diff(correlation) >= 0] & np.r_[np.diff(correlation) <= 0, True]
    return int(np.argmax(is_peak & (rise > 0.85 * rise.max())))


def _misfit(data: np.ndarray, *regressors: np.ndarray) -> float:
    design = np.transpose(regressors)
    return np.sum((data - design @ np.linalg.lstsq(design, data, rcond=None)[0]) ** 2)


def _repeats(steps: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the start and the length of each run of equal values."""
    starts = np.flatnonzero(np.r_[True, (np.diff(values) != 0) | np.isinf(steps)])
    return starts, np.diff(starts, append=len(values))


def _measure_repeats(steps: np.ndarray, values: np.ndarray) -> tuple[float, float, float] | None:
    """Return the length from which equal readings are stuck, and the range in which they are.

    A series may rest on a floor or a ceiling for any time, and elsewhere as long as it often
    does. None if it is always slow to move.
    """
    starts, lengths = _repeats(steps, values)
    if len(starts) < NEAR or np.median(lengths) > 2:
        return None
    low, high = np.quantile(levels := values[starts], [EDGE, 1 - EDGE])
    lengths = lengths * ((low < levels) & (levels < high))
    # A level to which the series returns for long is a setting, and no accident.
    is_long = lengths >= LONGEST
    rested, counts = np.unique(levels[is_long], return_counts=True)
    settings = lengths[is_long & np.isin(levels, rested[counts > 1])]
    ordinary = settings.max(initial=np.sort(lengths)[-OFTEN])
    return float(max(OFTEN * ordinary, LONGEST + 1)), float(low), float(high)


def _observed(lines: np.ndarray, ticks: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the ticks between observed values, infinite from row to row, and those values."""
    seen = ~np.isnan(lines)
    return np.where(np.diff(np.nonzero(seen)[0]), np.inf, np.diff(ticks[seen])), lines[seen]


def _times(steps: np.ndarray, usual: float) -> np.ndarray:
    return np.append(0, np.cumsum(np.minimum(steps / usual, 2 * LAGS[-1])))


def _reach(values: np.ndarray) -> float:
    """Return how far values lie from their median, but for a few that are absurdly far."""
    distances = np.abs(values - np.median(values))
    top = np.sort(distances[distances >= np.quantile(distances, 0.9)])
    breaks = np.flatnonzero((top[1:] > ABSURD * top[:-1]) & (top[:-1] > 0))
    return float(top[breaks[-1] if len(breaks) else -1])


def _spread(changes: np.ndarray, level: float = 0.85) -> np.ndarray:
    """Return the std of a Gaussian whose size has the same quantile, along the last axis."""
    sizes = np.sort(np.abs(changes))
    return sizes[..., int(level * sizes.shape[-1])] / special.ndtri((1 + level) / 2)


def _detrended(times: np.ndarray, values: np.ndarray, period: float) -> np.ndarray:
    """Take out the slope that is usual at each phase; with a period of 1, that nearby."""
    if not period:
        return values
    steps, jumps = np.diff(times).clip(0.5), np.diff(values)
    short = np.flatnonzero(steps < GAP)
    kin = short - np.arange(len(short))  # the same between two gaps
    if period != 1:
        phases = np.round((times[short] + steps[short] / 2 + 0.1) % period, 3)
        short, kin = short[np.argsort(phases, kind="stable")], np.sort(phases)
    slopes = (jumps / steps)[short]
    if period == 1 and len(short):  # a few steep steps in a row are no trend
        slopes[np.abs(slopes) > TALL * _spread(slopes)] = 0
    near = np.arange(len(short)) + np.array([[-2], [-1], [1], [2]])
    is_kin = np.pad(kin, 2, constant_values=-1)[near + 2] == kin
    slopes = slopes.take(near, mode="clip") * is_kin
    # The median of four slopes, which a spike does not move, unless the middle two disagree.
    a, b, c, d = np.where(is_kin, slopes, slopes[::-1])
    low = np.maximum(np.minimum(a, b), np.minimum(c, d))
    high = np.minimum(np.maximum(a, b), np.maximum(c, d))
    limit = 2 * np.minimum(np.abs(low), np.abs(high))
    trend = np.clip((low + high) / 2, -limit, limit) * steps[short]
    jumps[short] -= trend
    return np.append(0, np.cumsum(jumps))


def _measure(
    times: np.ndarray, values: np.ndarray, period: float, reach: float
) -> tuple[Yardstick, float, float]:
    """Return what is ordinary in a series, its reach, and the height of its pulses."""
    path, is_short = _detrended(times, values, period), np.diff(times) < GAP
    jumps, raw = np.abs(np.diff(path)), np.abs(np.diff(values))
    # A dry spell says nothing of showers, nor a day without sales of their size.
    moves, rests = is_short & (raw > 0), (raw == 0) & (values[1:] == np.median(values))
    core, shoulder = (_spread(jumps[is_short & ~rests], level) for level in (0.5, 0.85))
    # Few values tell the ordinary jump only roughly, and rounded ones not below a digit.
    digit = max(raw[moves].min() / 2, 1e-7 * reach)
    jump = max(core, min(shoulder, 2 * core), digit) * (1 + 8 / np.sum(is_short & ~rests))

    counts = LAGS[len(times) / 2 > LAGS]
    starts = np.linspace(0, len(times) - 1 - counts, 256, axis=1).round().astype(int)
    lags, *changes = (a[starts + counts[:, None]] - a[starts] for a in (times, values, path))
    spreads = np.maximum.accumulate(_spread(np.array(changes), 0.8), axis=1)
    table = np.array([np.interp(LAGS, np.median(lags, axis=1), spread) for spread in spreads])
    least = Yardstick(float(jump), float(TALL * jump), table)
    heights, doubtful = _Search(times, path, least).runs()

    def is_own(spikes: np.ndarray) -> np.ndarray:
        return moves & ~spikes[1:] & ~spikes[:-1]

    # Spikes below the threshold are signal, and may raise it further: so it climbs a heavy
    # tail, but stops short of spikes that stand apart from it.
    threshold = least.threshold
    while len(own := jumps[is_own(np.abs(heights) > threshold)]):
        tail = DOUBT * np.quantile(own, TAIL)
        raised = tail * min(tail / least.threshold, MAX_CAUTION)
        if raised <= threshold:
            break
        threshold = raised

    # Where steps are as common as runs beside a gap, such a run may be one more step.
    is_spike = np.abs(heights) > threshold
    steps = np.flatnonzero(is_own(is_spike) & (jumps > threshold))
    n_steps = np.sum(np.diff(steps, prepend=-np.inf) > LONGEST)  # those close together are one
    is_common = n_steps and 2 * n_steps >= len(_runs(is_spike & doubtful))
    step = jumps[is_own(is_spike & ~doubtful)].max() if is_common else 0
    pulse = _recurring(times, heights * (np.abs(heights) > threshold / MAX_CAUTION))
    return least._replace(threshold=float(threshold), step=float(step)), reach, pulse


def _runs(members: np.ndarray) -> np.ndarray:
    """Return the first index and the stop of each run of marked values, in rows."""
    return np.flatnonzero(np.diff(members, prepend=False, append=False)).reshape(-1, 2)


def _recurring(times: np.ndarray, heights: np.ndarray) -> float:
    """Return the height of runs that follow each other at even intervals, or 0."""
    is_gap = np.diff(times) >= GAP
    beside_gap = np.append(is_gap, False) | np.append(False, is_gap)
    for members in (heights > 0, heights < 0):
        intervals = np.diff(times[_runs(members) - [0, 1]].mean(axis=1))
        intervals = intervals[(intervals > 0) & (intervals < LAGS[-1])]  # within one record
        # What recurs only where there is a gap belongs to the gap.
        is_tied = is_gap.mean() < 0.1 and np.sum(members & beside_gap) > len(intervals)
        if len(intervals) < 3 or is_tied:
            continue
        beats = intervals / np.median(intervals)
        is_even = np.abs(beats - np.rint(beats).clip(1, 2)) < (0.2 if len(beats) > 8 else 0.03)
        if is_even.mean() > 0.5 + 1 / np.sqrt(len(beats) + 2):
            return float(np.median(heights[members]))
    return 0.0
