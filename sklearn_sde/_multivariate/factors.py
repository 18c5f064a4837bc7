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
FACTOR_SOLVE_TOLERANCE = 10 * SOLVE_TOLERANCE  # squared error of a solve per unknown cell
MIN_POWER = 1e-7  # in the spectrum of a standardised series; keeps duplicated series solvable
# A factor's spectrum is at least this fraction of the specific power that leaks into its scores.
MIN_FACTOR_TO_LEAKAGE = 0.05

# The power law that restores the specific power which the intercepts and loadings absorb.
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
    """The parameters of the cross-spectrum ``L diag(F) L' + diag(D)``, in that order."""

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
    """Fit the number of factors, their loadings and all spectra by expectation maximisation.

    Each series is a weighted sum of the factors, plus a *specific* part that is independent of all
    other series.

    Parameters
    ----------
    data : Observations
        One or more independent sets of standardised series, set after set, minus their intercepts.
    initial : InitialFactors
        A fit that ignores the order of the rows. It supplies the first loadings.
    typical : TypicalSpectra
        The first spectra of the factors and of the specific parts.
    min_noise : ndarray of shape (n_series, 1)
        A lower bound of each specific spectrum: the standardised noise variance, if it is known.
    seed : int
    max_rank : int
    """
    grid = data.grid
    n_sets, n_series, n_times = initial.residuals.shape
    min_specific = min_noise + MIN_POWER
    n_unknown = len(data.free)  # cells that are missing or have a standard error
    tolerance = FACTOR_SOLVE_TOLERANCE * n_unknown

    loadings = initial.loadings
    factor_spectra = np.tile(typical.factor, (loadings.shape[1], 1))
    residual_variance = np.nanmean(initial.residuals**2, axis=(0, 2))[:, None]
    specific_spectra = typical.specific * residual_variance + min_specific
    solver = None
    log_dets: list[float] = []
    while True:
        factors = Factors(loadings, factor_spectra, grid.size)
        total_spectra = specific_spectra + loadings**2 @ factor_spectra
        kernel = factors.kernel(grid, np.tile(total_spectra, (n_sets, 1)))
        log_det = kernel.log_det(0)  # this kernel ignores the argument, a number of records
        log_dets.append(log_det / data.values.size)
        if _has_converged(log_dets):
            break

        # E step: the expected outer product is that of the mean, plus the posterior covariance.
        # The latter is estimated from posterior draws minus their mean.
        solver = joint_solver(data, kernel, seed, tolerance, solver)
        deviations = solver.probe_deviations()
        fields = np.concatenate([solver.mean[None], deviations / np.sqrt(len(deviations))])
        modes = grid.forward(fields).reshape(-1, n_series, *grid.half_shape)

        loadings, factor_spectra, specific_spectra = _maximisation_step(
            data, modes, specific_spectra, typical, seed, max_rank
        )
        specific_spectra = np.maximum(specific_spectra, min_specific)

    assert solver is not None
    unpadded = data.window
    mean = solver.mean[unpadded].reshape(n_sets, n_series, n_times)
    draw = mean + deviations[0][unpadded].reshape(mean.shape)
    observed = data.observed[unpadded].reshape(mean.shape)
    factors = factors.with_loading_covariance(draw, observed, specific_spectra)
    return FactorFit(factors, total_spectra, mean, draw, solver.converged)


