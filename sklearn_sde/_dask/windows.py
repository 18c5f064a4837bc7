"""Overlapping windows of a Dask array, of any size and whatever its chunks."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise, product
from math import ceil
from typing import Any, Self

import numpy as np

Range = tuple[int, int]  # start and stop; beyond its ends, an axis wraps round


@dataclass(frozen=True)
class Cut:
    """An axis in cores that share no cell, each within a window of the same size."""

    edges: np.ndarray  # of the cores
    size: int
    wraps: bool

    @classmethod
    def even(cls, n: int, size: int, margin: int, wraps: bool) -> Self:
        """Take the fewest windows that leave this margin wherever the axis goes on."""
        if size >= n:
            return cls(np.array([0, n]), n, False)
        end = 0 if wraps else margin
        count = ceil((n - 2 * end) / (size - 2 * margin))
        inner = end + np.arange(1, count) * (n - 2 * end) // count
        return cls(np.array([0, *inner, n]), size, wraps)

    @classmethod
    def every(cls, n: int, step: int, margin: int, wraps: bool) -> Self:
        """Take cores of one length, which may then coincide with the chunks."""
        if step + 2 * margin >= n:
            return cls.even(n, n, 0, wraps)
        return cls(np.append(np.arange(0, n, step), n), step + 2 * margin, wraps)

    @property
    def length(self) -> int:
        return int(self.edges[-1])

    def window(self, i: int) -> Range:
        start = int(self.edges[i] + self.edges[i + 1] - self.size) // 2
        start = start if self.wraps else min(max(start, 0), self.length - self.size)
        return start, start + self.size

    def core(self, i: int) -> slice:
        """Return the place of a core within its window."""
        start = self.window(i)[0]
        return slice(self.edges[i] - start, self.edges[i + 1] - start)

    @property
    def windows(self) -> list[Range]:
        return [self.window(i) for i in range(len(self.edges) - 1)]


def map_windows(function: Any, cuts: Sequence[Cut], n_layers: int, *blocks: Any) -> Any:
    """Join the cores that a function makes of each window; its layers are on a last axis."""
    import dask.array as da

    chunks = [tuple(np.diff(cut.edges).tolist()) for cut in cuts]
    meta = np.empty((0,) * (len(cuts) + 1))
    blocks = tuple(array if array.ndim > len(cuts) else array[..., None] for array in blocks)
    return da.map_blocks(function, *blocks, chunks=(*chunks, (n_layers,)), meta=meta)


def gather(array: Any, ranges: Sequence[Sequence[Range]]) -> Any:
    """Return the array whose blocks are these ranges of each axis.

    Dask's own overlap makes the outer blocks smaller, but a field's model serves one shape.
    """
    import dask.array as da
    from dask.base import tokenize
    from dask.highlevelgraph import HighLevelGraph

    name, tasks = "window-" + tokenize(array, ranges), dict[tuple[Any, ...], Any]()
    by_axis = [_pieces(*axis) for axis in zip(array.chunks, ranges, strict=True)]
    for block in np.ndindex(*map(len, ranges)):
        pieces, keys = [axis[i] for axis, i in zip(by_axis, block, strict=True)], []
        for number, piece in enumerate(product(*pieces)):
            chunk, index = zip(*piece, strict=True)
            keys.append(("piece-" + name, *block, number))
            tasks[keys[-1]] = (_copy, (array.name, *chunk), index)
        tasks[(name, *block)] = (_join, keys, tuple(map(len, pieces)))
    chunks = [tuple(stop - start for start, stop in axis) for axis in ranges]
    graph = HighLevelGraph.from_collections(name, tasks, dependencies=[array])
    return da.Array(graph, name, chunks, meta=array)


def _pieces(chunks: Sequence[int], ranges: Sequence[Range]) -> list[list[tuple[int, slice]]]:
    """List, for each range, the chunks that it crosses and its part of each."""
    n, edges = sum(chunks), np.cumsum([0, *chunks])
    edges = np.concatenate([edges[:-1] - n, edges[:-1], edges + n])
    found = []
    for start, stop in ranges:
        first, last = np.searchsorted(edges, [start + 1, stop]).tolist()
        crossed = enumerate(pairwise(edges[first - 1 : last + 1].tolist()), first - 1)
        found.append(
            [(i % len(chunks), slice(max(start - a, 0), min(stop, b) - a)) for i, (a, b) in crossed]
        )
    return found


def _copy(chunk: np.ndarray, index: tuple[slice, ...]) -> np.ndarray:
    return chunk[index].copy()  # a view would keep the whole chunk in memory


def _join(pieces: list[np.ndarray], counts: tuple[int, ...]) -> np.ndarray:
    nested = np.fromiter(pieces, object, len(pieces)).reshape(counts)
    return np.block(nested.tolist())
