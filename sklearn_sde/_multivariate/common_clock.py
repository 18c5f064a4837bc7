"""One clock for columns that keep their own, on which their relation can be seen.

On a fine grid such columns are never observed together. So their relation is learned on a
coarse one, with each reading in its nearest cell.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from .._data.record import Record
from .._data.times import Snap, closed_up, times_and_seen, typical_step
from .._gp.spectrum import FEWEST, Geometry
from .._spectrum.gridding import Layout, cell_size, exact_or
from .._utils.linalg import TINY

MAX_SCANNED = 8  # columns that have a say in the cell
COVERED = 0.85  # share of a column's steps that are no longer than the common one
FEWEST_PAIRS = 20  # of changes, from which a correlation is taken
APART = 0.1  # share of the values in rows with another's, below which columns never meet


def common_cell(parts: Sequence[Record], stacked: bool) -> float:
    """Return a cell that suits all the columns of a record with times."""
    fullest = sorted(parts, key=lambda part: -part.n_observed)[:MAX_SCANNED]
    if stacked:
        return Layout.of(fullest[0], stacked, None).cell
    times, share = parts[0].row_times, min(1, 4 / len(parts))
    columns = np.array([part.values.ravel() for part in fullest if part.n_observed])
    seen = ~np.isnan(columns)
    sizes = [cell_size(times[s], values[s], share) for s, values in zip(seen, columns, strict=True)]
    return exact_or(times[seen.any(axis=0)], min(sizes))


def never_meet(parts: Sequence[Record]) -> bool:
    """Tell whether the columns of a record on a grid take turns."""
    if typical_step(np.flatnonzero(~np.isnan(parts[0].values))) < 2:
        return False
    counts = np.sum([~np.isnan(part.values) for part in parts], axis=0)
    return bool(counts[counts > 1].sum() < APART * counts.sum())


def on_common_clock(geometry: Geometry, parts: Sequence[Record]) -> tuple[list[Record], float]:
    """Return the columns on a grid of about their own step, and the fit's cells in its cell."""
    stacked = geometry.stacked
    if parts[0].times is None:
        cells = np.indices(parts[0].values.shape)[int(stacked)]
        parts = [replace(part, times=1.0 * cells, step=1.0) for part in parts]
    times = times_and_seen(parts[0], stacked)[0] / (parts[0].step or geometry.spacing[0])
    seen = np.array([times_and_seen(part, stacked)[1] for part in parts])
    rows = np.asarray(seen.any(axis=0))
    positions, fullest = closed_up(times, rows), rows.sum(axis=1).argmax()
    steps = [
        np.quantile(np.diff(positions[fullest, s]), COVERED)
        for s in seen[:, fullest]
        if s.sum() >= FEWEST
    ]
    factor = max(float(np.quantile(steps or [1], 0.5, method="higher")), 1.0)
    if geometry.periodic[0]:  # whose field is known only at its cells
        factor = float(round(factor))
    snap = Snap.of(positions / factor)
    moved = [Record(*snap.merge(*geometry.stack(part, "auto"))) for part in parts]
    return moved if stacked else [record[0] for record in moved], factor


def within_rows(parts: Sequence[Record], stacked: bool) -> np.ndarray | None:
    """Return the correlation of the columns' changes over short steps, which the coarse grid hides.

    It is NaN for a pair that is too seldom observed together.
    """
    if parts[0].times is None:
        return None
    times = times_and_seen(parts[0], stacked)[0]
    steps = np.diff(times)
    is_short = steps <= typical_step(times.ravel())
    changes = np.array([np.diff(part.values.reshape(times.shape))[is_short] for part in parts])
    seen, changes = ~np.isnan(changes) * 1.0, np.nan_to_num(changes)
    squares, counts = changes**2 @ seen.T, seen @ seen.T
    correlation = changes @ changes.T / np.sqrt(squares * squares.T + TINY)
    return np.where((counts >= FEWEST_PAIRS) & (squares * squares.T > 0), correlation, np.nan)
