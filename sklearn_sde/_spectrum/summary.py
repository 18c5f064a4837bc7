"""A fitted spectrum in the user's units, and summaries of it: bands, lines and radial profiles."""

from dataclasses import replace
from math import prod

import numpy as np
from scipy import fft, ndimage

from .._data.gridded import Observations
from .._gp.spectrum import Report, SpectrumModel
from .._utils import validation as check
from .._utils.fft import Grid
from .._utils.linalg import TINY
from .iterate import Fit
from .lines.search import running_median
from .lines.sinusoids import LINE_HALF_WIDTH, Sinusoids, fit_sinusoids
from .objective.knots import interpolation
from .objective.laplace import log_power_variance
from .objective.penalties import LINE_FLANK_RADIUS

MAX_ABS_LOG_POWER = 100  # keeps the exponential finite and positive
# Gaps up to about this length mix a series' modes. Longer ones only shorten the record.
MAX_SCATTERED_GAP_CELLS = 32
# A candidate line is reported only if the data resolve it, and it still stands above its flanks.
MIN_LINE_RESOLVED_FRACTION = 0.5
MIN_LINE_TO_FLANK_RATIO = 3
MAX_RELATIVE_PSD_ERROR = 3  # caps `log_psd_std` where it is used as a relative error


def psd_and_report(fit: Fit, scale: float, spacing: tuple[float, ...]) -> tuple[np.ndarray, Report]:
    """Evaluate a fitted spectrum at all Fourier modes, and convert it to the user's units.

    `scale` is the unit of the standardised values, and `spacing` the cell size along each axis.
    The density is laid out as ``psd_``.
    """
    spectrum = fit.spectrum
    knots = spectrum.knots
    grid = knots.grid
    tan_delta = knots.interpolate_to_modes(knots.to_nodes @ spectrum.theta[:, 1])
    log_power = knots.interpolate_to_modes(spectrum.log_power_on_nodes)
    field_power = np.exp(log_power.clip(-MAX_ABS_LOG_POWER, MAX_ABS_LOG_POWER)) + spectrum.floor
    # The resolved fraction is the effective number of observations per mode: 1 for each complete
    # record, and less where gaps hide the mode. The fit has it for each frequency bin, or node.
    resolved_on_nodes = fit.hamiltonian.weight / np.maximum(knots.node_counts, 1e-12)
    resolved = knots.interpolate_to_modes(resolved_on_nodes)
    log_variance = _log_psd_variance(fit, resolved_on_nodes)

    centres = _line_centres(knots.lines, field_power, resolved)
    if len(centres):
        lines = fit_sinusoids(fit, field_power, resolved, centres)
    else:
        lines = Sinusoids.none(field_power)
    density = lines.spectrum * scale**2 * prod(spacing)

    # Add the uncertainty in the choices of the noise level and the parametric prior mean.
    noise_std = scale**2 * fit.alternatives.noise_std(spectrum, log_variance)
    log_variance += fit.alternatives.variance(spectrum)

    duration = grid.shape[0] * spacing[0]
    report = Report(
        tau=to_public_order(grid, np.log(density) - tan_delta),
        delta=to_public_order(grid, np.arctan(tan_delta)),
        log_psd_std=to_public_order(grid, np.sqrt(log_variance)),
        line_frequencies=lines.modes / duration,
        sigma=float(spectrum.hyper.sigma),
        mu=float(spectrum.hyper.mu),
        n_iter=len(fit.gains),
        converged=bool(fit.converged and fit.solves_converged),
        solves_converged=bool(fit.solves_converged),
        resolved=to_public_order(grid, resolved),
        noise_std=noise_std,
        extent=1 / knots.sampling.line_unit,
        line_frequencies_std=lines.std / duration,
        line_amplitudes=scale * lines.amplitudes,
        line_amplitudes_std=scale * lines.amplitudes_std,
        line_false_alarm=lines.false_alarm,
        doubtful_noise=fit.alternatives.doubtful_noise(spectrum),
    )
    return to_public_psd(grid, density), report


def to_public_order(grid: Grid, values: np.ndarray) -> np.ndarray:
    """Rearrange values from the modes of the real FFT to the order of ``frequencies_``."""
    if grid.ndim == 1:
        return values
    return fft.fftshift(grid.unfold(values))


