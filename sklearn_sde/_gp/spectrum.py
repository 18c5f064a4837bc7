"""The fitted model of one series or field: its spectrum, its axes, and the report of its fit.

A spectrum appears in two forms:

- `SpectrumModel.psd` is a density in the user's units, laid out as the public ``psd_``. It is
  one-sided for a series, and two-sided with frequency 0 in the middle for a field.
- `SpectrumModel.spectrum` holds the eigenvalues of the covariance of standardised values, noise
  included, on the modes of the real FFT. The solvers use this form.
"""

from dataclasses import dataclass, field, replace
from functools import cached_property
from math import prod

import numpy as np
from scipy import fft

from .._data.record import Record
from .._utils.fft import Grid
from .._utils.validation import MAX_DENSE_OBSERVATIONS
from .mean.trend import Trend

MIN_OBSERVATIONS_FOR_SPECTRUM = 3  # with fewer, a white spectrum stands in for a fit

# The effective parameters count as at most this fraction of the observations, which keeps
# Akaike's final prediction error finite.
MAX_PARAMETER_FRACTION = 0.8
# Power at frequency 0 beyond this multiple of its extrapolation from the next two modes is
# attributed to an unknown mean level.
MAX_ZERO_MODE_RATIO = 4.0

# The field keeps this fraction of its lowest power, however much of that may be noise.
MIN_FIELD_FRACTION = 0.05

# The grid for a record that is much shorter than the training data. It is long enough that a
# spectral line, moved to the nearest modes, hardly changes phase within the record.
SHORT_RECORD_GRID_LENGTHS = 8  # multiples of the record's length
SHORT_RECORD_MIN_GRID_CELLS = 2**15

# The grid for a series that is longer than the training data. Padding is a gap, and a long gap
# slows every solve.
MAX_PADDING_CELLS = 5000  # for a multiple of the training grid
BASE_PADDING_CELLS = 2048  # for any other grid, before it is aligned with the strongest modes
ALIGNMENT_SLACK_CELLS = 1024
N_ALIGNED_MODES = 8


@dataclass(frozen=True)
class Geometry:
    """The axes of a record along which the spectrum is defined. Axes of length 1 are left out.

    Attributes
    ----------
    window : tuple of int
        Cells along each axis in training, without the padding.
    stacked : bool
        Whether axis 0 of the values counts independent records, and so is not in `window`.
    periodic : tuple of bool
        Whether each axis wraps round.
    spacing : tuple of float
        Size of a cell along each axis, in the user's units.
    observations_per_cell : float or None
        Observations per cell, if the fit interpolated the grid at uneven times. Otherwise None.
    gain : float
        Variance of the observations, through the response, of a white field of variance 1.
    has_time : bool
        False if the data had only one time, so that all axes are spatial.
    """

    window: tuple[int, ...]
    stacked: bool
    periodic: tuple[bool, ...]
    spacing: tuple[float, ...]
    observations_per_cell: float | None = None
    gain: float = 1.0
    has_time: bool = True

    @property
    def has_open_ends(self) -> bool:
        """Whether this is a single record that does not wrap round, so empty ends can be cut."""
        return not self.stacked and not self.periodic[0]

    def stack(self, record: Record, solver: str) -> tuple[np.ndarray, np.ndarray | None]:
        """Return a record's values and standard errors, shaped (n_records, n_times, *window[1:]).

        `n_times` need not be that of training. Values behind a response keep their shape.
        Raise ValueError if `solver` is "dense" and there are too many values for it.
        """
        if record.response:
            shape = record.values.shape
        else:
            n_records = len(record.values) if self.stacked else 1
            shape = (n_records, -1, *self.window[1:])
        values = record.values.reshape(shape)
        if solver == "dense":
            _check_dense_size(values)
        errors = None if record.errors is None else record.errors.reshape(values.shape)
        return values, errors


def _check_dense_size(values: np.ndarray) -> None:
    """Refuse a stack of records whose dense covariance matrices would be too large."""
    counts = np.count_nonzero(~np.isnan(values.reshape(len(values), -1)), axis=1)
    # Each record has a matrix of counts**2 entries, so the norm is the size of one as large as all.
    if np.linalg.norm(counts) > MAX_DENSE_OBSERVATIONS:
        raise ValueError(
            f"solver='dense' takes about {MAX_DENSE_OBSERVATIONS:,} observed values at most, but X "
            f"has {counts.sum():,}. Give the estimator solver='iterative' instead."
        )


