"""The preconditioner for fields: kriging from coarse to fine.

The free cells are put in order, from a coarse lattice deep inside the holes down to
the cells that touch the data. Each is regressed on its nearest observed and earlier
cells, which is Vecchia's approximation of the posterior. Its precision has a sparse
triangular factor, and follows any mask, smoothness and ratio of correlation lengths.
"""

from itertools import pairwise

import numpy as np
from scipy import sparse

from ..._data.observations import Observations
from .neighbours import correlation_lengths, nearby, regress, widened

NEIGHBOURS = 8  # for each axis, up to three; twice as many where Vecchia's factor stands alone
MAX_WEIGHTS = 10**8  # that they may take up; a tenth of it if they are doubled
COLOURS = 48  # about, of the cells of one level; those of one colour lie too far apart to interfere
PINNING = 0.1  # an error bar's precision, over a cell's given all others, that pins the cell


class VecchiaPreconditioner:
    """``M = (I - B)' V^-1 (I - B)``, for regression weights B and residual variances V.

    Cells of one stage do not depend on each other, so a triangular solve is one sparse
    product per stage, and costs one operation per neighbour of a free cell. With `subset`, only
    those entries of ``data.free`` count as free, and it works in single precision.
    """

    def __init__(
        self, data: Observations, spectrum: np.ndarray, subset: np.ndarray | None = None
    ) -> None:
        is_whole, entries = subset is None, slice(None) if subset is None else subset
        grid, free, weight = data.grid, data.free[entries], data.weight[entries]
        kernel, dtype = grid.kernel(spectrum), np.float64 if is_whole else np.float32
        lengths = correlation_lengths(kernel)
        k = NEIGHBOURS * min(grid.ndim, 3)
        if is_whole and 2 * k * len(free) <= MAX_WEIGHTS // 10:
            k *= 2
        elif k * len(free) > MAX_WEIGHTS:
            k = 3 * NEIGHBOURS // 2
        least_variance = grid.size / grid.total(1 / spectrum)  # of a cell given all others
        pinned = weight * least_variance > PINNING
        known = np.ones(data.shape, bool)
        known.ravel()[free[~pinned]] = False
        strides, level, stage, colour = _stages(known, free, lengths)
        stage[pinned], level[pinned] = -1, 0
        self._order = np.argsort(stage.astype(np.int16), kind="stable")
        self._rank = np.empty_like(self._order)
        self._rank[self._order] = np.arange(len(free))
        cells, level, stage = (v[self._order] for v in (free, level, stage))
        self._level, self._colour = level.astype(np.int8), colour[self._order].astype(np.int16)
        stage_of = np.full(data.shape, -1, np.int16)
        stage_of.ravel()[cells] = stage
        rank_of = np.full(data.shape, -1, np.int32)
        rank_of.ravel()[cells] = np.arange(len(cells))

        n_pinned = int(pinned.sum())
        self._variance = np.full(len(cells), least_variance)
        parts = [sparse.csr_array((n_pinned, len(cells)), dtype=dtype)]
        for rows in _runs(level, n_pinned):
            offsets = nearby(strides[: level[rows.start] + 1][-3:], lengths, grid, 4 * k)
            weights, self._variance[rows] = regress(
                grid, kernel, stage_of, rank_of, cells[rows], offsets, k, dtype
            )
            parts.append(weights)
        regression = sparse.vstack(parts, format="csr")
        if weight.any():
            # A cell's own error bar shrinks both its regression and its residual.
            shrink = 1 / (1 + weight[self._order] * self._variance)
            self._variance *= shrink
            regression.data *= np.repeat(shrink, np.diff(regression.indptr))
        self.log_det = -float(np.log(self._variance).sum())
        self._variance = self._variance.astype(dtype)
        transpose = regression.T.tocsr()
        self._stages = [(rows, regression[rows], transpose[rows]) for rows in _runs(stage, 0)]

    def solve(self, b: np.ndarray) -> np.ndarray:
        y = b.T.take(self._order, axis=0)
        for rows, _, transpose in reversed(self._stages):
            y[rows] += transpose @ y
        y *= self._variance[:, None]
        for rows, regression, _ in self._stages:
            y[rows] += regression @ y
        return y.T.take(self._rank, axis=1)

    def inverse_diagonal(self) -> np.ndarray:
        """Add up the squared effect of each cell's residual, for many distant cells at once."""
        total = np.zeros(len(self._order))
        y = np.empty((len(total), self._colour.max() + 1), self._variance.dtype)
        # With random signs, what interference there is has no bias.
        roots = np.random.default_rng(0).choice([-1, 1], len(total)) * np.sqrt(self._variance)
        for level in np.unique(self._level):
            cells = np.flatnonzero(self._level == level)
            y.fill(0)
            y[cells, self._colour[cells]] = roots[cells]
            for rows, regression, _ in self._stages:
                if rows.start > cells[0]:
                    y[rows] += (mean := regression @ y)
                    total[rows] += np.einsum("ij,ij->i", mean, mean)
        return (self._variance + total)[self._rank]

    def colour(self, w: np.ndarray) -> np.ndarray:
        y = np.ascontiguousarray((w / np.sqrt(self._variance)).T)
        for rows, _, transpose in self._stages:
            y[rows] -= transpose @ y
        return y.T.take(self._rank, axis=1)


def _runs(labels: np.ndarray, first: int) -> list[slice]:
    """Return each run of equal labels, from `first` on."""
    starts = first + np.flatnonzero(np.diff(labels[first:], prepend=np.nan))
    return [slice(*run) for run in pairwise([*starts, len(labels)])]


def _stages(
    known: np.ndarray, cells: np.ndarray, lengths: np.ndarray
) -> tuple[list[np.ndarray], np.ndarray, np.ndarray, np.ndarray]:
    """Return the lattice strides of every level, and each cell's level, stage and colour."""
    position = np.array(np.unravel_index(cells, known.shape)[1:])
    strides = [np.ones(len(lengths), int)]
    level = np.zeros(len(cells), int)
    deep = np.arange(len(cells))
    while len(deep) and np.any(strides[-1] < known.shape[1:]):
        stride = 2 ** np.maximum(0, np.round(np.log2(lengths)) + len(strides)).astype(int)
        strides.append(stride)
        near = widened(known, np.minimum(stride, known.shape[1:]) // 2).ravel()
        on_lattice = np.all(position[:, deep] % stride[:, None] == 0, axis=0)
        deep = deep[on_lattice & ~near[cells[deep]]]
        level[deep] += 1
    # Within a level, cells take turns as on a chessboard, and then by each further axis.
    position //= np.array(strides).T[:, level]
    stage = level.max() - level
    for coordinate in (position.sum(axis=0), *position[1:]):
        stage = 2 * stage + coordinate % 2
    periods = [max(round(COLOURS ** (1 / len(lengths))), 2)] * len(lengths)
    return strides, level, stage, np.ravel_multi_index(tuple(position), periods, mode="wrap")
