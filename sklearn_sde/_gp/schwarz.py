"""The preconditioner for fields: the sum of solves on overlapping parts, after Schwarz.

Most free cells of a cube are padding, which is solved exactly. The holes in the data are
left to a sparse approximation.
"""

from math import prod

import numpy as np
from scipy import sparse

from .._numerics import threads
from .morphology import eroded, widened, with_overlap
from .neighbours import correlation_lengths, nearby, regress
from .observations import Observations
from .prisms import Prism, sections
from .vecchia import VecchiaPreconditioner

# Operations for each cell of the grid that a prism's factors may take. More cost as much
# as the steps that they save.
MAX_WORK = 4000
MAX_MAP_WORK = 600  # the same on two axes, where kriging alone does well
SHALLOW = 2  # cells from the data, along the best correlated axis, that `NearInverse` reaches
MAX_DEEP = 0.02  # share of the holes' cells that may lie deeper
IN_CACHE = 2**17  # entries, beyond which vectors are quicker one by one
NEIGHBOURS = 12  # of `NearInverse`; twice as many save a sixth of the steps


class SchwarzPreconditioner:
    """Works in single precision, which is enough for a preconditioner."""

    def __init__(self, data: Observations, spectrum: np.ndarray) -> None:
        grid, is_free = data.grid, np.zeros(data.shape, bool)
        is_free.ravel()[data.free] = True
        rank = np.cumsum(is_free).reshape(data.shape) - 1
        self._size = len(data.free)
        covered, dear = np.zeros((2, *grid.shape), bool)
        self._prisms, precision = [], grid.unfold(1 / spectrum)
        for section in sections(data):
            work = float(section.sum()) ** 3 / prod(section.shape)
            if work <= (MAX_WORK if grid.ndim > 2 else MAX_MAP_WORK):
                self._prisms.append(Prism(grid, precision, section, rank))
                covered |= section
            else:
                dear |= section

        holes = is_free & (dear | ~covered)
        lengths = correlation_lengths(grid.kernel(spectrum))
        self._holes: NearInverse | VecchiaPreconditioner | None = None
        if not holes.any():
            return
        deep = eroded(holes, np.rint(SHALLOW * lengths))
        if grid.ndim > 2 and not data.weight.any() and deep.sum() <= MAX_DEEP * holes.sum():
            self._cells = rank[is_free & widened(holes, np.ones(grid.ndim))]
            self._holes = NearInverse(data, spectrum, self._cells, lengths)
        else:
            self._cells = rank[is_free & with_overlap(holes, lengths) if self._prisms else holes]
            self._holes = VecchiaPreconditioner(data, spectrum, self._cells, np.float32)

    def solve(self, b: np.ndarray) -> np.ndarray:
        if len(b) > 1 and b.size > IN_CACHE:
            return np.concatenate([self.solve(row[None]) for row in b])
        single = b.astype(np.float32, copy=False)
        if self._holes and not self._prisms:
            return self._holes.solve(single).astype(b.dtype, copy=False)
        result = np.zeros_like(single)
        parts = [self._solve_holes] * bool(self._holes) + [prism.solve for prism in self._prisms]
        for cells, x in threads.each(lambda solve: solve(single), parts, b.size):
            for row, values in zip(result, x, strict=True):
                row[cells] += values
        return result.astype(b.dtype, copy=False)

    def _solve_holes(self, b: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        assert self._holes
        return self._cells, self._holes.solve(b.take(self._cells, axis=1))

    def inverse_diagonal(self) -> np.ndarray:
        result = np.zeros(self._size)
        if self._holes:
            result[self._cells] = self._holes.inverse_diagonal()
        for prism in self._prisms:
            prism.add_diagonal(result)
        return result


class NearInverse:
    """``G' G``, a sparse approximate inverse of A on a `subset` of the free cells.

    G would whiten noise of covariance A, if each cell depended on its nearest earlier ones
    alone. Unlike kriging this takes all the data into account, but it has no long reach.
    """

    def __init__(
        self, data: Observations, spectrum: np.ndarray, subset: np.ndarray, lengths: np.ndarray
    ) -> None:
        grid, cells, n = data.grid, data.free[subset], len(subset)
        rank = np.full(data.shape, -1, np.int32)
        rank.ravel()[cells] = np.arange(n)
        turn = np.where(rank < 0, n, rank)
        offsets = nearby([np.ones(grid.ndim, int)], lengths, grid, 8 * NEIGHBOURS)
        kernel = grid.kernel(1 / spectrum)
        weights, rest = regress(grid, kernel, turn, rank, cells, offsets, NEIGHBOURS, np.float32)
        self._root = sparse.eye_array(n, dtype=np.float32, format="csr") - weights
        self._root.data *= np.repeat(rest**-0.5, np.diff(self._root.indptr))
        self._transpose = self._root.T

    def solve(self, b: np.ndarray) -> np.ndarray:
        return np.array([self._transpose @ (self._root @ row) for row in b])

    def inverse_diagonal(self) -> np.ndarray:
        return self._root.power(2).sum(axis=0)
