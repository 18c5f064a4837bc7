"""What many like series share: a few factors, each with a spectrum, and a rest of their own.

The fit is expectation maximisation. Each round fills the gaps, takes the factors from the
principal components of the whitened result, and smooths the spectra of both parts.
"""

from typing import NamedTuple

import numpy as np
from scipy import fft

from .._data.observations import Observations
from .._gp.kernel import Factors
from .._gp.solvers.iterative import MaskedPosterior
from .._utils.fft import Grid, power
from .._utils.linalg import TINY
from .coherence import SOLVE_TOLERANCE, smooth_power

LEAST_FALL = 0.02  # of the log determinant in a round, per value; the fill no longer moves
LEVELS_OFF = 1 / 64  # cycles per row, below which a power law is not carried on
LEAST_SHARE = 0.05  # of the rest that leaks into a factor, which its own power keeps
LEAST_POWER = 1e-7  # of a standardised series; keeps duplicates solvable

MAX_RANK = 32  # a solve costs its square for each mode
FIRST_RANK = 8  # at most, before the series' memory is known
ORDER = 2  # of the autoregression, which then whitens a smooth trend
FIRST_ROUNDS = 4
ROUNDS = 15  # of the search for the rank and the noise
MARGIN = 1.15  # over the largest eigenvalue of pure noise, by which a factor stands out
NEGLIGIBLE = 1e-6  # a loading
LEAST_NOISE = 1e-6  # of a series' variance; keeps duplicates solvable


class Components(NamedTuple):
    """The principal components of series that are scaled to a noise of 1."""

    directions: np.ndarray  # (n_series, rank), orthonormal; a negligible one if there is none
    strengths: np.ndarray  # their mean squares
    noise: np.ndarray  # (n_series, 1)


class Start(NamedTuple):
    """``values = level + loadings @ scores + residuals``, with NaN where nothing tells."""

    level: np.ndarray  # (n_series, 1)
    loadings: np.ndarray
    scores: np.ndarray  # (n_sets, rank, n_times)
    residuals: np.ndarray  # (n_sets, n_series, n_times)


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
        covariance = model.kernel(grid, np.tile(spectra, (n_sets, 1)))
        log_dets.append(covariance.log_det(0) / data.values.size)
        if _has_settled(log_dets):
            break
        tolerance = 10 * SOLVE_TOLERANCE * len(data.free)
        posterior = MaskedPosterior(data, covariance, 0.0, seed, tolerance, posterior)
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
        rest = power(modes - loadings @ scores).sum(axis=0) + TINY
        rest += _restored(grid, rest, _absorbed(grid, scores[:n_sets], n_times))
        rest *= common.size / np.sum(rest / common, axis=1, keepdims=True)
        common = smooth_power(rest.mean(axis=0), of_rest, samples * n_series)
        own = smooth_power(rest, common, samples)
        total = smooth_power(power(scores).sum(axis=0) / n_sets, of_factors, samples)
        leak = directions.T**2 @ own
        factors = np.maximum(total - leak, LEAST_SHARE * leak)
        freedom = max(n_rows - len(factors) - 1, 1)  # the level took one too
        own = np.maximum(own * variance * (1 + 1 / freedom), least)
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


