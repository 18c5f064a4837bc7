"""Where rows at uneven times meet a grid: the size of its cells, and each row's place on it.

Times ascend, and may repeat. A *position* is a time in cells, and need not be whole.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from .._utils.linalg import equal_rows
from .record import Record

ON_CELL = 1e-4  # cells; so near a whole position is on it, but for rounding
STACKED = 4  # cells in a typical step for a stack of records, whose rows are snapped
STRAYS = 0.02  # share of the rows that may lie off a lattice which stands for all
FURTHEST_MOVE = 2  # cells, of a row that makes way for another

# A grid is cheap up to so many cells, or so many for each row; and bearable up to these.
CHEAP, BEARABLE = (2**16, 16), (2**20, 32)
DOMINANT = 4.0  # times all shorter gaps together, from which a gap parts two campaigns
IDLE = 64.0  # typical steps, from which it does so in a record that is otherwise unbearable
FEWEST_ROWS = 16  # in the mean of such campaigns; shorter bursts are one reading each


def times_and_seen(record: Record, stacked: bool) -> tuple[np.ndarray, np.ndarray]:
    """Return the time of each row of each record, and whether it holds any value."""
    assert record.times is not None
    shape = record.values.shape[:2] if stacked else (1, len(record.values))
    times = record.times[(...,) + (0,) * (record.times.ndim - 1 - stacked)].reshape(shape)
    # The rows that pad a stack take the time of the last true one.
    return np.fmax.accumulate(times, axis=1), ~np.isnan(record.values).reshape(*shape, -1).all(2)


def typical_step(times: np.ndarray) -> float:
    """Return the median distance between distinct times; 1 if there are none."""
    steps = np.diff(times)
    return float(np.median(steps[steps > 0])) if np.any(steps > 0) else 1.0


def longest_gap(times: np.ndarray) -> float:
    """Return the length to which the gaps between campaigns are cut; infinite if none is.

    Campaigns still lie further apart than they are long, so that each keeps its own level
    and phases.
    """
    gaps, step = np.sort(np.diff(times)), typical_step(times)
    sums = np.cumsum(gaps)
    if len(gaps) < 2 or sums[-1] <= step * most_cells(len(times), CHEAP):
        return np.inf
    is_idle = gaps[1:] > np.maximum(DOMINANT * sums[:-1], IDLE * step)
    kept = 1 + int(is_idle.argmax()) if is_idle.any() else len(gaps)
    if sums[kept - 1] > step * most_cells(len(times)):
        busy = int(np.searchsorted(gaps, IDLE * step))
        kept = busy if len(times) >= FEWEST_ROWS * (len(gaps) - busy + 1) else kept
    if kept == len(gaps):
        return np.inf
    return float(max(2 * sums[kept - 1] / (len(gaps) - kept + 1), gaps[kept - 1], IDLE * step))


def shortened(times: np.ndarray, seen: np.ndarray, longest: float) -> np.ndarray:
    """Count from the first row, with the middle cut out of each gap that is too long.

    `seen` marks the rows between which the gaps lie. Beyond the ends, half a gap is kept.
    """
    if np.isinf(longest) or not seen.any():
        return times - times[0]
    known = times[seen]
    gaps = np.diff(known)
    placed = np.append(0, np.cumsum(np.minimum(gaps, longest)))
    # Each row keeps its distance from the nearest one that was seen.
    nearest = np.searchsorted(known[:-1] + gaps / 2, times)
    result = placed[nearest] + np.clip(times - known[nearest], -longest / 2, longest / 2)
    return result - result[0]


def closed_up(times: np.ndarray, seen: np.ndarray) -> np.ndarray:
    """Return times (n_records, n_rows) with each record's campaigns moved closer together."""
    pairs = zip(times, seen, strict=True)
    return np.array([shortened(own, rows, longest_gap(own[rows])) for own, rows in pairs])


def on_lattice(positions: np.ndarray) -> np.ndarray | None:
    """Return positions (n_records, n_rows) moved onto whole cells, if all but a few then fit."""
    phase = np.quantile((positions + 0.5) % 1, 0.5, axis=-1, keepdims=True, method="lower") - 0.5
    moved = positions - phase
    return moved if np.mean(np.abs(moved - np.rint(moved)) >= ON_CELL) <= STRAYS else None


def is_on_cells(positions: np.ndarray) -> bool:
    return bool(np.all(np.abs(positions - np.rint(positions)) < ON_CELL))


def interpolation(positions: np.ndarray, length: int) -> sparse.csr_array:
    """Return the response that reads a series of cells at some positions.

    It is the cubic through the four nearest cells, of which there must be so many.
    """
    if is_on_cells(positions):
        columns, weights = np.rint(positions)[:, None], np.ones((len(positions), 1))
    else:
        columns = np.clip(np.floor(positions) - 1, 0, length - 4)[:, None] + np.arange(4)
        a, b, c, d = positions - columns.T
        weights = np.column_stack([-b * c * d / 6, a * c * d / 2, -a * b * d / 2, a * b * c / 6])
    return equal_rows(weights, columns, length)


class Snap(NamedTuple):
    """Rows in their nearest cells. Both arrays have shape (n_records, n_rows)."""

    cells: np.ndarray
    offsets: np.ndarray  # from the cell to the row
    length: int

    @classmethod
    def of(cls, positions: np.ndarray, margin: int = 0, apart: bool = False) -> "Snap":
        """With `apart`, rows that would share a cell move to the next ones, if those are free."""
        cells = np.floor(positions + 0.5).astype(np.intp)
        if apart:
            rows = np.arange(cells.shape[1])
            later = np.maximum.accumulate(cells - rows, axis=1)
            earlier = np.minimum.accumulate((cells - rows)[:, ::-1], axis=1)[:, ::-1]
            own = (later + earlier) // 2 + rows
            cells = np.where(np.abs(own - cells) <= FURTHEST_MOVE, own.clip(0), cells)
        offsets = positions - cells
        return cls(cells, offsets * (np.abs(offsets) >= ON_CELL), int(cells.max()) + 1 + margin)

    def total(self, rows: np.ndarray) -> np.ndarray:
        """Sum an array (n_records, n_rows, ...) within each cell."""
        n_records, n = len(self.cells), self.cells.size
        flat = (self.cells + self.length * np.arange(n_records)[:, None]).ravel()
        matrix = equal_rows(np.ones((n, 1)), flat, n_records * self.length).T
        return (matrix @ rows.reshape(n, -1)).reshape(n_records, self.length, *rows.shape[2:])

    def merge(
        self, values: np.ndarray, errors: np.ndarray | None
    ) -> tuple[np.ndarray, np.ndarray | None]:
        """Return the mean of the observed values in each cell, and its error bar."""
        seen = weights = ~np.isnan(values)
        if errors is not None and seen.any():
            # The noise is not known here, so a typical bar stands in for it.
            weights = seen / (errors**2 + (np.mean(errors[seen]) ** 2 or 1.0))
        count = self.total(weights)
        count[count == 0] = np.nan
        mean = self.total(np.where(seen, weights * values, 0)) / count
        if errors is None:
            return mean, None
        return mean, np.nan_to_num(np.sqrt(self.total((weights * errors) ** 2)) / count)

    def read(self, grid: np.ndarray) -> np.ndarray:
        """Return each row's cell of an array (n_records, length, ...)."""
        return grid[np.arange(len(grid))[:, None], self.cells]


def most_cells(n_rows: int, budget: tuple[int, int] = BEARABLE) -> int:
    return max(budget[0], budget[1] * n_rows)
