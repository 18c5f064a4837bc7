"""Regressions of many cells of a grid, each on its nearest neighbours among earlier cells."""

import numpy as np
from scipy import sparse

from ..grid import Grid

MAX_ANISOTROPY = 16  # ratio of correlation lengths; more would leave an axis no neighbours
SEARCH_BOX = 3000  # lattice points among which the nearest are sought
HASH_PRIME = np.uint64(1099511628211)  # of the FNV hash; a collision only costs solver steps


def correlation_lengths(kernel: np.ndarray) -> np.ndarray:
    """Return lags along each axis at which cells differ equally; the longest is 1."""
    variograms = []
    for axis, n in enumerate(kernel.shape):
        line = np.moveaxis(kernel, axis, 0).reshape(n, -1)[: n // 2 + 1, 0]
        variograms.append(np.maximum.accumulate(line[0] - line))
    reference = max(v[min(2, len(v) - 1)] for v in variograms)
    lengths = np.array([np.interp(reference, v, np.arange(len(v))) for v in variograms])
    lengths = lengths.clip(1, MAX_ANISOTROPY)
    return lengths / lengths.max()


def nearby(strides: list[np.ndarray], lengths: np.ndarray, grid: Grid, count: int) -> np.ndarray:
    """List where to look for neighbours on these lattices, nearest first."""
    ndim, sizes = grid.ndim, np.array(grid.shape)
    radius = max(1, int(SEARCH_BOX ** (1 / ndim)) // 2)
    box = np.indices([2 * radius + 1] * ndim).reshape(ndim, -1).T - radius

    def nearest_first(offsets: np.ndarray) -> np.ndarray:
        distinct = np.all((-sizes < 2 * offsets) & (2 * offsets <= sizes), axis=1)
        offsets = offsets[distinct & offsets.any(axis=1)]
        return offsets[np.argsort(np.sum((offsets / lengths) ** 2, axis=1), kind="stable")]

    found = [nearest_first(box * stride)[:count] for stride in strides]
    return nearest_first(np.unique(np.concatenate(found), axis=0))


def _distinct_columns(flags: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return an example of each distinct column of booleans, and which one each column is."""
    key = np.zeros(flags.shape[1], np.uint64)
    for start in range(0, len(flags), 8):
        byte = np.zeros(len(key), np.uint8)
        for row in flags[start : start + 8]:  # many times faster than packbits across rows
            byte += byte + row
        key = key * HASH_PRIME + byte
    return np.unique(key, return_index=True, return_inverse=True)[1:]


def regress(
    grid: Grid,
    kernel: np.ndarray,
    stage_of: np.ndarray,
    cells: np.ndarray,
    offsets: np.ndarray,
    k: int,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return each cell's k neighbours, its weights on them and its residual variance."""
    margin = np.abs(offsets).max(axis=0)
    padding = [(0, 0), *((m, m) for m in margin)]
    stages = np.pad(stage_of, padding, "wrap")
    numbers = np.arange(stage_of.size, dtype=np.int32).reshape(stage_of.shape)
    index = np.pad(numbers, padding, "wrap").ravel()
    steps = np.array(stages.strides) // stages.itemsize
    position = np.array(np.unravel_index(cells, stage_of.shape)).T
    centre, jumps = position @ steps + margin @ steps[1:], offsets @ steps[1:]

    # Most cells see the same pattern of neighbours as others, and share their weights.
    own, flat = stage_of.ravel()[cells], stages.ravel()
    count = np.zeros(len(cells), np.uint8)
    taken = np.empty((len(jumps), len(cells)), bool)
    for row, jump in zip(taken, jumps, strict=True):
        np.logical_and(flat.take(centre + jump) < own, count < k, out=row)
        count += row
    examples, pattern = _distinct_columns(taken)
    chosen = np.argsort(~taken[:, examples].T, axis=1, kind="stable")[:, :k]
    real = np.arange(chosen.shape[1]) < count[examples, None]

    lag = np.ravel_multi_index(tuple(offsets.T), grid.shape, mode="wrap")
    between, towards = kernel.take(grid.lags(lag, lag)), kernel.take(lag)
    variance = kernel.flat[0]
    target = towards[chosen] * real
    weights = np.empty(chosen.shape)
    for start in range(0, len(chosen), 2048):
        rows = slice(start, start + 2048)
        matrix = between.take(chosen[rows, :, None] * len(lag) + chosen[rows, None, :])
        matrix *= real[rows, :, None] & real[rows, None, :]
        np.einsum("bii->bi", matrix)[:] = variance * (1 + 1e-14)
        weights[rows] = np.linalg.solve(matrix, target[rows, :, None])[..., 0]
    residual = np.maximum(variance - np.sum(weights * target, axis=1), 1e-14 * variance)
    neighbours = index.take(centre[:, None] + jumps[chosen][pattern])
    return neighbours, weights[pattern], residual[pattern]


def as_matrix(weights: np.ndarray, columns: np.ndarray, n_columns: int) -> sparse.csr_array:
    """Put each row's weights in its columns; a negative one stands for a known cell."""
    used = (columns >= 0) & (weights != 0)
    pointer = np.append(0, np.cumsum(used.sum(axis=1)))
    pointer = pointer.astype(np.int32 if used.size < 2**31 else np.int64)
    return sparse.csr_array((weights[used], columns[used], pointer), (len(used), n_columns))
