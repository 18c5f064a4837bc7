"""Observations placed on a padded grid."""

from functools import cached_property
from typing import Any

import numpy as np

from .._numerics.fft import Grid


class Observations:
    """Records on a common grid, in whose padding every cell is missing.

    `values` has shape (n_records, *window) and NaN in the gaps. `errors` has the
    same shape, and holds the standard error of each value.
    """

    is_uneven = False  # whether the cells only sketch readings that lie at any time between them

    def __init__(self, grid: Grid, values: np.ndarray, errors: np.ndarray | None = None) -> None:
        self.grid = grid
        self.shape = (len(values), *grid.shape)
        self.window: Any = (..., *(slice(n) for n in values.shape[1:]))
        self.observed = self.embed(~np.isnan(values))
        self.values = self.embed(np.where(self.observed[self.window], values, 0))
        self.n_observed = int(np.count_nonzero(self.observed))
        self.error_variance = None if errors is None else self.embed(errors**2)

    def on(self, grid: Grid) -> "Observations":
        """Return the same records with other padding."""
        values = np.where(self.observed, self.values, np.nan)[self.window]
        variance = self.error_variance
        return Observations(
            grid, values, None if variance is None else np.sqrt(variance[self.window])
        )

    def record(self, i: int) -> "Observations":
        """Return one of the records alone."""
        values = np.where(self.observed[i], self.values[i], np.nan)[None][self.window]
        variance = self.error_variance
        errors = None if variance is None else np.sqrt(variance[i][None][self.window])
        return Observations(self.grid, values, errors)

    def with_values(self, values: np.ndarray) -> "Observations":
        """Return other values, given on the whole grid, with these gaps and error bars."""
        variance = self.error_variance
        errors = None if variance is None else np.sqrt(variance[self.window])
        return Observations(self.grid, np.where(self.observed, values, np.nan)[self.window], errors)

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
