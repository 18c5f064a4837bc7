"""Filling a Dask array lazily, in memory that does not grow with its length."""

from dataclasses import dataclass, replace
from math import prod
from typing import Any

import numpy as np

from ._filler import Filler, FillJob
from ._io.reading import Reading
from ._io.spans import gap_limit
from ._io.values import check_finite
from ._model.gaps import fillable
from ._model.imputation import Imputation
from ._model.record import Record
from ._validation import check_size, require

SAMPLE_CELLS = 2**19  # read to learn the model
BLOCK_CELLS = 2**22  # filled at once, at most, unless the overlap needs more
FEWEST_ROWS = 64  # in one window of the sample
MAX_WINDOWS = 8
ENOUGH = 256  # values of a column, short of which the whole record is searched for more
FORGOTTEN = 0.05  # the correlation that defines the correlation length


@dataclass(frozen=True)
class BlockFiller:
    """Fills one block. The ends of a block are not the record's, so they are filled too."""

    job: FillJob
    limit: int | None
    gap_axis: int

    def __call__(self, block: np.ndarray) -> np.ndarray:
        values = block[..., 0]
        check_finite(values, "data")
        wanted = fillable(np.isnan(values), self.limit, True, self.gap_axis)
        return np.stack([grids[0] for grids in self.job([Record(values)], [wanted])], axis=-1)


def fill_blockwise(filler: Filler, reading: Reading, return_std: bool) -> list[Any]:
    """Fit on a sample now. Return the lazy fill, and its standard deviation if asked."""
    import dask.array as da

    expected = "False for Dask data, since the draws of two blocks would not join"
    require(not filler.params.sample_posterior, "sample_posterior", True, expected)
    record, independent = reading.records[0], bool(filler.gap_axis)
    array: Any = record.values
    check_size((min(FEWEST_ROWS, len(array)), *array.shape[1:]), "The smallest block of data")
    limit = gap_limit(filler.params.max_gap, reading.step)

    sample, window = _sample(array, independent, array.ndim < 3 and not filler.layout(array)[1])
    check_finite(sample, "data")
    model = filler.fit(reading, [replace(record, values=sample)])
    overlap = 0
    if not independent and window < len(array):
        # A block must also see enough of a gap to tell whether it is too long.
        overlap = min(max(_overlap(model, window), (limit or 0) + 1), len(array))
    rows = min(max(array.chunks[0]), BLOCK_CELLS // prod(array.shape[1:]))
    rows = len(array) if window == len(array) else max(rows, 4 * overlap, 1)

    blocks = array.rechunk((rows, *array.shape[1:]))[..., None]
    blocks = da.overlap.overlap(blocks, {0: overlap}, boundary="none")
    stacked = blocks.map_blocks(
        BlockFiller(filler.job(model, reading, return_std), limit, filler.gap_axis),
        chunks=(*blocks.chunks[:-1], (1 + return_std,)),
        meta=np.empty((0,) * blocks.ndim),
    )
    stacked = da.overlap.trim_internal(stacked, {0: overlap}, boundary="none")
    results = [stacked[..., i] for i in range(1 + return_std)]
    if filler.params.extrapolate and filler.params.fill_unobserved:
        return results
    kept = _within_reach(array, filler.gap_axis, filler.params.extrapolate)
    return [da.where(kept, result, np.nan) for result in results]


def _sample(array: Any, independent: bool, is_table: bool) -> tuple[np.ndarray, int]:
    """Return evenly spread windows as one record, and the rows in each window."""
    budget = max(SAMPLE_CELLS // prod(array.shape[1:]), FEWEST_ROWS)
    if budget >= len(array):
        return array.compute(), len(array)
    count = MAX_WINDOWS if independent else int(np.clip(budget // 2048, 1, MAX_WINDOWS))
    window, stretch = budget // count, len(array) / count
    pieces = {}
    for part in range(count):
        best = -1, np.empty(0)
        # Look elsewhere in this part of the record if its middle is mostly missing.
        for place in (0.5, 0, 1, 0.25, 0.75):
            start = int(part * stretch + place * (stretch - window))
            found = start, array[start : start + window].compute()
            best = max(found, best, key=lambda piece: _information(piece[1]))
            if _information(best[1]) > (best[1][0].size, best[1].size // 2):
                break
        pieces[best[0]] = best[1]
    pieces |= _for_missed_columns(array, list(pieces.values()), window, is_table)
    # A gap between two windows lets the level and the phase of each cycle change.
    spacer = np.full((0 if independent else min(window // 4, 4096), *array.shape[1:]), np.nan)
    spaced = [part for start in sorted(pieces) for part in (spacer, pieces[start])]
    return np.concatenate(spaced[1:]), window


def _information(values: np.ndarray) -> tuple[int, int]:
    """Count the places at which a window's values vary in time, then its observed cells."""
    if not len(values):
        return -1, 0
    varies = np.fmax.reduce(values) > np.fmin.reduce(values)
    return int(varies.sum()), int(np.sum(~np.isnan(values)))


def _for_missed_columns(
    array: Any, pieces: list[np.ndarray], window: int, is_table: bool
) -> dict[int, np.ndarray]:
    """Search the record for the columns that the sample saw too little of, or saw constant.

    Return the best window of each by its first row. A field counts as one column.
    """
    width = prod(array.shape[1:]) if is_table else 1
    missed = np.flatnonzero(_changes(np.concatenate(pieces), width)[0] < min(ENOUGH, window // 2))
    if not len(missed):
        return {}
    blocks = array.rechunk((window, *array.shape[1:]))
    counts = blocks.reshape(len(array), -1).map_blocks(
        _changes, width, chunks=(1, width), meta=np.empty((0, 0), int)
    )
    counts, windows = counts.compute()[:, missed], {}
    for i in np.unique(counts.argmax(axis=0)[counts.any(axis=0)]).tolist():
        values = blocks.blocks[i].compute()
        # Only the rows in which such a column lives, so that the sample stays small.
        own = missed[counts.argmax(axis=0) == i]
        alive = ~np.isnan(values.reshape(len(values), -1, width)[..., own]).all(axis=(1, 2))
        first, last = np.flatnonzero(alive)[[0, -1]]
        windows[i * window + int(first)] = values[first : last + 1]
    return windows


def _changes(values: np.ndarray, width: int) -> np.ndarray:
    """Count each column's observed values; a constant column has only one to show."""
    table = values.reshape(-1, width)
    counts = np.sum(~np.isnan(table), axis=0)
    return np.where(np.fmax.reduce(table) > np.fmin.reduce(table), counts, counts > 0)[None]


def _overlap(model: Imputation, window: int) -> int:
    """Return twice the longest fitted correlation length in time, in rows."""
    lengths = [c.spectrum.correlation_length(FORGOTTEN) for c in model.table.columns if c]
    return min(2 * max(8, *lengths), window)


def _within_reach(array: Any, axis: int, extrapolate: bool) -> Any:
    """Lazily mark the places that are ever observed, or just the cells between observed ones."""
    import dask.array as da

    observed, n = ~da.isnan(array), array.shape[axis]
    if extrapolate:
        return observed.any(axis=axis, keepdims=True)
    time = da.arange(n, chunks=array.chunks[axis]).reshape(-1, *[1] * (array.ndim - 1 - axis))
    first = da.where(observed, time, n).min(axis=axis, keepdims=True)
    last = da.where(observed, time, -1).max(axis=axis, keepdims=True)
    return (time >= first) & (time <= last)
