"""Put columns that are observed at different times on a common grid, to learn their relation.

On a fine grid, such columns are never observed together. So their relation is learned on a coarse
one, the *common clock*, with each observation in its nearest cell.

Throughout, `parts` holds a record for each column. If `stacked`, axis 0 of such a record counts
independent records, and axis 1 is time.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from .._data.record import Record
from .._data.times import Snap, row_times_and_observed, shorten_campaign_gaps, typical_step
from .._gp.spectrum import MIN_OBSERVATIONS_FOR_SPECTRUM, Geometry
from .._spectrum.gridding import RowPlacement, prefer_exact_cell, series_cell_size
from .._utils.linalg import TINY

MAX_SCANNED_COLUMNS = 8  # the most observed ones, from which the fine cell is chosen
N_CELL_BUDGETS = 4  # all columns together get the cells of at most so many single series
STEP_QUANTILE = 0.85  # of a typical column's steps, which is the cell of the common clock
MIN_INCREMENT_PAIRS = 20  # to estimate the correlation of two columns
# Columns are asynchronous if less than this fraction of the values lie in a row with another value.
MAX_SIMULTANEOUS_FRACTION = 0.1


def common_cell_size(parts: Sequence[Record], stacked: bool) -> float:
    """Return a cell size, in units of the times, that is fine enough to fit every column.

    `parts` holds a record for each column. If `stacked`, axis 0 lists independent records.
    """
    most_observed = sorted(parts, key=lambda part: -part.n_observed)[:MAX_SCANNED_COLUMNS]
    if stacked:
        return RowPlacement.of(most_observed[0], stacked, None).cell
    times = parts[0].row_times
    # Many columns must each do with a fraction of the cells that a single series may have.
    budget_fraction = min(1, N_CELL_BUDGETS / len(parts))
    columns = np.array([part.values.ravel() for part in most_observed if part.n_observed])
    observed = ~np.isnan(columns)
    sizes = [
        series_cell_size(times[rows], values[rows], budget_fraction)
        for rows, values in zip(observed, columns, strict=True)
    ]
    return prefer_exact_cell(times[observed.any(axis=0)], min(sizes))


def are_asynchronous(parts: Sequence[Record]) -> bool:
    """Return whether columns on a regular grid are hardly ever observed in the same row."""
    first_column_rows = np.flatnonzero(~np.isnan(parts[0].values))
    if typical_step(first_column_rows) < 2:  # observed in most rows, so others must overlap it
        return False
    counts = np.sum([~np.isnan(part.values) for part in parts], axis=0)
    n_simultaneous = counts[counts > 1].sum()
    return bool(n_simultaneous < MAX_SIMULTANEOUS_FRACTION * counts.sum())


def on_common_clock(geometry: Geometry, parts: Sequence[Record]) -> tuple[list[Record], float]:
    """Average the columns within cells about as long as the step between their observations.

    Columns that are observed at different times then have values in the same cells, from which
    their relation can be learned. `parts` holds a record for each column, and `geometry` is that
    of their separate fits.

    Returns
    -------
    coarse_parts : list of Record
    factor : float
        The length of a coarse cell, in cells of the separate fits. It is at least 1.
    """
    stacked = geometry.stacked
    if parts[0].times is None:  # on a regular grid, the row numbers serve as times
        time_axis = 1 if stacked else 0
        row_numbers = np.indices(parts[0].values.shape)[time_axis]
        parts = [replace(part, times=row_numbers.astype(float), step=1.0) for part in parts]
    fine_cell = parts[0].step
    if not fine_cell:
        fine_cell = geometry.spacing[0]
    times, _ = row_times_and_observed(parts[0], stacked)
    observed = np.array([row_times_and_observed(part, stacked)[1] for part in parts])
    any_observed = np.asarray(observed.any(axis=0))
    positions = shorten_campaign_gaps(times / fine_cell, any_observed)

    most_observed = any_observed.sum(axis=1).argmax()  # among the records of a stack
    factor = _coarse_cell_size(positions[most_observed], observed[:, most_observed])
    if geometry.periodic[0]:  # a periodic field is known only at whole cells
        factor = float(round(factor))

    snap = Snap.of(positions / factor)
    coarse_parts = []
    for part in parts:
        values, errors = geometry.stack(part, "auto")  # (n_records, n_rows)
        cell_means, cell_errors = snap.merge(values, errors)
        coarse_parts.append(Record(cell_means, cell_errors))
    if not stacked:
        coarse_parts = [stack_of_one[0] for stack_of_one in coarse_parts]
    return coarse_parts, factor


def _coarse_cell_size(positions: np.ndarray, observed: np.ndarray) -> float:
    """Return a cell size, at least 1, that covers most steps between a column's observations.

    It is a high quantile of each column's steps, of which the median over the columns is taken.
    `positions` has shape (n_rows,), and `observed` (n_columns, n_rows).
    """
    steps = [
        np.quantile(np.diff(positions[rows]), STEP_QUANTILE)
        for rows in observed
        if rows.sum() >= MIN_OBSERVATIONS_FOR_SPECTRUM
    ]
    if not steps:
        return 1.0
    return max(float(np.quantile(steps, 0.5, method="higher")), 1.0)


def short_step_correlation(parts: Sequence[Record], stacked: bool) -> np.ndarray | None:
    """Correlate the columns' increments over short steps, which a coarse grid averages away.

    The result has shape (n_columns, n_columns), with NaN for the pairs that are too seldom
    observed together. It is None for records without times.
    """
    if parts[0].times is None:
        return None
    times, _ = row_times_and_observed(parts[0], stacked)
    is_short = np.diff(times) <= typical_step(times.ravel())
    increments = np.array([np.diff(part.values.reshape(times.shape))[is_short] for part in parts])
    observed = (~np.isnan(increments)).astype(float)
    increments = np.nan_to_num(increments)

    # Entry (i, j) sums over the steps at which both columns are observed.
    counts = observed @ observed.T
    squares = increments**2 @ observed.T
    square_products = squares * squares.T
    correlation = increments @ increments.T / np.sqrt(square_products + TINY)
    return np.where((counts >= MIN_INCREMENT_PAIRS) & (square_products > 0), correlation, np.nan)
