"""Choose the part of a Dask array that is loaded into memory to fit the model.

A long record is sampled by several windows of whole rows, and a large field by one tile. Below,
`channels` are the axes that list columns, as negative indices.
"""

from __future__ import annotations

from bisect import bisect_right
from collections.abc import Collection
from functools import reduce
from itertools import product, starmap
from math import prod
from typing import TYPE_CHECKING

import numpy as np
from scipy import signal
from scipy.stats import qmc

from .windows import AxisWindows, windows_of

if TYPE_CHECKING:
    from dask.array import Array as DaskArray

SAMPLE_CELLS = 2**19  # the approximate size of the sample
MIN_SAMPLE_ROWS = 64  # even if the sample is then larger

# Windows of rows.
MAX_SAMPLE_WINDOWS = 8  # evenly spaced ones; more are added for columns that these miss
MIN_WINDOW_ROWS = 2048  # a sample is split only into windows of at least this length
MIN_VALUES_PER_COLUMN = 256  # with fewer in the sample, the whole record is searched for more
# The positions that are tried for a window within its part of the record, from the middle out.
WINDOW_POSITIONS = (0.5, 0.0, 1.0, 0.25, 0.75)
SPLICE_DIVISOR = 16  # two windows are aligned by comparing 1/16 of their rows

# Tiles.
N_CANDIDATE_TILES = 8  # that are loaded in order to choose one
MIN_RECORDS_PER_TILE = 8  # if axis 0 lists independent records
MIN_TILE_SIDE = 16
# An axis up to this many times a tile's side costs less whole than as two overlapping tiles.
MAX_UNCUT_RATIO = 1.5
# If less of any channel is observed in the tile, the whole field is searched for a better one.
MIN_OBSERVED_FRACTION = 1 / 64
# Squared differences are capped at this quantile, since the largest may come from outliers.
DIFFERENCE_CAP_QUANTILE = 0.99


