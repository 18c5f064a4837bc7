"""The preconditioner for fields: kriging from coarse to fine.

The free cells are put in order, from a coarse lattice deep inside the holes down to
the cells that touch the data. Each is regressed on its nearest observed and earlier
cells, which is Vecchia's approximation of the posterior. Its precision has a sparse
triangular factor, and follows any mask, smoothness and ratio of correlation lengths.
"""

from itertools import pairwise

import numpy as np
from scipy import ndimage, sparse

from ..data import Data
from ..grid import Grid
from ..linalg import cholesky

NEIGHBOURS = (12, 24, 48)
MAX_WEIGHTS = (10**8, 5 * 10**6)  # that 24 and 48 neighbours may take up
PINNING = 0.1  # an error bar's precision, over a cell's given all others, that pins the cell
MAX_ANISOTROPY = 16  # ratio of correlation lengths; more would leave an axis no neighbours
NEAR_ENOUGH = 1.1  # residual variance, over the least, at which neighbours suffice
SEARCH_BOX = 3000  # lattice points among which the nearest are sought
HASH_PRIME = np.uint64(1099511628211)  # of the FNV hash; a collision only costs solver steps


class KrigingPreconditioner:
    """``M = (I - B)' V^-1 (I - B)``, for regression weights B and residual variances V.

    Cells of one stage do not depend on each other, so a triangular solve is one sparse
    product per stage, and costs one operation per neighbour of a free cell.
    """

    def __init__(self, data: Data, spectrum: np.ndarray) -> None:
        grid = data.grid
        kernel = grid.kernel(spectrum)
        lengths = _correlation_lengths(kernel)
        k = _count_neighbours(grid, kernel, lengths)
        while k > NEIGHBOURS[0] and k * len(data.free) > MAX_WEIGHTS[k > 24]:
            k //= 2
        least_variance = grid.size / grid.total(1 / spectrum)  # of a cell given all others
        pinned = data.weight * least_variance > PINNING
        known = np.ones(data.shape, bool)
        known.ravel()[data.free[~pinned]] = False
        strides, level, stage = _stages(known, data.free, lengths)
        stage[pinned], level[pinned] = -1, 0
        self._order = np.argsort(stage, kind="stable")
        self._rank = np.argsort(self._order)
        cells, level, stage = (v[self._order] for v in (data.free, level, stage))
        stage_of = np.full(data.shape, -1, np.int16)
        stage_of.ravel()[cells] = stage
        rank_of = np.full(data.values.size, -1, np.int32)
        rank_of[cells] = np.arange(len(cells))

        n_pinned = int(pinned.sum())
        self._variance = np.full(len(cells), least_variance)
        parts = [sparse.csr_array((n_pinned, len(cells)))]
        for first, last in _runs(level, n_pinned):
            offsets = _offsets(strides[: level[first] + 1][-3:], lengths, grid, 4 * k)
            neighbours, weights, self._variance[first:last] = _regress(
                grid, kernel, stage_of, cells[first:last], offsets, k
            )
            columns = rank_of.take(neighbours)
            used = (columns >= 0) & (weights != 0)
            pointer = np.append(0, np.cumsum(used.sum(axis=1)))
            pointer = pointer.astype(np.int32 if used.size < 2**31 else np.int64)
            entries = weights[used], columns[used], pointer
            parts.append(sparse.csr_array(entries, shape=(last - first, len(cells))))
        regression = sparse.vstack(parts, format="csr")
        # A cell's own error bar shrinks both its regression and its residual.
        shrink = 1 / (1 + data.weight[self._order] * self._variance)
        self._variance *= shrink
        regression.data *= np.repeat(shrink, np.diff(regression.indptr))
        transpose = regression.T.tocsr()
        self._stages = [
            (slice(*run), _rows(regression, *run), _rows(transpose, *run))
            for run in _runs(stage, 0)
        ]
        self.log_det = -float(np.log(self._variance).sum())

    def solve(self, b: np.ndarray) -> np.ndarray:
        y = b.T.take(self._order, axis=0)
        for rows, _, transpose in reversed(self._stages):
            y[rows] += transpose @ y
        y *= self._variance[:, None]
        for rows, regression, _ in self._stages:
            y[rows] += regression @ y
        return y.T.take(self._rank, axis=1)

    def colour(self, w: np.ndarray) -> np.ndarray:
        y = np.ascontiguousarray((w / np.sqrt(self._variance)).T)
        for rows, _, transpose in self._stages:
            y[rows] -= transpose @ y
        return y.T.take(self._rank, axis=1)


