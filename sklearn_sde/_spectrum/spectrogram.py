"""The spectrum of a series in each of many overlapping windows, through gaps and at uneven times.

Each window gets the periodogram that it is expected to have, given the observed values and the
spectrum of the whole record. A complete window thus has its own periodogram, an empty one about
the fitted spectrum, and any other a blend of the two. That of a fill would lack all the power that
the fill cannot predict.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import signal

from .._data.record import Record
from .._data.times import typical_step
from .._gp.posterior import Posterior
from .._gp.process import GaussianProcess

MIN_WINDOW_ROWS = 8
N_DRAWS = 24  # they leave an empty window a fifth of the scatter of a periodogram
MAX_BATCH_CELLS = 2**21  # in the draws that are held at once
MAX_CELLS_PER_ROW = 16  # of the regular grid that stands for uneven times


class RegularGrid(NamedTuple):
    """Evenly spaced times that cover a series. They are in the units of `Record.row_times`."""

    times: np.ndarray
    step: float

    @classmethod
    def of(cls, record: Record) -> "RegularGrid":
        """Return a series' own grid or, at uneven times, one with its typical step."""
        times = record.row_times
        if record.times is None:
            return cls(times, record.step or 1.0)
        span = np.ptp(times)
        step = max(typical_step(times), span / (MAX_CELLS_PER_ROW * len(times)))
        return cls(times[0] + step * np.arange(round(span / step) + 1), step)


def expected_spectrogram(
    process: GaussianProcess, record: Record, window: int, spacing: float, solver: str
) -> tuple[np.ndarray, np.ndarray, np.ndarray, bool]:
    """Return frequencies, window centres, densities, and whether the solves converged.

    `window` and the centres count cells of the series' `RegularGrid`. `spacing` is the size of such
    a cell, in the unit that the frequencies refer to.
    """
    record = record.with_arrays({name: array.ravel() for name, array in record.arrays.items()})
    series = _OnGrid(record) if record.times is None else _BetweenCells(process, record)
    values, errors = process.spectra[0].geometry.stack(series.record, solver)
    posterior = process.condition(values, errors, series.record, solver)

    def periodograms(on_grid: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        return signal.spectrogram(on_grid, 1 / spacing, nperseg=window, noverlap=window // 2)

    # The expected periodogram is that of the mean, plus the mean one of the deviations from it.
    mean = series.mean(posterior)
    frequencies, centres, psd = periodograms(mean)
    if series.targets.any():
        for draws in _batches_of_draws(series, posterior, process.spectra[0].seed):
            psd += periodograms(draws - mean)[2].sum(axis=0) / N_DRAWS
    return frequencies, centres / spacing, psd, posterior.converged


class _OnGrid:
    """A regular series, of which only the gaps are unknown."""

    def __init__(self, record: Record) -> None:
        self.record = record
        self.targets = np.isnan(record.values)[None]

    def mean(self, posterior: Posterior) -> np.ndarray:
        if not self.targets.any():
            return self.record.values
        fill = posterior.mean(self.targets, noise=True)
        return np.where(self.targets, fill, self.record.values)[0]

    def sample(self, posterior: Posterior, n: int, seed: int) -> np.ndarray:
        draws = posterior.sample(self.targets, n, seed, noise=True)
        return np.where(self.targets, draws, self.record.values)[:, 0]


class _BetweenCells:
    """A series at uneven times, with an empty row added at each time of its `RegularGrid`.

    The value of a cell is the field there, plus the noise of an observation within that cell.
    A cell without one gets new noise.
    """

    def __init__(self, process: GaussianProcess, record: Record) -> None:
        grid = RegularGrid.of(record)
        record = record[~np.isnan(record.values)]
        times = np.append(record.row_times, grid.times)
        values = np.append(record.values, np.full(len(grid.times), np.nan))
        order = np.argsort(times, kind="stable")
        self.record = replace(record, values=values[order], times=times[order])
        self.targets = np.ones((1, len(times)), bool)
        self._noise_std = np.sqrt(process.spectra[0].noise_variance)

        observed_rows, self._grid_rows = np.split(np.argsort(order), [len(record.values)])
        nearest_cells = np.rint((record.row_times - grid.times[0]) / grid.step).astype(int)
        self._observed_cells, first_in_cell = np.unique(nearest_cells, return_index=True)
        self._observed_rows = observed_rows[first_in_cell]

    def mean(self, posterior: Posterior) -> np.ndarray:
        field = posterior.mean(self.targets, noise=False)
        return self._on_cells(field, np.zeros((1, len(self._grid_rows))))[0]

    def sample(self, posterior: Posterior, n: int, seed: int) -> np.ndarray:
        fields = posterior.sample(self.targets, n, seed, noise=False)[:, 0]
        rng = np.random.default_rng([seed, 1])  # a stream that the fields do not use
        return self._on_cells(fields, rng.normal(0, self._noise_std, (n, len(self._grid_rows))))

    def _on_cells(self, fields: np.ndarray, new_noise: np.ndarray) -> np.ndarray:
        noise = new_noise.copy()
        noise[:, self._observed_cells] = (self.record.values - fields)[:, self._observed_rows]
        return fields[:, self._grid_rows] + noise


def _batches_of_draws(
    series: _OnGrid | _BetweenCells, posterior: Posterior, seed: int
) -> Iterator[np.ndarray]:
    """Yield `N_DRAWS` complete series on the grid, as many at a time as memory allows."""
    batch_size = max(MAX_BATCH_CELLS // series.targets.size, 1)
    for start in range(0, N_DRAWS, batch_size):
        yield series.sample(posterior, min(batch_size, N_DRAWS - start), seed + start)
