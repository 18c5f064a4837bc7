"""Kriging of each tile of targets from the readings nearest to it.

Its error has a variance that is known exactly, and is nearly the posterior's own error.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import blas

from ...grid import power
from ...linalg import cholesky
from ...response import ResponseData
from .neighbours import Places
from .pairs import Lags, compact, prior_variance
from .stencils import Stencils, widest

READINGS = 128  # for each tile; its cost grows with their cube
INSIDE = 0.45  # of the way along each axis across those readings, which the tile may span
MAX_TARGETS = 1024  # of a tile, whose far corners would else need other readings
MAX_CELLS = 1500  # that a tile's rows may touch; beyond it all rows count as alike
MAX_KEPT = 2**24  # weights, which are else computed again for each batch of draws


class Tile(NamedTuple):
    targets: np.ndarray
    rows: np.ndarray
    factor: np.ndarray  # of the rows' covariance
    explained: np.ndarray  # the targets' covariance with the whitened rows


class LocalKriging:
    """`variance` is that of the `errors` of the targets."""

    def __init__(
        self,
        data: ResponseData,
        spectrum: np.ndarray,
        noise_variance: np.ndarray,
        places: Places,
        targets: sparse.csr_array,
    ) -> None:
        self._data, self._targets, self._noise_variance = data, targets, noise_variance
        count = min(READINGS * max(data.grid.ndim, 2) // 2, data.n_observed)
        per_row = min(widest(data), data.matrix.shape[1] / data.n_observed)
        self._is_exact = count * per_row + 4 * widest(data) <= MAX_CELLS
        self._stencils = Stencils(data.matrix) if self._is_exact else Stencils.typical(data)
        self._lags, transfer = Lags(data.grid, data.window_shape), self._stencils.transfer
        self._among = self._lags.table(spectrum * power(np.asarray(transfer)))
        self._toward = self._lags.table(spectrum * transfer)

        first_cells = targets.indices.take(targets.indptr[:-1], mode="clip")
        points = places.of(np.column_stack(np.unravel_index(first_cells, data.window_shape)))
        most = count * (INSIDE if data.n_observed > count else 1) ** data.grid.ndim
        self._groups = list(_split(points, np.arange(len(points)), places.points, most))
        middles = [(points[g].min(axis=0) + points[g].max(axis=0)) / 2 for g in self._groups]
        self._rows = places.tree().query(middles, count)[1].reshape(len(middles), -1)
        self.variance = prior_variance(targets, self._lags, self._lags.table(spectrum))
        self._kept: list[Tile] = []
        for tile in self._tiles():
            self.variance[tile.targets] -= np.einsum("ij,ij->i", tile.explained, tile.explained)
            if count * (len(points) + count * len(middles)) <= MAX_KEPT:
                self._kept.append(tile)
        self.variance = np.maximum(self.variance, 0)

    def errors(self, fields: np.ndarray, noise: np.ndarray) -> np.ndarray:
        """Return the error at each target, for a batch of true fields and their readings' noise."""
        data, (matrix, transfer) = self._data, self._stencils
        filtered = fields if self._is_exact else data.grid.filter(fields, np.asarray(transfer))
        readings = data.apply(matrix, filtered) + noise
        errors = data.apply(self._targets, fields)
        for targets, rows, factor, explained in self._kept or self._tiles():
            errors[:, targets] -= _whiten(factor, readings[:, rows]) @ explained.T
        return errors

    def _tiles(self) -> Iterator[Tile]:
        for group, rows in zip(self._groups, self._rows, strict=True):
            matrix, cells = compact(self._stencils.matrix[rows])
            targets, target_cells = compact(self._targets[group])
            among = matrix @ (matrix @ self._among.take(self._lags.between(cells, cells))).T
            factor = cholesky(among + np.diag(self._noise_variance[rows]))
            toward = matrix @ self._toward.take(self._lags.between(cells, target_cells))
            yield Tile(group, rows, factor, _whiten(factor, targets @ toward.T))


def _whiten(factor: np.ndarray, rows: np.ndarray) -> np.ndarray:
    return blas.dtrsm(1.0, factor, rows.T, lower=True).T


def _split(
    points: np.ndarray, group: np.ndarray, readings: np.ndarray, most: float
) -> Iterator[np.ndarray]:
    """Halve a group of targets until each part has few, and few readings on its side."""
    low, high = points.min(axis=0), points.max(axis=0)
    axis = np.argmax(high - low)
    if (len(readings) <= most and len(group) <= MAX_TARGETS) or high[axis] == low[axis]:
        yield group
        return
    cut = (low[axis] + high[axis]) / 2
    below, readings_below = points[:, axis] <= cut, readings[:, axis] <= cut
    yield from _split(points[below], group[below], readings[readings_below], most)
    yield from _split(points[~below], group[~below], readings[~readings_below], most)