def to_public_psd(grid: Grid, density: np.ndarray) -> np.ndarray:
    """Lay out a two-sided density as ``psd_``, which is one-sided for a series."""
    if grid.ndim == 1:
        return density * grid.multiplicity
    return to_public_order(grid, density)


def _log_psd_variance(fit: Fit, weight_per_mode: np.ndarray) -> np.ndarray:
    """Return the variance of the log spectrum at each mode, in the Laplace approximation.

    The Hamiltonian's weight is the effective number of observations in each frequency bin.
    `weight_per_mode` is that weight divided by the number of modes in the bin.
    """
    knots = fit.spectrum.knots
    weight = fit.hamiltonian.weight
    if knots.grid.ndim == 1:
        # If scattered gaps leave a fraction p of a series, they mix its modes, and the information
        # falls as p**2. The weight already has one factor of p, and this is the second. Long gaps
        # only shorten the record, so they are divided out of it.
        scattered_fraction = np.minimum(weight_per_mode / _covered_fraction(fit.data), 1)
        weight = weight * scattered_fraction
    hamiltonian = replace(fit.hamiltonian, weight=weight)
    variance = log_power_variance(hamiltonian, fit.spectrum, fit.baseline_alone)
    return knots.interpolate_to_modes(variance)


def _covered_fraction(data: Observations) -> float:
    """Return the fraction of the grid that is outside long gaps, summed over the records."""
    density = ndimage.uniform_filter1d(data.observed.astype(float), MAX_SCATTERED_GAP_CELLS)
    # Kish's effective sample size counts the cells of nonzero density, if that density is even.
    effective_cells = density.sum() ** 2 / np.sum(density**2)
    return float(effective_cells / data.grid.size)


def _line_centres(candidates: np.ndarray, spectrum: np.ndarray, resolved: np.ndarray) -> np.ndarray:
    """Return the approximate frequencies, in modes, of the candidate lines that remain peaks.

    `candidates` holds mode numbers. A frequency is the mean of the three modes round a peak,
    weighted by their amplitudes. `resolved` is the effective number of observations of each mode;
    a line that the gaps hide is dropped.
    """
    neighbours = candidates[:, None] + np.arange(-1, 2)
    flank_modes = candidates[:, None] + [-LINE_FLANK_RADIUS, LINE_FLANK_RADIUS]
    flanks = spectrum.take(flank_modes, mode="clip").min(axis=1)
    is_peak = spectrum.take(candidates) > MIN_LINE_TO_FLANK_RATIO * flanks
    is_resolved = resolved.take(neighbours, mode="clip").max(axis=1) > MIN_LINE_RESOLVED_FRACTION
    neighbours = neighbours[is_resolved & is_peak]
    amplitudes = np.sqrt(spectrum.take(neighbours, mode="clip"))
    modes = np.minimum(neighbours, len(spectrum) - 1)
    return np.sum(modes * amplitudes, axis=1) / amplitudes.sum(axis=1)


def band_power(model: SpectrumModel, low: float, high: float) -> tuple[float, float]:
    """Return the field's variance between two frequencies along axis 0, and its standard error."""
    grid, spacing, report = model.grid, model.geometry.spacing, model.report
    _check_band(low, high, nyquist=0.5 / spacing[0])
    # The weights that integrate a density over the band.
    widths = _fraction_in_band(model, low, high) / (grid.size * prod(spacing))
    variances = widths * model.psd
    n_sides = grid.multiplicity if grid.ndim == 1 else 1.0

    # Over a wide band, no estimate does much better than the sum of the periodogram. The error in
    # the noise level, which is subtracted from it, comes on top.
    periodogram_std = np.sqrt(_periodogram_sum_variance(model, widths, n_sides))
    noise_std = report.noise_std * np.sum(widths * n_sides) * prod(spacing)
    wide_band_std = np.hypot(periodogram_std, noise_std)
    # Over a narrow band, the smooth fit does better, and its errors are fully correlated.
    narrow_band_std = np.sum(variances * np.minimum(report.log_psd_std, MAX_RELATIVE_PSD_ERROR))
    return float(variances.sum()), float(min(wide_band_std, narrow_band_std))


