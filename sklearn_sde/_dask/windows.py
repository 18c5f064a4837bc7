"""Cut a Dask array into overlapping windows of equal shape, whatever its chunks.

Each axis is partitioned into *cores*. A *window* is a core together with a *margin* of cells on
either side. Results are computed on the windows, and only their cores are kept.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import product
from math import ceil
from typing import TYPE_CHECKING, Self

import numpy as np

from .._impute.fill import Fill

if TYPE_CHECKING:
    from dask.array import Array as DaskArray

# A start and a stop along an axis. Indices below 0 or beyond the end wrap around.
Range = tuple[int, int]


@dataclass(frozen=True)
class AxisWindows:
    """The cores and windows along one axis."""

    edges: np.ndarray  # the boundaries of the cores, from 0 to the length of the axis
    size: int  # the length of every window
    wraps: bool  # whether windows continue around the ends of a periodic axis

    @classmethod
    def whole(cls, length: int) -> Self:
        """Cover an axis with a single window."""
        return cls(np.array([0, length]), length, wraps=False)

    @classmethod
    def from_window_size(cls, length: int, size: int, margin: int, wraps: bool) -> Self:
        """Cover an axis with the fewest evenly spaced windows that have at least this margin."""
        if size >= length:
            return cls.whole(length)
        # The ends of a non-periodic axis need no margin, so the outer cores are a margin longer.
        extra = 0 if wraps else margin
        n_windows = ceil((length - 2 * extra) / (size - 2 * margin))
        inner_edges = extra + np.arange(1, n_windows) * (length - 2 * extra) // n_windows
        return cls(np.array([0, *inner_edges, length]), size, wraps)

    @classmethod
    def from_core_size(cls, length: int, core_size: int, margin: int, wraps: bool) -> Self:
        """Cover an axis with cores of this size, which can then coincide with the chunks."""
        size = core_size + 2 * margin
        if size >= length:
            return cls.whole(length)
        return cls(np.append(np.arange(0, length, core_size), length), size, wraps)

    @property
    def length(self) -> int:
        """The length of the axis."""
        return int(self.edges[-1])

    @property
    def windows(self) -> list[Range]:
        """The range of each window."""
        return [self.window(i) for i in range(len(self.edges) - 1)]

    def window(self, i: int) -> Range:
        """Return window `i`, which is centred on its core as far as the ends of the axis allow."""
        start = int(self.edges[i] + self.edges[i + 1] - self.size) // 2
        if not self.wraps:
            start = min(max(start, 0), self.length - self.size)
        return start, start + self.size

    def core(self, i: int) -> slice:
        """Return the slice that selects core `i` from window `i`."""
        start, _ = self.window(i)
        return slice(self.edges[i] - start, self.edges[i + 1] - start)


Tiling = Sequence[AxisWindows]  # one entry for each axis of an array


def make_tiling(
    shape: Sequence[int], sizes: np.ndarray, margins: np.ndarray, wraps: Sequence[bool]
) -> Tiling:
    """Cover an array with evenly spaced windows. Each argument has one entry for each axis."""
    axes = zip(shape, sizes.tolist(), margins.tolist(), wraps, strict=True)
    return [AxisWindows.from_window_size(*axis) for axis in axes]


def core_index(tiling: Tiling, block_id: Sequence[int]) -> tuple[slice, ...]:
    """Return the index that removes the margins from a window. Further axes are kept whole."""
    return tuple(axis.core(i) for axis, i in zip(tiling, block_id, strict=False))


def windows_of(array: DaskArray, tiling: Tiling) -> DaskArray:
    """Return a Dask array that has one block for each window of `array`."""
    return gather(array, [axis.windows for axis in tiling])


def map_windows(
    function: Callable[..., np.ndarray], tiling: Tiling, with_std: bool, *inputs: DaskArray
) -> DaskArray:
    """Lazily fill each window, and assemble the cores into one array.

    A Dask task returns a single array, so values and standard deviations travel together along an
    extra last axis: see `pack` and `unpack`.

    Parameters
    ----------
    function : callable
        Takes one block of each input and the keyword `block_id`, and returns the packed fill of
        the core. Inputs that lack the extra axis get one of length 1.
    tiling : sequence of AxisWindows
        The windows.
    with_std : bool
        Whether the fills include standard deviations.
    *inputs : Dask array
        Arrays with one block for each window, as from `windows_of`.
    """
    import dask.array as da

    ndim = len(tiling)
    core_sizes = [tuple(np.diff(axis.edges).tolist()) for axis in tiling]
    n_outputs = 2 if with_std else 1
    inputs = tuple(array if array.ndim > ndim else array[..., None] for array in inputs)
    meta = np.empty((0,) * (ndim + 1))
    return da.map_blocks(function, *inputs, chunks=(*core_sizes, (n_outputs,)), meta=meta)


def pack(fill: Fill) -> np.ndarray:
    """Stack the values of a fill, and its standard deviation if any, along a new last axis."""
    outputs = [fill.values] if fill.std is None else [fill.values, fill.std]
    return np.stack(outputs, axis=-1)


def unpack(packed: np.ndarray) -> Fill:
    """Invert `pack`, for a NumPy or a Dask array."""
    std = packed[..., 1] if packed.shape[-1] == 2 else None
    return Fill(packed[..., 0], std=std)


def gather(array: DaskArray, ranges: Sequence[Sequence[Range]]) -> DaskArray:
    """Return a Dask array whose blocks are the given ranges along each axis of `array`.

    The ranges may overlap. `dask.array.overlap` is unsuitable, because it makes the outer blocks
    smaller, while the model of a field can fill only the shape to which it was fitted.
    """
    import dask.array as da
    from dask.base import tokenize
    from dask.highlevelgraph import HighLevelGraph

    name = "window-" + tokenize(array, ranges)
    pieces_by_axis = [
        _split_at_chunks(chunks, axis_ranges)
        for chunks, axis_ranges in zip(array.chunks, ranges, strict=True)
    ]
    # For each block, one task copies a piece from each chunk that it overlaps, and one joins them.
    tasks: dict[tuple[str | int, ...], tuple[object, ...]] = {}
    for block_id in np.ndindex(*map(len, ranges)):
        pieces = [axis[i] for axis, i in zip(pieces_by_axis, block_id, strict=True)]
        piece_keys = []
        for number, piece in enumerate(product(*pieces)):
            chunk_id, index = zip(*piece, strict=True)
            key = ("piece-" + name, *block_id, number)
            tasks[key] = (_copy_piece, (array.name, *chunk_id), index)
            piece_keys.append(key)
        tasks[(name, *block_id)] = (_join_pieces, piece_keys, tuple(map(len, pieces)))

    block_sizes = [tuple(stop - start for start, stop in axis) for axis in ranges]
    graph = HighLevelGraph.from_collections(name, tasks, dependencies=[array])
    return da.Array(graph, name, block_sizes, meta=array)


def _split_at_chunks(
    chunk_sizes: Sequence[int], ranges: Sequence[Range]
) -> list[list[tuple[int, slice]]]:
    """Split each range along one axis into pieces: the number of a chunk, and a slice of it."""
    length = sum(chunk_sizes)
    edges = np.cumsum([0, *chunk_sizes])
    # Repeat the chunks before and after the axis, for ranges that wrap around.
    edges = np.concatenate([edges[:-1] - length, edges[:-1], edges + length])
    pieces_by_range = []
    for start, stop in ranges:
        first_chunk = int(np.searchsorted(edges, start + 1)) - 1
        stop_chunk = int(np.searchsorted(edges, stop))
        pieces = []
        for chunk in range(first_chunk, stop_chunk):
            chunk_start, chunk_stop = edges[chunk : chunk + 2].tolist()
            within_chunk = slice(max(start - chunk_start, 0), min(stop, chunk_stop) - chunk_start)
            pieces.append((chunk % len(chunk_sizes), within_chunk))
        pieces_by_range.append(pieces)
    return pieces_by_range


def _copy_piece(chunk: np.ndarray, index: tuple[slice, ...]) -> np.ndarray:
    return chunk[index].copy()  # a view would keep the whole chunk in memory


def _join_pieces(pieces: list[np.ndarray], n_pieces_by_axis: tuple[int, ...]) -> np.ndarray:
    """Assemble a block from its pieces, which are listed in C order."""
    nested = np.fromiter(pieces, object, len(pieces)).reshape(n_pieces_by_axis)
    return np.block(nested.tolist())
