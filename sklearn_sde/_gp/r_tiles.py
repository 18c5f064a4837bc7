"""Kriging of each tile of targets from the readings nearest to it.

Its error has a variance that is known exactly, and is nearly the posterior's own error.
"""

from collections.abc import Iterator
from hashlib import blake2b
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from .._numerics.fft import power
from .._numerics.linalg import cholesky
from .indirect import ResponseData
from .r_neighbours import Places
from .r_pairs import Lags, compact, prior_variance
from .r_stencils import Stencils, widest

READINGS = 128  # for each tile; its cost grows with their cube
INSIDE = 0.5  # of the way along each axis across those readings, which the tile may span
MAX_TARGETS = 1024  # of a tile, whose far corners would else need other readings
MAX_CELLS = 1500  # that a tile's rows may touch; beyond it all rows count as alike
MAX_KEPT = 2**24  # weights, which are else computed again for each batch of draws


class Kriging(NamedTuple):
    weights: np.ndarray  # of each target on the tile's rows
    explained: np.ndarray  # the variance that they explain of it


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
        # On a lattice, ties must fall alike everywhere for the tiles to repeat.
        nudge = 1e-3 * np.sqrt(np.arange(2, 2 + data.grid.ndim))
        self._rows = np.sort(
            places.tree().query(middles + nudge, count)[1].reshape(len(middles), -1)
        )
        self._kept: dict[bytes, Kriging] = {}
        self._keys: list[bytes] = [b""] * len(middles)
        self._room = MAX_KEPT
        self.variance = prior_variance(targets, self._lags, self._lags.table(spectrum))
        for i, group in enumerate(self._groups):
            self.variance[group] -= self._tile(i).explained
        self.variance = np.maximum(self.variance, 0)

    def errors(self, fields: np.ndarray, noise: np.ndarray) -> np.ndarray:
        """Return the error at each target, for a batch of true fields and their readings' noise."""
        data, (matrix, transfer, _) = self._data, self._stencils
        filtered = fields if self._is_exact else data.grid.filter(fields, np.asarray(transfer))
        readings = (data.apply(matrix, filtered) + noise).T.copy()
        errors = data.apply(self._targets, fields).T.copy()
        for i, (group, rows) in enumerate(zip(self._groups, self._rows, strict=True)):
            kriging = self._kept.get(self._keys[i]) or self._tile(i)
            errors[group] -= kriging.weights @ readings[rows]
        return errors.T

    def _tile(self, i: int) -> Kriging:
        matrix, cells = compact(self._stencils.matrix, self._rows[i])
        targets, target_cells = compact(self._targets, self._groups[i])
        noise = self._noise_variance[self._rows[i]]
        codes = self._lags.code(np.append(cells, target_cells))
        # Tiles that are shifted copies of each other share their weights.
        parts = [part for m in (matrix, targets) for part in (m.data, m.indices, m.indptr)]
        layout = np.concatenate([codes - codes[:1], noise, *parts])
        key = self._keys[i] = blake2b(layout.data).digest()
        if key in self._kept:
            return self._kept[key]
        among = matrix @ (matrix @ self._among.take(self._lags.between(cells, cells))).T
        factor = cholesky(among + np.diag(noise))
        toward = targets @ (matrix @ self._toward.take(self._lags.between(cells, target_cells))).T
        root = lapack.dtrtri(factor, lower=True)[0]
        white = toward @ root.T
        kriging = Kriging(white @ root, np.einsum("ij,ij->i", white, white))
        if white.size <= self._room:
            self._kept[key], self._room = kriging, self._room - white.size
        return kriging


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
