"""Placing a record with timestamps on a regular grid, and choosing the size of its cells.

A *position* is a time measured in cells, and need not be whole. Rows between cells are either
*snapped* to the nearest cell, or treated as observations of a cubic interpolant of the grid.
The *typical step* is the median time between observations.
"""

from dataclasses import replace
from math import ceil, prod
from typing import NamedTuple

import numpy as np
from scipy import fft

from .._data.indirect import ResponseOperator
from .._data.matrices import typical_gain
from .._data.record import Record
from .._data.times import (
    MIN_CAMPAIGN_ROWS,
    STACK_CELLS_PER_STEP,
    Snap,
    align_to_lattice,
    campaign_gap_length,
    interpolation_matrix,
    is_on_cells,
    max_grid_cells,
    row_times_and_observed,
    shorten_campaign_gaps,
    shorten_gaps,
    typical_step,
)
from .._utils.fft import Grid, power
from .._utils.validation import MAX_CELLS
from .lines.search import running_median

CUBIC_STENCIL_CELLS = 4
EXTRA_PADDING_CELLS = 8  # added to the proportional padding of a series at uneven times
# A field's cell is this quantile of its time steps and no finer, since each costs a whole frame.
FIELD_STEP_QUANTILE = 0.2
# A given spacing that needs more than this multiple of the largest automatic grid is probably in
# the wrong units.
MAX_GIVEN_GRID_RATIO = 4

# A series gets as many cells per typical step as its budget of cells allows, within these bounds.
MIN_CELLS_PER_STEP = 1
MAX_CELLS_PER_STEP = 8
SERIES_CELL_BUDGET = 2**14

# A fast cycle, which those cells would blur, gets finer ones. Its harmonics may matter too.
MIN_CELLS_PER_CYCLE = 6
MAX_CELLS_PER_CYCLE = 32
CYCLE_CELL_BUDGET = 2**16

# The periodogram in which such a cycle is sought.
SCAN_CELLS_PER_STEP = 32
SCAN_CELL_BUDGET = 2**20
MAX_SCAN_ROWS = 2**14  # enough to find a cycle with 1% of the variance
MIN_PEAK_EVIDENCE = 5.0  # nats above the highest peak that pure noise is expected to have
LEAKAGE_SAFETY_FACTOR = 4.0  # on the height of a false peak that periodic sampling could make


class RowPlacement(NamedTuple):
    """The rows of a record with timestamps, and their positions on a grid.

    Attributes
    ----------
    record : Record
        The rows. A single non-periodic record is cut to the span of its observations.
    stacked : bool
        Whether axis 0 counts independent records, and axis 1 is time.
    positions : ndarray of shape (n_records, n_rows)
        Time of each row in cells, from the first row, with very long gaps shortened.
    cell : float
        Size of a cell, in the units of the timestamps.
    """

    record: Record
    stacked: bool
    positions: np.ndarray
    cell: float

    @classmethod
    def of(
        cls, record: Record, stacked: bool, spacing: float | None, periodic: bool = False
    ) -> "RowPlacement":
        """Place a record's rows on a grid.

        The cell size is ``record.step``, or else the user's `spacing`, or else chosen from the
        data. `periodic` says whether the time axis wraps round.
        """
        times, observed = row_times_and_observed(record, stacked)
        if not stacked and not periodic and observed.any():
            span = slice(observed.argmax(), observed.size - observed[0, ::-1].argmax())
            record = record[span]
            times = times[:, span]
            observed = observed[:, span]
        times = times - times[:, :1] if periodic else shorten_campaign_gaps(times, observed)

        max_cells = MAX_CELLS
        if record.step:
            cell = record.step
        elif spacing:
            cell = spacing
            max_cells = min(MAX_CELLS, MAX_GIVEN_GRID_RATIO * max_grid_cells(record.values.size))
        else:
            cell = _automatic_cell_size(record, stacked, times, observed)

        n_cells = times.max() / cell * record.values.size / times.shape[1]
        if n_cells > max_cells:
            raise ValueError(
                f"The times of X span {times.max():.6g}, which takes more than {max_cells:,} cells "
                f"of spacing={cell:.6g}. Give the estimator spacing=None, or a larger spacing in "
                "the units of the times; dates count in seconds."
            )
        if periodic and not record.step:
            raise ValueError(
                "periodic=True needs rows on a grid, but the times of X are uneven. Set "
                "periodic=False for the time axis."
            )
        return cls(record, stacked, times / cell, cell)

    @property
    def is_exact(self) -> bool:
        """Whether every observed row lies exactly on a cell, and no two on the same one."""
        snap = Snap.of(self.positions)
        _, observed = row_times_and_observed(self.record, self.stacked)
        return not snap.offsets[observed].any() and snap.total(observed).max() <= 1

    @property
    def length(self) -> int:
        """The number of cells that cover the rows, and at least enough for a cubic."""
        return max(ceil(self.positions.max()) + 1, CUBIC_STENCIL_CELLS)

    def snapped(self) -> Record:
        """Return the record on the grid, with the rows that fall in each cell averaged."""
        record = self.record
        snap = Snap.of(self.positions)
        if self.stacked:
            values, errors = snap.merge(record.values, record.errors)
            return Record(values, errors, self.cell, record.key)
        # `merge` takes and returns a stack of records.
        errors = None if record.errors is None else record.errors[None]
        values, errors = snap.merge(record.values[None], errors)
        return Record(values[0], None if errors is None else errors[0], self.cell, record.key)

    def interpolated(self) -> tuple[Record, Grid]:
        """Express a series' observations as cubic interpolation of a field on the grid.

        Returns
        -------
        record : Record
            Values of shape (1, n_observed), with the interpolation matrix as their response.
        grid : Grid
            Padded by the same fraction as a regular series with as many observations.
        """
        observed = ~np.isnan(self.record.values).ravel()
        matrix = interpolation_matrix(self.positions[0, observed], self.length)
        response = ResponseOperator(matrix, (self.length,), typical_gain(matrix))
        kept = self.record[observed]
        errors = None if kept.errors is None else kept.errors.reshape(1, -1)
        record = Record(kept.values.reshape(1, -1), errors, response=response)

        n_rows = max(int(observed.sum()), 2)
        padding_fraction = (Grid.around((n_rows,), (False,)).size - n_rows) / n_rows
        n_cells = ceil(self.length * (1 + padding_fraction)) + EXTRA_PADDING_CELLS
        return record, Grid((fft.next_fast_len(n_cells, real=True),))


