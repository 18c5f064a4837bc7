"""The preconditioner for fields: the sum of solves on overlapping parts, after Schwarz.

Most free cells of a cube are padding, which is solved exactly. The holes in the data are
left to a sparse approximation.
"""

from collections.abc import Iterator
from math import prod

import numpy as np
from scipy import fft, ndimage, sparse

from .._numerics import threads
from .._numerics.fft import Grid
from .neighbours import correlation_lengths, eroded, nearby, regress, widened, with_overlap
from .observations import Observations
from .vecchia import VecchiaPreconditioner

# Operations for each cell of the grid that a prism's factors may take. More cost as much
# as the steps that they save.
MAX_WORK = 4000
MAX_MAP_WORK = 600  # the same on two axes, where kriging alone does well
SHALLOW = 2  # cells from the data, along the best correlated axis, that `NearInverse` reaches
MAX_DEEP = 0.02  # share of the holes' cells that may lie deeper
IN_CACHE = 2**17  # entries, beyond which vectors are quicker one by one
NEIGHBOURS = 12  # of `NearInverse`; twice as many save a sixth of the steps

THIN = 10  # cells across, up to which a loop over them beats one over the frequencies
COAST = 1  # cells of padding round land, which its solve includes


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


class Prism:
    """The inverse of A on the cells of a cross-section, repeated along all other axes.

    `section` marks them, and has length 1 on those axes. `rank` is each cell's place among
    the free ones.
    """

    def __init__(
        self, grid: Grid, precision: np.ndarray, section: np.ndarray, rank: np.ndarray
    ) -> None:
        across = [axis for axis, n in enumerate(section.shape) if n > 1]
        along = [axis for axis in range(grid.ndim) if axis not in across]
        self._shape = [grid.shape[axis] for axis in along]
        self._axes = tuple(range(-len(along), 0))
        cells = np.flatnonzero(section)
        rank = rank.transpose(0, *(1 + axis for axis in across + along))
        self._index = np.ascontiguousarray(rank[:, section.squeeze(tuple(along))])

        plane = Grid(tuple(grid.shape[axis] for axis in across))
        half = precision.take(np.arange(self._shape[-1] // 2 + 1), along[-1])
        kernels = fft.ifftn(half.transpose(along + across), axes=plane.axes).reshape(-1, plane.size)
        kernels[:, 0] *= 1 + 1e-13
        # Unlike the inverse itself, the square of its root stays positive when it is rounded.
        if plane.ndim == 1 and np.ptp(cells) < len(cells):
            roots = _levinson(kernels[:, : len(cells)].T.copy())
        else:
            blocks = kernels.take(plane.lags(cells, cells), axis=1)
            roots = _invert_lower(np.linalg.cholesky(blocks)).astype(np.complex64)
        pairs = roots.view(np.float32)
        squares = np.einsum("fij,fij->fj", pairs, pairs)
        by_frequency = (squares[:, ::2] + squares[:, 1::2]).T.reshape(
            len(cells), *self._shape[:-1], -1
        )
        self._diagonal = Grid(tuple(self._shape)).total(by_frequency) / prod(self._shape)
        self._roots = roots.transpose(1, 2, 0).copy() if len(cells) <= THIN else roots

    def solve(self, b: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return its entries of the free cells, and the solution there for each row of b."""
        z = fft.rfftn(b.take(self._index, axis=1), axes=self._axes)
        z = self._solve(z.reshape(-1, self._index.shape[1], prod(z.shape[3:]))).reshape(z.shape)
        return self._index, fft.irfftn(z, self._shape, axes=self._axes)

    def add_diagonal(self, result: np.ndarray) -> None:
        result[self._index] += self._diagonal.reshape(-1, *[1] * len(self._shape))

    def _solve(self, z: np.ndarray) -> np.ndarray:
        """Apply each frequency's inverse to an array of (vector, cell, frequency)."""
        roots, n = self._roots, z.shape[1]
        if n > THIN:
            white = (roots @ z.T.copy()).conj()
            return (white.transpose(0, 2, 1) @ roots).transpose(1, 2, 0).conj()
        white, solved = np.zeros((2, *z.shape), z.dtype)
        for i in range(n):
            white[:, i:] += roots[i:, i] * z[:, i, None]
        white = white.conj()
        for i in range(n):
            solved[:, : i + 1] += roots[i, : i + 1] * white[:, i, None]
        return solved.conj()


def sections(data: Observations) -> Iterator[np.ndarray]:
    """Yield the positions on each axis at which nothing is observed, and then the land."""
    seen, axes = np.asarray(data.observed.any(axis=0)), range(data.grid.ndim)
    empty = [~np.max(seen, tuple(set(axes) - {axis}), keepdims=True) for axis in axes]
    yield from (section for section in empty if section.any())
    never = ~seen.any(axis=0, keepdims=True)
    land = never.copy()
    for section in empty[1:]:
        land &= ~section
    if land.any():
        yield never & ndimage.maximum_filter(land, 2 * COAST + 1, mode="wrap")


def _levinson(lagged: np.ndarray) -> np.ndarray:
    """Return the inverse Cholesky factor of the Toeplitz matrix that begins with each column."""
    n, count = lagged.shape
    roots = np.zeros((count, n, n), np.complex64)
    taps, rest = np.zeros_like(lagged), lagged[0].real
    taps[0], roots[:, 0, 0] = 1, rest**-0.5
    for m in range(1, n):
        reflection = -np.einsum("kf,kf->f", taps[:m], lagged[m:0:-1]) / rest
        taps[1 : m + 1] += reflection * taps[m - 1 :: -1].conj()
        rest = rest * np.maximum(1 - np.abs(reflection) ** 2, 1e-13)
        roots[:, m, : m + 1] = (taps[m::-1] * rest**-0.5).T
    return roots


def _invert_lower(factors: np.ndarray) -> np.ndarray:
    """Invert a stack of lower triangular matrices, by halves. NumPy would take a general LU."""
    n = factors.shape[-1]
    if n == 1:
        return 1 / factors
    h, inverse = n // 2, np.zeros_like(factors)
    inverse[:, :h, :h] = first = _invert_lower(factors[:, :h, :h])
    inverse[:, h:, h:] = second = _invert_lower(factors[:, h:, h:])
    inverse[:, h:, :h] = -second @ factors[:, h:, :h] @ first
    return inverse
