"""Kriging from the nearest readings, for rows that each have a place.

It gives the preconditioner, which is Vecchia's approximation, and the control for the variance.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree
from sklearn.utils import gen_batches

from ..._data.observations import ResponseData
from ..._utils.fft import power
from ..._utils.linalg import IN_CACHE, DenseCholesky, Whitener, equal_rows, whiten_last
from ..solvers.dense import Lags, compact, quadratic_forms
from .neighbours import correlation_lengths

NEIGHBOURS = 8  # of a reading, for each axis
READINGS = 48  # the same for a tile of targets, whose cost grows with their cube
MAX_TARGETS = 1024  # of a tile, whose far corners would else need other readings
MAX_LOOKUPS = 2**21  # readings times their squared width, beyond which all count as alike


class Places:
    """The rows' centres, in a space in which the field varies alike in all directions."""

    def __init__(self, data: ResponseData, spectrum: np.ndarray) -> None:
        # The data say little of lags below their own spacing.
        grid = data.grid
        stride = round((grid.size / data.n_observed) ** (1 / grid.ndim))
        lags = tuple(slice(None, None, max(min(stride, n // 8), 1)) for n in grid.shape)
        self.lengths = correlation_lengths(grid.kernel(spectrum)[lags])
        self._box = grid.shape / self.lengths
        self.points = self.of(data.footprints.centres)

    def of(self, positions: np.ndarray) -> np.ndarray:
        return (positions + 0.5) / self.lengths % self._box

    def tree(self, rows: np.ndarray | slice = slice(None)) -> KDTree:
        return KDTree(self.points[rows], boxsize=self._box, balanced_tree=False)


class Stencils(NamedTuple):
    """R, or nearly R, as a matrix with short rows times a filter with the response `transfer`."""

    matrix: sparse.csr_array
    transfer: np.ndarray

    @classmethod
    def of(cls, data: ResponseData) -> "Stencils":
        """Give wide rows the shape of the one in the middle of the data."""
        if sparse.issparse(data.matrix):
            width = np.diff(data.matrix.indptr).max()
            if width <= 2**data.grid.ndim or data.n_observed * int(width) ** 2 <= MAX_LOOKUPS:
                return cls(data.matrix, np.ones(1))
        sums, centres, is_local = data.footprints
        distance = np.sum((centres - np.median(centres[is_local], axis=0)) ** 2, axis=1)
        middle = np.argmin(np.where(is_local, distance, np.inf))
        row = data.back_project((np.arange(len(sums)) == middle)[None] / sums[middle])[0, 0]
        position = np.unravel_index(data.cells[middle], data.window_shape)
        at_origin = np.roll(row, np.negative(position), data.grid.axes)
        transfer = np.sqrt(data.grid.size) * data.grid.forward(at_origin).conj()
        return cls(equal_rows(sums[:, None], data.cells, data.matrix.shape[1]), transfer)


class Neighbourhoods:
    """The readings in a random order, each with the nearest earlier ones."""

    def __init__(self, data: ResponseData, places: Places) -> None:
        self._places, self._data, self._stencils = places, data, Stencils.of(data)
        n = data.n_observed
        self._order = np.random.default_rng(0).permutation(n)
        self._members, self._is_real = self._nearest_earlier(NEIGHBOURS * data.grid.ndim)
        # Each pair of readings recurs in many regressions.
        first, second = self._members[:, :, None], self._members[:, None]
        keys = np.minimum(first, second) * np.int64(n) + np.maximum(first, second)
        pairs, which = np.unique(keys, return_inverse=True)
        self._pairs, self._which = np.divmod(pairs, n), which.reshape(keys.shape).astype(np.int32)

    def factor(self, spectrum: np.ndarray, variance: np.ndarray) -> Whitener:
        """Regress each reading on its neighbours, for this field and these variances of noise."""
        covariances, (n, size) = self._covariances(spectrum), self._members.shape
        rows = np.empty((n, size))
        for some in gen_batches(n, IN_CACHE // size**2):
            is_real = self._is_real[some]
            matrices = covariances.take(self._which[some]) * (
                is_real[:, :, None] & is_real[:, None]
            )
            np.einsum("bii->bi", matrices)[:] += variance[self._members[some]]
            rows[some] = whiten_last(matrices)
        root = equal_rows(rows, self._members, n)
        root.eliminate_zeros()
        return Whitener(root, self._order)

    def _covariances(self, spectrum: np.ndarray) -> Any:
        """Return that of each pair of readings, summed over the entries of both rows."""
        data, (matrix, transfer), (first, second) = self._data, self._stencils, self._pairs
        lags = Lags(data.grid, data.window_shape, spectrum * power(transfer))
        counts = np.diff(matrix.indptr)
        place = np.arange(counts.max())[:, None]
        index = np.minimum(matrix.indptr[:-1] + place, matrix.nnz - 1)
        codes, weights = lags.code(matrix.indices[index]), matrix.data[index] * (place < counts)
        theirs, shares = codes[:, second] - lags.table.size // 2, weights[:, second]
        return sum(
            weight[first] * np.einsum("ij,ij->j", shares, lags.table.take(code[first] - theirs))
            for code, weight in zip(codes, weights, strict=True)
        )

    def _nearest_earlier(self, count: int) -> tuple[np.ndarray, np.ndarray]:
        """Return the rows of each regression, its own last, and which are not mere filling."""
        order, n = self._order, len(self._order)
        members, is_real = np.empty((n, count + 1), np.int32), np.ones((n, count + 1), bool)
        start, stop = 0, 2 * count
        while start < n:
            stop = min(stop, n)
            own = order[start:stop]
            # At least four in five of the tree's points are earlier, but for the first few.
            k = count * 3 // 2 if start else 2 * count
            found = self._places.tree(order[:stop]).query(self._places.points[own], k)[1]
            is_earlier = found < np.arange(start, stop)[:, None]
            chosen = np.argsort(~is_earlier, axis=1, kind="stable")[:, :count]
            is_real[own, :-1] = np.take_along_axis(is_earlier, chosen, 1)
            members[own, :-1] = order.take(np.take_along_axis(found, chosen, 1), mode="clip")
            start, stop = stop, stop * 5 // 4
        members[:, -1] = np.arange(n)
        return members, is_real


class LocalKriging:
    """Kriging of each tile of targets from the readings nearest to it.

    Its `errors` have an exactly known `variance`, and are nearly the posterior's own.
    """

    def __init__(
        self,
        data: ResponseData,
        spectrum: np.ndarray,
        noise_variance: np.ndarray,
        places: Places,
        targets: sparse.csr_array,
    ) -> None:
        self._data, self._targets, self._stencils = data, targets, Stencils.of(data)
        (matrix, transfer), ndim = self._stencils, data.grid.ndim
        own, toward, among = (
            Lags(data.grid, data.window_shape, spectrum * gain)
            for gain in (1, transfer.conj(), power(transfer))
        )
        count = min(READINGS * ndim, data.n_observed)
        first_cells = targets.indices.take(targets.indptr[:-1], mode="clip")
        points = places.of(np.column_stack(np.unravel_index(first_cells, data.window_shape)))
        # A tile spans half of the way across its readings.
        most = count / 2**ndim if data.n_observed > count else count
        self.variance, self._tiles, tree = quadratic_forms(targets, own.at), [], places.tree()
        for tile in _split(points, np.arange(len(points)), places.points, most):
            middle = (points[tile].min(axis=0) + points[tile].max(axis=0)) / 2
            near = np.ravel(tree.query(middle, count)[1])
            rows = compact(matrix[near])
            factor = DenseCholesky(among.between(rows, rows) + np.diag(noise_variance[near]))
            cross = toward.between(compact(targets[tile]), rows)
            weights = factor.solve(cross)
            self.variance[tile] -= np.einsum("ij,ij->i", weights, cross)
            self._tiles.append((tile, near, weights))

    def errors(self, fields: np.ndarray, readings: np.ndarray) -> np.ndarray:
        """Return the error at each target, for a batch of true fields and their readings."""
        data, (matrix, transfer) = self._data, self._stencils
        idealised = data.observe(data.grid.filter(fields, transfer), matrix)
        readings = (readings - data.observe(fields) + idealised).T.copy()
        errors = data.observe(fields, self._targets).T.copy()
        for tile, near, weights in self._tiles:
            errors[tile] -= weights @ readings[near]
        return errors.T


def _split(
    points: np.ndarray, tile: np.ndarray, readings: np.ndarray, most: float
) -> Iterator[np.ndarray]:
    """Halve a tile of targets until each part has few, and few readings on its side."""
    low, high = points.min(axis=0), points.max(axis=0)
    axis = np.argmax(high - low)
    if (len(readings) <= most and len(tile) <= MAX_TARGETS) or high[axis] == low[axis]:
        yield tile
        return
    cut = (low[axis] + high[axis]) / 2
    below, readings_below = points[:, axis] <= cut, readings[:, axis] <= cut
    yield from _split(points[below], tile[below], readings[readings_below], most)
    yield from _split(points[~below], tile[~below], readings[~readings_below], most)
