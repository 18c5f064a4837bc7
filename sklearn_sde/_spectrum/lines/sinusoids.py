"""A sinusoid for each spectral line, which gives its frequency between modes and its amplitude.

A line is modelled as ``Re(A exp(i omega t))``, with one frequency for all records and a complex
amplitude A for each. The *continuum* is the spectrum without its lines. Frequencies count in modes
of the grid, and everything else is in the units of standardised data.
"""

from math import isqrt
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from ..._data.gridded import Observations
from ..._utils.fft import Grid, power
from ..iterate import Fit
from ..objective.sampling import observed_span
from .search import running_median
from .significance import false_alarm_probability

# A mode belongs to a line within this many times the record's frequency resolution.
LINE_HALF_WIDTH = 4
# The density of observations is averaged over windows that divide the record into so many parts.
N_DENSITY_WINDOWS = 64

MAX_GAUSS_NEWTON_STEPS = 6
MAX_FREQUENCY_STEP_MODES = 0.5
FREQUENCY_TOLERANCE_MODES = 1e-4
N_CAP_ITERATIONS = 6  # of the fixed-point search for the height at which a peak is cut
EPSILON = 1e-12  # keeps quotients finite for a line without power or without modes


class Sinusoids(NamedTuple):
    """The result of `fit_sinusoids`.

    Attributes
    ----------
    modes, std : ndarray of shape (n_lines,)
        Each line's frequency and its standard error, in modes.
    amplitudes, amplitudes_std : ndarray of shape (n_lines,)
        Each line's amplitude, as an RMS over the records, and its standard error.
    false_alarm : ndarray of shape (n_lines,)
        The chance that the continuum alone gives as strong a line anywhere.
    spectrum : ndarray of shape (n_modes,)
        The field's spectrum, with each peak adjusted to the power of its line in the data.
    """

    modes: np.ndarray
    std: np.ndarray
    amplitudes: np.ndarray
    amplitudes_std: np.ndarray
    false_alarm: np.ndarray
    spectrum: np.ndarray

    @classmethod
    def none(cls, spectrum: np.ndarray) -> "Sinusoids":
        """Return the result for a spectrum without lines."""
        empty = np.empty(0)
        return cls(empty, empty, empty, empty, empty, spectrum)


def fit_sinusoids(
    fit: Fit, spectrum: np.ndarray, resolved: np.ndarray, modes: np.ndarray
) -> Sinusoids:
    """Fit sinusoids to the posterior mean of a series, less its continuum.

    Short gaps count as filled, so that strong lines do not leak to weak ones. Candidates that
    turn out to lie on the flank of another line are dropped.

    Parameters
    ----------
    fit : Fit
        The fit of the spectrum, with the solver of its last iteration.
    spectrum : ndarray of shape (n_modes,)
        The field's spectrum, without the noise.
    resolved : ndarray of shape (n_modes,)
        The effective number of observations of each mode: 1 for each complete record, and less
        where gaps hide the mode.
    modes : ndarray of shape (n_lines,)
        Initial frequencies, ascending.
    """
    assert fit.posterior is not None
    grid = fit.data.grid
    span = observed_span(fit.data)
    weights = _observation_density(fit.data, span)
    coverage = weights.mean()
    bands = _LineBands(grid, modes, span)

    # Keep the lines' part of the posterior mean. Near a line, keep the continuum too and undo its
    # shrinkage where gaps hide it, since that would bias the frequency toward a mode.
    total = spectrum + fit.spectrum.noise
    continuum = np.minimum(running_median(total, np.inf), total)
    smooth_resolved = running_median(resolved, np.inf)
    shrinkage_correction = np.maximum(coverage * len(weights) / smooth_resolved, 1)
    line_fraction = 1 - continuum / total
    transfer = line_fraction + (1 - line_fraction) * shrinkage_correction * bands.mask
    result = _gauss_newton(grid.filter(fit.posterior.mean, transfer), weights, modes)

    # Residual power in a band beyond the continuum's comes from drift in amplitude or phase.
    residual_modes = grid.forward(np.sqrt(weights) * result.residuals)
    residual_spectrum = power(residual_modes).mean(axis=0) / coverage
    background = continuum * shrinkage_correction
    background_variance = bands.variance(background[bands.indices])
    residual_variance = bands.variance(residual_spectrum[bands.indices])
    drift_variance = np.maximum(residual_variance - background_variance, 0)

    # The standard errors are those of least squares, with white noise at the band's mean level.
    # That level includes the flanks of a broad peak, whose summit is therefore no sure line.
    bandwidth = bands.variance(1.0) + EPSILON
    noise_level = (background_variance + drift_variance) / bandwidth
    frequency_std = np.sqrt(noise_level / result.curvature) * grid.size / (2 * np.pi)
    amplitudes = np.sqrt(result.squared_amplitudes)
    amplitudes_std = np.sqrt(2 * noise_level / weights.sum())
    false_alarm = false_alarm_probability(amplitudes, amplitudes_std, result.time_std, len(weights))

    line_variance = result.squared_amplitudes / 2 + drift_variance
    peaks = np.minimum(total - continuum, spectrum)[bands.indices]
    edge_heights = bands.edge_maximum(peaks)
    adjusted = _adjust_peaks(bands, peaks, edge_heights, line_variance, background_variance)
    spectrum = spectrum.copy()
    spectrum[bands.indices] += adjusted - peaks

    # With all its power in one mode, a true line would stand above the edges of its band.
    is_line = grid.size * line_variance / 2 > edge_heights
    return Sinusoids(
        modes=result.modes[is_line],
        std=frequency_std[is_line],
        amplitudes=amplitudes[is_line],
        amplitudes_std=amplitudes_std[is_line],
        false_alarm=false_alarm[is_line],
        spectrum=spectrum,
    )