def sample_rows(
    array: DaskArray, independent: bool, channels: tuple[int, ...]
) -> tuple[np.ndarray, int]:
    """Load evenly spaced windows of rows, and join them into one record.

    Parameters
    ----------
    array : Dask array of shape (n_rows, ...)
        The data. They are loaded whole if they are small enough.
    independent : bool
        Whether the rows are independent records, and not successive times.
    channels : tuple of int
        The axes that list columns.

    Returns
    -------
    sample : ndarray of shape (n_sample_rows, ...)
        The joined windows.
    window_rows : int
        The length of one window.
    """
    max_rows = max(SAMPLE_CELLS // prod(array.shape[1:]), MIN_SAMPLE_ROWS)
    if max_rows >= len(array):
        return array.compute(), len(array)
    if independent:
        n_windows = MAX_SAMPLE_WINDOWS
    else:
        n_windows = int(np.clip(max_rows // MIN_WINDOW_ROWS, 1, MAX_SAMPLE_WINDOWS))
    window_rows = max_rows // n_windows
    part_rows = len(array) / n_windows

    # Divide the record into equal parts, and take one window from each.
    windows = {}  # by their first row
    for part in range(n_windows):
        starts = [
            int(part * part_rows + position * (part_rows - window_rows))
            for position in WINDOW_POSITIONS
        ]
        start, window = _well_observed_window(array, starts, window_rows, channels)
        windows[start] = window

    # Add windows for the columns of which these hold too few values.
    counts = _count_by_channel(np.concatenate(list(windows.values())), channels)
    is_scarce = counts < min(MIN_VALUES_PER_COLUMN, window_rows // 2)
    if is_scarce.any():
        windows |= _windows_for_columns(array, is_scarce, window_rows, channels)

    in_order = [windows[start] for start in sorted(windows)]
    sample = np.concatenate(in_order) if independent else reduce(_splice, in_order)
    return sample, window_rows


def _well_observed_window(
    array: DaskArray, starts: list[int], n_rows: int, channels: tuple[int, ...]
) -> tuple[int, np.ndarray]:
    """Return the first row and the values of the best observed window among those tried.

    The `starts` are tried in turn, until a window is more than half observed.
    """
    windows = {}
    scores = {}
    for start in starts:
        windows[start] = array[start : start + n_rows].compute()
        counts = _count_by_channel(windows[start], channels)
        scores[start] = _coverage_score(counts)
        if 2 * counts.sum() > windows[start].size:
            break
    best_start = max(scores, key=lambda start: scores[start].item())
    return best_start, windows[best_start]


def _windows_for_columns(
    array: DaskArray, columns: np.ndarray, n_rows: int, channels: tuple[int, ...]
) -> dict[int, np.ndarray]:
    """Search the whole array for the best observed window of each column in the mask `columns`.

    Return the values of these windows, by their first row.
    """
    indices, counts = _count_in_all_blocks(array, (n_rows, *array.shape[1:]), channels)
    best_blocks = counts.argmax(axis=0)[columns & counts.any(axis=0)]
    windows = {}
    for block in np.unique(best_blocks).tolist():
        rows = indices[block][0]
        start = max(rows.start - n_rows // 4, 0)  # start early, since `_splice` drops some rows
        windows[start] = array[start : rows.stop].compute()
    return windows


def _splice(before: np.ndarray, after: np.ndarray) -> np.ndarray:
    """Join two windows so that their cycles stay in phase, with a short gap between them.

    The start of `after` is dropped up to the point where it best continues `before`, because a
    jump in phase would broaden each spectral line. The gap allows for a change in the mean. It is
    short because a long gap makes the fit many times slower.
    """
    n_compared = len(after) // SPLICE_DIVISOR
    if n_compared > 1:
        tail = _standardize(before[-n_compared:])
        head = _standardize(after[: 2 * n_compared])
        cross_correlation = signal.fftconvolve(head, tail[::-1], "valid", axes=0).sum(axis=1)
        after = after[cross_correlation.argmax() + n_compared :]
    n_missing = n_compared // 2
    return np.concatenate([before, np.full_like(after[:n_missing], np.nan), after[n_missing:]])


def _standardize(rows: np.ndarray) -> np.ndarray:
    """Flatten to (n_rows, n_columns), scale each column to mean 0 and variance 1, and zero gaps."""
    table = np.ma.masked_invalid(rows.reshape(len(rows), -1))
    return (table.anom(axis=0) / table.std(axis=0)).filled(0)


def tile_shape(
    shape: tuple[int, ...], uncut_axes: Collection[int], stacked: bool
) -> tuple[int, ...]:
    """Return the shape of a tile of about `SAMPLE_CELLS`, with sides as equal as `shape` allows.

    The tile spans the whole of `uncut_axes`. If `stacked`, axis 0 lists independent records, of
    which a few are enough.
    """
    if stacked:
        min_rows = min(shape[0], MIN_RECORDS_PER_TILE)
        max_lengths = (min_rows, *shape[1:])
    else:
        min_rows = min(shape[0], MIN_SAMPLE_ROWS)
        max_lengths = shape

    def cube(side: int, max_uncut_ratio: float = 1) -> list[int]:
        """Return a shape with this side, except along the axes that are short or stay uncut."""
        return [
            length if axis in uncut_axes or length <= max_uncut_ratio * side else side
            for axis, length in enumerate(max_lengths)
        ]

    # Find the largest cube of twice the sample's size, since the windows that are filled have
    # about twice the rows of the sample.
    sides = range(max(max_lengths) + 1)
    side = bisect_right(sides, 2 * SAMPLE_CELLS, key=lambda side: prod(cube(side))) - 1
    row_shape = cube(max(side, MIN_TILE_SIDE), MAX_UNCUT_RATIO)[1:]
    n_rows = min(max(SAMPLE_CELLS // prod(row_shape), min_rows), shape[0])
    return n_rows, *row_shape


def typical_tile(array: DaskArray, shape: tuple[int, ...]) -> np.ndarray:
    """Load a well observed tile whose small-scale variance is typical of the field.

    Candidates lie at quasi-random positions. Those with fewer than half the observations of the
    best are ruled out. Of the others, choose the one whose mean squared difference between
    neighbouring cells is closest to the average over all candidates.
    """
    n_positions = np.subtract(array.shape, shape) + 1
    fractions = qmc.Halton(len(shape), seed=0).random(N_CANDIDATE_TILES)
    origins = np.unique((fractions * n_positions).astype(int), axis=0)
    tiles = [array[tuple(map(slice, origin, origin + shape))].compute() for origin in origins]

    counts = np.array([_count_by_channel(tile, ()).item() for tile in tiles])
    variations = np.array([_mean_squared_difference(tile) for tile in tiles])
    weights = counts + 1e-9  # their sum must be positive even if all tiles are empty
    deviations = np.abs(variations - np.average(variations, weights=weights))
    is_well_observed = 2 * counts >= counts.max()
    return tiles[np.where(is_well_observed, deviations, np.inf).argmin()]


def tile_with_every_channel(
    array: DaskArray, tile: np.ndarray, channels: tuple[int, ...]
) -> np.ndarray:
    """Return `tile` if enough of each channel is observed in it, or else the field's best tile."""
    counts = _count_by_channel(tile, channels)
    n_channels = len(counts)
    if counts.min() * n_channels >= MIN_OBSERVED_FRACTION * tile.size:
        return tile
    indices, counts = _count_in_all_blocks(array, tile.shape, channels)
    return array[indices[_coverage_score(counts).argmax()]].compute()


def _mean_squared_difference(tile: np.ndarray) -> float:
    """Return a robust mean of the squared differences between neighbours along all axes."""
    differences = np.concatenate([np.diff(tile, axis=axis).ravel() for axis in range(tile.ndim)])
    squares = differences[np.isfinite(differences)] ** 2
    if not len(squares):
        return 0.0
    return float(np.minimum(squares, np.quantile(squares, DIFFERENCE_CAP_QUANTILE)).mean())


def _count_in_all_blocks(
    array: DaskArray, block_shape: tuple[int, ...], channels: tuple[int, ...]
) -> tuple[list[tuple[slice, ...]], np.ndarray]:
    """Cover the array with blocks, and count the observations in each. This reads all the data.

    Returns
    -------
    indices : list of tuple of slice
        The index of each block in `array`.
    counts : ndarray of shape (n_blocks, n_channels)
        As from `_count_by_channel`.
    """
    import dask

    tiling = [
        AxisWindows.from_window_size(length, size, margin=0, wraps=False)
        for length, size in zip(array.shape, block_shape, strict=True)
    ]
    blocks = windows_of(array, tiling).to_delayed().ravel()
    counts = dask.compute(*(dask.delayed(_count_by_channel)(block, channels) for block in blocks))
    slices_by_axis = [starmap(slice, axis.windows) for axis in tiling]
    return list(product(*slices_by_axis)), np.array(counts)


def _count_by_channel(block: np.ndarray, channels: tuple[int, ...]) -> np.ndarray:
    """Count the observed values of each channel, as an array of shape (n_channels,).

    A constant channel counts as one value, since it says nothing about a spectrum.
    """
    table = np.moveaxis(block, channels, range(-len(channels), 0))
    table = table.reshape(-1, prod(block.shape[axis] for axis in channels))
    counts = np.sum(~np.isnan(table), axis=0)
    varies = np.fmax.reduce(table) > np.fmin.reduce(table)
    return np.where(varies, counts, np.minimum(counts, 1))


def _coverage_score(counts: np.ndarray) -> np.ndarray:
    """Score blocks by their counts of shape (..., n_channels); higher is better.

    The logarithm favours a few values of one more channel over many more of the other channels.
    """
    return np.log1p(counts).sum(axis=-1)
