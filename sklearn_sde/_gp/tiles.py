"""Exact inverses of blocks of A that follow the holes in the data, for the posterior variance."""

from collections.abc import Iterator

import numpy as np
from scipy.linalg import lapack

from .._numerics.linalg import cholesky
from .neighbours import correlation_lengths, widened
from .observations import Observations

TILE_CELLS = 256, 1024  # as a rule, beyond which tiles cost the draws that they save; and if few
ENTRIES = 2**21, 2**26  # of all inverses: those that cost next to nothing, and the most
SINGLE_RANGE = 1e4  # of the variance over that of a lone gap, within which float32 will do
RIM = 0.2  # the weight, in a cut, of a free cell that only borders on a wanted one


class Tiles:
    """The covariance of each tile of free cells, given all other cells.

    At first each cell is a tile. `precisions` is a kernel's `own_precision`.
    """

    def __init__(self, data: Observations, precisions: np.ndarray) -> None:
        self._data, self._precisions = data, precisions
        self.roots: list[tuple[np.ndarray, np.ndarray]] = []  # of each larger tile, with its cells
        lone, size = data.grid.total(precisions) / data.grid.size, data.grid.size
        self.diagonal = 1 / (lone[data.free // size % len(lone)] + data.weight)

    def grow(self, wanted: np.ndarray) -> None:
        """Cover these entries of ``data.free`` with large tiles, cut where the holes are thin."""
        data, grid = self._data, self._data.grid
        covariance, kernels = grid.kernel(1 / self._precisions[0]), grid.kernel(self._precisions)
        # Under a small error bar, the field's variance is in the last digits of that of x.
        if covariance.flat[0] * kernels.max() < SINGLE_RANGE and not data.weight.any():
            kernels = kernels.astype(np.float32)
        is_wanted = np.zeros(data.shape, bool)
        is_wanted.ravel()[data.free[wanted]] = True
        members = np.flatnonzero(widened(is_wanted, np.ones(grid.ndim)).take(data.free))
        record, *axes = np.unravel_index(data.free[members], data.shape)
        # The padding's last cells border on the first ones.
        position = (np.array(axes) + 1) % np.array(grid.shape)[:, None]
        price = np.where(is_wanted.take(data.free[members]), 1, RIM)
        least, most = (entries // len(members) for entries in ENTRIES)
        size = max(min(most, TILE_CELLS[0]), min(least, TILE_CELLS[1]), 8)
        records = np.split(np.arange(len(members)), np.flatnonzero(np.diff(record)) + 1)
        tiles = list(_cut(records, position, price, correlation_lengths(covariance), size))

        # Unroll the kernel as far as a tile reaches, so that a lag is a difference of codes.
        reach = np.max([np.ptp(position[:, tile], axis=1) for tile in tiles], axis=0)
        kernels = kernels[np.ix_(range(len(kernels)), *(range(-r, r + 1) for r in reach))].copy()
        codes = np.array(kernels.strides[1:]) // kernels.itemsize @ position
        trtri = lapack.get_lapack_funcs("trtri", [kernels])
        for tile in tiles:
            cells, code, kernel = (
                members[tile],
                codes[tile],
                kernels[record[tile[0]] % len(kernels)],
            )
            block = kernel.take(code[:, None] + (kernel.size // 2 - code))
            np.einsum("ii->i", block)[:] += data.weight[cells]
            root = trtri(cholesky(block.T), lower=True, overwrite_c=True)[0]
            self.diagonal[cells] = np.einsum("ij,ij->j", root, root)
            self.roots.append((cells, root.astype(np.float32, copy=False)))

    def solve(self, b: np.ndarray) -> np.ndarray:
        """Apply each tile's inverse to the rows of b."""
        result, single = self.diagonal * b, b.astype(np.float32)
        for cells, root in self.roots:
            result[:, cells] = single.take(cells, axis=1) @ root.T @ root
        return result


def _cut(
    pending: list[np.ndarray],
    position: np.ndarray,
    price: np.ndarray,
    lengths: np.ndarray,
    size: int,
) -> Iterator[np.ndarray]:
    """Halve sets of cells, by the planes that sever the fewest ties, until they are small."""
    while pending:
        if len(cells := pending.pop()) <= size:
            yield cells
            continue
        least = np.inf
        for line, length in zip(position[:, cells], lengths, strict=True):
            line = line - line.min()
            share = np.cumsum(np.bincount(line))[:-1] / len(cells)
            planes = np.bincount(line, price[cells])
            cost = length * (np.sqrt(planes[1:] * planes[:-1]) + RIM) / (share * (1 - share))
            if cost.min(initial=np.inf) < least:
                least, is_first = cost.min(), line <= cost.argmin()
        pending += [cells[is_first], cells[~is_first]]
