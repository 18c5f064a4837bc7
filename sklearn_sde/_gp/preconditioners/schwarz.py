"""The preconditioner for fields: the sum of solves on overlapping parts, after Schwarz.

Most free cells of a cube are padding, which is solved exactly. The holes in the data are
left to a sparse approximation.
"""

from collections.abc import Iterator
from math import prod

import numpy as np
from scipy import fft, ndimage, sparse

from ..._data.observations import Observations
from ..._utils.fft import Grid, power
from ..._utils.linalg import IN_CACHE, NUGGET, Whitener
from .neighbours import correlation_lengths, eroded, nearby, regress, widened, with_overlap
from .vecchia import VecchiaPreconditioner

# Operations for each cell of the grid that a prism's factors may take. More cost as much
# as the steps that they save.
MAX_WORK = 4000
MAX_MAP_WORK = 600  # the same on two axes, where kriging alone does well
SHALLOW = 2  # cells from the data, along the best correlated axis, that `near_inverse` reaches
MAX_DEEP = 0.02  # share of the holes' cells that may lie deeper
NEIGHBOURS = 12  # of `near_inverse`; twice as many save a sixth of the steps

COAST = 1  # cells of padding round land, which its solve includes


class SchwarzPreconditioner:
    """Works in single precision, which is enough for a preconditioner."""

    def __init__(self, data: Observations, spectrum: np.ndarray) -> None:
        grid, is_free = data.grid, np.zeros(data.shape, bool)
        is_free.ravel()[data.free] = True
        rank = np.cumsum(is_free).reshape(data.shape) - 1
        self._size = len(data.free)
        covered, dear = np.zeros((2, *grid.shape), bool)
        # Each part, with its entries of the free cells.
        self._parts: list[tuple[np.ndarray, Prism | Whitener | VecchiaPreconditioner]] = []
        for section in sections(data):
            work = float(section.sum()) ** 3 / prod(section.shape)
            if work <= (MAX_WORK if grid.ndim > 2 else MAX_MAP_WORK):
                prism = Prism(grid, spectrum, section)
                self._parts.append((prism.entries(rank), prism))
                covered |= section
            else:
                dear |= section

        holes = is_free & (dear | ~covered)
        lengths = correlation_lengths(grid.kernel(spectrum))
        if not holes.any():
            return
        deep = eroded(holes, np.rint(SHALLOW * lengths))
        if grid.ndim > 2 and not data.weight.any() and deep.sum() <= MAX_DEEP * holes.sum():
            cells = rank[is_free & widened(holes, np.ones(grid.ndim))]
            self._parts.append((cells, near_inverse(data, spectrum, cells, lengths)))
        else:
            cells = rank[is_free & with_overlap(holes, lengths) if self._parts else holes]
            self._parts.append((cells, VecchiaPreconditioner(data, spectrum, cells)))

    def solve(self, b: np.ndarray) -> np.ndarray:
        if len(b) > 1 and b.size > IN_CACHE:
            return np.concatenate([self.solve(row[None]) for row in b])
        single, result = b.astype(np.float32, copy=False), np.zeros(b.shape, np.float32)
        for cells, part in self._parts:
            for row, x in zip(result, part.solve(single.take(cells, axis=1)), strict=True):
                row[cells] += x
        return result.astype(b.dtype, copy=False)

    def inverse_diagonal(self) -> np.ndarray:
        result = np.zeros(self._size)
        for cells, part in self._parts:
            result[cells] += part.inverse_diagonal()
        return result


def near_inverse(
    data: Observations, spectrum: np.ndarray, subset: np.ndarray, lengths: np.ndarray
) -> Whitener:
    """Return a sparse approximate inverse of A on a `subset` of the free cells.

    Its root would whiten noise of covariance A, if each cell depended on its nearest earlier ones
    alone. Unlike kriging this takes all the data into account, but it has no long reach.
    """
    grid, cells, n = data.grid, data.free[subset], len(subset)
    rank = np.full(data.shape, -1, np.int32)
    rank.ravel()[cells] = np.arange(n)
    turn, kernel = np.where(rank < 0, n, rank), grid.kernel(1 / spectrum)
    offsets = nearby([np.ones(grid.ndim, int)], lengths, grid, 8 * NEIGHBOURS)
    weights, rest = regress(grid, kernel, turn, rank, cells, offsets, NEIGHBOURS, np.float32)
    root = sparse.eye_array(n, dtype=np.float32, format="csr") - weights
    root.data *= np.repeat(rest**-0.5, np.diff(root.indptr))
    return Whitener(root)


class Prism:
    """The inverse of A on the cells of a cross-section, repeated along all other axes.

    `section` marks them, and has length 1 on those axes. An FFT along these leaves one small
    system for each frequency. Vectors have the shape of `entries`.
    """

    def __init__(self, grid: Grid, spectrum: np.ndarray, section: np.ndarray) -> None:
        across = [axis for axis, n in enumerate(section.shape) if n > 1]
        along = [axis for axis in range(grid.ndim) if axis not in across]
        self._order, self._marks = (0, *np.add(across + along, 1)), section.squeeze(tuple(along))
        self._along, plane = (Grid(tuple(grid.shape[i] for i in axes)) for axes in (along, across))
        half = grid.unfold(1 / spectrum).take(range(self._along.half_shape[-1]), along[-1])
        kernels = fft.ifftn(half.transpose(along + across), axes=plane.axes).reshape(-1, plane.size)
        kernels[:, 0] *= 1 + NUGGET
        cells = np.flatnonzero(section)
        # Unlike the inverse itself, the square of its root stays positive when it is rounded.
        factors = np.linalg.cholesky(kernels.take(plane.lags(cells, cells), axis=1))
        self._roots = _invert_lower(factors).astype(np.complex64)

    def entries(self, array: np.ndarray) -> np.ndarray:
        """Pick the prism from a stack of fields, as (record, cell of the section, *other axes)."""
        return np.ascontiguousarray(array.transpose(self._order)[:, self._marks])

    def solve(self, b: np.ndarray) -> np.ndarray:
        z = self._along.forward(b)
        white = self._roots @ z.reshape(-1, *self._roots.shape[1::-1]).T.copy()
        solved = (white.conj().swapaxes(1, 2) @ self._roots).conj()
        return self._along.inverse(solved.transpose(1, 2, 0).reshape(z.shape))

    def inverse_diagonal(self) -> np.ndarray:
        by_frequency = power(self._roots).sum(axis=1).T.reshape(-1, *self._along.half_shape)
        return np.expand_dims(self._along.total(by_frequency), self._along.axes) / self._along.size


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
