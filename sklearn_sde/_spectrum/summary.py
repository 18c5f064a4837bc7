"""A fitted spectrum in the user's units, and its sums over bands and rings."""

from dataclasses import replace
from functools import partial
from math import prod

import numpy as np
from scipy import fft, ndimage

from .._data.observations import Observations
from .._gp.spectrum import Report, SpectrumModel
from .._utils import validation as check
from .._utils.fft import Grid
from .._utils.linalg import TINY
from .iterate import Fit
from .lines import running_median
from .objective.knots import interpolation
from .objective.laplace import log_power_variance
from .objective.prior import FLANK
from .sinusoids import REACH, fit_sinusoids

SCATTERED = 32  # cells; longer gaps shorten a record, and do not mix its modes


def band_power(model: SpectrumModel, low: float, high: float) -> tuple[float, float]:
    """Return the variance between two frequencies of axis 0, and its standard deviation."""
    grid, spacing, report = model.grid, model.geometry.spacing, model.report
    _check_band(low, high, nyquist=0.5 / spacing[0])
    volume = grid.size * prod(spacing)
    cell = _overlap(model, low, high) / volume
    power = cell * model.psd

    # A periodogram summed over the band would scatter so much. Over a wide band no
    # estimate does much better, and the split into field and noise adds its own error.
    sides = grid.multiplicity if grid.ndim == 1 else 1.0
    resolved = model.n_observed / grid.size if report.resolved is None else report.resolved
    total, lines = cell * model.total_psd, cell * _sinusoid_density(model)
    # A sinusoid's amplitude is no random draw, and scatters only with what lies beneath it.
    rest, seen = total - lines, model.n_observed / grid.size / (model.geometry.rate or 1)
    scatter = np.sum(2 * (rest**2 / resolved + 2 * rest * lines / seen) / sides)
    split = report.noise_std * np.sum(cell * sides) * prod(spacing)
    # Within a narrow band the fit's errors move together, and its smoothing makes them less.
    together = np.sum(power * np.minimum(report.log_psd_std, 3))
    return float(power.sum()), float(min(np.hypot(np.sqrt(scatter), split), together))


def _sinusoid_density(model: SpectrumModel) -> np.ndarray:
    """Return the part of `psd` that steady sinusoids make."""
    density, report = np.zeros(model.psd.shape), model.report
    if report.line_amplitudes is not None and len(report.line_amplitudes):
        step, total = model.frequencies[1], model.total_psd
        peaks = np.clip(total - running_median(total, np.inf), 0, model.psd)
        modes, centres = model.grid.modes(0), report.line_frequencies / step
        for centre, amplitude in zip(centres, report.line_amplitudes, strict=True):
            near = np.abs(modes - centre) <= REACH
            share = amplitude**2 / 2 / (step * peaks[near].sum() + TINY)
            density[near] = peaks[near] * min(share, 1)
    return density


def _overlap(model: SpectrumModel, low: float, high: float) -> np.ndarray:
    """Return the share of each mode's cell that lies in the band, in the shape of `psd`."""
    n, step = model.grid_shape[0], model.geometry.spacing[0]
    along = model.frequencies if model.grid.ndim == 1 else model.frequencies[0]
    k = np.abs(along) * n * step
    start, stop = np.maximum(k - 0.5, 0), np.minimum(k + 0.5, n / 2)
    inside = np.minimum(stop, high * n * step) - np.maximum(start, low * n * step)
    share = np.maximum(inside, 0) / (stop - start)
    return np.broadcast_to(share.reshape(-1, *[1] * (model.grid.ndim - 1)), model.psd.shape)


def _check_band(low: float, high: float, nyquist: float) -> None:
    expected = f"a frequency from 0 to below {nyquist:.6g}, in the units of frequencies_"
    check.require(check.is_number(low) and 0 <= low < nyquist, "low", low, expected)
    check.require(check.is_number(high) and high > low, "high", high, f"a number above low={low}")


def line_details(model: SpectrumModel) -> tuple[np.ndarray, np.ndarray]:
    """Return the std of each line's frequency, and its amplitude; from `psd` in old pickles."""
    report, step = model.report, 1 / (model.grid_shape[0] * model.geometry.spacing[0])
    if report.line_frequencies_std is not None and report.line_amplitudes is not None:
        return report.line_frequencies_std, report.line_amplitudes
    near = np.rint(report.line_frequencies / step).astype(int)[:, None] + np.arange(-2, 3)
    variance = step * model.psd.take(near, mode="clip").sum(axis=1)
    return np.full(len(near), step / 4), np.sqrt(2 * variance)


