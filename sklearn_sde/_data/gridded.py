"""Standardised observations on a padded grid, in the form that the solvers take.

The model is ``d = R phi + n``, for the observed values d, the response R, the field phi and noise
n with the diagonal covariance N. Here R is a mask. `indirect` covers other responses.

The *window* is the part of the periodic grid that the data cover. All other cells are padding.
"""

from collections.abc import Sequence
from functools import cached_property
from types import EllipsisType
from typing import NamedTuple

import numpy as np

from .._utils.fft import Grid
from .._utils.linalg import RELATIVE_ROUNDING_ERROR, TINY
from .matrices import ResponseMatrix, selection_matrix

# A value with a larger standardised error variance says less about its cell than its neighbours do.
MAX_INTERPOLATED_ERROR_VARIANCE = 10
NEGLIGIBLE_NOISE_FRACTION = 1e-6  # an error variance below this fraction of the noise is dropped


class WeightedMean(NamedTuple):
    """The weighted mean of each record's observations.

    Attributes
    ----------
    mean : ndarray of shape (n_records,)
    cell_weights : ndarray of shape (n_records, *grid.shape)
        The weight of each cell of the field in the mean.
    error_variance : ndarray of shape (n_records,)
        The variance that the given standard errors add to the mean.
    """

    mean: np.ndarray
    cell_weights: np.ndarray
    error_variance: np.ndarray


class Observations:
    """Records on a common grid, whose padding counts as missing.

    Parameters
    ----------
    grid : Grid
    values : ndarray of shape (n_records, *window_shape)
        Standardised values, with NaN in the gaps.
    errors : ndarray of shape (n_records, *window_shape), optional
        The standard error of each value.

    Attributes
    ----------
    shape : tuple of int
        ``(n_records, *grid.shape)``, the shape of the three arrays below.
    window : tuple
        The index that removes the padding from such an array.
    observed : ndarray of bool
    values : ndarray
        Zero where nothing was observed.
    error_variance : ndarray or None
        The squared standard errors.
    gain : float
        The variance of an observation of a white field with variance 1.
    width : float
        The number of cells over which a typical observation averages.
    has_locations : bool
        Whether the observations belong to places on the grid, so that `values` shows the field.
    is_uneven : bool
        Whether the observations lie at arbitrary times between the cells.
    """

    gain = 1.0
    width = 1.0
    has_locations = True
    is_uneven = False

    def __init__(self, grid: Grid, values: np.ndarray, errors: np.ndarray | None = None) -> None:
        self.grid = grid
        self.window_shape = values.shape[1:]
        self.shape = (len(values), *grid.shape)
        self.window: tuple[EllipsisType | slice, ...] = (..., *map(slice, self.window_shape))
        self.observed = self.embed(~np.isnan(values))
        self.values = self.embed(np.where(self.observed[self.window], values, 0))
        self.n_observed = int(np.count_nonzero(self.observed))
        self.error_variance = None if errors is None else self.embed(errors**2)

    @property
    def parts(self) -> Sequence["Observations"]:
        """The groups of records that each have one `matrix`. Here one mask covers all records."""
        return [self]

    @cached_property
    def records(self) -> Sequence["Observations"]:
        """The observations of each record, separately."""
        return [self.on(self.grid, slice(i, i + 1)) for i in range(len(self.values))]

    @cached_property
    def matrix(self) -> ResponseMatrix:
        """The response R, with a column for each cell of each record, without the padding."""
        return selection_matrix(self.observed[self.window])

    @cached_property
    def observed_values(self) -> np.ndarray:
        """The data vector d, of shape (n_observed,)."""
        return self.values[self.observed]

    @cached_property
    def observed_error_variance(self) -> np.ndarray | float:
        """The squared standard error of each entry of d, or 0 if none were given."""
        return 0.0 if self.error_variance is None else self.error_variance[self.observed]

    def noise_variance(self, noise: float) -> np.ndarray:
        """Return the noise variance of each observation, which is the diagonal of N.

        `noise` is the variance per cell of the spectrum's white part. The factor `gain` converts
        it to a variance per observation, to which any squared standard errors are added.
        """
        return np.full(self.n_observed, self.gain * noise) + self.observed_error_variance

    def on(self, grid: Grid, records: slice = slice(None)) -> "Observations":
        """Return a copy of all or some of the records, padded to the given grid."""
        values = np.where(self.observed[records], self.values[records], np.nan)[self.window]
        errors = None
        if self.error_variance is not None:
            errors = np.sqrt(self.error_variance[records][self.window])
        return Observations(grid, values, errors)

    def with_observed_values(self, observed_values: np.ndarray) -> "Observations":
        """Return a copy with another data vector d, and the same gaps and standard errors."""
        other = self.on(self.grid)
        other.values[other.observed] = observed_values
        return other

    def observe(self, fields: np.ndarray, rows: ResponseMatrix | None = None) -> np.ndarray:
        """Apply a response to a batch of padded fields, of shape (n_batch, *shape).

        `rows` is a response matrix or a boolean mask of the unpadded cells, and defaults to R. The
        result has shape (n_batch, n_rows).
        """
        if rows is None:
            rows = self.matrix
        flat = fields[self.window].reshape(len(fields), -1)
        if isinstance(rows, np.ndarray):
            return flat.compress(rows.ravel(), axis=1)
        return np.ascontiguousarray((rows @ flat.T).T)

    def back_project(self, weights: np.ndarray) -> np.ndarray:
        """Apply R' to weights of shape (n_batch, n_observed), and return padded fields."""
        fields = np.zeros((len(weights), *self.shape))
        fields[self.window] = (self.matrix.T @ weights.T).T.reshape(fields[self.window].shape)
        return fields

    def average(self) -> WeightedMean:
        """Return each record's mean, in which values with a large standard error count less."""
        axes = self.grid.axes
        variance = 0.0 if self.error_variance is None else self.error_variance
        weights = self.observed / (1 + variance)  # the standardised field has a variance of 1
        weights /= np.maximum(weights.sum(axes, keepdims=True), TINY)
        mean = np.sum(weights * self.values, axes)
        return WeightedMean(mean, weights, np.sum(weights**2 * variance, axes))

    def subtract_levels(self, levels: np.ndarray) -> "Observations":
        """Return the observations that result if the field of record i falls by ``levels[i]``."""
        counts = self.observed.sum(self.grid.axes)
        return self.with_observed_values(self.observed_values - levels.repeat(counts))

    def embed(self, array: np.ndarray) -> np.ndarray:
        """Pad an array of shape (n_records, *window_shape) with zeros, to the size of the grid."""
        padded = np.zeros(self.shape, array.dtype)
        padded[self.window] = array
        return padded

    @cached_property
    def free(self) -> np.ndarray:
        """The flat indices of the cells that the data do not fix exactly, and a solver must find.

        These are the gaps, the padding, and the values that have a standard error.
        """
        if self.error_variance is None:
            return np.flatnonzero(~self.observed)
        return np.flatnonzero(~self.observed | (self.error_variance > 0))

    @cached_property
    def weight(self) -> np.ndarray:
        """For each cell in `free`, 1 / (standard error)² if it is observed, and otherwise 0."""
        weight = np.zeros(len(self.free))
        if self.error_variance is not None:
            is_observed = self.observed.ravel()[self.free]
            weight[is_observed] = 1 / self.error_variance.ravel()[self.free[is_observed]]
        return weight

    @cached_property
    def guess(self) -> np.ndarray:
        """The padded values with an initial fill, from which the solvers start.

        It is a linear interpolation, unless a caller assigns a better one.
        """
        return self.interpolate(self.values)

    def interpolate(self, values: np.ndarray) -> np.ndarray:
        """Replace the unobserved cells of a padded array by periodic linear interpolation.

        The axes are taken in turn, so each later one fills only what the earlier ones could not.
        A record without any observation becomes 0.
        """
        values = np.where(self.observed, values, np.nan)
        if self.error_variance is not None:
            values[self.error_variance > MAX_INTERPOLATED_ERROR_VARIANCE] = np.nan
        for axis in self.grid.axes:
            lines = np.ascontiguousarray(np.moveaxis(values, axis, -1))
            _interpolate_periodic_lines(lines.reshape(-1), lines.shape[-1])
            values = np.moveaxis(lines, -1, axis)
        values[np.isnan(values)] = 0
        return np.ascontiguousarray(values)