def snap_if_nearly_regular(record: Record, stacked: bool, spacing: float | None) -> Record:
    """Put a record with timestamps on a grid if all but a few rows lie on one.

    The off-grid rows move to their nearest cells, and their standard errors grow to cover the
    move. Any other record is returned as it is. `spacing` is the user's cell size, if given.
    """
    times, observed = row_times_and_observed(record, stacked)
    if record.step:
        step = record.step
    elif spacing:
        step = spacing
    else:
        step = typical_step(_most_observed_times(times, observed))
    positions = (times - times[:, :1]) / step

    if not observed.any():
        return record
    is_affordable = len(times) * positions.max() <= max_grid_cells(int(observed.sum()))
    if not record.step and not is_affordable:
        return record
    aligned = align_to_lattice(positions[observed])
    if aligned is None:
        return record

    # Shift all rows alike, so that the first observed one lands on its aligned position.
    shift = aligned[0] - positions[observed][0]
    snap = Snap.of(positions + shift)
    time_axis = int(stacked)
    n_later_axes = record.values.ndim - 1 - time_axis
    per_row_shape = record.values.shape[: time_axis + 1] + (1,) * n_later_axes
    cell_times = np.broadcast_to(step * snap.cells.reshape(per_row_shape), record.values.shape)
    errors = _errors_after_snapping(record, snap.offsets.reshape(per_row_shape), time_axis)

    moved = replace(record, errors=errors, times=cell_times, step=step)
    placement = RowPlacement.of(moved, stacked, None)
    return placement.snapped() if placement.is_exact else record


def _errors_after_snapping(
    record: Record, offsets: np.ndarray, time_axis: int
) -> np.ndarray | None:
    """Return the standard errors of values that move by `offsets` cells along time.

    The offset times the RMS change between rows is added in quadrature.
    """
    if not offsets.any():
        return record.errors
    changes = np.ma.masked_invalid(np.diff(record.values, axis=time_axis))
    rms_change = np.sqrt(np.mean(changes**2, axis=time_axis, keepdims=True).filled(0))
    return np.hypot(rms_change * offsets, 0 if record.errors is None else record.errors)


def _most_observed_times(times: np.ndarray, observed: np.ndarray) -> np.ndarray:
    """Return the observed times of the record that has most. Both are (n_records, n_rows)."""
    index = observed.sum(axis=1).argmax()
    return times[index, observed[index]]


def _automatic_cell_size(
    record: Record, stacked: bool, times: np.ndarray, observed: np.ndarray
) -> float:
    """Choose the cell size for any record. `times` and `observed` are (n_records, n_rows)."""
    observed_times = _most_observed_times(times, observed)
    is_single_series = record.values.size == times.size and not stacked
    if is_single_series:
        return series_cell_size(observed_times, record.values.ravel()[observed[0]])

    # For several records or a field, start from a fixed fraction of the median time step.
    cell = typical_step(observed_times) / STACK_CELLS_PER_STEP
    steps = np.diff(observed_times)
    is_field = prod(record.values.shape[1 + int(stacked) :]) > 1
    if is_field and steps.any():
        cell = max(cell, float(np.quantile(steps[steps > 0], FIELD_STEP_QUANTILE)))
    finest_affordable = len(times) * times.max() / max_grid_cells(int(observed.sum()))
    return prefer_exact_cell(observed_times, max(cell, finest_affordable))


