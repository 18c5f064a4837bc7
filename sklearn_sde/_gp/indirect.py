"""Data that are a linear response to the field: ``d = R phi + n``."""

from collections.abc import Sequence
from copy import copy
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import aslinearoperator

from .._numerics.fft import Grid
from .observations import Observations

# A row is local if it passes the slowest wave as it does a constant, to within this share,
LOCAL_SLACK = 0.1
LEAST_SUM = 0.5  # and sums to this much of its norm, which a difference does not.
LOCAL_SHARE = 0.5  # of the rows, which must be local for the data to give a picture of the field
NORM_PROBES = 16  # give the norms of an operator's rows to about a fifth


class Footprints(NamedTuple):
    """Where the rows of a response lie."""

    sums: np.ndarray
    centres: np.ndarray  # in cells, with shape (n_rows, ndim)
    is_local: np.ndarray  # whether a row is about a mean of the field round its centre


class Indirect(Observations):
    """Records that are seen through a response.

    White noise of level 1 in the field stands for noise of variance `gain` in the readings.

    The attributes of `Observations` hold a sketch, with each reading in the cell at the centre of
    its row. That serves the first look and the search for lines, and never the likelihood.
    Without `is_sketched` the rows have no centres, and it is blank.
    """

    gain: float
    is_sketched: bool

    @property
    def parts(self) -> Sequence["ResponseData"]:
        raise NotImplementedError

    @property
    def width(self) -> float:
        """The number of cells over which a typical row averages."""
        part = self.parts[0]
        norms = np.maximum(row_norms(part.matrix), 1e-150)
        return float(np.median((part.footprints.sums / norms) ** 2))


class ResponseData(Indirect):
    """One record of `readings`, each a row of `matrix` times the field in the window.

    `matrix` is a CSR array or a LinearOperator. Rows whose reading is NaN are dropped.
    """

    def __init__(
        self,
        grid: Grid,
        window: tuple[int, ...],
        matrix: Any,
        readings: np.ndarray,
        errors: np.ndarray | None = None,
        gain: float | None = None,
    ) -> None:
        seen = ~np.isnan(readings)
        self.matrix = matrix if seen.all() else select_rows(matrix, seen)
        self.readings = readings[seen]
        self.reading_variance = 0.0 if errors is None else errors[seen] ** 2
        self.gain = gain or typical_gain(self.matrix)
        self.window_shape = window
        self.footprints = _footprints(self.matrix, window)
        self.is_sketched = bool(self.footprints.is_local.mean() > LOCAL_SHARE)
        self.sketch = self._draw_sketch() if self.is_sketched else np.zeros(window)
        self._place(grid)

    @property
    def parts(self) -> Sequence["ResponseData"]:
        return [self]

    def on(self, grid: Grid) -> "ResponseData":
        other = copy(self)
        other._place(grid)
        return other

    def with_readings(self, readings: np.ndarray) -> "ResponseData":
        """Return other readings of the same rows. The sketch is not redrawn."""
        other = copy(self)
        other.readings = readings
        return other

    def observe(self, fields: np.ndarray) -> np.ndarray:
        """Multiply by R a batch of fields on the padded grid."""
        return self.apply(self.matrix, fields)

    def apply(self, matrix: Any, fields: np.ndarray) -> np.ndarray:
        """The same with other rows."""
        flat = fields[self.window].reshape(len(fields), -1)
        return np.ascontiguousarray((matrix @ flat.T).T)

    def back_project(self, weights: np.ndarray) -> np.ndarray:
        """Multiply by R' each row of `weights`."""
        fields = np.zeros((len(weights), *self.grid.shape))
        fields[self.window] = (self.matrix.T @ weights.T).T.reshape(-1, *self.window_shape)
        return fields

    @cached_property
    def span(self) -> float:
        """The most columns from a row's first entry to its last; infinite for an operator."""
        return row_span(self.matrix) if sparse.issparse(self.matrix) else np.inf

    @cached_property
    def cells(self) -> np.ndarray:
        """The flat index in the window of the cell at each row's centre."""
        # Rounding must not scatter centres that all lie halfway between two cells.
        nearest = np.floor(self.footprints.centres.T + 0.499).astype(np.intp)
        return np.asarray(np.ravel_multi_index(tuple(nearest), self.window_shape, mode="wrap"))

    def _place(self, grid: Grid) -> None:
        for cached in ("free", "weight", "guess"):
            vars(self).pop(cached, None)
        super().__init__(grid, self.sketch[None])
        self.n_observed = len(self.readings)

    def _draw_sketch(self) -> np.ndarray:
        sums, _, is_local = self.footprints
        cells = self.cells[is_local]
        weights = (sums / (1 + self.reading_variance / np.mean(sums**2)))[is_local]
        size = self.matrix.shape[1]
        total = np.bincount(cells, weights * self.readings[is_local], size)
        count = np.bincount(cells, weights * sums[is_local], size)
        return (total / np.where(count > 0, count, np.nan)).reshape(self.window_shape)