def significant_errors(errors: np.ndarray, noise: np.ndarray | float = 0.0) -> np.ndarray:
    """Set standardised errors to 0 where they are negligible beside the noise or rounding error."""
    return np.where(
        errors**2 > NEGLIGIBLE_NOISE_FRACTION * noise + RELATIVE_ROUNDING_ERROR, errors, 0
    )


def _interpolate_periodic_lines(flat: np.ndarray, length: int) -> None:
    """Replace NaN by linear interpolation, in place, in consecutive periodic lines of one length.

    A line that is all NaN stays so.
    """
    missing = np.isnan(flat)
    known = np.flatnonzero(~missing)
    gaps = np.flatnonzero(missing)

    # For each missing cell, known[first:stop] are the known cells of its line, and known[rank] is
    # the next known cell of the whole array.
    line_bounds = np.searchsorted(known, np.arange(0, len(flat) + 1, length))
    first = line_bounds[gaps // length]
    stop = line_bounds[gaps // length + 1]
    rank = gaps - np.arange(len(gaps))  # the number of known cells before each missing one
    has_known = stop > first
    gaps, rank, first, stop = (array[has_known] for array in (gaps, rank, first, stop))

    # At either end of a line, the neighbour comes from the other end.
    before = known[np.where(rank > first, rank, stop) - 1]
    after = known[np.where(rank < stop, rank, first)]
    to_before = (gaps - before) % length
    to_after = (after - gaps) % length
    flat[gaps] = (flat[before] * to_after + flat[after] * to_before) / (to_before + to_after)
