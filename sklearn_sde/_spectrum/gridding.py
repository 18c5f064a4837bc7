"""A record that has times, laid out for a fit: in cells, or as readings between them."""

from dataclasses import replace
from math import ceil, prod
from typing import NamedTuple

import numpy as np
from scipy import fft

from .._data.observations import Rows, typical_gain
from .._data.record import Record
from .._data.times import (
    FEWEST_ROWS,
    STACKED,
    Snap,
    closed_up,
    interpolation,
    is_on_cells,
    longest_gap,
    most_cells,
    on_lattice,
    shortened,
    times_and_seen,
    typical_step,
)
from .._utils.fft import Grid, power
from .._utils.validation import MAX_CELLS
from .lines import running_median

FIELD_QUANTILE = 0.2  # of a field's steps, which is its cell: each costs a whole frame
# Times the most cells that a record is ever given, beyond which a spacing is in other units.
FINEST = 4
# Cells in a typical step, as far as so many cells in all allow, and at the least.
FINE, FINE_CELLS, COARSE = 8, 2**14, 1
# The same for a record with a cycle that the cells would blur, whose harmonics may matter.
CELLS_PER_CYCLE, CYCLE_CELLS, FEWEST_PER_CYCLE = 32, 2**16, 6
SCAN, SCAN_CELLS = 32, 2**20  # the same for the search for such a cycle,
SCAN_ROWS = 2**14  # which reads so many rows, and finds one with a hundredth of the variance
SCAN_EVIDENCE = 5.0  # nats beyond the highest peak of pure noise
ECHO_MARGIN = 4.0  # times the height that the sampling's own rhythm could give a peak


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
        times = times - times[:, :1] if wraps else closed_up(times, seen)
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

    def readings(self) -> tuple[Record, Grid]:
        """Return a series' rows as a response to the field, and a grid for that.

        It is padded for as long a time as that of regular rows.
        """
        seen = ~np.isnan(self.record.values).ravel()
        matrix, n_rows = (
            interpolation(self.positions[0, seen], self.length),
            max(int(seen.sum()), 2),
        )
        padding = (Grid.around((n_rows,), (False,)).size - n_rows) / n_rows
        grid = Grid((fft.next_fast_len(ceil(self.length * (1 + padding)) + 8, True),))
        rows, kept = Rows(matrix, (self.length,), typical_gain(matrix)), self.record[seen]
        bars = None if kept.errors is None else kept.errors.reshape(1, -1)
        return Record(kept.values.reshape(1, -1), bars, response=rows), grid


def on_grid(record: Record, stacked: bool, cell: float | None) -> Record:
    """Put a record with times on a grid, if all but a few rows lie on one.

    Those move to their cells, and what the values may change on the way becomes an error bar.
    """
    times, seen = times_and_seen(record, stacked)
    fullest = seen.sum(axis=1).argmax()
    step = record.step or cell or typical_step(times[fullest, seen[fullest]])
    positions = (times - times[:, :1]) / step
    is_bearable = record.step or len(times) * positions.max() <= most_cells(int(seen.sum()))
    if not seen.any() or not is_bearable or (moved := on_lattice(positions[seen])) is None:
        return record
    snap = Snap.of(positions + (moved[0] - positions[seen][0]))
    shape = (*record.values.shape[: 1 + stacked], *[1] * (record.values.ndim - 1 - stacked))
    cells = np.broadcast_to(step * snap.cells.reshape(shape), record.values.shape)
    errors, offsets = record.errors, snap.offsets.reshape(shape)
    if offsets.any():
        steps = np.ma.masked_invalid(np.diff(record.values, axis=int(stacked)))
        typical = np.sqrt(np.mean(steps**2, axis=int(stacked), keepdims=True).filled(0))
        errors = np.hypot(typical * offsets, 0 if errors is None else errors)
    layout = Layout.of(replace(record, errors=errors, times=cells, step=step), stacked, None)
    return layout.snapped() if layout.is_exact else record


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


def cell_size(times: np.ndarray, values: np.ndarray, share: float = 1.0) -> float:
    """Return the cell that suits a series' observed values, with a `share` of the usual cells."""
    times = shortened(times, np.ones(len(times), bool), longest_gap(times))
    step, span = typical_step(times), float(times[-1])
    least = span / most_cells(len(times))
    size = np.clip(span / (share * FINE_CELLS), step / max(share * FINE, FINE / 3), step / COARSE)
    if cycle := _shortest_cycle(times, values, step):
        wanted = span / (share * CYCLE_CELLS)
        size = min(size, np.clip(wanted, cycle / CELLS_PER_CYCLE, cycle / FEWEST_PER_CYCLE))
    return exact_or(times, max(size, least))


def exact_or(times: np.ndarray, size: float) -> float:
    """Return a cell on which all times lie, as whole days do, if one is not much finer."""
    steps = np.diff(times)
    if not len(steps := steps[steps > 0]):
        return 1.0
    is_whole = steps.max() < 2**53 and not np.any(steps % 1)
    exact = float(np.gcd.reduce(steps.astype(np.int64)) if is_whole else steps.min())
    if exact < size / 2:
        return float(size)
    span = float(times[-1] - times[0])
    exact = span / round(span / exact)
    return exact if is_on_cells((times - times[0]) / exact) else float(size)


def _shortest_cycle(times: np.ndarray, values: np.ndarray, step: float) -> float | None:
    """Return the period of the fastest clear cycle that spans only a few typical steps."""
    rows = slice(start := max(len(times) - SCAN_ROWS, 0) // 2, start + SCAN_ROWS)
    times, values = times[rows] - times[start], values[rows]
    size = max(step / SCAN, times[-1] / SCAN_CELLS)
    cells = np.rint(times / size).astype(np.intp)
    n = fft.next_fast_len(int(cells[-1]) * (2 if cells[-1] < CYCLE_CELLS else 1) + 1, True)
    first = int(n * size / (FEWEST_PER_CYCLE * step))
    if len(times) < FEWEST_ROWS or not 0 < first < n // 2:
        return None
    # Slow swings leak to all frequencies, unless the neighbours take them out.
    residuals = values[1:-1] - (values[:-2] + values[2:]) / 2
    heights, rhythm = (
        power(fft.rfft(np.bincount(cells[1:-1], weights, n).astype(np.float32)))
        for weights in (residuals / (residuals.std() or 1.0), None)
    )
    # An echo is lower than its source, by as much as the sampling is free of a rhythm.
    echo = min(ECHO_MARGIN * rhythm[first:].max() / rhythm[0], 1.0) * heights.max()
    chance = (np.log(n) + SCAN_EVIDENCE) * running_median(heights, 1)
    found = np.flatnonzero((heights >= np.maximum(echo, chance))[first:])
    return n * size / (first + found[-1]) if len(found) else None
