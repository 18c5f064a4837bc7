"""Tell the channel axes of an array from its spatial axes.

Along a spatial axis, neighbouring values are similar. A *channel* axis only lists separate
quantities, such as markers or coordinates, and each of its entries is modelled as a column. Axis 0
is time. The other axes are counted from the end, so that they also apply to a stack of records.
"""

from functools import lru_cache
from math import prod
from types import EllipsisType

import numpy as np

ColumnIndexer = tuple[int | slice | EllipsisType, ...]

# An axis is spatial if the mean squared difference of neighbours is at most this fraction of that
# of any two values on the same line.
MAX_NEIGHBOUR_RATIO = 0.75
# An axis shorter than this cannot show an order within its lines. Its neighbours are compared
# with any two values of the whole array instead.
MIN_LENGTH_TO_SHOW_ORDER = 8
MAX_NEIGHBOUR_RATIO_SHORT_AXIS = 0.5

# With less data than this, an axis is taken as spatial.
MIN_ROWS = 16
MIN_NEIGHBOUR_PAIRS = 16
MAX_CELLS_PER_OBSERVATION = 10

# If a row has a channel axis and at most so many cells, each cell is better taken as a column.
MAX_SMALL_ROW_SIZE = 128
MAX_COLUMNS = 1024  # with more channels, the array is modelled as one field
MAX_SAMPLE_CELLS = 2**17  # that the tests look at
MIN_BAND_CORRELATION = 0.5  # of the fine detail of adjacent bands that are modelled together


def channel_axes(values: np.ndarray) -> tuple[int, ...]:
    """Return the axes, as negative numbers, whose entries should become separate columns."""
    if len(values) < MIN_ROWS:
        return ()
    axes = [axis for axis in range(1 - values.ndim, 0) if values.shape[axis] > 1]
    sample = _sample_rows(values)
    channels = tuple(axis for axis in axes if _is_channel_axis(sample, axis))
    if channels and values[0].size <= MAX_SMALL_ROW_SIZE:
        return tuple(axes)  # the row is small, so each of its cells becomes a column
    n_columns = prod(values.shape[axis] for axis in channels)
    return channels if n_columns <= MAX_COLUMNS else ()


def looks_like_batch(values: np.ndarray) -> bool:
    """Return whether an array has independent samples along axis 0, and time along one other."""
    if values.ndim != 3:
        return False
    sample = values[: max(MAX_SAMPLE_CELLS // values[0].size, MIN_LENGTH_TO_SHOW_ORDER)]
    n_ordered_axes = sum(
        sample.shape[axis] >= MIN_LENGTH_TO_SHOW_ORDER and not _is_channel_axis(sample, axis)
        for axis in (1, 2)
    )
    return n_ordered_axes == 1 and _is_channel_axis(sample, 0)  # with two, it is a stack of maps


def bands_inform_each_other(values: np.ndarray, axis: int) -> bool:
    """Return whether the bands of a raster, which lie along `axis`, can fill each other's gaps.

    No band may be empty, their gaps must differ, and the fine detail of adjacent bands must be
    correlated.
    """
    bands = np.moveaxis(_sample_rows(values), axis, 0)
    n_bands = len(bands)
    observed = ~np.isnan(bands)
    gaps_differ = np.any(observed.any(axis=0) & ~observed.all(axis=0))
    if not gaps_differ or not observed.reshape(n_bands, -1).any(axis=1).all():
        return False
    # The fine detail of a band is the differences between its neighbouring cells.
    detail = np.ma.masked_invalid(np.diff(bands).reshape(n_bands, -1))
    detail = detail / detail.std(axis=1, keepdims=True)
    correlations = (detail[1:] * detail[:-1]).mean(axis=1).filled(0)
    return bool(np.abs(correlations).mean() > MIN_BAND_CORRELATION)


@lru_cache(8)
def column_indexers(shape: tuple[int, ...], channels: tuple[int, ...]) -> list[ColumnIndexer]:
    """Return, for each column, the index that selects it from an array of this shape.

    `channels` are the channel axes. If there are none, the whole array is the only column.
    """
    trailing_axes = range(min(channels, default=0), 0)
    indexers: list[ColumnIndexer] = []
    for entries in np.ndindex(*(shape[axis] for axis in channels)):
        entry_of_axis = dict(zip(channels, entries, strict=True))
        indexers.append((..., *(entry_of_axis.get(axis, slice(None)) for axis in trailing_axes)))
    return indexers


def _sample_rows(values: np.ndarray) -> np.ndarray:
    """Return evenly spaced rows with about `MAX_SAMPLE_CELLS` cells at most."""
    return values[:: 1 + values.size // MAX_SAMPLE_CELLS]


def _is_channel_axis(values: np.ndarray, axis: int) -> bool:
    """Return whether neighbours along an axis differ nearly as much as arbitrary values do.

    The statistic is von Neumann's ratio: the mean squared successive difference, over twice the
    variance. It is about 1 for values in random order.
    """
    lines = np.moveaxis(values, axis, -1).reshape(-1, values.shape[axis])
    is_observed = ~np.isnan(lines)
    observed = lines[is_observed]
    line_numbers = np.nonzero(is_observed)[0]
    # Compare the nearest observed neighbours, since whole slices may be missing.
    differences = np.diff(observed)[np.diff(line_numbers) == 0]
    is_sparse = len(observed) < lines.size / MAX_CELLS_PER_OBSERVATION
    if len(differences) < MIN_NEIGHBOUR_PAIRS or is_sparse:
        return False

    mean_square = np.mean(differences**2)
    if lines.shape[1] < MIN_LENGTH_TO_SHOW_ORDER:
        return bool(mean_square > MAX_NEIGHBOUR_RATIO_SHORT_AXIS * 2 * observed.var())
    line_means = np.bincount(line_numbers, observed) / np.maximum(np.bincount(line_numbers), 1)
    within_line_squares = np.sum((observed - line_means[line_numbers]) ** 2)
    # A line of n values has n - 1 differences and n - 1 degrees of freedom, so dividing by the
    # number of differences gives the variance within the lines.
    return bool(mean_square > MAX_NEIGHBOUR_RATIO * 2 * within_line_squares / len(differences))
