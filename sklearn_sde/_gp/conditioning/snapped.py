"""The `StationaryPosterior` of rows at uneven times, each of which is moved to its nearest cell."""

from collections.abc import Callable, Sequence
from functools import cached_property, partial

import numpy as np

from ..._data.times import Snap
from ..._utils.linalg import TINY
from ..posterior import STD_RTOL, Average, Solution
from ..spectrum import SpectrumModel
from .conditional import Conditional
from .units import Stack


class Snapped:
    """The posterior of any stack of records, through a posterior on a regular grid.

    Observations that share a cell are averaged. What the field may change between a row and its
    cell, the *gridding error*, is added to that row's variance.

    Parameters
    ----------
    spectra : sequence of SpectrumModel
        One for each column.
    condition : callable
        Returns the posterior of a stack on the grid.
    stack : Stack
    positions : ndarray of shape (n_sets, n_rows)
        The time of each row, in cells.
    """

    def __init__(
        self,
        spectra: Sequence[SpectrumModel],
        condition: Callable[[Stack], Conditional],
        stack: Stack,
        positions: np.ndarray,
    ) -> None:
        values, errors = stack
        n_columns = len(spectra)
        by_record = (-1, *[1] * (values.ndim - 1))
        self._values = values
        self.shape = values.shape
        # The joint model of several columns does not separate the field from the noise.
        self._knows_field = n_columns == 1
        noise_variances = [model.noise_variance for model in spectra] * len(positions)
        self._noise_variance = np.reshape(noise_variances, by_record)
        self._standard_noise = np.reshape(
            [model.noise for model in spectra] * len(positions), by_record
        )

        # Columns inform each other most within a row, so their rows are kept in separate cells.
        margin = spectra[0].margin(positions.max())
        self._snap = Snap.of(positions.repeat(n_columns, axis=0), margin, apart=n_columns > 1)
        self._offsets = self._snap.offsets.reshape(*self._snap.offsets.shape, *by_record[2:])
        self._gridding_variance = np.zeros(self._offsets.shape)
        if self._offsets.any():
            slope_variances = [_slope_variance(model) for model in spectra] * len(positions)
            self._gridding_variance = np.reshape(slope_variances, by_record) * self._offsets**2

        # A field was itself fitted to snapped rows, so its noise holds the gridding error already.
        if self._gridding_variance.any() and spectra[0].grid.ndim == 1:
            error_variance = 0 if errors is None else errors**2
            errors = np.sqrt(self._gridding_variance + error_variance)
        self._errors = errors
        self._on_grid = Stack(*self._snap.merge(values, errors))
        self._posterior = condition(self._on_grid)

    @property
    def converged(self) -> bool:
        return self._posterior.converged

    def mean(self, where: np.ndarray | None = None, *, noise: bool) -> np.ndarray:
        def in_cells(cells: np.ndarray | None, noise: bool) -> np.ndarray:
            return self._posterior.mean(cells, noise=noise)[None]

        return self._means_at_rows(in_cells, where, noise)[0]

    def average(self) -> Average:
        return self._posterior.average()

    def solve(self, fields: np.ndarray, tolerance: float) -> Solution:
        is_gap = np.isnan(self._values)
        merged = [
            self._snap.merge(np.where(is_gap, np.nan, one), self._errors)[0] for one in fields
        ]
        solution = self._posterior.solve(np.array(merged), tolerance)

        def residuals() -> np.ndarray:
            return np.where(is_gap, np.nan, self._read(solution.residuals()))

        return Solution(partial(self._means_at_rows, solution.mean), residuals, solution.gram)

    def _means_at_rows(
        self,
        means_in_cells: Callable[[np.ndarray | None, bool], np.ndarray],
        where: np.ndarray | None,
        noise: bool,
    ) -> np.ndarray:
        """Read a batch of means in each row's cell, and follow the field's slope to its time."""
        has_offsets = self._offsets.any() and self._snap.length > 1
        # The slope needs the neighbouring cells too.
        cells = None if where is None or has_offsets else self._cells(where)
        means = self._read(means_in_cells(cells, noise))
        needs_field = has_offsets or (noise and self._shares_cell.any())
        if not (self._knows_field and needs_field):
            return means

        fields = means_in_cells(cells, False)
        means = np.where(self._shares_cell, self._read(fields), means)
        if has_offsets:
            means = means + self._offsets * self._read(np.gradient(fields, axis=2))
        return means

    def _read(self, batch: np.ndarray) -> np.ndarray:
        """Return each row's cell, from each of a batch of stacks on the grid."""
        return np.array([self._snap.read(stack) for stack in batch])

    def std(self, where: np.ndarray, *, noise: bool, rtol: float = STD_RTOL) -> np.ndarray:
        # A gap in an observed cell is the field there plus fresh noise. Where the field is not
        # known, it is the cell's observation, less that one's noise, plus fresh noise.
        shares_cell = where & self._shares_cell & noise
        n_noises = 1 if self._knows_field else 2
        variance = self._gridding_variance + shares_cell * self._noise_variance * n_noises
        for rows, with_noise in (where & ~shares_cell, noise), (shares_cell, not self._knows_field):
            if rows.any():
                std = self._posterior.std(self._cells(rows), noise=with_noise, rtol=rtol)
                variance = variance + np.where(rows, self._snap.read(std) ** 2, 0)
        return np.where(where, np.sqrt(variance), 0)

    def sample(self, where: np.ndarray, n: int, seed: int, *, noise: bool) -> np.ndarray:
        variance = self._gridding_variance
        if noise and self._shares_cell.any():
            if self._knows_field:  # draw the field, and add the noise row by row
                noise = False
                variance = variance + self._noise_variance
            else:
                variance = variance + self._noise_variance * (2 * self._shares_cell)
        in_cells = self._posterior.sample(self._cells(where), n, seed, noise=noise)
        return np.random.default_rng([seed, 1]).normal(self._read(in_cells), np.sqrt(variance))

    def residuals(self) -> np.ndarray:
        return self._at_observations(self._posterior.residuals())

    def residual_variances(self) -> np.ndarray:
        """Allow for the noise that averaging has taken out of a cell with several rows."""
        variances = self._at_observations(self._posterior.residual_variances())
        is_observed = ~np.isnan(variances)
        axes = tuple(range(1, variances.ndim))
        n_observed = np.maximum(is_observed.sum(axes, keepdims=True), 1)
        mean_precision = np.nansum(variances, axes, keepdims=True) / n_observed
        noise_fraction = np.minimum(self._standard_noise * mean_precision, 1)
        rows_in_cell = np.maximum(self._snap.read(self._snap.total(is_observed)), 1)
        return variances * (1 - noise_fraction * (1 - 1 / rows_in_cell))

    def _at_observations(self, in_cells: np.ndarray) -> np.ndarray:
        return np.where(np.isnan(self._values), np.nan, self._snap.read(in_cells))

    def log_likelihood(self) -> float:
        """Return the log density of the cells' averages, plus that of the rows around them."""
        observed = ~np.isnan(self._values)
        count = self._snap.read(self._snap.total(observed))
        is_averaged = observed & (count > 1)
        row_variance = self._gridding_variance if self._errors is None else self._errors**2
        variance = np.broadcast_to(self._noise_variance + row_variance, observed.shape)
        variance = variance[is_averaged] + TINY
        squares = (self._values - self._snap.read(self._on_grid.values))[is_averaged] ** 2
        # Of the degrees of freedom in each cell, the average has taken one.
        freedom = 1 - 1 / count[is_averaged]
        deviance = squares / variance + freedom * np.log(2 * np.pi * variance)
        return self._posterior.log_likelihood() - float(deviance.sum()) / 2

    @cached_property
    def _shares_cell(self) -> np.ndarray:
        """Mark the gaps whose cell holds another row's observation, and so that row's noise."""
        return np.isnan(self._values) & ~np.isnan(self._snap.read(self._on_grid.values))

    def _cells(self, rows: np.ndarray) -> np.ndarray:
        """Mark the cells that hold any of the marked rows."""
        return self._snap.total(rows) > 0


def _slope_variance(model: SpectrumModel) -> float:
    """Return the variance of the noise-free field's change from one cell in time to the next."""
    kernel = model.grid.kernel(model.spectrum - model.noise).reshape(model.grid_shape[0], -1)
    return max(2 * model.scale**2 * float(kernel[0, 0] - kernel[1, 0]), 0.0)
