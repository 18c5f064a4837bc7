"""Fitted spectra as a Gaussian prior, and the cheapest way to condition it on a record."""

from collections.abc import Sequence
from functools import cached_property, lru_cache

import numpy as np
from scipy import fft

from .._numerics.fft import Grid
from .causal import Filter, Filtered, has_moved
from .conditional import Conditional, significant
from .multioutput import MAX_GROUP, Factors, Relation
from .spectrum import SpectrumModel
from .window import Window, Windows

WINDOW_CELLS = 3000  # in all, of records that dense algebra takes
WINDOW_VALUES = 900, 1500  # observed among them: beside a short fit, and beside a long one
MEMORY_CELLS = 512  # of the recent past that inform a fill
FEWEST_ROWS = 8  # of that past, also for wide tables
FIELD_MEMORY = 4  # frames


class Gaussian:
    """The spectra of some columns and their coherence. What is dear is computed once."""

    def __init__(self, spectra: Sequence[SpectrumModel], coherence: Relation | None = None) -> None:
        self.spectra, self.coherence = spectra, coherence
        self._first, self._width = spectra[0], len(spectra)
        self._is_series = self._first.grid.ndim == 1 and not self._first.geometry.periodic[0]
        self._on = lru_cache(4)(self._resample)
        self._filter = lru_cache(2)(lambda free_level: Filter.of(self._filter_kernel, free_level))

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        return type(self), (self.spectra, self.coherence)

    @property
    def memory(self) -> int:
        """The rows of the past that are worth conditioning on."""
        if self._first.grid.ndim > 1:
            return FIELD_MEMORY
        return max(MEMORY_CELLS // self._width, FEWEST_ROWS)

    def condition(
        self, values: np.ndarray, errors: np.ndarray | None, solver: str | None = None
    ) -> Conditional | Windows:
        """Condition on a stack of records, in which the columns take turns."""
        solver, length = solver or self._first.solver, values.shape[1]
        is_short = 4 * length < self._first.grid.size
        if self._is_series and solver != "iterative" and values.size <= WINDOW_CELLS:
            counts = np.sum(~np.isnan(values).reshape(-1, self._width * length), axis=1)
            if len(counts) <= 8 and np.linalg.norm(counts) <= WINDOW_VALUES[is_short]:
                kernel = self.kernel(length)
                level, scale, tables = self.standardise(values, errors)
                windows = [Window.on_grid(kernel, *table, self._first.center) for table in tables]
                return Windows(windows, ~np.isnan(values), level, scale, self._first.noise)
        return self._by_fft(values, errors, solver)

    def sketch(self, values: np.ndarray, errors: np.ndarray | None) -> tuple[np.ndarray, bool]:
        """Fill to a few percent of the error bars, in few steps. Also tell if that converged."""
        posterior = self._by_fft(values, errors, self._first.solver)
        return posterior.rough_mean(), posterior.converged

    def _by_fft(self, values: np.ndarray, errors: np.ndarray | None, solver: str) -> Conditional:
        grid = self._grid_for(values.shape[1:])
        return Conditional(
            self.spectra, values, errors, self.coherence, (grid, self._on(grid)), solver
        )

    def filter(self, values: np.ndarray, errors: np.ndarray | None) -> Filtered:
        """Condition each row of a stack of records on itself and the rows before it."""
        level, scale, tables = self.standardise(values, errors)
        if self._width <= MAX_GROUP:
            return Filtered([self._filtered(*table) for table in tables], level, scale)
        # A filter costs the cube of its columns, and a share of them shows the factors as well.
        assert isinstance(self.coherence, Factors)
        results = np.empty((len(tables), 3, *tables[0][0].shape))
        n_parts = -(-self._width // MAX_GROUP)
        for own in (np.arange(first, self._width, n_parts) for first in range(n_parts)):
            part = Gaussian([self.spectra[i] for i in own.tolist()], self.coherence.among(own))
            for result, (table, bars) in zip(results, tables, strict=True):
                result[..., own] = part._filtered(
                    table[:, own], None if bars is None else bars[:, own]
                )
        return Filtered(list(map(tuple, results)), level, scale)

    def kernel(self, length: int) -> np.ndarray:
        """Return the standardised (cross-)covariance at the lags from 1 - length to length - 1."""
        if length > len(self._near_kernel) // 2 + 1:
            return self._kernel(self._first.grid_for((length,)), length)
        middle = len(self._near_kernel) // 2
        return self._near_kernel[middle + 1 - length : middle + length]

    @cached_property
    def _near_kernel(self) -> np.ndarray:
        length = min(self._first.geometry.window[0], max(WINDOW_CELLS // self._width, 1))
        return self._kernel(self._first.grid, length)

    def _filtered(self, values: np.ndarray, errors: np.ndarray | None) -> tuple[np.ndarray, ...]:
        """Filter at the training level, but for the rows up to which the data contradict it."""
        moved = self._first.center & has_moved(self._filter_kernel, values)
        if moved.all() or not moved.any():
            return self._filter(bool(moved.any())).run(values, errors)
        free, fixed = (self._filter(is_free).run(values, errors) for is_free in (True, False))
        return tuple(np.where(moved, *pair) for pair in zip(free, fixed, strict=True))

    @cached_property
    def _filter_kernel(self) -> np.ndarray:
        return self.kernel(self.memory + 1)

    def _kernel(self, grid: Grid, length: int) -> np.ndarray:
        spectra, lags = self._resample(grid), np.arange(1 - length, length)
        if self.coherence is None:
            return grid.kernel(spectra)[:, lags].T[:, :, None].copy()
        return self.coherence.kernel(grid, spectra, lags)

    def _resample(self, grid: Grid) -> np.ndarray:
        return np.array([model.spectrum_on(grid) for model in self.spectra], order="C")

    def _grid_for(self, window: tuple[int, ...]) -> Grid:
        """Return a grid whose size follows the record's.

        Padding keeps lines sharp, but is dear for related columns. They get little, and have
        their strongest lines put on modes instead.
        """
        usual = self._first.grid_for(window)
        size = fft.next_fast_len(2 * window[0] + 64, True)
        if not self._is_series or self.coherence is None or 2 * size > usual.size:
            return usual
        return Grid((size,)).aligned(size // 4, *self._peaks)

    @cached_property
    def _peaks(self) -> tuple[np.ndarray, np.ndarray]:
        """The frequencies of the strongest lines, and their power."""
        frequencies, heights = [], []
        for model in self.spectra:
            lines = model.report.line_frequencies * model.geometry.spacing[0]
            frequencies += lines.tolist()
            heights += model.spectrum.take(np.rint(lines * model.grid.size).astype(int)).tolist()
        strongest = np.argsort(heights)[-32:]
        return np.array(frequencies)[strongest], np.array(heights)[strongest]

    def standardise(
        self, values: np.ndarray, errors: np.ndarray | None
    ) -> tuple[np.ndarray, np.ndarray, list[tuple[np.ndarray, np.ndarray | None]]]:
        """Return each record's level and scale, and the stack as tables with their error bars."""
        n_tables = len(values) // self._width
        units = [(model.mean, model.scale, model.noise) for model in self.spectra] * n_tables
        level, scale, noise = np.transpose(units)[..., None]
        tables = [np.ascontiguousarray(t.T) for t in np.split((values - level) / scale, n_tables)]
        if errors is None:
            return level, scale, [(table, None) for table in tables]
        bars = np.split(significant(errors / scale, noise), n_tables)
        return level, scale, [(table, own.T) for table, own in zip(tables, bars, strict=True)]
