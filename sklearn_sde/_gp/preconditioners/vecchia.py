"""A preconditioner for fields with gaps: kriging from coarse to fine.

The *free* cells are the unknowns: gaps, padding, and observations with a standard error.
They are ordered from a coarse lattice deep inside the holes down to the cells that touch
the data. Each is regressed on its nearest observed and earlier cells, which is Vecchia's
approximation of the posterior. Its precision has a sparse triangular factor, and adapts to any
mask, smoothness and ratio of correlation lengths.

The *level* of a cell is the coarsest lattice that it belongs to, with 0 for the full grid. Each
level is divided into *stages*, and a cell is regressed only on cells of earlier stages.
"""

from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ..._data.gridded import Observations
from .neighbours import correlation_lengths, dilated, neighbour_offsets, regress_on_neighbours

NEIGHBOURS_PER_AXIS = 8
MAX_COUNTED_AXES = 3  # further axes add no neighbours
# Limits on the number of stored regression weights. Below the first, a preconditioner that is used
# alone doubles its neighbours. Above the second, any has only `MIN_NEIGHBOURS`.
MAX_WEIGHTS_IF_DOUBLED = 10**7
MAX_WEIGHTS = 10**8
MIN_NEIGHBOURS = 12
N_SEARCHED_LATTICES = 3  # that of a cell's level, and the next finer ones
CANDIDATES_PER_NEIGHBOUR = 4  # on each of those lattices

# Approximate number of probe vectors per level in `inverse_diagonal`. Cells that share a probe then
# lie too far apart to interfere.
N_PROBES = 48
# A cell with a standard error is treated as observed if the precision of its observation exceeds
# this fraction of its prior precision given all other cells.
MIN_RELATIVE_PRECISION = 0.1


class _Stage(NamedTuple):
    """The part of the regression matrix B that belongs to the cells of one stage."""

    rows: slice  # the cells, in the coarse-to-fine order
    weights: sparse.csr_array  # these rows of B
    transposed_weights: sparse.csr_array  # these rows of B'


class _Hierarchy(NamedTuple):
    """The lattices, and the position of each unknown cell in them."""

    strides: list[np.ndarray]  # for each level, the spacing of its lattice along the axes
    level: np.ndarray
    stage: np.ndarray
    probe: np.ndarray  # the probe vector of `inverse_diagonal` that covers the cell


class VecchiaPreconditioner:
    """``M = (I - B)' V^-1 (I - B)``, for regression weights B and residual variances V.

    The cells of one stage do not depend on each other, so a triangular solve takes one sparse
    product per stage, and one operation per neighbour of an unknown cell.

    Cells with a very small standard error are treated like observed ones. Without that, a map with
    such errors takes several times as long.

    Parameters
    ----------
    data : Observations
        The gaps and the standard errors.
    spectrum : ndarray of shape grid.half_shape
        The prior spectrum.
    subset : ndarray of int, optional
        Indices into ``data.free``. If given, all other cells count as observed, and single
        precision is used. This serves as one part of a `SchwarzPreconditioner`.
    """

    def __init__(
        self, data: Observations, spectrum: np.ndarray, subset: np.ndarray | None = None
    ) -> None:
        grid = data.grid
        free, data_precision = data.free, data.weight
        dtype: type = np.float64
        if subset is not None:
            free, data_precision = free[subset], data_precision[subset]
            dtype = np.float32
        covariance = grid.kernel(spectrum)
        lengths = correlation_lengths(covariance)

        # Precisely measured cells come first, at stage -1 like the observed ones.
        conditional_variance = grid.size / grid.total(1 / spectrum)  # given all other cells
        is_precise = data_precision * conditional_variance > MIN_RELATIVE_PRECISION
        is_known = np.ones(data.shape, bool)
        is_known.ravel()[free[~is_precise]] = False
        hierarchy = _build_hierarchy(is_known, free, lengths)
        hierarchy.stage[is_precise] = -1
        hierarchy.level[is_precise] = 0

        # `_order` sorts the unknown cells by stage, and `_rank` undoes that.
        self._order = np.argsort(hierarchy.stage.astype(np.int16), kind="stable")
        self._rank = np.empty_like(self._order)
        self._rank[self._order] = np.arange(len(free))
        self._level = hierarchy.level[self._order].astype(np.int8)
        self._probe = hierarchy.probe[self._order].astype(np.int16)
        stage = hierarchy.stage[self._order]

        n_neighbours = _count_neighbours(grid.ndim, len(free), is_standalone=subset is None)
        n_precise = int(is_precise.sum())
        cells = free[self._order]
        stage_of = _on_grid(stage, cells, data.shape, np.int16)
        column_of = _on_grid(np.arange(len(cells)), cells, data.shape, np.int32)
        variance = np.full(len(cells), conditional_variance)
        blocks = [sparse.csr_array((n_precise, len(cells)), dtype=dtype)]
        # Regress one level at a time, with neighbours from its lattice and the next finer ones.
        for rows in _equal_runs(self._level, first=n_precise):
            strides = hierarchy.strides[: self._level[rows.start] + 1][-N_SEARCHED_LATTICES:]
            offsets = neighbour_offsets(
                strides, lengths, grid, CANDIDATES_PER_NEIGHBOUR * n_neighbours
            )
            block, variance[rows] = regress_on_neighbours(
                grid, covariance, stage_of, column_of, cells[rows], offsets, n_neighbours, dtype
            )
            blocks.append(block)
        weights = sparse.vstack(blocks, format="csr")

        if data_precision.any():
            # A noisy observation of a cell shrinks both its weights and its residual variance.
            shrinkage = 1 / (1 + data_precision[self._order] * variance)
            variance *= shrinkage
            weights.data *= np.repeat(shrinkage, np.diff(weights.indptr))

        self.log_det = -float(np.log(variance).sum())
        self._variance: np.ndarray = variance.astype(dtype)
        transposed = weights.T.tocsr()
        self._stages = [
            _Stage(rows, weights[rows], transposed[rows]) for rows in _equal_runs(stage, first=0)
        ]

    def solve(self, b: np.ndarray) -> np.ndarray:
        """Return ``M^-1 b = (I - B)^-1 V (I - B')^-1 b`` for each row of b."""
        y = b.T.take(self._order, axis=0)
        for stage in reversed(self._stages):
            y[stage.rows] += stage.transposed_weights @ y
        y *= self._variance[:, None]
        for stage in self._stages:
            y[stage.rows] += stage.weights @ y
        return y.T.take(self._rank, axis=1)

    def inverse_diagonal(self) -> np.ndarray:
        """Estimate the diagonal of ``M^-1`` by probing.

        The variance of a cell is its residual variance, plus the squared effects on it of the
        residuals of all earlier cells. One probe vector propagates the residuals of many cells
        that are far apart on one lattice. Random signs keep their cross terms from adding a bias.
        """
        n_cells = len(self._order)
        propagated_variance = np.zeros(n_cells)
        probes = np.empty((n_cells, self._probe.max() + 1), self._variance.dtype)
        signed_std = np.random.default_rng(0).choice([-1, 1], n_cells) * np.sqrt(self._variance)
        for level in np.unique(self._level):
            cells = np.flatnonzero(self._level == level)
            probes.fill(0)
            probes[cells, self._probe[cells]] = signed_std[cells]
            for stage in self._stages:
                if stage.rows.start > cells[0]:
                    effects = stage.weights @ probes
                    probes[stage.rows] += effects
                    propagated_variance[stage.rows] += np.einsum("ij,ij->i", effects, effects)
        return (self._variance + propagated_variance)[self._rank]

    def colour(self, w: np.ndarray) -> np.ndarray:
        """Return ``(I - B') V^-1/2 w``, which has covariance M if the rows of w are white noise."""
        y = np.ascontiguousarray((w / np.sqrt(self._variance)).T)
        for stage in self._stages:
            y[stage.rows] -= stage.transposed_weights @ y
        return y.T.take(self._rank, axis=1)


