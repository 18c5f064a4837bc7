"""Place rows at uneven times on a regular grid.

Times ascend, and may repeat. A *position* is a time in cells, and need not be whole. A *campaign*
is a stretch of observations that very long gaps separate from the others. Such gaps are shortened,
so that the grid stays affordable.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from .._utils.linalg import csr_from_rows
from .record import Record


class CellBudget(NamedTuple):
    """The size of a grid: up to `total` cells or `per_row` for each row, whichever is more."""

    total: int
    per_row: int


CHEAP_CELL_BUDGET = CellBudget(total=2**16, per_row=16)  # within it, no gap is shortened
MAX_CELL_BUDGET = CellBudget(total=2**20, per_row=32)

ON_CELL_TOLERANCE = 1e-4  # cells; a smaller offset from a whole position is rounding error
STACK_CELLS_PER_STEP = 4  # in a typical step of a stack of records, whose rows are snapped
MAX_OFF_LATTICE_FRACTION = 0.02  # of the rows of a record that still counts as regular
MAX_SNAP_DISPLACEMENT = 2  # cells by which a row may move to free a cell for another
N_CUBIC_CELLS = 4  # through which the interpolating cubic passes

# A gap between two campaigns lasts at least this many typical steps.
MIN_CAMPAIGN_GAP_STEPS = 64.0
# It also exceeds all shorter gaps together by this ratio. That is waived if the grid gets too big.
MIN_CAMPAIGN_GAP_RATIO = 4.0
MIN_CAMPAIGN_ROWS = 16  # on average, for that waiver; a shorter burst acts as a single observation


def max_grid_cells(n_rows: int, budget: CellBudget = MAX_CELL_BUDGET) -> int:
    """Return the number of cells that a budget allows for a record of so many rows."""
    return max(budget.total, budget.per_row * n_rows)


def row_times_and_observed(record: Record, stacked: bool) -> tuple[np.ndarray, np.ndarray]:
    """Return the time of each row, and whether the row has any observed value.

    Both have shape (n_records, n_rows). If `stacked`, axis 0 of the record counts independent
    records and axis 1 is time. Otherwise n_records is 1.
    """
    assert record.times is not None
    if stacked:
        shape = record.values.shape[:2]
        n_value_axes = record.times.ndim - 2
    else:
        shape = (1, len(record.values))
        n_value_axes = record.times.ndim - 1
    times = record.times[(...,) + (0,) * n_value_axes].reshape(shape)
    # The rows that pad a stack have NaN times, and get the time of the last real row.
    times = np.fmax.accumulate(times, axis=1)
    return times, ~np.isnan(record.values).reshape(*shape, -1).all(2)


def typical_step(times: np.ndarray) -> float:
    """Return the median distance between consecutive distinct times, or 1 if there are none."""
    steps = np.diff(times)
    return float(np.median(steps[steps > 0])) if np.any(steps > 0) else 1.0


def campaign_gap_length(times: np.ndarray) -> float:
    """Return the length to which gaps between campaigns are shortened, or inf if none needs to be.

    A campaign is a stretch of observations that very long gaps separate from the others.
    Afterwards the campaigns still lie twice their mean duration apart, so that each can keep a
    separate mean and separate phases.
    """
    n_rows = len(times)
    step = typical_step(times)
    gaps = np.sort(np.diff(times))
    cumulative = np.cumsum(gaps)
    if len(gaps) < 2 or cumulative[-1] <= step * max_grid_cells(n_rows, CHEAP_CELL_BUDGET):
        return np.inf

    # The n_inner shortest gaps lie within campaigns, and keep their length.
    min_gap = MIN_CAMPAIGN_GAP_STEPS * step
    is_separator = gaps[1:] > np.maximum(MIN_CAMPAIGN_GAP_RATIO * cumulative[:-1], min_gap)
    n_inner = 1 + int(is_separator.argmax()) if is_separator.any() else len(gaps)
    if cumulative[n_inner - 1] > step * max_grid_cells(n_rows):
        # The campaigns alone would overflow the largest grid. So split at every gap of min_gap
        # or more, provided that the resulting campaigns have enough rows on average.
        n_short = int(np.searchsorted(gaps, min_gap))
        if n_rows >= MIN_CAMPAIGN_ROWS * (len(gaps) - n_short + 1):
            n_inner = n_short
    if n_inner == len(gaps):
        return np.inf

    n_campaigns = len(gaps) - n_inner + 1
    twice_mean_duration = 2 * cumulative[n_inner - 1] / n_campaigns
    return float(max(twice_mean_duration, gaps[n_inner - 1], min_gap))


def shorten_gaps(times: np.ndarray, observed: np.ndarray, max_gap: float) -> np.ndarray:
    """Return the times since the first row, with the middle cut out of each gap beyond `max_gap`.

    Gaps are measured between the `observed` rows. Every other row keeps its distance from the
    nearest observed one, up to half of `max_gap`. Both arrays have shape (n_rows,).
    """
    if np.isinf(max_gap) or not observed.any():
        return times - times[0]
    observed_times = times[observed]
    gaps = np.diff(observed_times)
    new_observed_times = np.append(0, np.cumsum(np.minimum(gaps, max_gap)))
    midpoints = observed_times[:-1] + gaps / 2
    nearest = np.searchsorted(midpoints, times)
    offsets = np.clip(times - observed_times[nearest], -max_gap / 2, max_gap / 2)
    new_times = new_observed_times[nearest] + offsets
    return new_times - new_times[0]


def shorten_campaign_gaps(times: np.ndarray, observed: np.ndarray) -> np.ndarray:
    """Return new times, in which the very long gaps between runs of observations are shortened.

    All arrays have shape (n_records, n_rows).
    """
    new_times = []
    for record_times, record_observed in zip(times, observed, strict=True):
        max_gap = campaign_gap_length(record_times[record_observed])
        new_times.append(shorten_gaps(record_times, record_observed, max_gap))
    return np.array(new_times)


def align_to_lattice(positions: np.ndarray) -> np.ndarray | None:
    """Shift each record's positions by their median offset from whole cells.

    Return None unless nearly all then lie on whole cells. The rows lie along the last axis.
    """
    # Adding 0.5 keeps small offsets of either sign together, away from where the modulus wraps.
    shifted_offsets = (positions + 0.5) % 1
    median_offset = np.quantile(shifted_offsets, 0.5, axis=-1, keepdims=True, method="lower") - 0.5
    aligned = positions - median_offset
    is_off_lattice = np.abs(aligned - np.rint(aligned)) >= ON_CELL_TOLERANCE
    return aligned if np.mean(is_off_lattice) <= MAX_OFF_LATTICE_FRACTION else None


def is_on_cells(positions: np.ndarray) -> bool:
    """Return whether all positions are whole numbers, up to rounding error."""
    return bool(np.all(np.abs(positions - np.rint(positions)) < ON_CELL_TOLERANCE))


def interpolation_matrix(positions: np.ndarray, length: int) -> sparse.csr_array:
    """Return the response that interpolates a series of `length` cells at the given positions.

    It evaluates the Lagrange cubic through the four nearest cells, so `length` must be at least 4.
    If all positions are whole, it just selects their cells.
    """
    if is_on_cells(positions):
        return csr_from_rows(np.ones((len(positions), 1)), np.rint(positions)[:, None], length)
    first_cells = np.clip(np.floor(positions) - 1, 0, length - N_CUBIC_CELLS)
    columns = first_cells[:, None] + np.arange(N_CUBIC_CELLS)
    a, b, c, d = positions - columns.T  # the signed distances from the four cells
    weights = np.column_stack([-b * c * d / 6, a * c * d / 2, -a * b * d / 2, a * b * c / 6])
    return csr_from_rows(weights, columns, length)


class Snap(NamedTuple):
    """An assignment of rows to their nearest cells.

    Attributes
    ----------
    cells : ndarray of int, of shape (n_records, n_rows)
    offsets : ndarray of shape (n_records, n_rows)
        The position of each row minus that of its cell. Exactly 0 if within rounding error.
    length : int
        The number of cells in each record.
    """

    cells: np.ndarray
    offsets: np.ndarray
    length: int

    @classmethod
    def of(cls, positions: np.ndarray, margin: int = 0, apart: bool = False) -> "Snap":
        """Snap positions (n_records, n_rows), and leave `margin` empty cells after the last.

        With `apart`, rows that would fall into one cell move to separate ones nearby, if possible.
        """
        cells = np.floor(positions + 0.5).astype(np.intp)
        if apart:
            cells = _separate_cells(cells)
        offsets = positions - cells
        offsets = np.where(np.abs(offsets) < ON_CELL_TOLERANCE, 0, offsets)
        return cls(cells, offsets, int(cells.max()) + 1 + margin)

    def total(self, rows: np.ndarray) -> np.ndarray:
        """Sum an array (n_records, n_rows, ...) within each cell, to (n_records, length, ...)."""
        n_records = len(self.cells)
        flat_cells = (self.cells + self.length * np.arange(n_records)[:, None]).ravel()
        summation = csr_from_rows(
            np.ones((len(flat_cells), 1)), flat_cells, n_records * self.length
        ).T
        totals = summation @ rows.reshape(len(flat_cells), -1)
        return totals.reshape(n_records, self.length, *rows.shape[2:])

    def merge(
        self, values: np.ndarray, errors: np.ndarray | None
    ) -> tuple[np.ndarray, np.ndarray | None]:
        """Return the weighted mean of the observed values in each cell, and its standard error.

        The inputs have shape (n_records, n_rows, ...), and the results (n_records, length, ...).
        An empty cell has a mean of NaN and an error of 0.
        """
        observed = ~np.isnan(values)
        weights = observed
        if errors is not None and observed.any():
            # Weight by inverse variance. The noise is not known here, so the mean standard error
            # stands in for its standard deviation.
            noise_variance = np.mean(errors[observed]) ** 2
            if noise_variance == 0:
                noise_variance = 1.0
            weights = observed / (errors**2 + noise_variance)
        total_weights = self.total(weights)
        total_weights[total_weights == 0] = np.nan
        mean = self.total(np.where(observed, weights * values, 0)) / total_weights
        if errors is None:
            return mean, None
        return mean, np.nan_to_num(np.sqrt(self.total((weights * errors) ** 2)) / total_weights)

    def read(self, grid: np.ndarray) -> np.ndarray:
        """Look up each row's cell in an array of shape (n_records, length, ...)."""
        return grid[np.arange(len(grid))[:, None], self.cells]


def _separate_cells(cells: np.ndarray) -> np.ndarray:
    """Make the cells of each record increase strictly, except where a row would move too far.

    Cells increase strictly if ``cells - row number`` never decreases. That can be enforced by
    moving rows only later, or only earlier. The result lies halfway between the two.
    """
    rows = np.arange(cells.shape[1])
    moved_later = np.maximum.accumulate(cells - rows, axis=1)
    moved_earlier = np.minimum.accumulate((cells - rows)[:, ::-1], axis=1)[:, ::-1]
    separate = (moved_later + moved_earlier) // 2 + rows
    return np.where(np.abs(separate - cells) <= MAX_SNAP_DISPLACEMENT, separate.clip(0), cells)
