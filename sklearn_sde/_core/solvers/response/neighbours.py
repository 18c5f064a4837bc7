"""The preconditioner for readings that each have a place: kriging from their neighbours.

The readings are shuffled, and each is regressed on the nearest earlier ones. That is
Vecchia's approximation, a sparse U with ``U' U`` near the inverse of C.
"""

from collections.abc import Callable
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from ...grid import power
from ...response import ResponseData
from .pairs import Lags
from .stencils import Stencils, widest

NEIGHBOURS = 16
MAX_LOOKUPS = 2e8  # of the kernel, for exact covariances; beyond it all rows count as alike
PAIRS_PER_NEIGHBOUR = 3  # distinct pairs of rows, about
NUGGET = 1e-12  # of a reading's variance, which rounding may take from a regression
CHUNK = 2048  # regressions at a time


class Places:
    """The rows' centres, in a space in which the field varies alike in all directions."""

    def __init__(self, data: ResponseData, lengths: np.ndarray) -> None:
        self.lengths, self._box = lengths, data.grid.shape / lengths
        self.points = self.of(data.footprints.centres)

    def of(self, positions: np.ndarray) -> np.ndarray:
        return (positions + 0.5) / self.lengths % self._box

    def tree(self, rows: np.ndarray | slice = slice(None)) -> KDTree:
        return KDTree(self.points[rows], boxsize=self._box, balanced_tree=False)


class Neighbourhoods:
    """Which rows each is regressed on, and the distinct pairs among them."""

    def __init__(self, data: ResponseData, places: Places) -> None:
        self.places, self._lags = places, Lags(data.grid, data.window_shape)
        n, count = data.n_observed, NEIGHBOURS * max(data.grid.ndim, 2) // 2
        is_exact = PAIRS_PER_NEIGHBOUR * count * n * widest(data) ** 2 <= MAX_LOOKUPS
        self._stencils = Stencils(data.matrix) if is_exact else Stencils.typical(data)
        self._members, self._is_real = _nearest_earlier(places, count)
        columns, self._weights = self._stencils.padded()
        self._codes = self._lags.code(columns)

    def factor(self, spectrum: np.ndarray, variance: np.ndarray) -> sparse.csr_array:
        """Return U, for this spectrum of the field and these variances of the noise."""
        table = self._lags.table(spectrum * power(np.asarray(self._stencils.transfer)))
        n, size = self._members.shape
        rows, last = np.empty((n, size)), np.eye(size)[-1:].T
        covariances = self._covariances(table)
        for start in range(0, n, CHUNK):
            chunk = slice(start, start + CHUNK)
            members, is_real = self._members[chunk], self._is_real[chunk]
            matrices = covariances(chunk)
            if not is_real.all():
                matrices *= is_real[:, :, None] & is_real[:, None, :]
            diagonal = np.einsum("bii->bi", matrices)
            diagonal += variance[members] + NUGGET * diagonal
            solved = np.linalg.solve(matrices, last[None])[..., 0]
            rows[chunk] = solved / np.sqrt(np.abs(solved[:, -1:]))
        entries = rows.ravel(), self._members.ravel(), np.arange(0, rows.size + 1, size)
        return sparse.csr_array(entries, shape=(n, n))

    def _covariances(self, table: np.ndarray) -> Callable[[slice], np.ndarray]:
        """Return a function that gives the matrices of a chunk of the regressions."""
        if len(self._codes) == 1:
            members = self._members
            return lambda c: self._between(members[c, :, None], members[c, None, :], table)
        first, second, index = self._pairs
        parts = range(0, len(first), 2**15)
        distinct = np.concatenate(
            [self._between(first[i : i + 2**15], second[i : i + 2**15], table) for i in parts]
        )
        return lambda chunk: distinct.take(index[chunk])

    def _between(self, first: np.ndarray, second: np.ndarray, table: np.ndarray) -> np.ndarray:
        codes, weights = self._codes.take(second, 1), self._weights.take(second, 1)
        total = np.zeros(np.broadcast_shapes(first.shape, second.shape))
        for code, weight in zip(self._codes + len(table) // 2, self._weights, strict=True):
            total += weight[first] * np.sum(weights * table.take(code[first] - codes), axis=0)
        return total

    @cached_property
    def _pairs(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The two rows of each distinct pair, and which pair each entry of a regression is."""
        n, size = self._members.shape
        i, j = np.triu_indices(size)
        one, other = self._members[:, i].astype(np.int64), self._members[:, j]
        keys = np.minimum(one, other) * n + np.maximum(one, other)
        distinct, which = np.unique(keys.ravel(), return_inverse=True)
        place = np.empty((size, size), int)
        place[i, j] = place[j, i] = np.arange(len(i))
        return distinct // n, distinct % n, which.astype(np.int32).reshape(n, -1)[:, place]


def _nearest_earlier(places: Places, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the rows of each regression, its own last, and which of them are not mere filling."""
    n = len(places.points)
    order = np.random.default_rng(0).permutation(n)
    members, is_real = np.empty((n, count + 1), np.int32), np.ones((n, count + 1), bool)
    start, stop = 0, 2 * count
    while start < n:
        stop = min(stop, n)
        own = order[start:stop]
        # At least four in five of the tree's points are earlier, but for the first few.
        k = count * 3 // 2 if start else 2 * count
        found = places.tree(order[:stop]).query(places.points[own], k)[1]
        is_earlier = found < np.arange(start, stop)[:, None]
        chosen = np.argsort(~is_earlier, axis=1, kind="stable")[:, :count]
        is_real[own, :-1] = np.take_along_axis(is_earlier, chosen, 1)
        members[own, :-1] = order.take(np.take_along_axis(found, chosen, 1), mode="clip")
        start, stop = stop, stop * 5 // 4
    members[:, -1] = np.arange(n)
    return members, is_real
