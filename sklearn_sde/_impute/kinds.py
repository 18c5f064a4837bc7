"""Values that are no plain levels: angles, and the readings of a meter.

`forward` makes a series that a stationary model suits, and `backward` undoes that for
some layers of a fill, given the same readings. `ticks` are the times of the rows.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import signal

from .._gp.gaps import neighbours
from .._gp.times import typical_step

TURNS = {"degrees": 360.0, "radians": 2 * np.pi}
KINDS = (*TURNS, "cumulative")
MEMORIES = 0.0, 0.7, 0.95, 0.999  # shares of the prevailing direction that outlast a reading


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