@dataclass(frozen=True)
class Report:
    """The diagnostics and by-products of a fit, in the user's units.

    Attributes
    ----------
    tau, delta : ndarray, shaped as `SpectrumModel.psd`
        The smooth background and the peaks of the two-sided density, ``exp(tau + tan(delta))``.
    log_psd_std : ndarray, shaped as `SpectrumModel.psd`
        Posterior standard deviation of the log density.
    line_frequencies : ndarray of shape (n_lines,)
        Frequencies of the spectral lines.
    sigma, mu : float
        The scales of the smoothness priors on tau and delta, as given or as tuned.
    n_iter : int
        Outer iterations run.
    converged : bool
        Whether both the outer iterations and the linear solves converged.
    solves_converged : bool
        Whether the linear solves converged.
    resolved : ndarray, shaped as `SpectrumModel.psd`, or None
        Effective number of observations of each mode. None means the same for all modes.
    noise_std : float
        Standard error of the noise variance.
    extent : float
        The fraction of a series' window from its first observation to its last.
    line_frequencies_std, line_amplitudes : ndarray of shape (n_lines,) or None
        Standard error of each line's frequency, and the amplitude of its sinusoid. None if no
        sinusoids were fitted.
    line_amplitudes_std, line_false_alarm : ndarray of shape (n_lines,) or None
        Standard error of each amplitude, and the chance that the continuum gives such a line.
    doubtful_noise : float
        A white part of the standardised `SpectrumModel.spectrum` that the fit gave to the field,
        but that may as well be noise.
    """

    tau: np.ndarray
    delta: np.ndarray
    log_psd_std: np.ndarray
    line_frequencies: np.ndarray
    sigma: float
    mu: float
    n_iter: int
    converged: bool
    solves_converged: bool
    resolved: np.ndarray | None = None
    noise_std: float = 0.0
    extent: float = 1.0
    line_frequencies_std: np.ndarray | None = None
    line_amplitudes: np.ndarray | None = None
    line_amplitudes_std: np.ndarray | None = None
    line_false_alarm: np.ndarray | None = None
    doubtful_noise: float = 0.0


