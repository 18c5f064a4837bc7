"""One fitted spectrum."""

from dataclasses import dataclass, field
from functools import cached_property
from math import prod
from typing import Any

import numpy as np
from scipy import fft

from .._data.record import Record
from .._utils.fft import Grid
from .._utils.validation import MAX_DENSE
from .trend import Trend

FEWEST = 3  # observed values from which a spectrum is learned
LONGEST_PADDING = 5000  # cells; a longer gap in clean data is too slow to solve
LEVEL_PEAK = 4.0  # times what the slope gives the constant mode, beyond which that is a level


@dataclass(frozen=True)
class Geometry:
    """The axes of a record that carry frequencies."""

    window: tuple[int, ...]  # their lengths in training
    stacked: bool  # whether axis 0 counts independent records, and not time
    periodic: tuple[bool, ...]
    spacing: tuple[float, ...]
    rate: float | None = None  # readings for each cell, if the fit saw them between the cells
    gain: float = 1.0  # variance that a white field of variance 1 gives readings through a response
    has_time: bool = True  # False if there was one time only, so that the axes are all of space

    @property
    def has_open_ends(self) -> bool:
        """Whether empty rows at either end of a record can be cut off."""
        return not self.stacked and not self.periodic[0]

    def stack(self, record: Record, solver: str) -> tuple[np.ndarray, np.ndarray | None]:
        """Return the values and errors with shape (n_records, *window), at any length.

        Those behind a response keep their shape.
        """
        n_records = len(record.values) if self.stacked else 1
        shape = record.values.shape if record.response else (n_records, -1, *self.window[1:])
        values = record.values.reshape(shape)
        if solver == "dense":
            counts = np.count_nonzero(~np.isnan(values.reshape(len(values), -1)), axis=1)
            if np.linalg.norm(counts) > MAX_DENSE:
                raise ValueError(
                    f"solver='dense' takes about {MAX_DENSE:,} observed values at most, but X "
                    f"has {counts.sum():,}. Give the estimator solver='iterative' instead."
                )
        return values, None if record.errors is None else record.errors.reshape(values.shape)


@dataclass(frozen=True)
class Report:
    """How a fit went, and what it found beside the spectrum."""

    tau: np.ndarray
    delta: np.ndarray
    log_psd_std: np.ndarray
    line_frequencies: np.ndarray
    sigma: float
    mu: float
    n_iter: int
    converged: bool
    solves_converged: bool
    resolved: np.ndarray | None = None  # values behind each mode; None spreads them evenly
    noise_std: float = 0.0  # of the noise variance
    extent: float = 1.0  # the share of a series' window that is not in its empty ends
    line_frequencies_std: np.ndarray | None = None  # None if the lines were only placed on modes
    line_amplitudes: np.ndarray | None = None


@dataclass(frozen=True)
class SpectrumModel:
    """A stationary Gaussian field plus white noise. `psd` is laid out as ``psd_`` is."""

    geometry: Geometry
    grid_shape: tuple[int, ...]  # with the padding
    psd: np.ndarray
    noise_variance: float
    mean: float
    scale: float  # the unit in which the numerics see the values
    center: bool
    constant: bool
    n_observed: int
    degrees_of_freedom: float
    solver: str
    seed: int
    report: Report
    overrides: dict[str, Any] = field(default_factory=dict)  # parameters that the fit changed
    choices: dict[str, Any] = field(default_factory=dict)  # that it made, for `fit_report_`
    trend: Trend | None = None
    drift: float = 0.0  # for each step, over scale², of a walk that could follow what was taken out

    @cached_property
    def grid(self) -> Grid:
        return Grid(self.grid_shape)

    @property
    def frequencies(self) -> np.ndarray | tuple[np.ndarray, ...]:
        spacing = self.geometry.spacing
        if self.grid.ndim == 1:
            return fft.rfftfreq(self.grid.size, spacing[0])
        return tuple(fft.fftshift(axis) for axis in map(fft.fftfreq, self.grid_shape, spacing))

    @property
    def noise(self) -> float:
        """The noise level, in units of `scale`."""
        return self.noise_variance / self.scale**2

    @property
    def noise_density(self) -> float:
        """The two-sided density of a white field that would scatter the readings as much."""
        geometry = self.geometry
        return self.noise_variance * prod(geometry.spacing) / (geometry.rate or geometry.gain)

    @property
    def total_psd(self) -> np.ndarray:
        """`psd` plus the density of the noise."""
        sides = self.grid.multiplicity if self.grid.ndim == 1 else 1.0
        return self.psd + sides * self.noise_density

    @property
    def spectrum(self) -> np.ndarray:
        """The total spectrum, noise included, on the modes of `grid` in units of `scale`."""
        if self.grid.ndim == 1:
            density = self.psd / self.grid.multiplicity
        else:
            density = self.grid.fold(fft.ifftshift(self.psd))
        return density / (self.scale**2 * prod(self.geometry.spacing)) + self.noise

    @property
    def widening(self) -> float:
        """The factor by which the spectrum's own uncertainty widens an error bar.

        This is Akaike's final prediction error: the fit has absorbed some of the scatter,
        and its errors add as much again.
        """
        if self.constant:
            return 0.0
        n = self.n_observed
        spent = min(self.degrees_of_freedom + 1, 0.8 * n)
        return float(np.sqrt((n + spent) / (n - spent)))

    def stack(self, record: Record) -> tuple[np.ndarray, np.ndarray | None]:
        return self.geometry.stack(record, self.solver)

    def spectrum_on(self, grid: Grid) -> np.ndarray:
        spectrum = self.spectrum
        if grid == self.grid or grid.ndim > 1 or len(spectrum) < 3:
            return self.grid.resample(spectrum, grid)
        # The power of a free level must stay on the constant mode, or it would free a slow wave.
        whole, running_on = spectrum[0], spectrum[1] * max(spectrum[1] / spectrum[2], 1)
        spectrum[0] = min(whole, LEVEL_PEAK * running_on)
        result = self.grid.resample(spectrum, grid)
        result[0] += (whole - spectrum[0]) * grid.size / self.grid.size
        return result

    def grid_for(self, window: tuple[int, ...]) -> Grid:
        """Return the grid for a record that may have another length than in training."""
        grid, fitted = Grid.around(window, self.geometry.periodic), self.grid_shape[0]
        if self.geometry.periodic[0]:
            return grid
        if window[0] > self.geometry.window[0]:
            return self._longer_series_grid(grid, window[0]) if grid.ndim == 1 else grid
        # The training grid keeps the covariance exactly. A much shorter record needs
        # only a grid on which a line cannot drift within that record.
        roomy = fft.next_fast_len(max(8 * window[0], 2**15 // prod(window[1:])), True)
        return Grid((min(fitted, roomy), *grid.shape[1:]))

    def margin(self, length: float) -> int:
        """Return the cells to add to uneven rows that outlast the fit's, for as much padding."""
        window = self.geometry.window[0]
        return self.grid_shape[0] - window if self.geometry.rate and length > window else 0

    def _longer_series_grid(self, least: Grid, length: int) -> Grid:
        """Keep the lines on modes: all of them if that takes little more padding."""
        fitted, spectrum = self.grid.size, self.spectrum
        multiple = -(-least.size // fitted) * fitted
        if multiple - length <= LONGEST_PADDING:
            return Grid((multiple,))
        strongest = np.argsort(-spectrum[1:])[:8] + 1
        # A long padding is a long gap, which slows every solve.
        short = Grid((fft.next_fast_len(min(least.size, length + 2048)),))
        return short.aligned(1024, strongest / fitted, spectrum[strongest])
