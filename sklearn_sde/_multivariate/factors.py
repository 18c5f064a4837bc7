"""Fit a spectral factor model to many similar series.

Each series is a weighted sum of a few common factors, plus a *specific* part that is independent
of all other series. The cross-spectrum is ``L diag(F) L' + diag(D)``, for the loadings L, the
factors' spectra F and the specific spectra D.

The fit is expectation maximisation (EM). Each iteration fills the gaps, takes the loadings from
the principal components of the whitened result, and smooths the periodograms of both parts.
"""

from typing import NamedTuple

import numpy as np
from scipy import fft

from .._data.gridded import Observations
from .._gp.relations import Factors
from .._gp.solvers.select import joint_solver
from .._utils.fft import Grid, power
from .._utils.linalg import TINY
from .coherence import SOLVE_TOLERANCE
from .factor_analysis import InitialFactors, principal_factors
from .periodogram import smooth_power

MIN_LOG_DET_CHANGE = 0.02  # per value; with less, the fill no longer changes
FACTOR_SOLVE_TOLERANCE = 10 * SOLVE_TOLERANCE  # squared error per free cell
MIN_POWER = 1e-7  # in the spectrum of a standardised series; keeps duplicated series solvable
# A factor's spectrum is at least this fraction of the specific power that leaks into its scores.
MIN_FACTOR_TO_LEAKAGE = 0.05

# The power law that restores the specific power which the levels and loadings absorb.
POWER_LAW_KNEE = 1 / 64  # cycles per row, below which it levels off
STEEPEST_SLOPE = -4  # of log power against log frequency
MIN_RETAINED_FRACTION = 0.01  # of a mode's power; keeps the mode's weight in the fit positive


class TypicalSpectra(NamedTuple):
    """The spectra, of shape (n_modes,), from which the fit starts and toward which it smooths."""

    factor: np.ndarray
    specific: np.ndarray


class FactorFit(NamedTuple):
    """The result of `fit_factors`.

    Attributes
    ----------
    factors : Factors
    spectra : ndarray of shape (n_series, n_modes)
        The total spectrum of each series, common plus specific.
    mean : ndarray of shape (n_sets, n_series, n_times)
        The series, with the posterior mean in the gaps.
    draw : ndarray of shape (n_sets, n_series, n_times)
        The series, with a posterior draw in the gaps.
    converged : bool
        Whether the linear solves of the last iteration converged.
    """

    factors: Factors
    spectra: np.ndarray
    mean: np.ndarray
    draw: np.ndarray
    converged: bool


class _Parameters(NamedTuple):
    """L, F and D."""

    loadings: np.ndarray  # (n_series, rank)
    factor_spectra: np.ndarray  # (rank, n_modes)
    specific_spectra: np.ndarray  # (n_series, n_modes)


def fit_factors(
    data: Observations,
    initial: InitialFactors,
    typical: TypicalSpectra,
    min_noise: np.ndarray,
    seed: int,
    max_rank: int,
) -> FactorFit:
    """Fit the loadings, their number, and the factors' and specific spectra by EM.

    Parameters
    ----------
    data : Observations
        One or more independent sets of standardised series, set after set, minus ``initial.level``.
    initial : InitialFactors
    typical : TypicalSpectra
    min_noise : ndarray of shape (n_series, 1)
        A lower bound of each specific spectrum: the standardised noise variance, if it is known.
    seed : int
    max_rank : int
    """
    grid = data.grid
    n_sets, n_series, n_times = initial.residuals.shape
    min_specific = min_noise + MIN_POWER
    tolerance = FACTOR_SOLVE_TOLERANCE * len(data.free)

    loadings = initial.loadings
    factor_spectra = np.tile(typical.factor, (loadings.shape[1], 1))
    residual_variance = np.nanmean(initial.residuals**2, axis=(0, 2))[:, None]
    specific_spectra = typical.specific * residual_variance + min_specific
    posterior = None
    log_dets: list[float] = []
    while True:
        factors = Factors(loadings, factor_spectra, grid.size)
        total_spectra = specific_spectra + loadings**2 @ factor_spectra
        kernel = factors.kernel(grid, np.tile(total_spectra, (n_sets, 1)))
        log_dets.append(kernel.log_det(0) / data.values.size)
        if _has_converged(log_dets):
            break

        # E step: the expected outer product is that of the mean, plus the posterior covariance.
        posterior = joint_solver(data, kernel, seed, tolerance, posterior)
        deviations = posterior.probe_deviations()
        fields = np.concatenate([posterior.mean[None], deviations / np.sqrt(len(deviations))])
        modes = grid.forward(fields).reshape(-1, n_series, *grid.half_shape)

        loadings, factor_spectra, specific_spectra = _maximisation_step(
            data, modes, specific_spectra, typical, seed, max_rank
        )
        specific_spectra = np.maximum(specific_spectra, min_specific)

    assert posterior is not None
    mean = posterior.mean[data.window].reshape(n_sets, n_series, n_times)
    draw = mean + deviations[0][data.window].reshape(mean.shape)
    observed = data.observed[data.window].reshape(mean.shape)
    factors = factors.with_loading_covariance(draw, observed, specific_spectra)
    return FactorFit(factors, total_spectra, mean, draw, posterior.converged)


