"""Observations through a general linear response, such as averages, blurs or interpolation.

As in `gridded`, the model is ``d = R phi + n``, but the rows of R may mix many cells.
"""

from collections.abc import Sequence
from copy import copy
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from .._utils.fft import Grid
from .._utils.linalg import NUGGET, TINY
from .gridded import Observations, WeightedMean
from .matrices import (
    ResponseMatrix,
    locate_rows,
    row_norms,
    row_span,
    row_sums,
    select_rows,
    typical_gain,
)

# A row is local if it averages the field around one place. With a smaller fraction of such rows,
# the data cannot be approximated on the grid.
MIN_LOCAL_ROW_FRACTION = 0.5
# The standard error, in units of the field, of the placeholder observation of an empty record.
PLACEHOLDER_ERROR = 1e8
# Just under one half, so that centres halfway between two cells all round down despite rounding
# error.
ROUNDING_OFFSET = 0.499


class IndirectObservations(Observations):
    """Base class of records that are observed through a response.

    The inherited `values` and `observed` hold a gridded approximation, with each observation in
    the cell at the centre of its row. It serves the initial estimate and the search for spectral
    lines, but never the likelihood. It is 0 everywhere unless `has_locations`.
    """


class ResponseData(IndirectObservations):
    """One record, each of whose observations is a row of a matrix times the field.

    Parameters
    ----------
    grid : Grid
    window : tuple of int
        The shape of the field, without padding.
    matrix : sparse array or LinearOperator of shape (n_rows, prod(window))
    values : ndarray of shape (n_rows,)
        The observations. Rows at which they are NaN are dropped.
    errors : ndarray of shape (n_rows,), optional
        Their standard errors.
    gain : float, optional
        The variance of an observation of a white field with variance 1. By default it is the
        `typical_gain` of the remaining rows.

    Attributes
    ----------
    footprints : Footprints
        The location of each remaining row.
    gridded_values : ndarray of shape `window`
        An approximation of the field, from the rows that average it around one place. NaN in the
        cells on which no such row is centred.
    """

    def __init__(
        self,
        grid: Grid,
        window: tuple[int, ...],
        matrix: ResponseMatrix,
        values: np.ndarray,
        errors: np.ndarray | None = None,
        gain: float | None = None,
    ) -> None:
        is_observed = ~np.isnan(values)
        self.window_shape = window
        self.matrix = matrix if is_observed.all() else select_rows(matrix, is_observed)
        self.observed_values = values[is_observed]
        self.observed_error_variance = 0.0 if errors is None else errors[is_observed] ** 2
        if not gain:
            gain = typical_gain(self.matrix)
        self.gain = gain

        norms = np.maximum(row_norms(self.matrix), np.sqrt(TINY))
        self.footprints = locate_rows(self.matrix, window, norms)
        # For an average of w cells, (sum / norm)² is w.
        self.width = float(np.median((self.footprints.sums / norms) ** 2))
        self.has_locations = bool(self.footprints.is_local.mean() > MIN_LOCAL_ROW_FRACTION)
        self.gridded_values = self._bin_local_rows() if self.has_locations else np.zeros(window)
        self._set_grid(grid)

    @cached_property
    def records(self) -> Sequence[Observations]:
        return [self]

    def noise_variance(self, noise: float) -> np.ndarray:
        """Return each observation's noise variance, kept above 0 so repeated rows stay solvable."""
        return np.maximum(super().noise_variance(noise), self.gain * NUGGET)

    def on(self, grid: Grid, records: slice = slice(None)) -> "ResponseData":
        """Return a shallow copy on the given grid. `records` is ignored, as there is only one."""
        other = copy(self)
        other._set_grid(grid)
        return other

    def with_observed_values(self, observed_values: np.ndarray) -> "ResponseData":
        """Return a copy with another data vector d. The gridded approximation is not updated."""
        other = self.on(self.grid)
        other.observed_values = observed_values
        return other

    def average(self) -> WeightedMean:
        """Return the weighted least-squares estimate of a constant field."""
        total_weight = max(self._mean_weights @ self.footprints.sums, TINY)
        weights = self._mean_weights[None] / total_weight
        return WeightedMean(
            mean=weights @ self.observed_values,
            cell_weights=self.back_project(weights)[0],
            error_variance=np.sum(weights**2 * self.observed_error_variance, axis=1),
        )

    def subtract_levels(self, levels: np.ndarray) -> "ResponseData":
        """Return the observations that result if the field is lowered by a constant."""
        return self.with_observed_values(self.observed_values - levels * self.footprints.sums)

    @cached_property
    def span(self) -> float:
        """The most columns from a row's first entry to its last. Infinite for an operator."""
        return row_span(self.matrix) if sparse.issparse(self.matrix) else np.inf

    @cached_property
    def cells(self) -> np.ndarray:
        """The flat index, in the unpadded field, of the cell nearest to each row's centre."""
        nearest = np.floor(self.footprints.centres.T + ROUNDING_OFFSET).astype(np.intp)
        return np.asarray(np.ravel_multi_index(tuple(nearest), self.window_shape, mode="wrap"))

    @cached_property
    def _mean_weights(self) -> np.ndarray:
        """The unnormalised weight of each observation in an estimate of the field's mean.

        A constant field c gives the observation c times its row's sum, so least squares weights
        it by that sum over its variance. That is taken relative to the variance without errors.
        """
        sums = self.footprints.sums
        signal_variance = np.mean(sums**2)
        if signal_variance == 0:
            signal_variance = 1.0
        return sums / (1 + self.observed_error_variance / signal_variance)

    def _set_grid(self, grid: Grid) -> None:
        """Pad the gridded approximation to a grid, and drop the caches that depend on the grid."""
        for cached in ("free", "weight", "guess", "records"):
            vars(self).pop(cached, None)
        super().__init__(grid, self.gridded_values[None])
        self.n_observed = len(self.observed_values)  # the base class has counted cells

    def _bin_local_rows(self) -> np.ndarray:
        """Estimate the field in each cell from the rows that average it around that cell.

        This is the estimate of `average`, for each cell separately. It is NaN without such rows.
        """
        sums, _, is_local = self.footprints
        cells = self.cells[is_local]
        weights = self._mean_weights[is_local]
        n_cells = self.matrix.shape[1]
        totals = np.bincount(cells, weights * self.observed_values[is_local], n_cells)
        divisors = np.bincount(cells, weights * sums[is_local], n_cells)
        return (totals / np.where(divisors > 0, divisors, np.nan)).reshape(self.window_shape)