def radial_psd(model: SpectrumModel) -> tuple[np.ndarray, np.ndarray]:
    """Return wavenumbers, and a field's density summed round the ring at each."""
    if model.grid.ndim == 1:
        raise ValueError(
            "radial_psd needs a field with two or more axes, but this spectrum is that of a "
            "series. Use frequencies_ and psd_."
        )
    steps = 1 / np.multiply(model.grid_shape, model.geometry.spacing)
    # Each mode is shared between two rings, which are as wide as the coarsest axis resolves.
    radius = np.sqrt(sum(f**2 for f in np.ix_(*model.frequencies))).ravel() / steps.max()
    rings = np.arange(int(radius.max()) + 3.0)
    density = model.psd.ravel() @ interpolation(rings, radius) * steps.prod() / steps.max()
    density[0] *= 2  # the first ring is half as wide
    return rings * steps.max(), density


def lay_out(grid: Grid, half: np.ndarray) -> np.ndarray:
    """Return values on the kept half of the modes in the order of ``frequencies_``."""
    return half if grid.ndim == 1 else fft.fftshift(grid.unfold(half))


def as_density(grid: Grid, half: np.ndarray) -> np.ndarray:
    """The same for a spectrum, which in a series is one-sided."""
    return half * grid.multiplicity if grid.ndim == 1 else lay_out(grid, half)


def in_units(fit: Fit, scale: float, spacing: tuple[float, ...]) -> tuple[np.ndarray, Report]:
    """Take a fit from its knots to the modes, in the user's units and order."""
    spectrum, knots = fit.spectrum, fit.spectrum.knots
    grid = knots.grid
    laid_out = partial(lay_out, grid)
    t = knots.spread(knots.to_nodes @ spectrum.theta[:, 1])
    field = np.exp(knots.spread(spectrum.log_power_on_nodes).clip(-100, 100)) + spectrum.floor
    shares = fit.hamiltonian.weight / np.maximum(knots.node_counts, 1e-12)
    resolved = knots.spread(shares)
    # Scattered gaps mix the modes, so the information falls with the square of the resolved share.
    clarity = np.minimum(shares / _extent(fit.data), 1) if grid.ndim == 1 else 1
    informed = replace(fit.hamiltonian, weight=fit.hamiltonian.weight * clarity)
    variance = knots.spread(log_power_variance(informed, spectrum, fit.baseline_alone))
    modes = std = amplitudes = _line_centres(knots.lines, field, resolved)
    if len(modes):
        modes, std, amplitudes, field = fit_sinusoids(fit, field, resolved, modes)
    density, duration = field * scale**2 * prod(spacing), grid.shape[0] * spacing[0]
    noise_std = scale**2 * fit.doubt.noise_std(spectrum, variance)
    variance += fit.doubt.variance(spectrum)
    report = Report(
        tau=laid_out(np.log(density) - t),
        delta=laid_out(np.arctan(t)),
        log_psd_std=laid_out(np.sqrt(variance)),
        line_frequencies=modes / duration,
        sigma=float(spectrum.hyper.sigma),
        mu=float(spectrum.hyper.mu),
        n_iter=len(fit.gains),
        converged=bool(fit.converged and fit.solves_converged),
        solves_converged=bool(fit.solves_converged),
        resolved=laid_out(resolved),
        noise_std=noise_std,
        extent=1 / knots.sampling.line_unit,
        line_frequencies_std=std / duration,
        line_amplitudes=scale * amplitudes,
    )
    return as_density(grid, density), report


def _extent(data: Observations) -> float:
    """Return the share of the grid over which the readings spread, summed over the records."""
    density = ndimage.uniform_filter1d(data.observed * 1.0, SCATTERED)
    return float(density.sum() ** 2 / np.sum(density**2) / data.grid.size)


def _line_centres(lines: np.ndarray, density: np.ndarray, resolved: np.ndarray) -> np.ndarray:
    """Locate each line between the modes. Some that were tried have sunk back, and are left out."""
    near = lines[:, None] + np.arange(-1, 2)
    flanks = density.take(lines[:, None] + [-FLANK, FLANK], mode="clip").min(axis=1)
    is_resolved = resolved.take(near, mode="clip").max(axis=1) > 0.5
    near = near[is_resolved & (density.take(lines) > 3 * flanks)]
    amplitudes = np.sqrt(density.take(near, mode="clip"))
    return np.sum(np.minimum(near, len(density) - 1) * amplitudes, 1) / amplitudes.sum(axis=1)
