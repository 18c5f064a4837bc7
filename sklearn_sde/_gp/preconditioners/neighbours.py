"""Neighbourhoods on a periodic grid, and regressions of cells on their nearest neighbours.

Distances are measured in correlation lengths, so that a neighbourhood extends further along an
axis on which the field varies slowly. Masks have shape (n_records, *grid.shape).
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from sklearn.utils import gen_batches

from ..._utils.fft import Grid
from ..._utils.linalg import MAX_ENTRIES_IN_CACHE, csr_from_rows, last_whitening_row

# A larger ratio of correlation lengths would leave some axis without neighbours.
MAX_ANISOTROPY = 16
REFERENCE_LAG = 2  # cells, at which the variograms of the axes are compared
SEARCH_BOX_POINTS = 3000  # approximate number of lattice points searched for neighbours
FNV_PRIME = np.uint64(1099511628211)  # the multiplier of the 64-bit FNV hash
OVERLAP_DILATION = 3  # radii by which `with_overlap` dilates the core of a hole


def correlation_lengths(covariance: np.ndarray) -> np.ndarray:
    """Return the relative correlation length along each axis, scaled so that the longest is 1.

    These are the lags at which the variograms along the axes have the same value. `covariance`
    holds the covariance at every lag of a periodic grid.
    """
    variograms = []
    for axis, n in enumerate(covariance.shape):
        along_axis = np.moveaxis(covariance, axis, 0).reshape(n, -1)[: n // 2 + 1, 0]
        variograms.append(np.maximum.accumulate(along_axis[0] - along_axis))
    reference = max(v[min(REFERENCE_LAG, len(v) - 1)] for v in variograms)
    lengths = np.array([np.interp(reference, v, np.arange(len(v))) for v in variograms])
    lengths = lengths.clip(1, MAX_ANISOTROPY)
    return lengths / lengths.max()


def neighbour_offsets(
    strides: list[np.ndarray], lengths: np.ndarray, grid: Grid, count: int
) -> np.ndarray:
    """List the offsets at which to look for neighbours, nearest first, as (n_offsets, ndim).

    Each entry of `strides` gives the spacing of a lattice along the axes, and contributes its
    `count` nearest points. `lengths` are the correlation lengths.
    """
    ndim, sizes = grid.ndim, np.array(grid.shape)
    radius = max(1, int(SEARCH_BOX_POINTS ** (1 / ndim)) // 2)
    box = np.indices([2 * radius + 1] * ndim).reshape(ndim, -1).T - radius

    def nearest_first(offsets: np.ndarray) -> np.ndarray:
        """Sort by distance. Drop the origin, and offsets that wrap around onto others."""
        within_period = np.all((-sizes < 2 * offsets) & (2 * offsets <= sizes), axis=1)
        offsets = offsets[within_period & offsets.any(axis=1)]
        return offsets[np.argsort(np.sum((offsets / lengths) ** 2, axis=1), kind="stable")]

    by_lattice = [nearest_first(box * stride)[:count] for stride in strides]
    return nearest_first(np.unique(np.concatenate(by_lattice), axis=0))


def regress_on_neighbours(
    grid: Grid,
    covariance: np.ndarray,
    stage_of: np.ndarray,
    column_of: np.ndarray,
    cells: np.ndarray,
    offsets: np.ndarray,
    n_neighbours: int,
    dtype: type,
) -> tuple[sparse.csr_array, np.ndarray]:
    """Regress each cell on its nearest neighbours among the cells of earlier stages.

    The stages put the cells in an order, so that the regressions form a triangular matrix.

    Parameters
    ----------
    grid : Grid
        The periodic grid.
    covariance : ndarray of shape grid.shape
        The covariance at every lag.
    stage_of : integer ndarray of shape (n_records, *grid.shape)
        The stage of every cell. A neighbour must have a strictly lower stage.
    column_of : integer ndarray of the same shape
        The column of every cell in the result. Cells with -1 are known: they take part in the
        regression, but their weights are not stored.
    cells : ndarray of shape (n_cells,)
        The flat indices of the cells to regress.
    offsets : ndarray of shape (n_offsets, ndim)
        Where to look for neighbours, nearest first.
    n_neighbours : int
        The most neighbours of a cell.
    dtype : type
        The dtype of the weights.

    Returns
    -------
    weights : sparse array of shape (n_cells, n_columns)
        The regression weights.
    residual_variance : ndarray of shape (n_cells,)
        The variance of each cell given its neighbours.
    """
    # After wrapping a margin around the grid, an offset is the same flat shift for every cell.
    # The shifts count from the corner of a cell's search box, so that none is negative.
    margin = np.abs(offsets).max(axis=0)
    padding = [(0, 0), *((m, m) for m in margin)]
    padded_stages = np.pad(stage_of, padding, "wrap")
    padded_columns = np.pad(column_of, padding, "wrap")
    strides = np.array(padded_stages.strides) // padded_stages.itemsize
    corners = np.array(np.unravel_index(cells, stage_of.shape)).T @ strides
    centre_shift = margin @ strides[1:]
    shifts = centre_shift + offsets @ strides[1:]

    patterns = _neighbour_patterns(
        padded_stages.ravel(), stage_of.ravel()[cells], corners, shifts, n_neighbours
    )
    weights, residual_variance = _kriging_weights(grid, covariance, offsets, patterns.neighbours)

    # Placeholders have the weight 0, and point at the cell itself.
    pattern_shifts = np.append(shifts, np.full(n_neighbours, centre_shift))[patterns.neighbours]
    n_columns = column_of.max() + 1
    blocks = []
    for batch in gen_batches(len(cells), MAX_ENTRIES_IN_CACHE // n_neighbours):
        pattern = patterns.of_cell[batch]
        columns = padded_columns.take(pattern_shifts.take(pattern, 0) + corners[batch, None])
        entries = (weights.take(pattern, axis=0) * (columns >= 0)).astype(dtype)
        block = csr_from_rows(entries, columns.clip(0), n_columns)
        block.eliminate_zeros()
        blocks.append(block)
    return sparse.vstack(blocks, format="csr"), residual_variance[patterns.of_cell]


class _Patterns(NamedTuple):
    """The distinct arrangements of neighbours. Cells with the same one have the same weights."""

    # (n_patterns, n_neighbours) indices of offsets. Indices from n_offsets on are placeholders,
    # which make up the number where a cell has too few neighbours.
    neighbours: np.ndarray
    of_cell: np.ndarray  # (n_cells,) the pattern of each cell


def _neighbour_patterns(
    stages: np.ndarray,
    cell_stages: np.ndarray,
    corners: np.ndarray,
    shifts: np.ndarray,
    n_neighbours: int,
) -> _Patterns:
    """Choose for each cell the first `n_neighbours` candidates that have an earlier stage.

    Candidate j of cell i has the stage ``stages[corners[i] + shifts[j]]``, which is compared with
    ``cell_stages[i]``.
    """
    n_found = np.zeros(len(corners), np.uint8)
    is_chosen = np.empty((len(shifts) + n_neighbours, len(corners)), bool)
    for row, shift in zip(is_chosen, shifts, strict=False):
        is_earlier = stages[shift:].take(corners) < cell_stages
        np.logical_and(is_earlier, n_found < n_neighbours, out=row)
        n_found += row
    examples, pattern_of_cell = _distinct_columns(is_chosen[:-n_neighbours])
    is_chosen[-n_neighbours:] = np.arange(n_neighbours)[:, None] >= n_found
    neighbours = np.nonzero(is_chosen[:, examples].T)[1].reshape(-1, n_neighbours)
    return _Patterns(neighbours, pattern_of_cell)


def _distinct_columns(flags: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Group the equal columns of a boolean matrix.

    Return the index of one column of each group, and the group of each column. Columns are
    compared by a hash. A collision only weakens the preconditioner, and changes no solution.
    """
    hashes = np.zeros(flags.shape[1], np.uint64)
    for start in range(0, len(flags), 8):
        byte = np.zeros(len(hashes), np.uint8)
        for row in flags[start : start + 8]:  # many times faster than packbits across rows
            byte += byte + row  # shift left, and append one bit
        hashes = hashes * FNV_PRIME + byte
    return np.unique(hashes, return_index=True, return_inverse=True)[1:]