def _observation_density(data: Observations, span: int) -> np.ndarray:
    """Return the smoothed density of observations, (n_records, n_cells), scaled to at most 1.

    It is 0 outside the `span` of cells from the first observation to the last. There the posterior
    mean is no sinusoid, since it has to join up round the periodic grid.
    """
    window = span // N_DENSITY_WINDOWS + 1
    density = ndimage.uniform_filter1d(data.observed.astype(float), window, mode="wrap")
    n_cells = data.grid.size
    first = data.observed.any(axis=0).argmax()
    is_outside = (np.arange(n_cells) - first) % n_cells >= span
    density[:, is_outside] = 0
    density /= density.max()
    return density


class _LineBands:
    """The band of modes that belongs to each line. No mode is in two bands.

    Parameters
    ----------
    grid : Grid
        The 1-D grid.
    centres : ndarray of shape (n_lines,)
        The lines' frequencies in modes, ascending.
    span : int
        Cells from the first observation to the last, which set the frequency resolution.

    Attributes
    ----------
    mask : ndarray of shape (n_modes,)
        Whether each mode is in a band.
    indices, line : ndarray of shape (n_band_modes,)
        The modes that are in a band, and the line to which each belongs.
    """

    def __init__(self, grid: Grid, centres: np.ndarray, span: int) -> None:
        self.grid = grid
        self.n_lines = len(centres)
        modes = grid.modes(0)
        nearest = np.searchsorted((centres[1:] + centres[:-1]) / 2, modes)
        half_width = np.minimum(LINE_HALF_WIDTH * grid.size / span, centres[nearest] / 2)
        self.mask = np.abs(modes - centres[nearest]) <= half_width
        self.indices = np.flatnonzero(self.mask)
        self.line = nearest[self.mask]

    def variance(self, spectrum: np.ndarray | float) -> np.ndarray:
        """Return the variance in each band of a spectrum that is given at `indices`."""
        both_sides = spectrum * self.grid.multiplicity[self.indices]
        return np.bincount(self.line, both_sides, self.n_lines) / self.grid.size

    def edge_maximum(self, spectrum: np.ndarray) -> np.ndarray:
        """Return the larger value at the two edges of each band, for a spectrum at `indices`."""
        # These labels rise by 1 within a band and jump between bands, so their second difference
        # is nonzero at the edges.
        n_cells = self.grid.size
        labels = self.indices + self.line * n_cells
        is_edge = np.diff(labels, 2, prepend=-n_cells, append=-n_cells) != 0
        maximum = np.zeros(self.n_lines)
        np.maximum.at(maximum, self.line[is_edge], spectrum[is_edge])
        return maximum


class _LeastSquaresFit(NamedTuple):
    """The result of `_gauss_newton`.

    Attributes
    ----------
    modes : ndarray of shape (n_lines,)
        The refined frequencies.
    squared_amplitudes : ndarray of shape (n_lines,)
        ``|A|**2``, averaged over the records.
    curvature : ndarray of shape (n_lines,)
        Second derivative of half the weighted sum of squares, in each angular frequency.
    residuals : ndarray of shape (n_records, n_cells)
        The values less all sinusoids.
    time_std : float
        The standard deviation of the weighted times, in cells.
    """

    modes: np.ndarray
    squared_amplitudes: np.ndarray
    curvature: np.ndarray
    residuals: np.ndarray
    time_std: float


