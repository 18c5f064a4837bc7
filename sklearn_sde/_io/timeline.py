"""From the ascending, distinct stamps of one series to positions on a regular grid."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from . import clocks
from .stamps import Stamps, Step

JITTER = 0.25  # of a step; stamps this close to the grid are snapped to it
MAX_SPARSITY = 20  # steps between typical neighbours, past which a grid is only chance


class Timeline(NamedTuple):
    """Where each stamp lies on the grid."""

    stamps: Stamps
    positions: np.ndarray
    step: Step
    origin: float  # the ticks from the first stamp to position 0

    @property
    def length(self) -> int:
        return int(self.positions[-1]) + 1

    def stamps_at(self, positions: np.ndarray) -> Stamps:
        return clocks.write(self.stamps, self.step[0], self.origin + positions * self.step[1])


def find_timeline(stamps: Stamps, slack: float = JITTER, finer: bool = False) -> Timeline | None:
    """Place two or more stamps by the clock and the step that fit them best, if any do.

    With `finer`, the step may be shorter than any distance between the stamps.
    """
    fits: list[tuple[float, int, Timeline]] = []
    for clock in clocks.candidates(stamps):
        if clocks.day_drift(stamps, clock) > 2 * slack:
            continue
        ticks = clocks.read(stamps, clock)
        for size in _step_sizes(ticks, clocks.is_counted(clock), finer):
            positions, origin, jitter = _snap(ticks, size)
            if jitter.max() <= slack:
                line = Timeline(stamps, positions, (clock, size), origin)
                misfit = jitter.max() + (clocks.month_drift(stamps) if clock == "month" else 0)
                fits.append((round(float(misfit), 4), len(fits), line))
                break
    if not fits:
        return None
    # Any dates lie exactly on a grid of days; a much coarser grid is the likelier one.
    shortest = min(line.length for *_, line in fits)
    return min(fit for fit in fits if fit[2].length < 2 * shortest)[2]


def place(stamps: Stamps, step: Step, slack: float = JITTER) -> Timeline | None:
    """Place stamps on a grid with the step of the training data, if they lie on one."""
    positions, origin, jitter = _snap(clocks.read(stamps, step[0]), step[1])
    return Timeline(stamps, positions, step, origin) if jitter.max() <= slack else None


def _step_sizes(ticks: np.ndarray, whole: bool, finer: bool) -> Iterator[float]:
    """Yield guesses of the step: the typical distance first, then shorter ones."""
    distances = np.diff(ticks)
    if distances.min() <= 0:
        return
    typical, *shorter = np.quantile(distances, [0.5, 0.2, 0], method="lower")
    if finer:
        shorter.append(np.diff(np.unique(distances.round(9)), prepend=0).min())
    for size in (typical, *shorter):
        if size * MAX_SPARSITY < typical:
            return
        # Short distances can be counted in steps first, and calibrate the longer ones.
        for longest in (1, 1, 4, 32, np.inf):
            counts = np.rint(distances / size)
            short = (counts >= 1) & (counts <= longest)
            if short.any():
                size = distances[short].sum() / counts[short].sum()
        yield float(max(1, round(size))) if whole else _round(ticks, size)
        if np.mean((np.abs(distances / size - counts) < JITTER) & short) > 0.9:
            return  # a few stray stamps do not make a finer grid


def _round(ticks: np.ndarray, size: float) -> float:
    """Return the roundest step that fits about as well as this one."""
    allowed = min(JITTER, 2 * _snap(ticks, size)[2].max() + 1e-6)
    for digits in range(1, 13):
        rounded = float(f"{size:.{digits}g}")
        if abs(rounded - size) < 0.02 * size and _snap(ticks, rounded)[2].max() <= allowed:
            return rounded
    return float(size)


def _snap(ticks: np.ndarray, size: float) -> tuple[np.ndarray, float, np.ndarray]:
    """Return grid positions, the grid's origin and each tick's distance from it."""
    counts = np.rint(np.diff(ticks) / size).clip(max=2**40)
    positions = np.append(0, np.cumsum(counts))
    offsets = ticks - positions * size
    origin = float(np.median(offsets)) if offsets.any() else 0.0
    jitter = np.abs(offsets - origin) / size
    jitter[1:][counts < 1] = 1  # two stamps in one cell
    return positions.astype(np.int64), origin, jitter
