"""Exact inverses of the diagonal blocks of A, for the variance in the gaps of series."""

import numpy as np

from .observations import Observations

MAX_ENTRIES = 2**27
PIECE = 128  # of a gap too long for one block, whose depths no block can tell
WHOLE = 1500  # so few free cells make one block


class BlockInverse:
    """The covariance of each block of neighbouring free cells, given all other cells.

    `precisions` is a covariance's `own_precision`. The blocks cover at least the
    `wanted` entries of `data.free`.
    """

    def __init__(self, data: Observations, precisions: np.ndarray, wanted: np.ndarray) -> None:
        grid, n_free = data.grid, len(data.free)
        kernels = grid.kernel(precisions).reshape(len(precisions), -1)
        whole = 0 < n_free <= WHOLE
        self.is_exact = whole and len(precisions) == 1
        self.diagonal = np.zeros(n_free)
        self._stacks = []
        if whole:
            wanted, labels = np.arange(n_free), data.free // grid.size
        elif not len(wanted):
            return
        else:
            labels = _label_runs(data.free[wanted], grid.size)
        order = np.argsort(labels, kind="stable")
        _, starts, sizes = np.unique(labels[order], return_index=True, return_counts=True)
        for size in np.unique(sizes):
            members = wanted[order[starts[sizes == size, None] + np.arange(size)]]
            inverses = _invert(data, kernels, members)
            self.diagonal[members] = np.einsum("bii->bi", inverses)
            self._stacks.append((members, inverses))

    def solve(self, b: np.ndarray) -> np.ndarray:
        """Apply each block's inverse to the rows of b; cells in no block get 0."""
        result = np.zeros(b.shape)
        for members, inverses in self._stacks:
            result.T[members] = inverses @ b.T[members]
        return result


def _invert(data: Observations, kernels: np.ndarray, members: np.ndarray) -> np.ndarray:
    """Invert the blocks whose entries of `data.free` are the rows of `members`."""
    grid, size = data.grid, members.shape[1]
    cells, weights = data.free[members], data.weight[members]
    record = cells[:, :1] // grid.size % len(kernels)
    # Gaps of the same shape share one inverse.
    shapes = np.hstack([record, grid.lags(cells, cells[:, :1])[..., 0], weights])
    keys = shapes.view(f"V{shapes[0].nbytes}").ravel()
    _, distinct, which = np.unique(keys, return_index=True, return_inverse=True)
    inverses, step = np.empty((len(distinct), size, size)), max(1, 2**18 // size**2)
    for start in range(0, len(distinct), step):
        rows = distinct[start : start + step]
        blocks = kernels.take(record[rows, None] * grid.size + grid.lags(cells[rows], cells[rows]))
        diagonal = np.einsum("bii->bi", blocks)
        diagonal += weights[rows] + 1e-15 * diagonal
        inverses[start : start + step] = np.linalg.inv(blocks)
    return inverses[which]


def _label_runs(cells: np.ndarray, length: int) -> np.ndarray:
    """Keep each gap of a series in one block where memory allows; join short gaps."""
    limit = int(np.clip(MAX_ENTRIES // len(cells), 8, 1024))
    rank = np.arange(len(cells))
    opens = np.diff(cells, prepend=-2) > 1
    first = np.maximum.accumulate(np.where(opens, rank, 0))
    run = np.cumsum(opens)
    size = np.where(np.bincount(run)[run] > limit, min(limit, PIECE), limit)
    piece = first + (rank - first) // size * size
    return piece // min(limit, 32) + cells // length * len(cells)