def series_cell_size(times: np.ndarray, values: np.ndarray, budget_fraction: float = 1.0) -> float:
    """Choose the cell size for a series at uneven times, in the units of the times.

    `times` and `values` hold only the observations. `budget_fraction` scales down the number of
    cells, for a series that is one of many on the same grid.
    """
    times = shorten_gaps(times, np.ones(len(times), bool), campaign_gap_length(times))
    step = typical_step(times)
    span = float(times[-1])

    # However small its budget, a series may have a third of the most cells per step.
    max_cells_per_step = max(budget_fraction * MAX_CELLS_PER_STEP, MAX_CELLS_PER_STEP / 3)
    within_budget = span / (budget_fraction * SERIES_CELL_BUDGET)
    cell = np.clip(within_budget, step / max_cells_per_step, step / MIN_CELLS_PER_STEP)

    period = _shortest_period(times, values, step)
    if period:
        within_budget = span / (budget_fraction * CYCLE_CELL_BUDGET)
        cell_for_cycle = np.clip(
            within_budget, period / MAX_CELLS_PER_CYCLE, period / MIN_CELLS_PER_CYCLE
        )
        cell = min(cell, cell_for_cycle)

    finest_affordable = span / max_grid_cells(len(times))
    return prefer_exact_cell(times, max(cell, finest_affordable))


def prefer_exact_cell(times: np.ndarray, cell: float) -> float:
    """Return a cell size that puts every time exactly on a cell, such as one day for dates.

    If there is none that is at least half of `cell`, return `cell`.
    """
    steps = np.diff(times)
    steps = steps[steps > 0]
    if not len(steps):
        return 1.0
    # A float holds integers exactly only up to 2**53.
    if steps.max() < 2**53 and not np.any(steps % 1):
        candidate = float(np.gcd.reduce(steps.astype(np.int64)))
    else:
        candidate = float(steps.min())
    if candidate < cell / 2:
        return float(cell)
    # Dividing the span evenly keeps the rounding error of one step from accumulating.
    span = float(times[-1] - times[0])
    candidate = span / round(span / candidate)
    return candidate if is_on_cells((times - times[0]) / candidate) else float(cell)


def _shortest_period(times: np.ndarray, values: np.ndarray, step: float) -> float | None:
    """Return the period of the fastest significant cycle in a series at uneven times.

    Only periods below `MIN_CELLS_PER_CYCLE` typical steps are searched, since the default cells
    resolve longer ones. Return None if the periodogram of the middle rows has no such peak.

    `step` is the typical step, which is the median time between observations.
    """
    start = max(len(times) - MAX_SCAN_ROWS, 0) // 2
    middle = slice(start, start + MAX_SCAN_ROWS)
    times = times[middle] - times[start]
    values = values[middle]

    cell = max(step / SCAN_CELLS_PER_STEP, times[-1] / SCAN_CELL_BUDGET)
    cells = np.rint(times / cell).astype(np.intp)
    oversampling = 2 if cells[-1] < CYCLE_CELL_BUDGET else 1
    n_fft = fft.next_fast_len(int(cells[-1]) * oversampling + 1, real=True)
    first_mode = int(n_fft * cell / (MIN_CELLS_PER_CYCLE * step))
    if len(times) < MIN_CAMPAIGN_ROWS or not 0 < first_mode < n_fft // 2:
        return None

    def binned_periodogram(weights: np.ndarray | None) -> np.ndarray:
        return power(fft.rfft(np.bincount(cells[1:-1], weights, n_fft).astype(np.float32)))

    # Subtracting the neighbours' mean keeps low-frequency variation from leaking to all modes.
    residuals = values[1:-1] - (values[:-2] + values[2:]) / 2
    residual_std = residuals.std()
    if residual_std:
        residuals = residuals / residual_std
    periodogram = binned_periodogram(residuals)
    spectral_window = binned_periodogram(None)  # that of the sampling times alone

    # A peak leaks to other frequencies in proportion to the side lobes of the spectral window.
    side_lobe = LEAKAGE_SAFETY_FACTOR * spectral_window[first_mode:].max() / spectral_window[0]
    leakage_threshold = min(side_lobe, 1.0) * periodogram.max()
    # The highest of n exponential variables is about log(n) times their mean.
    noise_threshold = (np.log(n_fft) + MIN_PEAK_EVIDENCE) * running_median(periodogram, 1)
    is_peak = periodogram >= np.maximum(leakage_threshold, noise_threshold)
    peaks = np.flatnonzero(is_peak[first_mode:])
    if not len(peaks):
        return None
    return n_fft * cell / (first_mode + peaks[-1])
