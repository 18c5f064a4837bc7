"""A record that has times, laid out for a fit: in cells, or as readings between them."""

from math import ceil, prod
from typing import NamedTuple

import numpy as np
from scipy import fft

from .._core.grid import Grid
from .._core.response import ResponseData
from .._validation import MAX_CELLS
from .placement import (
    STACKED,
    Snap,
    cell_size,
    exact_or,
    interpolation,
    longest_gap,
    most_cells,
    shortened,
    typical_step,
)
from .record import Record
from .spectrum import Geometry

FIELD_QUANTILE = 0.2  # of a field's steps, which is its cell: each costs a whole frame
# Times the most cells that a record is ever given, beyond which a spacing is in other units.
FINEST = 4


class Layout(NamedTuple):
    """The rows from the first observed one to the last, and their positions."""

    record: Record
    stacked: bool
    positions: np.ndarray  # (n_records, n_rows)
    cell: float

    @classmethod
    def of(cls, record: Record, stacked: bool, cell: float | None, wraps: bool = False) -> "Layout":
        """Lay out on the record's own step, or else on this cell or one that suits it."""
        times, seen = times_and_seen(record, stacked)
        if not stacked and not wraps and seen.any():
            rows = slice(seen.argmax(), seen.size - seen[0, ::-1].argmax())
            record, times, seen = record[rows], times[:, rows], seen[:, rows]
        longest = [np.inf if wraps else longest_gap(t[s]) for t, s in zip(times, seen, strict=True)]
        times = np.array(list(map(shortened, times, seen, longest)))
        size = record.step or cell or _suitable_cell(record, stacked, times, seen)
        n_cells = times.max() / size * record.values.size / times.shape[1]
        is_chosen = cell and not record.step
        limit = min(MAX_CELLS, FINEST * most_cells(record.values.size)) if is_chosen else MAX_CELLS
        if n_cells > limit:
            raise ValueError(
                f"The times of X span {times.max():.6g}, which takes more than {limit:,} cells "
                f"of spacing={size:.6g}. Give the estimator spacing=None, or a larger spacing in "
                "the units of the times; dates count in seconds."
            )
        if wraps and not record.step:
            raise ValueError(
                "periodic=True needs rows on a grid, but the times of X are uneven. Set "
                "periodic=False for the time axis."
            )
        return cls(record, stacked, times / size, size)

    @property
    def is_exact(self) -> bool:
        """Whether each observed row has a cell of its own, and lies right on it."""
        snap, seen = Snap.of(self.positions), times_and_seen(self.record, self.stacked)[1]
        return not snap.offsets[seen].any() and snap.total(seen).max() <= 1

    @property
    def length(self) -> int:
        return max(ceil(self.positions.max()) + 1, 4)

    def snapped(self) -> Record:
        """Return the record on the grid, with each row in its nearest cell."""
        record, lead = self.record, (None,) * (not self.stacked)
        errors = None if record.errors is None else record.errors[lead]
        values, errors = Snap.of(self.positions).merge(record.values[lead], errors)
        if not self.stacked:
            values, errors = values[0], None if errors is None else errors[0]
        return Record(values, errors, self.cell, record.key)

    def readings(self, values: np.ndarray, errors: np.ndarray | None) -> ResponseData:
        """Return a series' standardised rows (1, n_rows) as a response to the field."""
        matrix = interpolation(self.positions[0], self.length)
        bars = None if errors is None else errors[0]
        data = ResponseData(self._grid(), (self.length,), matrix, values[0], bars)
        data.is_uneven = True
        return data

    def geometry(self, grid: Grid, spacing: float | None) -> Geometry:
        """Return that of a fit to the `readings`, whose padding has room for a few more rows."""
        window = self.length + (grid.size - self.length) // 4
        rate = self.record.n_observed / self.length
        return Geometry((window,), False, (False,), (spacing or self.cell,), rate)

    def _grid(self) -> Grid:
        """Pad for as long a time as for regular rows."""
        n_rows = max(self.record.n_observed, 2)
        padding = (Grid.around((n_rows,), (False,)).size - n_rows) / n_rows
        return Grid((fft.next_fast_len(ceil(self.length * (1 + padding)) + 8, True),))


def times_and_seen(record: Record, stacked: bool) -> tuple[np.ndarray, np.ndarray]:
    """Return the time of each row of each record, and whether it holds any value."""
    assert record.times is not None
    shape = record.values.shape[:2] if stacked else (1, len(record.values))
    times = record.times[(...,) + (0,) * (record.times.ndim - 1 - stacked)].reshape(shape)
    # The rows that pad a stack take the time of the last true one.
    return np.fmax.accumulate(times, axis=1), ~np.isnan(record.values).reshape(*shape, -1).all(2)


def _suitable_cell(record: Record, stacked: bool, times: np.ndarray, seen: np.ndarray) -> float:
    fullest = seen.sum(axis=1).argmax()
    known = times[fullest, seen[fullest]]
    if record.values.size == times.size and not stacked:
        return cell_size(known, record.values.ravel()[seen[0]])
    steps = np.diff(known)
    size = typical_step(known) / STACKED
    if prod(record.values.shape[1 + stacked :]) > 1 and steps.any():
        size = max(size, float(np.quantile(steps[steps > 0], FIELD_QUANTILE)))
    size = max(size, len(times) * times.max() / most_cells(int(seen.sum())))
    return exact_or(known, size)
