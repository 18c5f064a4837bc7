"""The shape of a field's tiles, and the one from which the model is learned."""

from bisect import bisect_right
from collections.abc import Collection
from math import prod
from typing import Any

import numpy as np
from scipy.stats import qmc

from .._impute.channels import part_indices
from . import sample
from .windows import Cut, gather

SPARED = 1.5  # an axis up to this many times a tile's side costs less whole than in two
FEWEST_RECORDS = 8  # independent ones in a tile
PROBES = 8  # tiles that are read to choose one
ENOUGH = 1 / 64  # share of a tile's values, short of which the whole field is searched for more


def tile_shape(shape: tuple[int, ...], whole: Collection[int], stacked: bool) -> tuple[int, ...]:
    """Return the shape of the sample, with sides alike as far as the array's allow."""
    least = min(shape[0], FEWEST_RECORDS if stacked else sample.FEWEST_ROWS)
    lengths = (least if stacked else shape[0], *shape[1:])

    def sides(side: int, slack: float = 1) -> list[int]:
        return [n if i in whole or n <= slack * side else side for i, n in enumerate(lengths)]

    # The sample has about half the rows of a block.
    candidates = range(max(lengths) + 1)
    side = bisect_right(candidates, 2 * sample.SAMPLE_CELLS, key=lambda n: prod(sides(n))) - 1
    frame = sides(max(side, 16), SPARED)[1:]
    return min(max(sample.SAMPLE_CELLS // prod(frame), least), shape[0]), *frame


def typical_tile(array: Any, shape: tuple[int, ...]) -> np.ndarray:
    """Return a well observed tile that is about as rough as the field is on average."""
    room = np.subtract(array.shape, shape) + 1
    corners = np.unique((qmc.Halton(len(shape), seed=0).random(PROBES) * room).astype(int), axis=0)
    tiles = [array[tuple(map(slice, corner, corner + shape))].compute() for corner in corners]
    counts = np.array([sample.count_values(tile, 1).item() for tile in tiles])
    steps = np.array([_roughness(tile) for tile in tiles])
    misfit = np.abs(steps - np.average(steps, weights=counts + 1e-9))
    return tiles[np.where(2 * counts >= counts.max(), misfit, np.inf).argmin()]


def with_every_channel(array: Any, tile: np.ndarray, channels: tuple[int, ...]) -> np.ndarray:
    """Return the tile if it shows enough of each channel, or else the best of the whole field."""
    if _counts(tile, channels).min() >= ENOUGH * tile.size / prod(tile.shape[i] for i in channels):
        return tile
    cuts = [Cut.even(n, size, 0, False) for n, size in zip(array.shape, tile.shape, strict=True)]
    tiles = gather(array, [cut.windows for cut in cuts])
    meta = np.empty((0,) * array.ndim)
    support = tiles.map_blocks(_support, channels, chunks=(1,) * array.ndim, meta=meta).compute()
    return tiles.blocks[np.unravel_index(support.argmax(), support.shape)].compute()


def _counts(tile: np.ndarray, channels: tuple[int, ...]) -> np.ndarray:
    return np.ravel([sample.count_values(tile[i], 1) for i in part_indices(tile.shape, channels)])


def _support(tile: np.ndarray, channels: tuple[int, ...]) -> np.ndarray:
    """Score a tile, in which a little of one more channel beats much of the others."""
    return np.log1p(_counts(tile, channels)).sum().reshape((1,) * tile.ndim)


def _roughness(tile: np.ndarray) -> float:
    """Return the mean square step between neighbours, but for the largest, which may be spikes."""
    steps = np.concatenate([np.diff(tile, axis=axis).ravel() for axis in range(tile.ndim)])
    squares = steps[np.isfinite(steps)] ** 2
    return float(np.minimum(squares, np.quantile(squares, 0.99)).mean()) if len(squares) else 0.0
