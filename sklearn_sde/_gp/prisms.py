"""Exact solves on the padding of a field, on its land, and on its empty frames.

Each axis' padding runs unchanged along all other axes, as land does along time. An FFT along
those axes splits its block of A into one small matrix for each frequency.
"""

from collections.abc import Iterator
from math import prod

import numpy as np
from scipy import fft, ndimage

from .._numerics.fft import Grid
from .observations import Observations

THIN = 10  # cells across, up to which a loop over them beats one over the frequencies
COAST = 1  # cells of padding round land, which its solve includes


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
