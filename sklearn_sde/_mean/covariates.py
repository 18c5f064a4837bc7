"""The basis B of a mean that covariates and the local clock explain, in blocks."""

from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
from scipy import signal
from scipy.spatial.distance import cdist

from .._utils.linalg import TINY

DAY, YEAR = 86400.0, 365.2425
KNOTS = np.arange(1, 8) / 8  # the quantiles at which a covariate's effect may bend
DELAYS = 1, 2, 3  # steps
DECAYS = 2.0 ** np.arange(1, 8)  # steps over which an effect fades by e
SLOW = 3  # of those make a block of their own, since slow effects are far larger or none
INERTIA = 2  # which of those also enters the interactions
LANDMARKS = 160  # rows, whose likeness to any other makes the interactions, after Nyström
REACH = 0.75  # about the distance between two rows, in the unit of that likeness
CHUNK = 2**14  # rows of the basis that are held at once


class Drivers(NamedTuple):
    """What is known of each row of one series."""

    numbers: np.ndarray  # (n_rows, n_covariates), without gaps
    codes: np.ndarray  # the same for categories; NaN for one that is missing or was never seen
    wall: np.ndarray  # seconds on the local clock, or NaN
    ticks: np.ndarray  # the time in typical steps, from 0

    def within(self, rows: slice) -> "Drivers":
        ticks = self.ticks[rows]
        return Drivers(self.numbers[rows], self.codes[rows], self.wall[rows], ticks - ticks[0])


