"""Unwrapping of angles into a continuous series, and wrapping of its fill.

A series has shape (n_rows,), with NaN in the gaps. `times` are those of its rows, in steps of
the grid if there is one.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import signal

from .._data.times import typical_step

# Candidate factors by which the weight of a past direction decays with each observation.
DECAY_FACTORS = (0.0, 0.7, 0.95, 0.999)
SCORE_TOLERANCE = 0.05  # mean cosine by which a slower decay may predict worse, and still win
# A steady rotation counts if it totals at least two turns, and stands out from the scatter.
MIN_ROTATION_RADIANS = 4 * np.pi
MIN_ROTATION_STD_ERRORS = 4


@dataclass(frozen=True)
class Angle:
    """Unwraps angles around their recent mean direction, after removing any steady rotation.

    Attributes
    ----------
    turn : float
        A full turn in the data's units, such as 360.
    lowest : float
        The start of the range in which the angles are given: 0, or minus half a turn.
    rate : float
        The steady rotation, in radians per unit of time.
    memory : float
        The decay factor of the exponentially weighted mean direction.
    """

    turn: float
    lowest: float
    rate: float
    memory: float

    @classmethod
    def learn(cls, series: np.ndarray, times: np.ndarray, turn: float) -> Self:
        """Estimate the range, the rotation and the decay factor of a series of angles."""
        observed = ~np.isnan(series)
        directions = np.exp(2j * np.pi / turn * series[observed])
        rate = _rotation_rate(directions, times[observed], typical_step(times))
        directions *= np.exp(-1j * rate * times[observed])
        lowest = -turn / 2 if np.any(series < 0) else 0.0
        return cls(turn, lowest, rate, _choose_decay(directions))

    def forward(self, series: np.ndarray, times: np.ndarray) -> np.ndarray:
        """Return the unwrapped angles without their steady rotation, in the data's units."""
        observed = ~np.isnan(series)
        radians = 2 * np.pi / self.turn * series[observed] - self.rate * times[observed]
        directions = np.exp(1j * radians)
        # Unwrap the running mean direction, in which noise adds fewer spurious turns. Then place
        # each angle within half a turn of it.
        reference = np.unwrap(_running_mean_angle(directions, self.memory))
        unwrapped = series.copy()
        unwrapped[observed] = reference + np.angle(directions * np.exp(-1j * reference))
        return unwrapped * (self.turn / 2 / np.pi)

    def backward(
        self, estimates: list[np.ndarray], series: np.ndarray, times: np.ndarray
    ) -> list[np.ndarray]:
        """Restore the rotation and wrap `estimates`, which are the fill and then its quantiles.

        The quantiles move with the fill, so they stay in order around it and may leave the
        range. `series` is unused, and keeps the signature that of `Meter.backward`.
        """
        fill = estimates[0]
        rotation = self.rate * self.turn / 2 / np.pi * times
        wrapped = (fill + rotation - self.lowest) % self.turn + self.lowest
        half_turn = self.turn / 2
        return [wrapped + (estimate - fill).clip(-half_turn, half_turn) for estimate in estimates]


def _rotation_rate(directions: np.ndarray, times: np.ndarray, max_step: float) -> float:
    """Return the steady rotation of unit complex numbers in radians per unit of time, or 0.

    Only steps up to `max_step` count, since a longer one may hide whole turns.
    """
    steps = np.diff(times)
    is_short = (steps > 0) & (steps <= max_step)
    increments = (directions[1:] * directions[:-1].conj())[is_short]
    mean_increment = float(np.angle(increments.sum()))
    total = abs(mean_increment) * len(increments)
    std_error = np.linalg.norm(np.angle(increments))  # of that total, if there is no rotation
    if total >= max(MIN_ROTATION_RADIANS, MIN_ROTATION_STD_ERRORS * std_error):
        return mean_increment / float(steps[is_short].mean())
    return 0.0


def _choose_decay(directions: np.ndarray) -> float:
    """Choose the decay factor of the running mean, by how well it predicts the next direction.

    Of the factors that score nearly as well as the best, the slowest is returned.
    A slow decay is preferred because a fast one lets noise add spurious turns.
    """
    scores = np.empty(len(DECAY_FACTORS))
    for i, decay in enumerate(DECAY_FACTORS):
        errors = np.angle(directions[1:]) - _running_mean_angle(directions, decay)[:-1]
        scores[i] = np.cos(errors).sum()
    is_nearly_best = scores >= scores.max() - SCORE_TOLERANCE * len(directions)
    return DECAY_FACTORS[np.flatnonzero(is_nearly_best)[-1]]


def _running_mean_angle(directions: np.ndarray, decay: float) -> np.ndarray:
    """Return the angle of the exponentially weighted mean of the directions up to each one."""
    if not len(directions):
        return np.zeros(0)
    return np.angle(signal.lfilter([1], [1, -decay], directions))
