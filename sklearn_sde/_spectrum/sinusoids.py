"""Each line as a sinusoid: its frequency off the grid, its amplitude and its power."""

from math import isqrt
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from .._utils.fft import power
from .iterate import Fit
from .lines import running_median
from .objective.knots import observed_span

REACH = 4  # times the record's resolution, within which a mode belongs to a line
SMOOTHING = 64  # parts of the record, over each of which the density of readings is averaged
N_STEPS, SETTLED = 6, 1e-4  # of Gauss and Newton's method, and the modes at which it ends


class Sinusoids(NamedTuple):
    """Frequencies count in modes, and the rest is in the units of standardised data."""

    modes: np.ndarray
    std: np.ndarray
    amplitudes: np.ndarray
    spectrum: np.ndarray  # the field's, in which each line has the power that it has in the data


def fit_sinusoids(
    fit: Fit, spectrum: np.ndarray, resolved: np.ndarray, modes: np.ndarray
) -> Sinusoids:
    """Fit sinusoids near these modes to a series' filled record, less its continuum.

    `spectrum` is the field's, and `resolved` is q. Short gaps count as filled, so that strong lines
    do not leak to weak ones.
    """
    assert fit.posterior is not None
    data, grid, n = fit.data, fit.data.grid, fit.data.grid.size
    span, k = observed_span(data), grid.modes(0)
    weights = ndimage.uniform_filter1d(data.observed * 1.0, span // SMOOTHING + 1, mode="wrap")
    # Beyond the ends of the record the fill is no sinusoid, since it has to come round.
    weights *= (np.arange(n) - data.observed.any(axis=0).argmax()) % n < span
    weights /= weights.max()
    extent = weights.mean()
    nearest = np.searchsorted((modes[1:] + modes[:-1]) / 2, k)
    is_near = np.abs(k - modes[nearest]) <= np.minimum(REACH * n / span, modes[nearest] / 2)
    near, owner = np.flatnonzero(is_near), nearest[is_near]

    def by_line(values: np.ndarray | float) -> np.ndarray:
        return np.bincount(owner, values * grid.multiplicity[near], len(modes)) / n

    # The fill shrinks what the readings hardly resolve, which would tie a line to its mode.
    total = spectrum + fit.spectrum.noise
    continuum = np.minimum(running_median(total, np.inf), total)
    boost = np.maximum(extent * len(weights) / running_median(resolved, np.inf), 1)
    share = 1 - continuum / total
    lines = grid.filter(fit.posterior.mean, share + (1 - share) * boost * is_near)

    # The lines are nearly orthogonal, so that each takes its step as if it were alone.
    t = np.arange(n) - np.average(np.arange(n), weights=weights.sum(axis=0))
    counts, levers = np.maximum(weights.sum(axis=1), 1)[:, None], weights * t
    inertia = levers @ t
    amplitudes = np.zeros((len(weights), len(modes)), complex)
    for _ in range(N_STEPS):
        waves = _Waves(t, 2 * np.pi * modes / n)
        amplitudes += 2 * waves.project(weights * (lines - waves.sum(amplitudes))) / counts
        residuals = lines - waves.sum(amplitudes)
        pull = np.sum(amplitudes.conj() * waves.project(levers * residuals), axis=0).imag
        stiffness = inertia @ power(amplitudes) / 2 + 1e-12
        modes = modes + (step := np.clip(pull / stiffness * n / (2 * np.pi), -0.5, 0.5))
        if np.abs(step).max() < SETTLED:
            break

    # What a sinusoid leaves beyond the continuum is the line's drift.
    left = power(grid.forward(np.sqrt(weights) * residuals)).mean(axis=0) / extent
    scatter, width = by_line(continuum[near] * boost[near]), by_line(1.0) + 1e-12
    drift = np.maximum(by_line(left[near]) - scatter, 0)
    std = np.sqrt((scatter + drift) / width / stiffness) * n / (2 * np.pi)
    squares = np.average(power(amplitudes), axis=0, weights=counts[:, 0])

    # A line's power on the grid includes whatever it does in the padding. A weak one keeps its own.
    peaks, own = np.minimum(total - continuum, spectrum)[near], squares / 2 + drift
    on_grid = by_line(peaks) + 1e-12
    wanted = on_grid * (own / on_grid) ** (on_grid / (on_grid + scatter))
    raised = peaks * np.maximum(wanted / on_grid, 1)[owner]
    # Too much is cut from the summit alone, since a cycle between two modes needs its skirts.
    rims, caps = np.zeros(len(modes)), n * wanted / 2
    is_rim = np.diff(near + owner * n, 2, prepend=-n, append=-n) != 0
    np.maximum.at(rims, owner[is_rim], peaks[is_rim])
    for _ in range(N_STEPS):
        caps *= wanted / (by_line(np.minimum(raised, caps[owner])) + 1e-12)
    spectrum = spectrum.copy()
    spectrum[near] += np.minimum(raised, np.maximum(caps, rims)[owner]) - peaks
    is_peak = n * own / 2 > rims  # else it was tried on the skirt of another line
    return Sinusoids(modes[is_peak], std[is_peak], np.sqrt(squares[is_peak]), spectrum)


class _Waves:
    """``exp(i omega t)`` at even times, as the product of a coarse and a fine table."""

    def __init__(self, t: np.ndarray, omega: np.ndarray) -> None:
        self._n, size = len(t), isqrt(len(t)) + 1
        self._coarse = np.exp(1j * np.outer(t[0] + size * np.arange(size), omega))
        self._fine = np.exp(1j * np.outer(np.arange(size), omega))

    def sum(self, amplitudes: np.ndarray) -> np.ndarray:
        """Return each record's sum of sinusoids."""
        # Viewed as pairs of floats, a product skips the imaginary part that is not needed.
        values = (amplitudes[:, None] * self._coarse).conj().view(float) @ self._fine.view(float).T
        return values.reshape(len(values), -1)[:, : self._n]

    def project(self, values: np.ndarray) -> np.ndarray:
        """Return each record's Fourier sums."""
        size = len(self._fine)
        blocks = np.pad(values, [(0, 0), (0, size**2 - self._n)]).reshape(-1, size, size)
        return np.sum((blocks @ self._fine.view(float)).view(complex) * self._coarse, axis=1).conj()