@dataclass(frozen=True)
class Design:
    """The blocks: a straight, a bent and a delayed effect of each number; an effect of each
    category; one of the time of day, on weekdays and at weekends; and the interactions of all.
    """

    names: tuple[Hashable, ...]  # of the numeric covariates, and then of the others
    centre: np.ndarray
    scale: np.ndarray
    knots: np.ndarray  # in those units, with the lowest and the highest value first and last
    n_levels: tuple[int, ...]
    n_slots: int  # 0 if the clocks never change, which leaves the daily cycle to the spectrum
    spreads: np.ndarray | float  # of each covariate's lags
    reach: float  # the unit of the inputs in a likeness
    landmarks: np.ndarray
    mixing: np.ndarray

    @classmethod
    def learn(cls, drivers: Sequence[Drivers], names: Sequence[Hashable], n_slots: int) -> Self:
        numbers = np.concatenate([own.numbers for own in drivers])
        codes = np.concatenate([own.codes for own in drivers])
        centre, scale = numbers.mean(axis=0), numbers.std(axis=0)
        scale[scale == 0] = 1
        knots = np.quantile((numbers - centre) / scale, [0, *KNOTS, 1], axis=0)
        n_levels = tuple((np.fmax.reduce(codes, initial=0) + 1).astype(int).tolist())
        none = np.zeros((0, 0))
        plain = cls(tuple(names), centre, scale, knots, n_levels, n_slots, 1.0, 1.0, none, none)
        if not names:
            return plain
        lagged = np.concatenate([plain._inputs(own)[0] for own in drivers], axis=1)
        plain = replace(plain, spreads=np.maximum(lagged.std(axis=1, keepdims=True), 1e-3))
        inputs = np.concatenate([plain._inputs(own)[1] for own in drivers])
        # The golden ratio spreads the landmarks over all times of the day and of the year.
        rows = (np.arange(LANDMARKS) * (np.sqrt(5) - 1) / 2 % 1 * len(inputs)).astype(int)
        reach = REACH / float(np.sqrt(inputs.var(axis=0).sum() + TINY))
        landmarks = inputs[np.unique(rows)] * reach
        sizes, vectors = np.linalg.eigh(_likeness(landmarks, landmarks))
        mixing = vectors[:, sizes > 1e-6] / np.sqrt(sizes[sizes > 1e-6])
        return replace(plain, reach=reach, landmarks=landmarks, mixing=mixing)

    @property
    def terms(self) -> list[str]:
        """The name of each block."""
        numeric = self.names[: len(self.centre)]
        names = [
            f"{name}{kind}" for name in numeric for kind in ("", " bent", " delayed", " delayed")
        ]
        names += map(str, self.names[len(numeric) :])
        return names + ["clock"] * bool(self.n_slots) + ["interactions"] * bool(self.names)

    def blocks(self, drivers: Drivers) -> Iterator[list[np.ndarray]]:
        """Yield the blocks, for a run of rows at a time."""
        lagged, inputs = self._inputs(drivers)
        for rows in (np.s_[i : i + CHUNK] for i in range(0, len(inputs), CHUNK)):
            blocks = []
            for own, knots in zip(lagged[:, rows], self.knots.T, strict=True):
                bends = np.abs(own[:, :1].clip(knots[0], knots[-1]) - knots[1:-1])
                blocks += [own[:, :1], bends, own[:, 1:-SLOW], own[:, -SLOW:]]
            blocks += map(_one_hot, drivers.codes[rows].T, self.n_levels)
            if self.n_slots:
                days = drivers.wall[rows] / DAY
                slots = np.floor(days % 1 * self.n_slots + 1e-6) + self.n_slots * _is_weekend(days)
                blocks.append(_one_hot(slots, 2 * self.n_slots))
            if self.names:
                blocks.append(_likeness(inputs[rows] * self.reach, self.landmarks) @ self.mixing)
            yield blocks

    def times(self, drivers: Drivers, weights: np.ndarray) -> np.ndarray:
        """Multiply the basis by a vector of weights, or by several as columns."""
        return np.concatenate([np.hstack(blocks) @ weights for blocks in self.blocks(drivers)])

    def unseen_past(self, ticks: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Return the variance of the delayed effects of the time before the first row."""
        left = np.hstack([ticks[:, None] < DELAYS, (1 - 1 / DECAYS) ** (ticks[:, None] + 1)])
        width = 1 + len(KNOTS) + left.shape[1]
        delayed = weights[: width * len(self.centre)].reshape(-1, width)[:, -left.shape[1] :]
        return np.sum((left @ delayed.T) ** 2, axis=1)

    def _inputs(self, drivers: Drivers) -> tuple[np.ndarray, np.ndarray]:
        """Return the numeric covariates with their lags, and the inputs of the interactions."""
        now, ticks = ((drivers.numbers - self.centre) / self.scale).T, drivers.ticks
        # A value holds until the next row, and the time before the first was ordinary.
        steps = np.floor(ticks + 1e-6).astype(int)
        held = now[:, np.searchsorted(ticks, np.arange(steps[-1] + 1) + 1e-6, "right") - 1]
        taps = [(np.eye(delay + 1)[delay], [1]) for delay in DELAYS]
        taps += [([1 / decay], [1, 1 / decay - 1]) for decay in DECAYS]
        lags = [signal.lfilter(*pair, held)[:, steps] if held.size else now for pair in taps]
        days = drivers.wall / DAY
        phases = 2 * np.pi * np.array([days, days / YEAR])
        calendar = np.vstack([np.cos(phases), np.sin(phases), 2.0 * _is_weekend(days)])
        flags = map(_one_hot, drivers.codes.T, self.n_levels)
        lagged = np.stack([now, *lags], axis=-1) / self.spreads
        inputs = np.vstack([now, lagged[..., 1 + len(DELAYS) + INERTIA], np.nan_to_num(calendar)])
        return lagged, np.hstack([inputs.T, *flags])


def _one_hot(codes: np.ndarray, count: int) -> np.ndarray:
    return 1.0 * (codes[:, None] == np.arange(count))


def _is_weekend(days: np.ndarray) -> np.ndarray:
    return (days + 3) % 7 >= 5  # day 0 was a Thursday


def _likeness(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return np.exp(-cdist(first, second, "sqeuclidean") / 2)