def _has_converged(log_dets: list[float]) -> bool:
    """Return whether the last log determinant is close to any earlier one, except the first.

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
    """Estimate the loadings, the factors' spectra and the specific spectra from the filled series.

    The *specific* part of a series is what the factors leave unexplained.

    `modes` holds Fourier coefficients, of shape (n, n_series, n_modes). Its first n_sets entries
    belong to the posterior mean, and the others to posterior draws minus that mean. They are
    scaled so that a sum of their outer products is the expected sum over the sets.
    """
    grid = data.grid
    (n_times,) = data.window_shape
    n_series = modes.shape[1]
    n_sets = len(data.values) // n_series
    n_rows = n_sets * n_times
    n_samples = n_sets * data.n_observed / data.values.size  # behind each mode of one series

    # Whitened by the geometric mean of their spectra, the specific parts are nearly white noise,
    # as static factor analysis assumes.
    common_spectrum = np.exp(np.mean(np.log(previous_specific), axis=0))
    whitened_modes = modes / np.sqrt(common_spectrum)
    whitened = np.concatenate(grid.inverse(whitened_modes)[..., :n_times], axis=1)
    rng = np.random.default_rng(seed)
    directions, _, noise = principal_factors(whitened, n_rows, rng, max_rank)
    noise_std = np.sqrt(noise)
    loadings = noise_std * directions
    scores = (directions / noise_std).T @ modes

    # The specific spectra come from the residuals, plus the power that the regression took away.
    periodograms = power(modes - loadings @ scores).sum(axis=0) + TINY
    absorbed = _absorbed_fraction(grid, scores[:n_sets], n_times)
    periodograms += _absorbed_power(grid, periodograms, absorbed)
    # Scale each to a whitened variance of 1, so that it can be smoothed toward the mean of all.
    whitened_power = np.sum(periodograms / common_spectrum, axis=1, keepdims=True)
    periodograms *= common_spectrum.size / whitened_power
    pooled = smooth_power(periodograms.mean(axis=0), typical.specific, n_samples * n_series)
    specific_spectra = smooth_power(periodograms, pooled, n_samples)

    # The scores contain the factors, plus the projection of the specific parts.
    score_spectra = smooth_power(power(scores).sum(axis=0) / n_sets, typical.factor, n_samples)
    leakage = directions.T**2 @ specific_spectra
    factor_spectra = np.maximum(score_spectra - leakage, MIN_FACTOR_TO_LEAKAGE * leakage)

    # Restore the scale of each series, and inflate it slightly since it is only an estimate.
    degrees_of_freedom = max(n_rows - len(factor_spectra) - 1, 1)  # the intercept takes one too
    specific_spectra = specific_spectra * noise * (1 + 1 / degrees_of_freedom)
    return _Parameters(loadings, factor_spectra, specific_spectra)


def _absorbed_fraction(grid: Grid, scores: np.ndarray, n_times: int) -> np.ndarray:
    """Return the fraction of the residual power at each frequency that a regression removes.

    The regression is on a constant and on the factors, and the fraction is the leverage of that
    Fourier mode. `scores` holds the factors' modes, of shape (n_sets, rank, n_modes).
    """
    factor_series = np.concatenate(grid.inverse(scores)[..., :n_times], axis=1)
    regressors = np.vstack([factor_series, np.ones(factor_series.shape[1])])
    basis = np.linalg.qr(regressors.T)[0]
    basis_modes = fft.rfft(basis.T.reshape(-1, n_times), grid.size)
    return power(basis_modes).sum(axis=0) / len(basis)


def _absorbed_power(grid: Grid, periodograms: np.ndarray, absorbed: np.ndarray) -> np.ndarray:
    """Estimate the power that residual periodograms (n_series, n_modes) have lost.

    The regression on the factors has removed the fraction `absorbed` of each mode. The original
    power is estimated by a power law, which is fitted mainly to the modes that lost little. All
    series have the same slope, but separate amplitudes.
    """
    log_frequency = np.log(grid.modes(0) / grid.size + POWER_LAW_KNEE)
    weights = np.maximum(1 - absorbed, MIN_RETAINED_FRACTION) ** 2
    slope = np.polyfit(log_frequency, np.log(periodograms).mean(axis=0), 1, w=weights)[0]
    power_law = np.exp(np.clip(slope, STEEPEST_SLOPE, 0) * log_frequency)
    amplitudes = np.average(periodograms / power_law, axis=1, weights=weights, keepdims=True)
    return absorbed * power_law * amplitudes
