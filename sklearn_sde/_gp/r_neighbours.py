"""The preconditioner for readings that each have a place: kriging from their neighbours.

The readings are shuffled, and each is regressed on the nearest earlier ones. That is
Vecchia's approximation, a sparse U with ``U' U`` near the inverse of C.
"""

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from .._numerics.fft import power
from .indirect import ResponseData
from .r_pairs import Lags
from .r_shapes import Shapes
from .r_stencils import Stencils, widest

NEIGHBOURS = 16
PAIRS = 3  # distinct ones, for each neighbour of a row
MAX_LOOKUPS = 3e7  # of the kernel, for rows that are wider than a point's
MAX_SHAPED = 2e8  # cells, in the FFTs of all the rows' shapes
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
    """Which rows each is regressed on, and how their covariances are found.

    Narrow rows have theirs summed entry by entry. Wide ones all count as the typical row, and
    then, where that is affordable, the regressions that hold another shape are put right.
    """

    def __init__(self, data: ResponseData, places: Places) -> None:
        self.places, self._lags = places, Lags(data.grid, data.window_shape)
        n, width = data.n_observed, widest(data)
        count = NEIGHBOURS * max(data.grid.ndim, 2) // 2
        self._members, self._is_real = _nearest_earlier(places, count)
        is_narrow = width <= 2**data.grid.ndim or PAIRS * count * n * width**2 <= MAX_LOOKUPS
        self._stencils = Stencils(data.matrix) if is_narrow else Stencils.typical(data)
        columns, self._weights = self._stencils.padded()
        self._codes = self._lags.code(columns)

        self._shapes: Shapes | None = None
        self._by_pairs = np.full(n, len(columns) > 1)
        if not is_narrow and np.isfinite(width):
            shapes = Shapes(data, self._lags)
            if shapes.count * data.grid.size <= MAX_SHAPED:
                is_odd = shapes.kind != shapes.kind[self._stencils.example]
                self._shapes, self._by_pairs = shapes, is_odd[self._members].any(axis=1)
        self._first, self._second, self._pair = _distinct_pairs(self._members[self._by_pairs])

    def factor(self, spectrum: np.ndarray, variance: np.ndarray) -> sparse.csr_array:
        """Return U, for this spectrum of the field and these variances of the noise."""
        table = self._lags.table(spectrum * power(np.asarray(self._stencils.transfer)))
        distinct = np.empty(len(self._first))
        if self._shapes and len(distinct):
            distinct = self._shapes.covariances(self._first, self._second, spectrum)
        else:
            for part in _chunks(len(distinct), 16 * CHUNK):
                distinct[part] = self._between(self._first[part], self._second[part], table)

        n, size = self._members.shape
        rows = np.empty((n, size))
        paired, plain = np.flatnonzero(self._by_pairs), np.flatnonzero(~self._by_pairs)
        for part in _chunks(len(paired), CHUNK):
            own = paired[part]
            rows[own] = self._regress(own, distinct.take(self._pair[part]), variance)
        for part in _chunks(len(plain), CHUNK):
            own, members = plain[part], self._members[plain[part]]
            matrices = self._between(members[:, :, None], members[:, None, :], table)
            rows[own] = self._regress(own, matrices, variance)
        entries = rows.ravel(), self._members.ravel(), np.arange(0, rows.size + 1, size)
        return sparse.csr_array(entries, shape=(n, n))

    def _regress(self, own: np.ndarray, matrices: np.ndarray, variance: np.ndarray) -> np.ndarray:
        """Return some rows of U, given the covariances of their members without the noise."""
        is_real = self._is_real[own]
        partial = ~is_real.all(axis=1)
        matrices[partial] *= is_real[partial, :, None] & is_real[partial, None, :]
        diagonal = np.einsum("bii->bi", matrices)
        diagonal += variance[self._members[own]] + NUGGET * diagonal
        solved = np.linalg.solve(matrices, np.eye(is_real.shape[1])[None, :, -1:])[..., 0]
        return solved / np.sqrt(np.abs(solved[:, -1:]))

    def _between(self, first: np.ndarray, second: np.ndarray, table: np.ndarray) -> np.ndarray:
        codes, weights = self._codes.take(second, 1), self._weights.take(second, 1)
        total = np.zeros(np.broadcast_shapes(first.shape, second.shape))
        for code, weight in zip(self._codes + len(table) // 2, self._weights, strict=True):
            total += weight[first] * np.sum(weights * table.take(code[first] - codes), axis=0)
        return total


def _chunks(n: int, size: int) -> list[slice]:
    return [slice(start, start + size) for start in range(0, n, size)]


def _distinct_pairs(members: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the two rows of each distinct pair, and which pair each entry of a regression is."""
    size = members.shape[1]
    if not len(members):
        return np.empty(0, int), np.empty(0, int), np.empty((0, size, size), int)
    entries = np.ones(members.size, bool), members.ravel(), np.arange(0, members.size + 1, size)
    membership = sparse.csr_array(entries)
    pairs = sparse.triu(membership.T @ membership, format="csr")
    first, second = pairs.nonzero()
    pairs.data = np.arange(pairs.nnz, dtype=np.int32)
    i, j = np.triu_indices(size)
    one, other = members[:, i].ravel(), members[:, j].ravel()
    which = pairs[np.minimum(one, other), np.maximum(one, other)]
    place = np.empty((size, size), int)
    place[i, j] = place[j, i] = np.arange(len(i))
    return first, second, which.reshape(len(members), -1)[:, place]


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
