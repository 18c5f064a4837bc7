"""The covariance of fitted spectra, in each of the forms that a solver or a filter needs."""

from collections.abc import Sequence
from functools import cached_property, lru_cache

import numpy as np
from scipy import fft

from .._utils.fft import Grid
from .continuous_time import LaggedKernel, refine_models
from .relations import Relation
from .solvers.causal import KalmanFilter
from .solvers.select import MAX_WINDOW_CELLS
from .spectrum import SpectrumModel

# A spectrum that was fitted on whole cells is carried to so many times finer ones before it is
# interpolated between them.
REFINEMENT = 4

# The recent past that informs a fill:
MEMORY_CELLS = 512  # of a table, in all its columns,
MIN_MEMORY_ROWS = 8  # but at least so many rows, however wide the table;
FIELD_MEMORY_ROWS = 4  # and of a field.

MIN_JOINT_PADDING = 64  # cells, on top of the record's length, for related columns
MAX_ALIGNED_LINES = 32  # the strongest spectral lines, which such a grid tries to keep on modes


class Covariance:
    """The standardised covariance of one column or field, or of several related columns.

    Each form is computed when it is first needed, and cached, since serving new rows asks for
    the same one many times.

    Attributes
    ----------
    spectra : sequence of SpectrumModel
        One for each column. They share their geometry, grid, seed and solver.
    relation : Coherence or Factors or None
        How the columns move together.
    """

    def __init__(self, spectra: Sequence[SpectrumModel], relation: Relation | None = None) -> None:
        self.spectra = spectra
        self.relation = relation
        self.first = spectra[0]
        self.n_columns = len(spectra)
        self.is_open_series = self.first.grid.ndim == 1 and not self.first.geometry.periodic[0]
        # These caches belong to the instance, so that they end with it.
        self.spectra_on = lru_cache(4)(self._spectra_on)
        self.kalman_filter = lru_cache(2)(self._kalman_filter)
        self.lagged_kernel = lru_cache(2)(self._lagged_kernel)

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        """Send the model to a worker process without the caches."""
        return type(self), (self.spectra, self.relation)

    @property
    def memory(self) -> int:
        """The number of past rows that are worth conditioning on."""
        if self.first.grid.ndim > 1:
            return FIELD_MEMORY_ROWS
        return max(MEMORY_CELLS // self.n_columns, MIN_MEMORY_ROWS)

    # On a periodic grid

    def grid_for(self, window: tuple[int, ...]) -> Grid:
        """Return the padded grid for a record of this shape.

        Much padding keeps spectral lines sharp, but is expensive for related columns. They get
        little, and a size that puts their strongest lines on Fourier modes instead.
        """
        usual = self.first.grid_for(window)
        size = fft.next_fast_len(2 * window[0] + MIN_JOINT_PADDING, True)
        if not self.is_open_series or self.relation is None or 2 * size > usual.size:
            return usual
        return Grid((size,)).aligned(size // 4, *self._strongest_lines)

    def _spectra_on(self, grid: Grid) -> np.ndarray:
        """Return each column's total spectrum on the modes of a grid."""
        return np.array([model.spectrum_on(grid) for model in self.spectra])

    @cached_property
    def conditional_spectra(self) -> np.ndarray:
        """Each column's spectrum given all the other columns, on the modes of the fitted grid."""
        grid = self.first.grid
        if self.relation is None:
            return self.spectra_on(grid)
        return 1 / self.relation.kernel(grid, self.spectra_on(grid)).diagonal_precision

    @cached_property
    def unexplained_fractions(self) -> np.ndarray:
        """The fraction of a single gap's variance, in each column, that the other columns leave."""
        if self.relation is None:
            return np.ones(self.n_columns)
        precisions = np.mean(1 / self.spectra_on(self.first.grid), axis=1)
        return precisions / np.mean(1 / self.conditional_spectra, axis=1)

    @cached_property
    def _strongest_lines(self) -> tuple[np.ndarray, np.ndarray]:
        """The frequencies of the strongest lines, in cycles per cell, and their power."""
        frequencies = []
        powers = []
        for model in self.spectra:
            lines = model.report.line_frequencies * model.geometry.spacing[0]
            modes = np.rint(lines * model.grid.size).astype(int)
            frequencies += lines.tolist()
            powers += model.spectrum.take(modes).tolist()
        strongest = np.argsort(powers)[-MAX_ALIGNED_LINES:]
        return np.array(frequencies)[strongest], np.array(powers)[strongest]

    # At whole lags

    def lag_table(self, n_rows: int) -> np.ndarray:
        """Return the covariance at the lags from ``1 - n_rows`` to ``n_rows - 1``.

        Entry ``[n_rows - 1 + lag, i, j]`` is that of column i with column j, `lag` rows earlier.
        """
        middle = len(self._short_lag_table) // 2
        if n_rows > middle + 1 or not self.is_open_series:
            return self._lag_table_on(self.first.grid_for((n_rows,)), n_rows)
        return self._short_lag_table[middle + 1 - n_rows : middle + n_rows]

    @cached_property
    def memory_lag_table(self) -> np.ndarray:
        """The `lag_table` that reaches as far back as `memory`."""
        return self.lag_table(self.memory + 1)

    def _kalman_filter(self, free_level: bool) -> KalmanFilter:
        """Return the filter whose level is known, or else is set by the data."""
        return KalmanFilter.of(self.memory_lag_table, free_level)

    @cached_property
    def _short_lag_table(self) -> np.ndarray:
        """The table from which those of all short records are cut."""
        n_rows = min(self.first.geometry.window[0], max(MAX_WINDOW_CELLS // self.n_columns, 1))
        return self._lag_table_on(self.first.grid, n_rows)

    def _lag_table_on(self, grid: Grid, n_rows: int) -> np.ndarray:
        spectra = self.spectra_on(grid)
        lags = np.arange(1 - n_rows, n_rows)
        if self.relation is None:
            return grid.kernel(spectra)[:, lags].T[:, :, None].copy()
        return self.relation.table(grid, spectra, lags)

    # Between the cells

    @cached_property
    def refined(self) -> "Covariance":
        """The same covariance on cells that are `REFINEMENT` times as fine."""
        return Covariance(*refine_models(self.spectra, self.relation, REFINEMENT))

    @property
    def interpolable(self) -> tuple["Covariance", int]:
        """A covariance that is smooth between its cells, and its cells for each fitted cell."""
        was_fitted_between_cells = bool(self.first.geometry.observations_per_cell)
        if was_fitted_between_cells:
            return self, 1
        return self.refined, REFINEMENT

    def _lagged_kernel(self, is_open: bool) -> LaggedKernel:
        """Return the kernel at any lag; with `is_open`, also beyond the fitted record's length."""
        return LaggedKernel(self.spectra, self.relation, is_open)