def _count_neighbours(ndim: int, n_free: int, is_standalone: bool) -> int:
    """Return the number of neighbours of a cell, within the limits on memory."""
    n_neighbours = NEIGHBOURS_PER_AXIS * min(ndim, MAX_COUNTED_AXES)
    if is_standalone and 2 * n_neighbours * n_free <= MAX_WEIGHTS_IF_DOUBLED:
        return 2 * n_neighbours
    if n_neighbours * n_free > MAX_WEIGHTS:
        return MIN_NEIGHBOURS
    return n_neighbours


def _on_grid(
    labels: np.ndarray, cells: np.ndarray, shape: tuple[int, ...], dtype: type
) -> np.ndarray:
    """Return an array that has these labels at the flat indices `cells`, and -1 elsewhere."""
    result: np.ndarray = np.full(shape, -1, dtype)
    result.ravel()[cells] = labels
    return result


def _equal_runs(labels: np.ndarray, first: int) -> list[slice]:
    """Return a slice for each run of equal labels, from the index `first` on."""
    starts = first + np.flatnonzero(np.diff(labels[first:], prepend=np.nan))
    return [slice(start, stop) for start, stop in pairwise([*starts, len(labels)])]


def _build_hierarchy(is_known: np.ndarray, cells: np.ndarray, lengths: np.ndarray) -> _Hierarchy:
    """Assign the unknown `cells` to lattices whose strides double from level to level.

    A cell moves up a level if it lies on the coarser lattice and no known cell is within half a
    stride of it. Axes with short correlation `lengths` start to coarsen at a later level.
    """
    grid_shape = is_known.shape[1:]
    position = np.array(np.unravel_index(cells, is_known.shape)[1:])
    strides = [np.ones(len(lengths), int)]
    level = np.zeros(len(cells), int)
    promoted = np.arange(len(cells))
    while len(promoted) and np.any(strides[-1] < grid_shape):
        stride = 2 ** np.maximum(0, np.round(np.log2(lengths)) + len(strides)).astype(int)
        strides.append(stride)
        is_near_data = dilated(is_known, np.minimum(stride, grid_shape) // 2).ravel()
        on_lattice = np.all(position[:, promoted] % stride[:, None] == 0, axis=0)
        promoted = promoted[on_lattice & ~is_near_data[cells[promoted]]]
        level[promoted] += 1

    # Coarse levels come first. Each is divided like a chessboard, and then by the parity of the
    # position on each axis after the first, so that adjacent cells have different stages.
    position //= np.array(strides).T[:, level]
    stage = level.max() - level
    for coordinate in (position.sum(axis=0), *position[1:]):
        stage = 2 * stage + coordinate % 2

    probe_periods = [max(round(N_PROBES ** (1 / len(lengths))), 2)] * len(lengths)
    probe = np.ravel_multi_index(tuple(position), probe_periods, mode="wrap")
    return _Hierarchy(strides, level, stage, probe)
