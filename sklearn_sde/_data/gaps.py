"""Find and measure the gaps of an array.

A *time index* is the time of each row, in steps of the grid. It need not be whole.
"""

import numpy as np

# Empty ends are cut off only where that saves much work: the record must be long, and only a small
# fraction of its rows may remain.
MIN_ROWS_TO_TRIM = 2**13
MAX_OCCUPIED_FRACTION = 1 / 4
GAP_LENGTH_TOLERANCE = 1e-6  # steps; keeps rounding error from pushing a gap over the limit


def observed_neighbours(missing: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Find the nearest observed row on either side of each cell, along axis 0.

    Returns
    -------
    before : ndarray of int, in the shape of `missing`
        The last observed row at or before the cell, or -1 if there is none.
    after : ndarray of int, in the shape of `missing`
        The first observed row at or after the cell, or ``len(missing)`` if there is none.
    """
    n_rows = len(missing)
    rows = np.arange(n_rows).reshape(-1, *[1] * (missing.ndim - 1))
    before = np.maximum.accumulate(np.where(missing, -1, rows))
    after = np.minimum.accumulate(np.where(missing, n_rows, rows)[::-1])[::-1]
    return before, after


def fillable(
    missing: np.ndarray,
    limit: float | None,
    extrapolate: bool,
    axis: int,
    time_index: np.ndarray | None = None,
) -> np.ndarray:
    """Return the mask of the missing cells that are to be filled.

    Parameters
    ----------
    missing : ndarray of bool
    limit : float or None
        The length of the longest gap to fill, in steps. The length of a gap is the distance
        between the observations on either side, minus one step.
    extrapolate : bool
        Whether to fill before the first observation and after the last.
    axis : int
        The axis along which gaps are measured.
    time_index : ndarray of shape (missing.shape[axis],), optional
        The time of each row, in steps. By default, the rows are one step apart.
    """
    if limit is None and extrapolate:
        return missing
    missing = np.moveaxis(missing, axis, 0)
    before, after = observed_neighbours(missing)
    if time_index is None:
        distances = after - before
    else:
        # The indices n_rows and -1, which stand for no neighbour, lie one step beyond the ends.
        extended = np.r_[time_index, time_index[-1] + 1, time_index[0] - 1]
        distances = extended[after] - extended[before] - GAP_LENGTH_TOLERANCE
    max_length = np.inf if limit is None else limit
    targets = missing & (distances - 1 <= max_length)
    if not extrapolate:
        targets &= (before >= 0) & (after < len(missing))
    return np.moveaxis(targets, 0, axis)


def occupied_rows(used: np.ndarray) -> slice:
    """Return the rows from the first True cell to the last, or all rows if that saves little."""
    n_rows = len(used)
    if n_rows < MIN_ROWS_TO_TRIM:
        return slice(None)
    rows = np.flatnonzero(used.reshape(n_rows, -1).any(axis=1))
    if len(rows) and rows[-1] + 1 - rows[0] < MAX_OCCUPIED_FRACTION * n_rows:
        return slice(rows[0], rows[-1] + 1)
    return slice(None)


def distance_beyond_observed(
    series: np.ndarray, cells: np.ndarray, time_index: np.ndarray
) -> np.ndarray:
    """Return how many steps each cell of a mask lies before the first or after the last value.

    It is 0 between the two. `cells` is the mask, and `time_index` the time of each row in steps.
    All arguments have shape (n_rows,).
    """
    observed = ~np.isnan(series)
    first = time_index[observed.argmax()]
    last = time_index[len(observed) - 1 - observed[::-1].argmax()]
    return np.abs(time_index[cells] - time_index[cells].clip(first, last))


def nearest_observed(values: np.ndarray, causal: bool, time_index: np.ndarray) -> np.ndarray:
    """Fill each gap with the nearest observed value along axis 0; the earlier one in a tie.

    If `causal`, take the last value before the gap. Cells for which there is none stay NaN.
    """
    before, after = observed_neighbours(np.isnan(values))
    source_rows = before.clip(0)
    if not causal:
        times = time_index.reshape(-1, *[1] * (values.ndim - 1))
        # The indices n_rows and -1, which stand for no neighbour, lie infinitely far away.
        extended = np.r_[time_index, np.inf, -np.inf]
        is_earlier_nearer = times - extended[before] <= extended[after] - times
        source_rows = np.where(is_earlier_nearer | (after == len(values)), source_rows, after)
    return np.take_along_axis(values, source_rows, 0)