def principal_factors(
    table: np.ndarray, n_rows: int, rng: np.random.Generator, most: int = MAX_RANK
) -> Components:
    """Find the components that noise does not explain, in series whose squares sum over `n_rows`.

    The noise comes down from the whole variance, so that no series becomes a factor of its own.
    """
    n_series = len(table)
    most = max(1, min(most, n_series // 3, n_rows // 4))
    edge = MARGIN * (1 + np.sqrt(n_series / n_rows)) ** 2  # after Marchenko and Pastur
    noise = variance = np.sum(table**2, axis=1, keepdims=True) / n_rows + TINY
    scores = rng.standard_normal((most + 2, table.shape[1]))
    for _ in range(ROUNDS):
        # One step of subspace iteration, at a cost linear in the series.
        spread = np.sqrt(noise)
        basis = np.linalg.qr(table @ scores.T / spread)[0]
        scores = (basis / spread).T @ table
        strengths, rotation = np.linalg.eigh(scores @ scores.T / n_rows)
        rank = min(most, int(np.sum(strengths > edge)))
        directions, strengths = basis @ rotation[:, ::-1][:, :rank], strengths[::-1][:rank]
        explained = (table @ (directions.T @ basis @ scores).T / n_rows) ** 2 @ (1 / strengths)
        rest = (variance - explained[:, None]) / (1 - rank / n_rows)
        # The components took this share of a series' noise. Solving for all of it is unstable.
        leverage = np.sum(directions**2, axis=1, keepdims=True)
        solved = np.minimum(leverage, 0.75)
        noise = (rest + (leverage - solved) * noise) / (1 - solved)
        noise = np.clip(noise, LEAST_NOISE * variance, variance)
    if not rank:
        return Components(np.full((n_series, 1), NEGLIGIBLE), np.array([edge]), variance)
    directions = np.linalg.qr(directions * spread / np.sqrt(noise))[0]
    return Components(directions, strengths, noise)


def evident_rank(values: np.ndarray, filled: np.ndarray, rng: np.random.Generator) -> int:
    """Count the factors in what a short autoregression leaves of sets of series.

    Smooth series that have nothing in common share their first few patterns all the same.
    """
    lagged = np.lib.stride_tricks.sliding_window_view(filled, ORDER + 1, axis=-1)
    rows = lagged.reshape(-1, ORDER + 1)
    gram = rows.T @ rows
    taps = np.append(-np.linalg.lstsq(gram[:-1, :-1], gram[:-1, -1], rcond=None)[0], 1)
    shocks = np.concatenate(np.where(np.isnan(values[..., ORDER:]), 0, lagged @ taps), axis=1)
    return len(principal_factors(shocks, shocks.shape[1], rng).strengths)


def first_factors(values: np.ndarray, center: bool, rng: np.random.Generator, most: int) -> Start:
    """Analyse standardised series (n_sets, n_series, n_times) with gaps.

    Regressing on the observed cells alone gets a series right that was there for only a while.
    """
    table = np.concatenate(values, axis=1)
    seen, shocks = ~np.isnan(table), rng.standard_normal(table.shape)
    known = np.where(seen, table, 0)
    filled, level = known, np.zeros((len(table), 1))
    for _ in range(FIRST_ROUNDS):
        directions, strengths, noise = principal_factors(
            filled - level, table.shape[1], rng, min(most, FIRST_RANK)
        )
        loadings = directions * np.sqrt((strengths - 1) * noise)
        scores, doubt = _regress(loadings, (known - level).T, (seen / noise).T, 1.0)
        regressors = np.column_stack([scores, np.full(len(scores), center)])
        # The loadings of all series are the prior of each.
        prior = np.append(1 / np.maximum(np.mean(loadings**2, axis=0), LEAST_NOISE), 1)
        doubt = np.pad(doubt, [(0, 0), (0, 1), (0, 1)])
        weights, _ = _regress(regressors, known, seen / noise, prior, doubt)
        loadings, level, fitted = weights[:, :-1], weights[:, -1:], weights @ regressors.T
        filled = np.where(seen, table, fitted + np.sqrt(noise) * shocks)
    scores[np.mean(seen, axis=0) < np.mean(seen) / 4] = np.nan
    parts = (np.stack(np.split(part, len(values), axis=1)) for part in (scores.T, table - fitted))
    return Start(level, loadings, *parts)


def _regress(
    design: np.ndarray,
    targets: np.ndarray,
    weights: np.ndarray,
    prior: np.ndarray | float,
    doubt: np.ndarray | float = 0.0,
) -> tuple[np.ndarray, np.ndarray]:
    """Return the ridge regression of each row of `targets`, and its covariance.

    `doubt` is the covariance of each row of the design.
    """
    size = design.shape[1]
    pairs = (design[:, :, None] * design[:, None, :] + doubt).reshape(len(design), -1)
    covariance = np.linalg.inv((weights @ pairs).reshape(-1, size, size) + prior * np.eye(size))
    return (covariance @ (weights * targets @ design)[..., None])[..., 0], covariance
