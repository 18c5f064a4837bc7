"""What takes values to a scale on which they are Gaussian, and back: warps, kinds and limits.

`ticks` are the times of the rows.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple, Self

import numpy as np
from scipy import fft, signal

from .._data.record import Record, neighbours
from .._data.times import typical_step
from .._utils.fft import power
from .._utils.linalg import TINY

OFFSETS = (4.0, 2.0, 1.0)  # of the origin beyond the data, in standard deviations
LEAST_GAIN = 0.03  # nats per value
LEAST_NATS = 5.0  # in all, on top of that
MAX_VALUES = 2**13  # from which the warp is chosen
_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(24)

TURNS = {"degrees": 360.0, "radians": 2 * np.pi}
KINDS = (*TURNS, "cumulative")
MEMORIES = 0.0, 0.7, 0.95, 0.999  # shares of the prevailing direction that outlast a reading

FEWEST = 10  # observed values
PILE = 1.5  # times as many values at an end as at the next level make that end a limit
FEWEST_IN_PILE = 5
WHOLES = 1.0, 100.0  # where shares and percentages end


class Warp(NamedTuple):
    """``sign * log(sign * (x - origin))``, the Box-Cox transform with a shift.

    Closer to the origin than `knee`, and further than `top`, it runs on as a straight line.
    So new data may take any value, and a wide posterior does not blow up.
    """

    origin: float = 0.0
    sign: float = 1.0
    knee: float = 0.0
    top: float = np.inf

    def slope(self, x: np.ndarray) -> np.ndarray:
        return 1 / np.clip(self.sign * (x - self.origin), self.knee, self.top)

    def forward(self, x: np.ndarray) -> np.ndarray:
        slope = self.slope(x)
        return (x - self.origin) * slope - self.sign * (1 + np.log(slope))

    def apply(self, record: Record) -> Record:
        """Warp a record's values, and its error bars by the slope."""
        values, errors = record.values, record.errors
        errors = None if errors is None else np.nan_to_num(errors * self.slope(values))
        return replace(record, values=self.forward(values), errors=errors)

    def inverse(self, z: np.ndarray) -> np.ndarray:
        log = self.sign * z
        bent = np.clip(log, np.log(self.knee) if self.knee else None, np.log(self.top))
        return self.origin + self.sign * np.exp(np.minimum(bent, 345)) * (1 + log - bent)

    def moments(self, mean: np.ndarray, std: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the mean and standard deviation of the inverse of a Gaussian."""
        median = self.inverse(mean)
        first, second = np.zeros((2, *mean.shape))
        for node, weight in zip(_NODES, _WEIGHTS / _WEIGHTS.sum(), strict=True):
            offset = self.inverse(mean + node * std) - median
            first += weight * offset
            second += weight * offset**2
        return median + first, np.sqrt(np.maximum(second - first**2, 0))


def choose_warp(series: np.ndarray, ticks: np.ndarray | None = None) -> Warp | None:
    """Return the warp under which a series is likeliest, if it clearly beats none.

    The candidates are set by the series' range and spread, so they follow any change
    of its units, and zeros and negative values do no harm. `ticks` are uneven times.
    """
    times = np.flatnonzero(~np.isnan(series))
    if len(times) < 2 * FEWEST or not (spread := series[times].std()):
        return None
    ends = {1.0: series[times].min(), -1.0: series[times].max()}
    if len(times) > MAX_VALUES:
        starts = np.linspace(0, len(times) - MAX_VALUES // 8, 8).astype(int)
        times = times[(starts[:, None] + np.arange(MAX_VALUES // 8)).ravel()]
    known = series[times]
    # Only steps between neighbours count, so that the gaps do not pass for calm spells.
    steps = np.diff(times if ticks is None else ticks[times])
    close = steps <= np.median(steps)
    # Nor does a rest on a floor or a ceiling, which any warp would seem to explain.
    close &= (np.diff(known) != 0) | ~np.isin(known[1:], list(ends.values()))
    inner = 1 + np.flatnonzero(close[:-1] & close[1:])
    if len(inner) < FEWEST:
        return None
    middle, scatter = known[inner], partial(_log_innovation, steps=steps, inner=inner, rows=times)

    best, most = None, LEAST_GAIN + LEAST_NATS / len(inner) - scatter(known)
    for sign in ends:
        for offset in np.multiply(OFFSETS, spread):
            warp = Warp(
                float(ends[sign] - sign * offset),
                sign,
                float(offset / 2),
                float(offset + 2 * (ends[-1] - ends[1])),
            )
            likelihood = np.log(warp.slope(middle)).mean()
            likelihood -= scatter(warp.forward(known))
            if likelihood > most and _keeps_spread(warp, known):
                best, most = warp, likelihood + LEAST_GAIN
    return best


def _keeps_spread(warp: Warp, values: np.ndarray) -> bool:
    """Tell whether a Gaussian of the warped values gives back about their spread.

    Spikes on a floor, as in rainfall, gain likelihood from any warp but fail this test,
    and their fills would be biased.
    """
    warped = warp.forward(values)
    return bool(warp.moments(warped.mean(), warped.std())[1] > 0.7 * values.std())


def _log_innovation(
    values: np.ndarray, steps: np.ndarray, inner: np.ndarray, rows: np.ndarray
) -> float:
    """Return the log size of what cannot be foretold in the inner values, up to a constant.

    A straight line between each one's neighbours takes out the slopes. Kolmogorov's formula, the
    mean log periodogram, then discounts the cycles, whose shape is no reason for a warp.
    """
    later = (steps[inner - 1] + TINY) / (steps[inner - 1] + steps[inner] + 2 * TINY)
    miss = values[inner] - (1 - later) * values[inner - 1] - later * values[inner + 1]
    size = fft.next_fast_len(2 * len(values), True)
    periodogram = power(fft.rfft(np.bincount(rows[inner] % size, miss), size))
    return float(np.log(periodogram + 1e-3 * periodogram.mean() + TINY).mean() / 2)


@dataclass(frozen=True)
class Angle:
    """Unwraps angles around the direction that has prevailed of late."""

    turn: float
    lowest: float  # of the range in which the angles are given
    rate: float  # radians per tick, of a steady rotation
    memory: float

    @classmethod
    def learn(cls, series: np.ndarray, ticks: np.ndarray, turn: float) -> Self:
        seen = ~np.isnan(series)
        times, vectors = ticks[seen], np.exp(2j * np.pi / turn * series[seen])
        steps = np.diff(times)
        close = (steps > 0) & (steps <= typical_step(ticks))
        turns = (vectors[1:] * vectors[:-1].conj())[close]
        angle = float(np.angle(turns.sum()))
        # A rotation counts if it adds up to turns, and is plain beside the scatter.
        rotates = abs(angle) * len(turns) >= max(4 * np.pi, 4 * np.linalg.norm(np.angle(turns)))
        rate = angle / float(steps[close].mean()) if rotates else 0.0
        vectors *= np.exp(-1j * rate * times)

        def agreement(memory: float) -> float:
            return np.cos(np.angle(vectors[1:]) - _prevailing(vectors, memory)[:-1]).sum()

        # The longest memory that is nearly as good, since a short one lets noise add turns.
        scores = np.array([agreement(memory) for memory in MEMORIES])
        memory = MEMORIES[np.flatnonzero(scores >= scores.max() - 0.05 * len(times))[-1]]
        return cls(turn, -turn / 2 if np.any(series < 0) else 0.0, rate, memory)

    def forward(self, series: np.ndarray, ticks: np.ndarray) -> np.ndarray:
        seen, result = ~np.isnan(series), series.copy()
        vectors = np.exp(1j * (2 * np.pi / self.turn * series[seen] - self.rate * ticks[seen]))
        reference = np.unwrap(_prevailing(vectors, self.memory))
        result[seen] = reference + np.angle(vectors * np.exp(-1j * reference))
        return result * (self.turn / 2 / np.pi)

    def backward(
        self, points: list[np.ndarray], series: np.ndarray, ticks: np.ndarray
    ) -> list[np.ndarray]:
        """Wrap the fill. Its quantiles move with it, so they stay in order around it."""
        rotation = self.rate * self.turn / 2 / np.pi * ticks
        wrapped = (points[0] + rotation - self.lowest) % self.turn + self.lowest
        return [
            wrapped + (layer - points[0]).clip(-self.turn / 2, self.turn / 2) for layer in points
        ]


@dataclass(frozen=True)
class Meter:
    """Joins a meter's readings across its resets, and takes out their mean rate."""

    rate: float  # per tick, for a record too short to tell its own

    @classmethod
    def learn(cls, series: np.ndarray, ticks: np.ndarray) -> Self:
        return cls(cls(0.0)._joined(series, ticks)[2])

    def forward(self, series: np.ndarray, ticks: np.ndarray) -> np.ndarray:
        readings, offsets, rate = self._joined(series, ticks)
        return readings + offsets - rate * ticks

    def backward(
        self, points: list[np.ndarray], series: np.ndarray, ticks: np.ndarray
    ) -> list[np.ndarray]:
        readings, offsets, rate = self._joined(series, ticks)
        before, after = neighbours(np.isnan(readings))
        # One more cell stands for what lies beyond either end.
        ends, offsets = np.append(readings, np.nan), np.append(offsets, np.nan)
        joined, earlier, later = ends + offsets, np.nan_to_num(offsets[before]), offsets[after]
        results = []
        for layer in points:
            total = layer + rate * ticks
            total = np.fmin(np.fmax(total, joined[before]), joined[after])
            # Rising from either end, so that a wiggle is shared between both.
            rising = np.fmax.accumulate(total) + np.fmin.accumulate(total[::-1])[::-1]
            total = np.where(np.isnan(layer), np.nan, rising / 2)
            # In a gap with a reset, the new count begins where it is no longer negative.
            is_new = (later > earlier) & ((total >= later) | (before == after))
            own = total - np.where(is_new, later, earlier)
            # Rounding must not take a fill past the readings on either side.
            low, high = np.where(is_new, np.nan, ends[before]), ends[after]
            high = np.where(is_new | ~(later > earlier), high, np.nan)
            results.append(np.where(np.isnan(own), np.nan, np.fmin(np.fmax(own, low), high)))
        return results

    def _joined(
        self, series: np.ndarray, ticks: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, float]:
        """Return the readings without glitches, what resets took from each, and the rate."""
        times, readings = np.flatnonzero(~np.isnan(series)), series.copy()
        x = series[times]
        # A reading outside its two neighbours, which themselves are in order, is no reset.
        is_glitch = (x[2:] >= x[:-2]) & ((x[1:-1] < x[:-2]) | (x[1:-1] > x[2:]))
        readings[times[1:-1][is_glitch]] = np.nan
        times = np.flatnonzero(~np.isnan(readings))
        rises, steps = np.diff(readings[times]), np.diff(ticks[times])
        is_reset = rises < 0
        rate = self.rate
        if (np.sum(~is_reset) > 20 or not rate) and steps[~is_reset].any():
            rate = float(rises[~is_reset].sum() / steps[~is_reset].sum())
        offsets = np.full(len(series), np.nan)
        offsets[times] = np.append(0, np.cumsum((rate * steps - rises) * is_reset))[: len(times)]
        return readings, offsets, rate


def learn_kind(name: str, series: np.ndarray, ticks: np.ndarray) -> Angle | Meter:
    return Angle.learn(series, ticks, TURNS[name]) if name in TURNS else Meter.learn(series, ticks)


def _prevailing(vectors: np.ndarray, memory: float) -> np.ndarray:
    return np.angle(signal.lfilter([1], [1, -memory], vectors)) if len(vectors) else vectors.real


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


def _lower_end(known: np.ndarray) -> float:
    """Return the lowest value if values pile up there, or 0 if they come close but stay above."""
    lowest = known.min()
    count = np.count_nonzero(known == lowest)
    if count >= FEWEST_IN_PILE and count > PILE * np.sum(known == known[known > lowest].min()):
        return lowest + 0.0
    return 0.0 if 0 <= lowest < known.std() else -np.inf
