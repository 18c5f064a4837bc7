"""What many like series share: a few factors, each with a spectrum, and a rest of their own.

The fit is expectation maximisation. Each round fills the gaps, takes the factors from the
principal components of the whitened result, and smooths the spectra of both parts.
"""

from typing import NamedTuple

import numpy as np
from scipy import fft

from .._gp.factored import FactoredPosterior
from .._gp.multioutput import Factors
from .._gp.observations import Observations
from .._numerics.fft import Grid, power
from .coherence import SOLVE_TOLERANCE
from .components import Start, moderated, principal_factors
from .smoothing import smooth_power

LEAST_FALL = 0.02  # of the log determinant in a round, per value; the fill no longer moves
LEVELS_OFF = 1 / 64  # cycles per row, below which a power law is not carried on
LEAST_SHARE = 0.05  # of the rest that leaks into a factor, which its own power keeps
LEAST_POWER = 1e-7  # of a standardised series; keeps duplicates solvable


class FactorFit(NamedTuple):
    """The factors, with each series' total spectrum."""

    factors: Factors
    spectra: np.ndarray
    mean: np.ndarray  # the sets of series, with the posterior mean in the gaps,
    draw: np.ndarray  # and with a draw
    converged: bool


def fit_factors(
    data: Observations,
    start: Start,
    typical: tuple[np.ndarray, np.ndarray],
    scale: np.ndarray,
    noise: float,
    seed: int,
    most: int,
) -> FactorFit:
    """Fit one or more sets of series, given the typical spectra of a factor and of the rest.

    The data are free of the start's levels, and in units of each series' `scale`. In the
    original units, each has at least this much `noise` of its own.
    """
    grid, (n_sets, n_series, n_times) = data.grid, start.residuals.shape
    (of_factors, of_rest), loadings = typical, start.loadings
    samples, n_rows = n_sets * data.n_observed / data.values.size, n_sets * n_times
    least = noise / scale**2 + LEAST_POWER
    factors = np.tile(of_factors, (loadings.shape[1], 1))
    own = of_rest * np.nanmean(start.residuals**2, axis=(0, 2))[:, None] + least
    posterior = None
    log_dets: list[float] = []
    while True:
        model, spectra = Factors(loadings, factors, grid.size), own + loadings**2 @ factors
        covariance = model.covariance(grid, np.tile(spectra, (n_sets, 1)))
        log_dets.append(covariance.log_det(0) / data.values.size)
        if _has_settled(log_dets):
            break
        tolerance = 10 * SOLVE_TOLERANCE * len(data.free)
        posterior = FactoredPosterior(data, covariance, seed, tolerance, posterior)
        # The expected outer product is that of the mean, plus the posterior's covariance.
        deviations = posterior.probe_deviations()
        parts = np.concatenate([posterior.mean[None], deviations / np.sqrt(len(deviations))])
        modes = grid.forward(parts).reshape(-1, n_series, *grid.half_shape)

        # Against the spectrum that they have in common, the series' own parts are white noise.
        common = np.exp(np.mean(np.log(own), axis=0))
        white = np.concatenate(grid.inverse(modes / np.sqrt(common))[..., :n_times], axis=1)
        directions, _, variance = principal_factors(
            white, n_rows, np.random.default_rng(seed), most
        )
        spread, loadings = np.sqrt(variance), np.sqrt(variance) * directions
        scores = (directions / spread).T @ modes
        rest = power(modes - loadings @ scores).sum(axis=0) + 1e-300
        rest += _restored(grid, rest, _absorbed(grid, scores[:n_sets], n_times))
        rest *= common.size / np.sum(rest / common, axis=1, keepdims=True)
        common = smooth_power(rest.mean(axis=0), of_rest, samples * n_series)
        own = smooth_power(rest, common, samples)
        total = smooth_power(power(scores).sum(axis=0) / n_sets, of_factors, samples)
        leak = directions.T**2 @ own
        factors = np.maximum(total - leak, LEAST_SHARE * leak)
        freedom = max(n_rows - len(factors) - 1, 1)  # the level took one too
        variance = moderated(variance * scale**2 * (1 + 1 / freedom), freedom) / scale**2
        own = np.maximum(own * variance, least)
    assert posterior is not None
    mean = posterior.mean[data.window].reshape(n_sets, n_series, n_times)
    draw = mean + deviations[0][data.window].reshape(mean.shape)
    observed = data.observed[data.window].reshape(draw.shape)
    return FactorFit(
        model.with_doubt(draw, observed, own), spectra, mean, draw, posterior.converged
    )


def _has_settled(log_dets: list[float]) -> bool:
    """Tell whether the last round is back at an earlier one; the start is too rough to count.

    So the rounds end where a factor comes and goes in turn, and in a bounded range they must.
    """
    return not np.all(np.abs(np.subtract(log_dets[1:-1], log_dets[-1])) >= LEAST_FALL)


def _absorbed(grid: Grid, scores: np.ndarray, n_times: int) -> np.ndarray:
    """Return the share of the rest's power at each mode that passes for a level or a loading."""
    series = np.concatenate(grid.inverse(scores)[..., :n_times], axis=1)
    basis = np.linalg.qr(np.vstack([series, np.ones(series.shape[1])]).T)[0]
    modes = fft.rfft(basis.T.reshape(-1, n_times), grid.size)
    return power(modes).sum(axis=0) / len(basis)


def _restored(grid: Grid, rest: np.ndarray, absorbed: np.ndarray) -> np.ndarray:
    """Return the power that was absorbed, from the power law of the modes that kept theirs."""
    frequency = np.log(grid.modes(0) / grid.size + LEVELS_OFF)
    kept = np.maximum(1 - absorbed, 0.01) ** 2
    typical = np.log(rest).mean(axis=0)
    slope = np.polyfit(frequency, typical, 1, w=kept)[0]
    law = np.exp(np.clip(slope, -4, 0) * frequency)
    return absorbed * law * np.average(rest / law, axis=1, weights=kept, keepdims=True)
