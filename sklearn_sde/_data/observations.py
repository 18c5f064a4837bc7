"""The data of the model, ``d = R phi + n``, on a padded grid. A mask stays a mask."""

from collections.abc import Sequence
from copy import copy
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import aslinearoperator

from .._utils.fft import Grid
from .._utils.linalg import NUGGET, ROUNDING, TINY, equal_rows

# A row is local if it passes the slowest wave as it does a constant, to within this share,
LOCAL_SLACK = 0.1
LEAST_SUM = 0.5  # and sums to this much of its norm, which a difference does not.
LOCAL_SHARE = 0.5  # of the rows, which must be local for the data to give a picture of the field
ZERO_SUM = 1e-6  # of a row's norm, which single precision may leave of a difference
VAGUE = 1e8  # error bar, in the field's scale, of the reading that stands in for none at all
NORM_PROBES = 16  # give the norms of an operator's rows to about a fifth


class Observations:
    """Records on a common grid, in whose padding every cell is missing.

    `values` has shape (n_records, *window) and NaN in the gaps. `errors` has the
    same shape, and holds the standard error of each value.
    """

    gain = 1.0  # the variance that white noise of level 1 in the field gives a reading
    width = 1.0  # the number of cells over which a typical reading averages
    is_sketched = True  # whether the cells give a picture of the field
    is_uneven = False  # whether they only sketch readings that lie at any time between them

    def __init__(self, grid: Grid, values: np.ndarray, errors: np.ndarray | None = None) -> None:
        self.grid, self.window_shape = grid, values.shape[1:]
        self.shape = (len(values), *grid.shape)
        self.window: Any = (..., *(slice(n) for n in self.window_shape))
        self.observed = self.embed(~np.isnan(values))
        self.values = self.embed(np.where(self.observed[self.window], values, 0))
        self.n_observed = int(np.count_nonzero(self.observed))
        self.error_variance = None if errors is None else self.embed(errors**2)

    @property
    def parts(self) -> Sequence["Observations"]:
        """The sets of readings that each have a `matrix`."""
        return [self]

    @cached_property
    def records(self) -> Sequence["Observations"]:
        """Each record alone."""
        return [self.on(self.grid, slice(i, i + 1)) for i in range(len(self.values))]

    @cached_property
    def matrix(self) -> Any:
        """R, with a column for each cell of the window."""
        return selection(self.observed[self.window])

    @cached_property
    def readings(self) -> np.ndarray:
        return self.values[self.observed]

    @cached_property
    def reading_variance(self) -> np.ndarray | float:
        return 0.0 if self.error_variance is None else self.error_variance[self.observed]

    def noise_variance(self, noise: float) -> np.ndarray:
        """Return the diagonal of N, if the spectrum has a white part of this level."""
        return np.full(self.n_observed, self.gain * noise) + self.reading_variance

    def on(self, grid: Grid, records: slice = slice(None)) -> "Observations":
        """Return the records with other padding."""
        values = np.where(self.observed[records], self.values[records], np.nan)[self.window]
        variance = self.error_variance
        errors = None if variance is None else np.sqrt(variance[records][self.window])
        return Observations(grid, values, errors)

    def with_readings(self, readings: np.ndarray) -> "Observations":
        """Return other values with these gaps and error bars."""
        other = self.on(self.grid)
        other.values[other.observed] = readings
        return other

    def observe(self, fields: np.ndarray, rows: Any = None) -> np.ndarray:
        """Multiply a batch of padded fields by R, by other rows, or by a mask of the window."""
        rows, fields = self.matrix if rows is None else rows, fields[self.window]
        flat = fields.reshape(len(fields), -1)
        if isinstance(rows, np.ndarray):
            return flat.compress(rows.ravel(), axis=1)
        return np.ascontiguousarray((rows @ flat.T).T)

    def back_project(self, weights: np.ndarray) -> np.ndarray:
        """Multiply by R' each row of `weights`."""
        fields = np.zeros((len(weights), *self.shape))
        fields[self.window] = (self.matrix.T @ weights.T).T.reshape(fields[self.window].shape)
        return fields

    def average(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return each record's mean, its weight on each cell, and what the error bars add to it."""
        variance = 0.0 if self.error_variance is None else self.error_variance
        weights, axes = self.observed / (1 + variance), self.grid.axes
        weights /= np.maximum(weights.sum(axes, keepdims=True), TINY)
        return np.sum(weights * self.values, axes), weights, np.sum(weights**2 * variance, axes)

    def less(self, levels: np.ndarray) -> "Observations":
        """Return the data of fields that are lower by a constant for each record."""
        return self.with_readings(self.readings - levels.repeat(self.observed.sum(self.grid.axes)))

    def embed(self, array: np.ndarray) -> np.ndarray:
        """Pad an array that covers the window with zeros."""
        padded = np.zeros(self.shape, array.dtype)
        padded[self.window] = array
        return padded

    @cached_property
    def free(self) -> np.ndarray:
        """Flat indices of the cells whose value is not known exactly."""
        if self.error_variance is None:
            return np.flatnonzero(~self.observed)
        return np.flatnonzero(~self.observed | (self.error_variance > 0))

    @cached_property
    def weight(self) -> np.ndarray:
        """The precision with which each free cell was measured; 0 in the gaps."""
        weight = np.zeros(len(self.free))
        if self.error_variance is not None:
            seen = self.observed.ravel()[self.free]
            weight[seen] = 1 / self.error_variance.ravel()[self.free[seen]]
        return weight

    @cached_property
    def guess(self) -> np.ndarray:
        """The values with some fill in the gaps, as a start for the solvers."""
        return self.interpolate(self.values)

    def interpolate(self, values: np.ndarray) -> np.ndarray:
        """Replace the unobserved cells of an array with straight lines."""
        values = np.where(self.observed, values, np.nan)
        if self.error_variance is not None:
            values[self.error_variance > 10] = np.nan  # tells less than its neighbours
        for axis in self.grid.axes:
            lines = np.ascontiguousarray(np.moveaxis(values, axis, -1))
            _bridge(lines.reshape(-1), lines.shape[-1])
            values = np.moveaxis(lines, -1, axis)
        values[np.isnan(values)] = 0
        return np.ascontiguousarray(values)


def _bridge(flat: np.ndarray, n: int) -> None:
    """Interpolate in place within each circular line of n cells that has a value."""
    missing = np.isnan(flat)
    known = np.flatnonzero(~missing)
    bounds = np.searchsorted(known, np.arange(0, len(flat) + 1, n))
    gaps = np.flatnonzero(missing)
    rank = gaps - np.arange(len(gaps))  # known cells before each missing one
    first, stop = bounds[gaps // n], bounds[gaps // n + 1]
    gaps, rank, first, stop = (v[stop > first] for v in (gaps, rank, first, stop))
    before = known[np.where(rank > first, rank, stop) - 1]
    after = known[np.where(rank < stop, rank, first)]
    left, right = (gaps - before) % n, (after - gaps) % n
    flat[gaps] = (flat[before] * right + flat[after] * left) / (left + right)


class Footprints(NamedTuple):
    """Where the rows of a response lie."""

    sums: np.ndarray
    centres: np.ndarray  # in cells, with shape (n_rows, ndim)
    is_local: np.ndarray  # whether a row is about a mean of the field round its centre


class Indirect(Observations):
    """Records that are seen through a response.

    The attributes of `Observations` hold a sketch, with each reading in the cell at the centre of
    its row. That serves the first look and the search for lines, and never the likelihood.
    Without `is_sketched` the rows have no centres, and it is blank.
    """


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
        self.window_shape, norms = window, np.maximum(row_norms(self.matrix), np.sqrt(TINY))
        self.footprints = _footprints(self.matrix, window, norms)
        self.width = float(np.median((self.footprints.sums / norms) ** 2))
        self.is_sketched = bool(self.footprints.is_local.mean() > LOCAL_SHARE)
        self.sketch = self._draw_sketch() if self.is_sketched else np.zeros(window)
        self._place(grid)

    @cached_property
    def records(self) -> Sequence[Observations]:
        return [self]

    def noise_variance(self, noise: float) -> np.ndarray:
        # Exact readings that repeat each other must stay solvable.
        return np.maximum(super().noise_variance(noise), self.gain * NUGGET)

    def on(self, grid: Grid, records: slice = slice(None)) -> "ResponseData":
        other = copy(self)
        other._place(grid)
        return other

    def with_readings(self, readings: np.ndarray) -> "ResponseData":
        """Return other readings of the same rows. The sketch is not redrawn."""
        other = self.on(self.grid)
        other.readings = readings
        return other

    def average(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        weights = self._trust[None] / max(self._trust @ self.footprints.sums, TINY)
        own = np.sum(weights**2 * self.reading_variance, axis=1)
        return weights @ self.readings, self.back_project(weights)[0], own

    def less(self, levels: np.ndarray) -> "ResponseData":
        return self.with_readings(self.readings - levels * self.footprints.sums)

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

    @cached_property
    def _trust(self) -> np.ndarray:
        """The weight of each reading in a mean of the field."""
        sums = self.footprints.sums
        return sums / (1 + self.reading_variance / (np.mean(sums**2) or 1.0))

    def _place(self, grid: Grid) -> None:
        for cached in ("free", "weight", "guess", "records"):
            vars(self).pop(cached, None)
        super().__init__(grid, self.sketch[None])
        self.n_observed = len(self.readings)

    def _draw_sketch(self) -> np.ndarray:
        sums, _, is_local = self.footprints
        cells, weights = self.cells[is_local], self._trust[is_local]
        size = self.matrix.shape[1]
        total = np.bincount(cells, weights * self.readings[is_local], size)
        count = np.bincount(cells, weights * sums[is_local], size)
        return (total / np.where(count > 0, count, np.nan)).reshape(self.window_shape)


class ResponseStack(Indirect):
    """Independent records, with one grid, window and gain."""

    def __init__(self, records: Sequence[ResponseData]) -> None:
        super().__init__(records[0].grid, np.array([one.sketch for one in records]))
        self.records, self.gain, self.width = records, records[0].gain, records[0].width
        self.is_sketched = all(one.is_sketched for one in records)
        self.n_observed = sum(one.n_observed for one in records)

    @property
    def parts(self) -> Sequence[Observations]:
        return self.records

    def on(self, grid: Grid, records: slice = slice(None)) -> "ResponseStack":
        return ResponseStack([one.on(grid) for one in self.records])  # type: ignore[misc]


@dataclass(frozen=True)
class Rows:
    """A response to fields of this `shape`, as a CSR array or a LinearOperator."""

    matrix: Any
    shape: tuple[int, ...]
    gain: float

    @property
    def window(self) -> tuple[int, ...]:
        return tuple(n for n in self.shape if n > 1) or (1,)

    @cached_property
    def norms(self) -> np.ndarray:
        return row_norms(self.matrix)

    @cached_property
    def sums(self) -> np.ndarray:
        return row_sums(self.matrix, self.norms)

    def sketch(self, readings: np.ndarray) -> np.ndarray:
        """Return readings at the centres of their rows, as those of a constant field."""
        data = self.observations(Grid(self.window), readings[None], None)
        return np.where(data.is_sketched and ~np.isnan(readings).all(), data.sketch, np.nan)

    def observations(self, grid: Grid, values: np.ndarray, errors: np.ndarray | None) -> Any:
        """Return standardised readings (n_records, n_rows) as the data of the model."""
        if len(values) > 1:
            bars = [None] * len(values) if errors is None else errors[:, None]
            pairs = zip(values[:, None], bars, strict=True)
            return ResponseStack([self.observations(grid, *pair) for pair in pairs])
        readings, own = values[0].copy(), None if errors is None else errors[0]
        if np.isnan(readings).all():
            readings[0], own = 0.0, np.full(len(readings), VAGUE * np.sqrt(self.gain))
        return ResponseData(grid, self.window, self.matrix, readings, own, self.gain)


def significant(errors: np.ndarray, noise: np.ndarray | float = 0.0) -> np.ndarray:
    """Set standardised error bars to 0 where they would only add rounding error."""
    return np.where(errors**2 > 1e-6 * noise + ROUNDING, errors, 0)


def selection(marks: np.ndarray) -> sparse.csr_array:
    """Return the matrix that picks the marked entries."""
    columns = np.flatnonzero(marks)
    return equal_rows(np.ones((len(columns), 1)), columns, marks.size)


def select_rows(matrix: Any, rows: np.ndarray) -> Any:
    """Return the marked rows of a sparse matrix or an operator."""
    if sparse.issparse(matrix):
        return matrix[np.flatnonzero(rows)]
    return aslinearoperator(selection(rows)) @ matrix


def row_sums(matrix: Any, norms: np.ndarray) -> np.ndarray:
    """Return what each row reads of a field that is 1 everywhere."""
    sums = matrix @ np.ones(matrix.shape[1])
    return np.where(np.abs(sums) > ZERO_SUM * norms, sums, 0)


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


def _footprints(matrix: Any, window: tuple[int, ...], norms: np.ndarray) -> Footprints:
    """Locate each row by the phase of its response to the slowest wave along each axis."""
    sums = row_sums(matrix, norms)
    is_local, centres = np.abs(sums) > LEAST_SUM * norms, []
    divisor = np.where(is_local, sums, 1)
    for n, position in zip(window, np.indices(window).reshape(len(window), -1), strict=True):
        period = max(n, 16)  # keeps the points of a very short axis local
        cosine, sine = (
            matrix @ wave(2 * np.pi / period * position) / divisor for wave in (np.cos, np.sin)
        )
        is_local &= np.abs(np.hypot(cosine, sine) - 1) < LOCAL_SLACK
        centres.append((np.arctan2(sine, cosine) * period / (2 * np.pi) + 0.25) % period - 0.25)
    return Footprints(sums, np.column_stack(centres), is_local)