class ResponseStack(IndirectObservations):
    """Independent `ResponseData` records that observe fields of one shape through one response."""

    def __init__(self, records: Sequence[ResponseData]) -> None:
        first = records[0]
        super().__init__(first.grid, np.array([record.gridded_values for record in records]))
        self.records = records
        self.gain = first.gain
        self.width = first.width
        self.has_locations = all(record.has_locations for record in records)
        self.n_observed = sum(record.n_observed for record in records)

    @property
    def parts(self) -> Sequence[Observations]:
        """The records, since each has dropped different rows of the response."""
        return self.records

    def on(self, grid: Grid, records: slice = slice(None)) -> "ResponseStack":
        """Return a copy of all records on the given grid. `records` is ignored."""
        return ResponseStack([record.on(grid) for record in self.records])  # type: ignore[misc]


@dataclass(frozen=True)
class ResponseOperator:
    """A response, before any observations are attached to it.

    Attributes
    ----------
    matrix : sparse array or LinearOperator of shape (n_rows, prod(shape))
    shape : tuple of int
        The shape of the fields to which it applies.
    gain : float
        The variance of an observation of a white field with variance 1, from `typical_gain`.
    """

    matrix: ResponseMatrix
    shape: tuple[int, ...]
    gain: float

    @property
    def window(self) -> tuple[int, ...]:
        """The shape of the field without its axes of length 1, but with at least one axis."""
        lengths = tuple(length for length in self.shape if length > 1)
        if not lengths:
            return (1,)
        return lengths

    @cached_property
    def norms(self) -> np.ndarray:
        """The Euclidean norm of each row."""
        return row_norms(self.matrix)

    @cached_property
    def sums(self) -> np.ndarray:
        """The response to a field that is 1 everywhere."""
        return row_sums(self.matrix, self.norms)

    def gridded_approximation(self, values: np.ndarray) -> np.ndarray:
        """Place observations at the centres of their rows, in the units of the field.

        The result has the shape of `window`. It is NaN in all other cells, and everywhere if the
        rows have no locations.
        """
        data = self._observe_record(Grid(self.window), values, None)
        if not data.has_locations or np.isnan(values).all():
            return np.full(self.window, np.nan)
        return data.gridded_values

    def observations(
        self, grid: Grid, values: np.ndarray, errors: np.ndarray | None
    ) -> Observations:
        """Attach standardised values and their errors, both of shape (n_records, n_rows)."""
        records = [
            self._observe_record(grid, values[i], None if errors is None else errors[i])
            for i in range(len(values))
        ]
        return ResponseStack(records) if len(records) > 1 else records[0]

    def _observe_record(
        self, grid: Grid, values: np.ndarray, errors: np.ndarray | None
    ) -> ResponseData:
        """Attach the values of one record to the response.

        The solvers need at least one value. So an empty record gets a placeholder, whose standard
        error is so large that it has no effect.
        """
        if np.isnan(values).all():
            values = values.copy()
            values[0] = 0.0
            errors = np.full(len(values), PLACEHOLDER_ERROR * np.sqrt(self.gain))
        return ResponseData(grid, self.window, self.matrix, values, errors, self.gain)