def _kriging_weights(
    grid: Grid, covariance: np.ndarray, offsets: np.ndarray, patterns: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Regress a cell on each pattern of neighbours, given as in `_Patterns.neighbours`.

    Return the weights (n_patterns, n_neighbours) and the residual variances (n_patterns,).
    """
    # The joint covariance of the candidates, the placeholders and, last, the cell itself.
    # Placeholders are independent of everything, so they get the weight 0.
    n_neighbours = patterns.shape[1]
    size = len(offsets) + n_neighbours + 1
    grid_cells = np.append(np.ravel_multi_index(tuple(offsets.T), grid.shape, mode="wrap"), 0)
    real = np.r_[: len(offsets), size - 1]
    joint = np.eye(size)
    joint[np.ix_(real, real)] = covariance.take(grid.lags(grid_cells, grid_cells))

    members = np.pad(patterns, [(0, 0), (0, 1)], constant_values=size - 1)
    batches = []
    for batch in gen_batches(len(members), MAX_ENTRIES_IN_CACHE // n_neighbours**2):
        index = members[batch]
        batches.append(last_whitening_row(joint.take(size * index[:, :, None] + index[:, None])))
    # Each row is (-weights, 1) divided by the residual standard deviation.
    rows = np.concatenate(batches)
    return -rows[:, :-1] / rows[:, -1:], rows[:, -1] ** -2


def eroded(mask: np.ndarray, radii: np.ndarray) -> np.ndarray:
    """Keep the cells of a mask whose surrounding box, with these radii, lies wholly in the mask.

    This is a periodic minimum filter. Shifts of doubling length take a fifth of SciPy's time.
    """
    mask = mask.copy()
    for axis, radius in enumerate(radii.astype(int), 1):
        covered = 0
        while covered < radius:
            shift = min(covered + 1, radius - covered)
            mask &= np.roll(mask, shift, axis) & np.roll(mask, -shift, axis)
            covered += shift
    return mask


def dilated(mask: np.ndarray, radii: np.ndarray) -> np.ndarray:
    """Add to a mask all cells that lie within a box of these radii around one of its cells."""
    return ~eroded(~mask, radii)


def with_overlap(holes: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """Dilate each hole by about its radius.

    Over that distance, the errors in a hole are correlated with those in nearby padding. The radius
    is found by erosions of doubling size, scaled by the correlation `lengths`. Without this
    overlap, a field with holes takes about half as long again.
    """
    result = holes.copy()
    radius = 1
    while radius < max(holes.shape):
        core = eroded(holes, np.rint(radius * lengths))
        if not core.any():
            break
        result |= dilated(core, np.ceil(OVERLAP_DILATION * radius * lengths))
        radius *= 2
    return result