def _has_converged(log_dets: list[float]) -> bool:
    """Return whether the last log determinant is close to any earlier one but the initial guess.

    Comparing with all earlier ones also ends a cycle in which a factor comes and goes. And since
    the log determinant is bounded, the iteration must end.
    """
    changes = np.abs(np.subtract(log_dets[1:-1], log_dets[-1]))
    return not np.all(changes >= MIN_LOG_DET_CHANGE)


def _maximisation_step(
    data: Observations,
    modes: np.ndarray,
    previous_specific: np.ndarray,
    typical: TypicalSpectra,
    seed: int,
    max_rank: int,
) -> _Parameters:
    """Estimate L, F and D from the filled series, given the previous specific spectra.

    `modes` has shape (n, n_series, n_modes). Its first n_sets entries belong to the posterior
    mean, and the others to posterior deviations. They are scaled so that a sum of their outer
    products is the expected sum over the sets.
    """
    grid = data.grid
    (n_times,) = data.window_shape
    n_series = modes.shape[1]
    n_sets = len(data.values) // n_series
    n_rows = n_sets * n_times
    n_samples = n_sets * data.n_observed / data.values.size  # behind each mode of one series

    # Whitened by the geometric mean of their spectra, the specific parts are nearly white noise,
    # as static factor analysis assumes.
    shape = np.exp(np.mean(np.log(previous_specific), axis=0))
    whitened = np.concatenate(grid.inverse(modes / np.sqrt(shape))[..., :n_times], axis=1)
    rng = np.random.default_rng(seed)
    directions, _, noise = principal_factors(whitened, n_rows, rng, max_rank)
    noise_std = np.sqrt(noise)
    loadings = noise_std * directions
    scores = (directions / noise_std).T @ modes

    # The specific spectra, in units of each series' noise. Each is smoothed toward their mean.
    periodograms = power(modes - loadings @ scores).sum(axis=0) + TINY
    absorbed = _absorbed_fraction(grid, scores[:n_sets], n_times)
    periodograms += _absorbed_power(grid, periodograms, absorbed)
    periodograms *= shape.size / np.sum(periodograms / shape, axis=1, keepdims=True)
    pooled = smooth_power(periodograms.mean(axis=0), typical.specific, n_samples * n_series)
    specific_spectra = smooth_power(periodograms, pooled, n_samples)

    # The scores contain the factors, plus the projection of the specific parts.
    score_spectra = smooth_power(power(scores).sum(axis=0) / n_sets, typical.factor, n_samples)
    leakage = directions.T**2 @ specific_spectra
    factor_spectra = np.maximum(score_spectra - leakage, MIN_FACTOR_TO_LEAKAGE * leakage)

    degrees_of_freedom = max(n_rows - len(factor_spectra) - 1, 1)  # the level takes one too
    specific_spectra = specific_spectra * noise * (1 + 1 / degrees_of_freedom)
    return _Parameters(loadings, factor_spectra, specific_spectra)


def _absorbed_fraction(grid: Grid, scores: np.ndarray, n_times: int) -> np.ndarray:
    """Return the fraction of each mode's specific power that the level and the loadings absorb.

    It is the mode's leverage in a regression on a constant and on the factors, whose modes are
    the `scores`, of shape (n_sets, rank, n_modes).
    """
    factor_series = np.concatenate(grid.inverse(scores)[..., :n_times], axis=1)
    regressors = np.vstack([factor_series, np.ones(factor_series.shape[1])])
    basis = np.linalg.qr(regressors.T)[0]
    basis_modes = fft.rfft(basis.T.reshape(-1, n_times), grid.size)
    return power(basis_modes).sum(axis=0) / len(basis)


def _absorbed_power(grid: Grid, periodograms: np.ndarray, absorbed: np.ndarray) -> np.ndarray:
    """Estimate the power that residual periodograms (n_series, n_modes) have lost.

    It is the `absorbed` fraction of a power law, which is fitted mainly to the modes that lost
    little. All series have the same slope, but separate amplitudes.
    """
    log_frequency = np.log(grid.modes(0) / grid.size + POWER_LAW_KNEE)
    weights = np.maximum(1 - absorbed, MIN_RETAINED_FRACTION) ** 2
    slope = np.polyfit(log_frequency, np.log(periodograms).mean(axis=0), 1, w=weights)[0]
    power_law = np.exp(np.clip(slope, STEEPEST_SLOPE, 0) * log_frequency)
    amplitudes = np.average(periodograms / power_law, axis=1, weights=weights, keepdims=True)
    return absorbed * power_law * amplitudes
