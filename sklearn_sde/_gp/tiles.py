"""Exact inverses of blocks of A that follow the holes in the data, for the posterior variance."""

from collections.abc import Iterator

import numpy as np
from scipy import ndimage
from scipy.linalg import lapack

from .._numerics.linalg import cholesky
from .neighbours import correlation_lengths, widened, with_overlap
from .observations import Observations

USUAL_CELLS = 256  # of a tile; three times as many cost as much as the draws that they save
MAX_CELLS = 1024  # where there are few
ENTRIES = 2**21, 2**26  # of one layer's inverses: those that cost next to nothing, and the most
SINGLE_RANGE = 1e4  # of the variance over that of a lone gap, within which float32 will do
RIM = 0.2  # the weight, in a cut, of a free cell that only borders on a wanted one
RECUT = 20.0  # by which a second cut near the first is dearer


class Tiles:
    """The covariance of each tile of free cells, given all other cells.

    At first each cell is a tile. Layers of larger ones cover the `wanted` entries of
    ``data.free``, and are cut where the holes are thin. A cell takes the tile that explains the
    most of its variance. `precisions` is a kernel's `own_precision`.
    """

    def __init__(self, data: Observations, precisions: np.ndarray, wanted: np.ndarray) -> None:
        self._data, self._precisions, self._wanted = data, precisions, wanted
        self._tiles: list[tuple[np.ndarray, np.ndarray, np.ndarray]] = []
        self._last: list[np.ndarray] = []
        self.may_add_layer = len(wanted) > 0
        lone, size = data.grid.total(precisions) / data.grid.size, data.grid.size
        self._alone = 1 / (lone[data.free // size % len(lone)] + data.weight)
        self.diagonal = self._alone.copy()

    def _choose_cells(self) -> None:
        data, grid, wanted = self._data, self._data.grid, self._wanted
        covariance, kernel = grid.kernel(1 / self._precisions[0]), grid.kernel(self._precisions)
        # Under a small error bar, the field's variance is in the last digits of that of x.
        is_tame = covariance.flat[0] * kernel.max() < SINGLE_RANGE and not data.weight.any()
        self._kernel = kernel.astype(np.float32 if is_tame else np.float64)
        self._lengths = correlation_lengths(covariance)
        is_wanted = np.zeros(data.shape, bool)
        is_wanted.ravel()[data.free[wanted]] = True
        near = widened(is_wanted, np.ones(grid.ndim))
        if grid.ndim < 3 and len(wanted) * USUAL_CELLS < ENTRIES[0]:  # else too dear
            near |= with_overlap(is_wanted, self._lengths)
        self._members = np.flatnonzero(near.take(data.free))
        self._cells = data.free[self._members]
        self._is_wanted = is_wanted.take(self._cells)
        self._record, *position = np.unravel_index(self._cells, data.shape)
        # The padding's last cells border on the first ones.
        self._position = (np.array(position) + 1) % np.array(grid.shape)[:, None]
        self._price = np.where(self._is_wanted, 1, RIM)

    def add_layer(self) -> None:
        """Cut the cells into tiles anew, away from the last cuts."""
        if self._last:
            self.may_add_layer = False
            self._price = self._price * np.where(self._near_cuts(), RECUT, 1)
        else:
            self._choose_cells()
        least, most = (entries // len(self._cells) for entries in ENTRIES)
        size = max(min(most, USUAL_CELLS), min(least, MAX_CELLS), 8)
        records = np.split(np.arange(len(self._cells)), np.flatnonzero(np.diff(self._record)) + 1)
        self._last = tiles = [tile for cells in records for tile in self._cut(cells, size)]
        # Unroll the kernel as far as a tile reaches, so that a lag is a difference of codes.
        reach = np.max([np.ptp(self._position[:, tile], axis=1) for tile in tiles], axis=0)
        lags = np.ix_(np.arange(len(self._kernel)), *(np.arange(-r, r + 1) for r in reach))
        kernels = self._kernel[lags].copy()
        codes = np.array(kernels.strides[1:]) // kernels.itemsize @ self._position
        trtri = lapack.get_lapack_funcs("trtri", [kernels])
        for tile in tiles:
            members, code = self._members[tile], codes[tile]
            kernel = kernels[self._record[tile[0]] % len(kernels)]
            block = kernel.take(code[:, None] + (kernel.size // 2 - code))
            np.einsum("ii->i", block)[:] += self._data.weight[members]
            root = trtri(cholesky(block.T), lower=True, overwrite_c=True)[0]
            diagonal = np.einsum("ij,ij->j", root, root)
            better = self._is_wanted[tile] & (diagonal > self.diagonal[members])
            self.diagonal[members[better]] = diagonal[better]
            self._tiles.append((members, better, root.astype(np.float32, copy=False)))

    def solve(self, b: np.ndarray) -> np.ndarray:
        """Apply each cell's tile's inverse to the rows of b."""
        result, single = self._alone * b, b.astype(np.float32)
        for members, served, root in self._tiles:
            result[:, members[served]] = (single.take(members, axis=1) @ root.T @ root)[:, served]
        return result

    def _cut(self, cells: np.ndarray, size: int) -> Iterator[np.ndarray]:
        """Halve a set of cells, by the planes that sever the fewest ties, until it is small."""
        pending = [cells]
        while pending:
            cells = pending.pop()
            if len(cells) <= size:
                yield cells
                continue
            least, price = np.inf, self._price[cells]
            for line, length in zip(self._position[:, cells], self._lengths, strict=True):
                line = line - line.min()
                if line.any():
                    share = np.cumsum(np.bincount(line))[:-1] / len(cells)
                    planes = np.bincount(line, price)
                    ties = length * (np.sqrt(planes[1:] * planes[:-1]) + RIM)
                    cost = ties / (share * (1 - share))
                    if cost.min() < least:
                        least, is_first = cost.min(), line <= cost.argmin()
            pending += [cells[is_first], cells[~is_first]]

    def _near_cuts(self) -> np.ndarray:
        """Mark the cells within two of another tile of the last layer."""
        number = np.empty(len(self._cells), np.int32)
        number[np.concatenate(self._last)] = np.repeat(
            np.arange(1, len(self._last) + 1), list(map(len, self._last))
        )
        is_near = np.zeros(len(number), bool)
        for order in (number, len(self._last) + 1 - number):
            labels = np.zeros(self._data.shape, np.int32)
            labels.ravel()[self._cells] = order
            box = 1, *[5] * self._data.grid.ndim
            is_near |= ndimage.maximum_filter(labels, box, mode="wrap").take(self._cells) > order
        return is_near
