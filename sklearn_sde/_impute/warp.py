"""A shifted logarithm, for records whose swings change with their level."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import fft

from .._gp.record import Record

OFFSETS = (4.0, 2.0, 1.0)  # of the origin beyond the data, in standard deviations
LEAST_GAIN = 0.03  # nats per value
LEAST_NATS = 5.0  # in all, on top of that
MAX_VALUES = 2**13  # from which the warp is chosen
_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(24)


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
    if len(times) < 20 or not (spread := series[times].std()):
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
    scatter = partial(_log_innovation, close=close)
    if ticks is not None:
        close = np.r_[False, close[:-1] & close[1:]]
        scatter = partial(_log_miss, steps=steps, close=close)
    if close.sum() < 10:
        return None
    middle = (known[1:] + known[:-1])[close] / 2 if ticks is None else known[:-1][close]

    best, most = None, LEAST_GAIN + LEAST_NATS / len(middle) - scatter(known)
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


def _log_innovation(values: np.ndarray, close: np.ndarray) -> float:
    """Return the log of the one-step prediction error under the best spectrum.

    By Kolmogorov's formula that is, but for a constant, half the mean log periodogram.
    """
    steps = np.where(close, np.diff(values), 0)
    power = np.abs(fft.rfft(steps, fft.next_fast_len(2 * len(steps), True))[1:]) ** 2
    return float(np.log(power + 1e-3 * power.mean() + 1e-300).mean() / 2)


def _log_miss(values: np.ndarray, steps: np.ndarray, close: np.ndarray) -> float:
    """Return that of the error of a straight line between a value's neighbours.

    Uneven steps have no spectrum, and would pass a steep slope off as scatter.
    """
    i = np.flatnonzero(close)
    later = (steps[i - 1] + 1e-300) / (steps[i - 1] + steps[i] + 2e-300)
    miss = values[i] - (1 - later) * values[i - 1] - later * values[i + 1]
    return float(np.log(np.mean(miss**2) + 1e-300) / 2)
