"""Where rows at uneven times lie on the fitted grid.

A *position* is a time counted in cells of that grid, and need not be whole. Positions have the
shape (n_sets, n_rows), since the columns of a set share their rows.
"""

import numpy as np

from ..._data.record import Record
from ..._data.times import (
    CHEAP_CELL_BUDGET,
    Snap,
    align_to_lattice,
    campaign_gap_length,
    row_times_and_observed,
    shorten_gaps,
)
from ..spectrum import Geometry, SpectrumModel


def row_positions(geometry: Geometry, record: Record | None) -> np.ndarray | None:
    """Return the position of each row, or None if the rows are the cells of a regular grid."""
    if record is None or record.times is None or not geometry.has_time:
        return None
    times = row_times_and_observed(record, geometry.stacked)[0]
    return times / (record.step or geometry.spacing[0])


def with_long_gaps_cut(
    model: SpectrumModel, positions: np.ndarray, values: np.ndarray
) -> np.ndarray:
    """Shorten each very long gap, so that the rows fit on a grid of affordable size.

    A gap is cut to a lag at which the model has no correlation left, or shorter if there are
    many such gaps. The positions then count from the first row.
    """
    n_sets, n_rows = positions.shape
    is_observed = ~np.isnan(values).reshape(n_sets, len(values) // n_sets, n_rows, -1)
    row_has_values = np.asarray(is_observed.any(axis=(1, 3)))
    uncorrelated_lag = 2.0 * model.grid_shape[0]

    result = []
    for times, has_values in zip(positions, row_has_values, strict=True):
        longest = campaign_gap_length(times[has_values])
        if model.geometry.periodic[0]:
            longest = np.inf
        elif np.isinf(longest):
            longest = uncorrelated_lag
        else:
            n_cut = max(np.sum(np.diff(times[has_values]) > longest), 1)
            longest = max(longest, min(uncorrelated_lag, CHEAP_CELL_BUDGET[0] / n_cut))
        # Half of an even length is whole, which keeps rows that were on cells on them.
        result.append(shorten_gaps(times, has_values, 2 * np.ceil(longest / 2)))
    return np.array(result)


def positions_to_snap(
    geometry: Geometry, positions: np.ndarray, values: np.ndarray
) -> np.ndarray | None:
    """Return positions that may be rounded to the fitted grid, or None if that is too coarse.

    Fields and periodic series can only be solved on that grid. Other series use it if nearly all
    their rows lie on it already.
    """
    if geometry.periodic[0] and Snap.of(positions).offsets.any():
        raise ValueError(
            "periodic=True needs rows on the grid of the fit, but X has others. Set "
            "periodic=False for the time axis, and fit again."
        )
    if geometry.periodic[0] or len(geometry.window) > 1:
        return positions
    aligned = align_to_lattice(positions)
    if aligned is None:
        return None

    # Each row needs a cell to itself, except those that pad a stack, which share the last one.
    snap = Snap.of(aligned)
    starts_new_cell = np.diff(snap.cells) > 0
    is_padding = geometry.stacked & (snap.cells[:, 1:] == snap.cells[:, -1:])
    # A row without values is there to be predicted, at its exact time.
    is_empty = np.isnan(values).reshape(len(positions), -1, positions.shape[1]).all(axis=1)
    if np.all(starts_new_cell | is_padding) and not snap.offsets[is_empty].any():
        return aligned
    return None