def _check_band(low: float, high: float, nyquist: float) -> None:
    expected = (
        f"a frequency from 0 to below {nyquist:.6g}, in the units of frequencies_ (Hz for dates)"
    )
    check.require(check.is_number(low) and 0 <= low < nyquist, "low", low, expected)
    check.require(check.is_number(high) and high > low, "high", high, f"a number above low={low}")


def _fraction_in_band(model: SpectrumModel, low: float, high: float) -> np.ndarray:
    """Return the fraction of each mode's frequency bin that is in a band, shaped as `psd`."""
    n_cells = model.grid_shape[0]
    step = model.geometry.spacing[0]
    frequencies = model.frequencies if model.grid.ndim == 1 else model.frequencies[0]
    modes = np.abs(frequencies) * n_cells * step
    bin_start = np.maximum(modes - 0.5, 0)
    bin_stop = np.minimum(modes + 0.5, n_cells / 2)
    start = np.maximum(bin_start, low * n_cells * step)
    stop = np.minimum(bin_stop, high * n_cells * step)
    fraction = np.maximum(stop - start, 0) / (bin_stop - bin_start)
    return np.broadcast_to(fraction.reshape(-1, *[1] * (model.grid.ndim - 1)), model.psd.shape)


def _periodogram_sum_variance(
    model: SpectrumModel, widths: np.ndarray, n_sides: np.ndarray | float
) -> float:
    """Return the sampling variance of the periodogram's sum, with the weights `widths`.

    A sinusoid's amplitude is fixed, not random. So it adds only a cross term with the random part
    of the spectrum. `n_sides` is the number of modes that each entry of `psd` stands for.
    """
    observed_fraction = model.n_observed / model.grid.size
    resolved = observed_fraction if model.report.resolved is None else model.report.resolved
    if model.geometry.observations_per_cell:
        observed_fraction = observed_fraction / model.geometry.observations_per_cell
    steady = widths * _sinusoid_density(model)
    random = widths * model.total_psd - steady
    # A squared Gaussian of mean m has the variance 2 m**2, and gaps reduce the number of modes
    # that are effectively observed: by `resolved` at each frequency, or by `observed_fraction`.
    return np.sum(2 * (random**2 / resolved + 2 * random * steady / observed_fraction) / n_sides)


def _sinusoid_density(model: SpectrumModel) -> np.ndarray:
    """Return the part of `psd` that is due to sinusoids of constant amplitude."""
    report = model.report
    density = np.zeros(model.psd.shape)
    if report.line_amplitudes is None or not len(report.line_amplitudes):
        return density
    bin_width = model.frequencies[1]
    total = model.total_psd
    peaks = np.clip(total - running_median(total, np.inf), 0, model.psd)
    modes = model.grid.modes(0)
    centres = report.line_frequencies / bin_width
    for centre, amplitude in zip(centres, report.line_amplitudes, strict=True):
        is_near = np.abs(modes - centre) <= LINE_HALF_WIDTH
        peak_variance = bin_width * peaks[is_near].sum()
        steady_fraction = amplitude**2 / 2 / (peak_variance + TINY)
        density[is_near] = peaks[is_near] * min(steady_fraction, 1)
    return density


def radial_psd(model: SpectrumModel) -> tuple[np.ndarray, np.ndarray]:
    """Return wavenumbers ``|f|``, and a field's variance per unit wavenumber at each."""
    if model.grid.ndim == 1:
        raise ValueError(
            "radial_psd needs a field with two or more axes, but this spectrum is that of a "
            "series. Use frequencies_ and psd_."
        )
    bin_widths = 1 / np.multiply(model.grid_shape, model.geometry.spacing)
    ring_width = bin_widths.max()
    radius = np.sqrt(sum(f**2 for f in np.ix_(*model.frequencies))).ravel() / ring_width
    rings = np.arange(int(radius.max()) + 3.0)
    # Each mode is divided linearly between the two nearest rings.
    density = model.psd.ravel() @ interpolation(rings, radius) * bin_widths.prod() / ring_width
    density[0] *= 2  # the first ring is half as wide
    return rings * ring_width, density
