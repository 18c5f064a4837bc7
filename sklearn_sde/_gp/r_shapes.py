"""Exact covariances between wide rows that are shifted copies of a few shapes.

A blur has one shape inside, and some more along the edges. Each costs an FFT pair.
"""

import numpy as np
from scipy import sparse

from .indirect import ResponseData
from .r_pairs import Lags

CHUNK = 2**20  # entries of rows at a time


class Shapes:
    """`kind` numbers the shape of each row of a sparse response."""

    def __init__(self, data: ResponseData, lags: Lags) -> None:
        matrix, self._data, self._lags = data.matrix, data, lags
        codes = lags.code(np.arange(matrix.shape[1])).astype(matrix.indices.dtype)[matrix.indices]
        self._coded = sparse.csr_array(
            (matrix.data, codes, matrix.indptr), (data.n_observed, lags.size)
        )
        self._anchors = codes.take(matrix.indptr[:-1], mode="clip")
        # Rows of one shape read the same of a random field that moves with them.
        field = np.random.default_rng(0).standard_normal(lags.size)
        marks = self._read(field, np.arange(data.n_observed), self._anchors)
        _, self._examples, self.kind = np.unique(marks, return_index=True, return_inverse=True)
        self.count = len(self._examples)

    def covariances(
        self, first: np.ndarray, second: np.ndarray, spectrum: np.ndarray
    ) -> np.ndarray:
        """Return that of each pair of rows, for a field with this spectrum."""
        shift = self._anchors[second].astype(np.int64) - self._anchors[first]
        keys = (self.kind[first] * self.count + self.kind[second]) * self._lags.size + shift
        _, distinct, which = np.unique(keys, return_index=True, return_inverse=True)
        first, second, result = first[distinct], second[distinct], np.empty(len(distinct))
        for kind in np.unique(self.kind[first]):
            pairs = np.flatnonzero(self.kind[first] == kind)
            table = self._lags.table(spectrum * self._modes(int(self._examples[kind])))
            result[pairs] = self._read(table, second[pairs], self._anchors[first[pairs]])
        return result[which]

    def _modes(self, row: int) -> np.ndarray:
        """Return the transform of a row whose first entry is moved to the origin."""
        data, own = self._data, self._data.matrix[[row]]
        position = np.array(np.unravel_index(own.indices, data.window_shape))
        field = np.zeros(data.grid.shape)
        field[tuple(position - position[:, :1])] = own.data
        return np.sqrt(data.grid.size) * data.grid.forward(field)

    def _read(self, table: np.ndarray, rows: np.ndarray, origins: np.ndarray) -> np.ndarray:
        """Multiply each row with a table of lags from its own origin."""
        step = max(CHUNK * self._coded.shape[0] // self._coded.nnz, 1)
        results = []
        for start in range(0, len(rows), step):
            part = self._coded[rows[start : start + step]]
            part.indices += np.repeat(
                len(table) // 2 - origins[start : start + step], np.diff(part.indptr)
            )
            results.append(part @ table)
        return np.concatenate(results)
