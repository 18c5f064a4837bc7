"""Axes that only list channels, such as markers or coordinates, and the columns that they make."""

from functools import lru_cache
from math import prod
from typing import Any

import numpy as np

ORDERED = 0.75  # mean square difference of neighbours, over that of any two, in a field
FEWEST_ORDERED = 8  # places along an axis from which their order can be told
ALIKE = 0.5  # the same over that of any two values, for a shorter axis
SMALL = 128  # places that are better taken as columns if any axis is no field
MAX_COLUMNS = 1024
FEWEST_ROWS = 16
SAMPLE_CELLS = 2**17


def channel_axes(values: np.ndarray) -> tuple[int, ...]:
    """Return the axes after time, counted from the end, along which neighbours are not alike."""
    axes = [axis for axis in range(1 - values.ndim, 0) if values.shape[axis] > 1]
    if len(values) < FEWEST_ROWS:
        return ()
    sample = values[:: 1 + values.size // SAMPLE_CELLS]
    unlike = tuple(axis for axis in axes if _lists_channels(sample, axis))
    if unlike and values[0].size <= SMALL:
        return tuple(axes)
    return unlike if prod(values.shape[axis] for axis in unlike) <= MAX_COLUMNS else ()


def inform_each_other(values: np.ndarray, axis: int) -> bool:
    """Tell whether the bands along an axis show like detail, and see into each other's holes."""
    bands = np.moveaxis(values[:: 1 + values.size // SAMPLE_CELLS], axis, 0)
    seen = ~np.isnan(bands)
    has_other_holes = np.any(seen.any(axis=0) & ~seen.all(axis=0))
    if not has_other_holes or not seen.reshape(len(seen), -1).any(axis=1).all():
        return False
    detail = np.ma.masked_invalid(np.diff(bands).reshape(len(bands), -1))
    detail = detail / detail.std(axis=1, keepdims=True)
    return bool(np.abs((detail[1:] * detail[:-1]).mean(axis=1).filled(0)).mean() > ALIKE)


@lru_cache(8)
def part_indices(shape: tuple[int, ...], channels: tuple[int, ...]) -> list[tuple[Any, ...]]:
    """Return the index of each column of a record; with no channel axes, the one of it all."""
    indices = []
    for place in np.ndindex(*(shape[axis] for axis in channels)):
        chosen = dict(zip(channels, place, strict=True))
        indices.append(
            (..., *(chosen.get(a, slice(None)) for a in range(min(channels, default=0), 0)))
        )
    return indices


def _lists_channels(values: np.ndarray, axis: int) -> bool:
    lines = np.moveaxis(values, axis, -1).reshape(-1, values.shape[axis])
    known = lines[~np.isnan(lines)]
    # The nearest observed neighbours, since whole slices may be missing.
    line = np.nonzero(~np.isnan(lines))[0]
    steps = np.diff(known)[np.diff(line) == 0]
    if len(steps) < FEWEST_ROWS or len(known) < lines.size / 10:
        return False
    counts = np.bincount(line)
    spread = np.sum((known - (np.bincount(line, known) / np.maximum(counts, 1))[line]) ** 2)
    if lines.shape[1] < FEWEST_ORDERED:
        return bool(np.mean(steps**2) > ALIKE * 2 * known.var())
    return bool(np.mean(steps**2) > ORDERED * 2 * spread / len(steps))