class ResponseStack(Indirect):
    """Independent records, with one grid, window and gain."""

    def __init__(self, parts: Sequence[ResponseData]) -> None:
        super().__init__(parts[0].grid, np.array([part.sketch for part in parts]))
        self._parts, self.gain = parts, parts[0].gain
        self.is_sketched = all(part.is_sketched for part in parts)
        self.n_observed = sum(part.n_observed for part in parts)

    @property
    def parts(self) -> Sequence[ResponseData]:
        return self._parts

    def on(self, grid: Grid) -> "ResponseStack":
        return ResponseStack([part.on(grid) for part in self.parts])


def select_rows(matrix: Any, rows: np.ndarray) -> Any:
    """Return the marked rows of a sparse matrix or an operator."""
    if sparse.issparse(matrix):
        return matrix[np.flatnonzero(rows)]
    return aslinearoperator(select_rows(identity(len(rows)), rows)) @ matrix


def identity(n: int) -> sparse.csr_array:
    return sparse.eye_array(n, format="csr")


def row_span(matrix: sparse.csr_array) -> int:
    """Return the most columns from a row's first entry to its last."""
    starts = matrix.indptr[:-1][np.diff(matrix.indptr) > 0]
    if not len(starts):
        return 1
    first, last = (f.reduceat(matrix.indices, starts) for f in (np.minimum, np.maximum))
    return int(np.max(last - first)) + 1


def row_norms(matrix: Any) -> np.ndarray:
    """Return the norm of each row; an operator's only roughly."""
    if sparse.issparse(matrix):
        return np.sqrt(matrix.power(2) @ np.ones(matrix.shape[1]))
    signs = np.random.default_rng(0).choice([-1.0, 1.0], (matrix.shape[1], NORM_PROBES))
    return np.sqrt(np.mean((matrix @ signs) ** 2, axis=1))


def typical_gain(matrix: Any) -> float:
    """Return about the number g for which ``R R'`` is nearest to g times a projection."""
    spread = matrix.T @ np.random.default_rng(0).choice([-1.0, 1.0], matrix.shape[0])
    return float(np.sum((matrix @ spread) ** 2) / np.sum(spread**2)) if spread.any() else 1.0


def _footprints(matrix: Any, window: tuple[int, ...]) -> Footprints:
    """Locate each row by the phase of its response to the slowest wave along each axis."""
    sums = matrix @ np.ones(matrix.shape[1])
    is_local, centres = np.abs(sums) > LEAST_SUM * row_norms(matrix), []
    divisor = np.where(is_local, sums, 1)
    for n, position in zip(window, np.indices(window).reshape(len(window), -1), strict=True):
        period = max(n, 16)  # keeps the points of a very short axis local
        cosine, sine = (
            matrix @ wave(2 * np.pi / period * position) / divisor for wave in (np.cos, np.sin)
        )
        is_local &= np.abs(np.hypot(cosine, sine) - 1) < LOCAL_SLACK
        centres.append((np.arctan2(sine, cosine) * period / (2 * np.pi) + 0.25) % period - 0.25)
    return Footprints(sums, np.column_stack(centres), is_local)