def _gauss_newton(values: np.ndarray, weights: np.ndarray, modes: np.ndarray) -> _LeastSquaresFit:
    """Fit sinusoids by weighted least squares, starting from the frequencies `modes`.

    `values` and `weights` have shape (n_records, n_cells). The sinusoids are nearly orthogonal, so
    each is updated as if it were the only one.
    """
    n_records, n_cells = weights.shape
    # Counting time from the centre of the weights decorrelates frequency and phase.
    times = np.arange(n_cells) - np.average(np.arange(n_cells), weights=weights.sum(axis=0))
    total_weights = np.maximum(weights.sum(axis=1), 1)
    weighted_times = weights * times
    second_moments = weighted_times @ times

    amplitudes = np.zeros((n_records, len(modes)), complex)
    for _ in range(MAX_GAUSS_NEWTON_STEPS):
        waves = _Waves(times, 2 * np.pi * modes / n_cells)
        residuals = values - waves.synthesize(amplitudes)
        amplitudes += 2 * waves.project(weights * residuals) / total_weights[:, None]

        residuals = values - waves.synthesize(amplitudes)
        projections = waves.project(weighted_times * residuals)
        negative_gradient = np.sum(amplitudes.conj() * projections, axis=0).imag
        curvature = second_moments @ power(amplitudes) / 2 + EPSILON
        step = negative_gradient / curvature * n_cells / (2 * np.pi)
        step = np.clip(step, -MAX_FREQUENCY_STEP_MODES, MAX_FREQUENCY_STEP_MODES)
        modes = modes + step
        if np.abs(step).max() < FREQUENCY_TOLERANCE_MODES:
            break

    squared_amplitudes = np.average(power(amplitudes), axis=0, weights=total_weights)
    time_std = float(np.sqrt(second_moments.sum() / total_weights.sum()))
    return _LeastSquaresFit(modes, squared_amplitudes, curvature, residuals, time_std)


def _adjust_peaks(
    bands: _LineBands,
    peaks: np.ndarray,
    edge_heights: np.ndarray,
    line_variance: np.ndarray,
    background_variance: np.ndarray,
) -> np.ndarray:
    """Raise or cut each peak of the spectrum, so that it holds the variance of its line.

    The two can differ, because the fitted peak also describes what the line does in the padding.

    Parameters
    ----------
    bands : _LineBands
        The modes of each line.
    peaks : ndarray of shape (n_band_modes,)
        The spectrum above the continuum, at ``bands.indices``. The result replaces it.
    edge_heights : ndarray of shape (n_lines,)
        The peaks' heights at the edges of their bands, below which they are not cut.
    line_variance, background_variance : ndarray of shape (n_lines,)
        The variance in each band that is due to the line, and to the continuum.
    """
    # The target is a weighted geometric mean, so a peak that is weak beside the continuum keeps
    # its fitted variance.
    peak_variance = bands.variance(peaks) + EPSILON
    line_weight = peak_variance / (peak_variance + background_variance)
    target_variance = peak_variance * (line_variance / peak_variance) ** line_weight
    raised = peaks * np.maximum(target_variance / peak_variance, 1)[bands.line]

    # An excess is cut from the top only, since a sinusoid between two modes needs the flanks.
    # The caps start at the height that all the variance would have in one pair of modes, k and -k.
    caps = bands.grid.size * target_variance / 2
    for _ in range(N_CAP_ITERATIONS):
        capped_variance = bands.variance(np.minimum(raised, caps[bands.line]))
        caps *= target_variance / (capped_variance + EPSILON)
    return np.minimum(raised, np.maximum(caps, edge_heights)[bands.line])


class _Waves:
    """The matrix ``exp(i omega t)``, for n times t in unit steps and some frequencies omega.

    The times are cut into blocks of about sqrt(n). An entry is the product of a factor for the
    start of its block and one for its offset in the block, so only two small tables are stored.
    """

    def __init__(self, times: np.ndarray, omega: np.ndarray) -> None:
        self._n_times = len(times)
        self._block_size = isqrt(len(times)) + 1
        offsets = np.arange(self._block_size)
        self._at_starts = np.exp(1j * np.outer(times[0] + self._block_size * offsets, omega))
        self._at_offsets = np.exp(1j * np.outer(offsets, omega))

    def synthesize(self, amplitudes: np.ndarray) -> np.ndarray:
        """Sum ``Re(A exp(i omega t))``, from (n_records, n_lines) to (n_records, n_times)."""
        block_amplitudes = amplitudes[:, None] * self._at_starts
        # With complex numbers viewed as pairs of floats, the product computes only the real part.
        blocks = block_amplitudes.conj().view(float) @ self._at_offsets.view(float).T
        return blocks.reshape(len(blocks), -1)[:, : self._n_times]

    def project(self, values: np.ndarray) -> np.ndarray:
        """Sum ``values exp(-i omega t)``, from (n_records, n_times) to (n_records, n_lines)."""
        size = self._block_size
        blocks = np.pad(values, [(0, 0), (0, size**2 - self._n_times)]).reshape(-1, size, size)
        block_sums = (blocks @ self._at_offsets.view(float)).view(complex)
        return np.sum(block_sums * self._at_starts, axis=1).conj()