def _rows(matrix: sparse.csr_array, start: int, stop: int) -> sparse.csr_array:
    """Return ``matrix[start:stop]`` without the search that slicing makes."""
    pointer = matrix.indptr[start : stop + 1]
    span = slice(pointer[0], pointer[-1])
    entries = matrix.data[span], matrix.indices[span], pointer - pointer[0]
    return sparse.csr_array(entries, shape=(stop - start, matrix.shape[1]))


def _runs(labels: np.ndarray, first: int) -> list[tuple[int, int]]:
    """Return the bounds of each run of equal labels, from `first` on."""
    if first == len(labels):
        return []
    changes = first + 1 + np.flatnonzero(np.diff(labels[first:]))
    return list(pairwise([first, *changes.tolist(), len(labels)]))


def _correlation_lengths(kernel: np.ndarray) -> np.ndarray:
    """Return lags along each axis at which cells differ equally; the longest is 1."""
    variograms = []
    for axis, n in enumerate(kernel.shape):
        line = np.moveaxis(kernel, axis, 0).reshape(n, -1)[: n // 2 + 1, 0]
        variograms.append(np.maximum.accumulate(line[0] - line))
    reference = max(v[min(2, len(v) - 1)] for v in variograms)
    lengths = np.array([np.interp(reference, v, np.arange(len(v))) for v in variograms])
    lengths = lengths.clip(1, MAX_ANISOTROPY)
    return lengths / lengths.max()


def _count_neighbours(grid: Grid, kernel: np.ndarray, lengths: np.ndarray) -> int:
    """Return a number of neighbours beyond which more explain little: smooth needs many."""
    needed = 0
    for stride in (1, 2):
        offsets = _offsets([np.full(grid.ndim, stride)], lengths, grid, 4 * NEIGHBOURS[-1])
        lag = np.ravel_multi_index(tuple(offsets.T), grid.shape, mode="wrap")
        # Half of the neighbours are known, as on a chessboard. The cell itself comes last.
        is_known = offsets.sum(axis=1) % (2 * stride) > 0
        lag = np.append(lag[is_known], 0)
        explained = cholesky(kernel.take(grid.lags(lag, lag)))[-1] ** 2
        residual = np.cumsum(explained[::-1])[::-1]
        needed = max(needed, int(np.sum(residual > NEAR_ENOUGH * residual[-1])))
    options = NEIGHBOURS[grid.ndim > 2 :]
    return next((k for k in options if k >= 2 * needed), options[-1])


def _stages(
    known: np.ndarray, cells: np.ndarray, lengths: np.ndarray
) -> tuple[list[np.ndarray], np.ndarray, np.ndarray]:
    """Return the lattice strides of every level, and each cell's level and stage."""
    position = np.array(np.unravel_index(cells, known.shape)[1:])
    strides = [np.ones(len(lengths), int)]
    level = np.zeros(len(cells), int)
    deep = np.arange(len(cells))
    while len(deep) and np.any(strides[-1] < known.shape[1:]):
        stride = 2 ** np.maximum(0, np.round(np.log2(lengths)) + len(strides)).astype(int)
        strides.append(stride)
        reach = np.minimum(stride // 2 * 2 + 1, known.shape[1:])
        near = ndimage.maximum_filter(known, (1, *reach), mode="wrap").ravel()
        on_lattice = np.all(position[:, deep] % stride[:, None] == 0, axis=0)
        deep = deep[on_lattice & ~near[cells[deep]]]
        level[deep] += 1
    # Within a level, cells take turns by the low bits of their lattice coordinates.
    position //= np.array(strides).T[:, level]
    stage = level.max() - level
    for bit in range(2 if len(lengths) <= 3 else 1):
        digits = position >> bit & 1
        stage = 2 * stage + digits.sum(axis=0) % 2
        for digit in digits[1:]:
            stage = 2 * stage + digit
    return strides, level, stage


def _offsets(strides: list[np.ndarray], lengths: np.ndarray, grid: Grid, count: int) -> np.ndarray:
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
    for row in np.packbits(flags, axis=0):
        key = key * HASH_PRIME + row
    return np.unique(key, return_index=True, return_inverse=True)[1:]


def _regress(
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