@dataclass(frozen=True)
class SpectrumModel:
    """A stationary Gaussian field plus white noise.

    Attributes
    ----------
    geometry : Geometry
        The axes of the training data.
    grid_shape : tuple of int
        Shape of the fitted grid, padding included.
    psd : ndarray
        Power spectral density of the field without the noise, laid out as ``psd_``.
    noise_variance, mean : float
        In the units of the data.
    scale : float
        The solvers work on standardised values, ``(values - mean) / scale``.
    center : bool
        Whether the mean was estimated, rather than fixed at 0.
    constant : bool
        Whether the training data were constant.
    n_observed : int
        Number of training observations.
    degrees_of_freedom : float
        Effective number of fitted parameters.
    solver : str
        The estimator's `solver` parameter.
    seed : int
        Seeds the solvers' random probes.
    report : Report
        Diagnostics of the fit.
    overrides : dict
        The parameters, by name, in which the fit departed from the estimator's.
    choices : dict
        The fit's automatic choices, for ``fit_report_``.
    trend : Trend or None
        The linear trend that was removed before the fit.
    drift : float
        Variance per step, over ``scale**2``, of a random walk that could follow the trend or
        steps that were removed.
    adapts : bool
        Whether a record's own evidence may move its level and rescale its error bars, even if the
        training data showed no such changes. False only for a model from version 0.3 or earlier.
    is_batch : bool
        Whether no record of a stack may affect another, as a random walk for all of them would.
    """

    geometry: Geometry
    grid_shape: tuple[int, ...]
    psd: np.ndarray
    noise_variance: float
    mean: float
    scale: float
    center: bool
    constant: bool
    n_observed: int
    degrees_of_freedom: float
    solver: str
    seed: int
    report: Report
    overrides: dict[str, object] = field(default_factory=dict)
    choices: dict[str, str | bool] = field(default_factory=dict)
    trend: Trend | None = None
    drift: float = 0.0
    adapts: bool = True
    is_batch: bool = False

    @cached_property
    def grid(self) -> Grid:
        return Grid(self.grid_shape)

    @property
    def frequencies(self) -> np.ndarray | tuple[np.ndarray, ...]:
        """The frequencies of `psd`: an array for a series, and one per axis for a field."""
        spacing = self.geometry.spacing
        if self.grid.ndim == 1:
            return fft.rfftfreq(self.grid.size, spacing[0])
        return tuple(fft.fftshift(axis) for axis in map(fft.fftfreq, self.grid_shape, spacing))

    @property
    def may_wander(self) -> bool:
        """Whether a record is tested for a random walk in its level."""
        has_free_level = self.center and not self.constant and not any(self.geometry.periodic)
        return not self.is_batch and (bool(self.drift) or (self.adapts and has_free_level))

    @property
    def noise(self) -> float:
        """The noise variance of standardised values."""
        return self.noise_variance / self.scale**2

    @property
    def noise_density(self) -> float:
        """The two-sided density of a white field that would add as much variance as the noise."""
        geometry = self.geometry
        divisor = (
            geometry.observations_per_cell if geometry.observations_per_cell else geometry.gain
        )
        return self.noise_variance * prod(geometry.spacing) / divisor

    @property
    def total_psd(self) -> np.ndarray:
        """`psd` plus the density of the noise."""
        n_sides = self.grid.multiplicity if self.grid.ndim == 1 else 1.0
        return self.psd + n_sides * self.noise_density

    @property
    def spectrum(self) -> np.ndarray:
        """The spectrum of standardised values, noise included, with shape ``grid.half_shape``."""
        if self.grid.ndim == 1:
            density = self.psd / self.grid.multiplicity
        else:
            density = self.grid.fold(fft.ifftshift(self.psd))
        return density / (self.scale**2 * prod(self.geometry.spacing)) + self.noise

    @property
    def widening(self) -> float:
        """The factor on a posterior standard deviation that allows for errors in the spectrum.

        It is ``sqrt((n + p) / (n - p))`` for n observations and p effective parameters, from
        Akaike's final prediction error: the fit has absorbed some of the variance, and its
        errors add as much again. It is 0 for constant data.
        """
        if self.constant:
            return 0.0
        n = self.n_observed
        n_parameters = min(self.degrees_of_freedom + 1, MAX_PARAMETER_FRACTION * n)
        return float(np.sqrt((n + n_parameters) / (n - n_parameters)))

    def with_doubtful_noise(self) -> "SpectrumModel":
        """Return the model with the same total spectrum, and the most noise that is plausible.

        Its interval for the noise-free field also covers the field of the less noisy model, which
        lies closer to the data. The converse is not true.
        """
        if not self.report.doubtful_noise:
            return self
        lowest_power = (self.spectrum - self.noise).min()
        moved = self.scale**2 * min(
            self.report.doubtful_noise, (1 - MIN_FIELD_FRACTION) * lowest_power
        )
        psd = self.psd - self.grid.multiplicity * moved * self.geometry.spacing[0]
        return replace(self, psd=psd, noise_variance=self.noise_variance + moved)

    def stack(self, record: Record) -> tuple[np.ndarray, np.ndarray | None]:
        """Return a record's values and standard errors, shaped as by `Geometry.stack`."""
        return self.geometry.stack(record, self.solver)

    def spectrum_on(self, grid: Grid) -> np.ndarray:
        """Return `spectrum`, resampled to a grid with another length along axis 0."""
        spectrum = self.spectrum
        if grid == self.grid or grid.ndim > 1 or len(spectrum) < 3:
            return self.grid.resample(spectrum, grid)
        # The power of an unknown mean level must stay at frequency 0. Resampled to the
        # neighbouring modes, it would allow a slow wave of the same size.
        zero_mode_power = spectrum[0]
        extrapolated = spectrum[1] * max(spectrum[1] / spectrum[2], 1)
        spectrum[0] = min(zero_mode_power, MAX_ZERO_MODE_RATIO * extrapolated)
        level_power = zero_mode_power - spectrum[0]
        resampled = self.grid.resample(spectrum, grid)
        resampled[0] += level_power * grid.size / self.grid.size
        return resampled

    def grid_for(self, window: tuple[int, ...]) -> Grid:
        """Return the grid for a record of this shape, whose length may differ from training."""
        default = Grid.around(window, self.geometry.periodic)
        if self.geometry.periodic[0]:
            return default
        if window[0] > self.geometry.window[0]:
            if default.ndim == 1:
                return self._longer_series_grid(default, window[0])
            return default
        # The training grid keeps the covariance exactly, but a much shorter record needs less.
        min_length = max(
            SHORT_RECORD_GRID_LENGTHS * window[0], SHORT_RECORD_MIN_GRID_CELLS // prod(window[1:])
        )
        length = min(self.grid_shape[0], fft.next_fast_len(min_length, real=True))
        return Grid((length, *default.shape[1:]))

    def margin(self, length: float) -> int:
        """Return the empty cells to append to a record that is `length` cells long.

        They come on top of the padding from `grid_for`. A fit at uneven times has much padding,
        which keeps the ends of a smooth series apart. A longer record gets that padding too.
        """
        training_length = self.geometry.window[0]
        if self.geometry.observations_per_cell and length > training_length:
            return self.grid_shape[0] - training_length
        return 0

    def _longer_series_grid(self, default: Grid, length: int) -> Grid:
        """Return a grid for a series longer than in training, on which lines still fall on modes.

        A multiple of the training grid has all of its frequencies. If that takes too much padding,
        only the strongest modes are aligned.
        """
        training_size = self.grid.size
        n_repeats = (default.size + training_size - 1) // training_size
        if n_repeats * training_size - length <= MAX_PADDING_CELLS:
            return Grid((n_repeats * training_size,))
        spectrum = self.spectrum
        strongest = np.argsort(-spectrum[1:])[:N_ALIGNED_MODES] + 1
        grid = Grid((fft.next_fast_len(min(default.size, length + BASE_PADDING_CELLS)),))
        return grid.aligned(ALIGNMENT_SLACK_CELLS, strongest / training_size, spectrum[strongest])
