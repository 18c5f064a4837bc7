"""Regressions of many cells of a grid, each on its nearest neighbours among earlier cells."""

import numpy as np
from scipy import sparse
from sklearn.utils import gen_batches

from ..._utils.fft import Grid
from ..._utils.linalg import IN_CACHE, equal_rows, whiten_last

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
    column_of: np.ndarray,
    cells: np.ndarray,
    offsets: np.ndarray,
    k: int,
    dtype: type,
) -> tuple[sparse.csr_array, np.ndarray]:
    """Return each cell's weights on its k nearest of an earlier stage, and its residual variance.

    `column_of` gives each neighbour's column of the matrix; those with -1 are known, and have none.
    """
    margin = np.abs(offsets).max(axis=0)
    padding = [(0, 0), *((m, m) for m in margin)]
    stages, columns = (np.pad(array, padding, "wrap") for array in (stage_of, column_of))
    steps = np.array(stages.strides) // stages.itemsize
    position = np.array(np.unravel_index(cells, stage_of.shape)).T
    jumps, reach = offsets @ steps[1:], margin @ steps[1:]
    corner = position @ steps

    # Most cells see the same pattern of neighbours as others, and share their weights.
    own, flat = stage_of.ravel()[cells], stages.ravel()
    count = np.zeros(len(cells), np.uint8)
    taken = np.empty((len(jumps) + k, len(cells)), bool)
    for row, jump in zip(taken, jumps, strict=False):
        np.logical_and(flat[reach + jump :].take(corner) < own, count < k, out=row)
        count += row
    examples, pattern = _distinct_columns(taken[:-k])
    # Where neighbours are too few, stand-ins that are tied to nothing make up the number.
    taken[-k:] = np.arange(k)[:, None] >= count
    chosen = np.nonzero(taken[:, examples].T)[1].reshape(-1, k)
    weights, residual = _weights(grid, kernel, offsets, chosen)

    n_columns = column_of.max() + 1
    jumps, parts = (reach + np.append(jumps, np.zeros(k, int)))[chosen], []
    for some in gen_batches(len(cells), IN_CACHE // k):
        neighbours = columns.take(jumps.take(pattern[some], 0) + corner[some, None])
        shares = (weights.take(pattern[some], axis=0) * (neighbours >= 0)).astype(dtype)
        parts.append(equal_rows(shares, neighbours.clip(0), n_columns))
        parts[-1].eliminate_zeros()
    return sparse.vstack(parts, format="csr"), residual[pattern]


def _weights(
    grid: Grid, kernel: np.ndarray, offsets: np.ndarray, chosen: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Regress a cell on those at each row of `chosen` offsets. Also return what is left."""
    lag = np.append(np.ravel_multi_index(tuple(offsets.T), grid.shape, mode="wrap"), 0)
    n, k = len(lag) + chosen.shape[1], chosen.shape[1]
    # The cell itself comes last, after the stand-ins.
    covariance, is_cell = np.eye(n), np.r_[: len(offsets), n - 1]
    covariance[np.ix_(is_cell, is_cell)] = kernel.take(grid.lags(lag, lag))
    members = np.pad(chosen, [(0, 0), (0, 1)], constant_values=n - 1)
    batches = (members[some] for some in gen_batches(len(members), IN_CACHE // k**2))
    rows = np.concatenate(
        [whiten_last(covariance.take(n * m[:, :, None] + m[:, None])) for m in batches]
    )
    return -rows[:, :-1] / rows[:, -1:], rows[:, -1] ** -2


def eroded(cells: np.ndarray, radii: np.ndarray) -> np.ndarray:
    """Keep the cells round which a box is whole. Shifts take a fifth of SciPy's filter's time."""
    cells = cells.copy()
    for axis, radius in enumerate(radii.astype(int), 1):
        reach = 0
        while reach < radius:
            step = min(reach + 1, radius - reach)
            cells &= np.roll(cells, step, axis) & np.roll(cells, -step, axis)
            reach += step
    return cells


def widened(cells: np.ndarray, radii: np.ndarray) -> np.ndarray:
    return ~eroded(~cells, radii)


def with_overlap(holes: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """Widen each hole by about its own radius, since so far it shares errors with the padding."""
    result, radius = holes.copy(), 1
    while radius < max(holes.shape) and (core := eroded(holes, np.rint(radius * lengths))).any():
        result |= widened(core, np.ceil(3 * radius * lengths))
        radius *= 2
    return result
