"""How the columns of a table move together, frequency by frequency.

Each column is whitened by its own spectrum. What covariance is left between the columns'
modes is their coherence, which is taken as constant within a band of frequencies.
"""

import numpy as np

from .._gp.iterative import IterativePosterior
from .._gp.joint import JointPosterior
from .._gp.kernel import Kernel
from .._gp.multioutput import Coherence, band_edges
from .._gp.observations import Observations
from .._numerics.fft import Grid

LEAST_FALL = 0.005  # of the log determinant in a round, per value; the fill no longer moves
LONGEST_STEP = 2.0  # over that of EM; any longer one may diverge
SOLVE_TOLERANCE = 1e-3  # squared error per free cell, far below the scatter of a draw
SMOOTHING = (np.inf, 8.0, 2.5, 0.7, 0.1)  # widths, in bands, of ever finer averages
NEIGHBOURS = 2  # such widths, over which the evidence for an average is gathered
LEAST_EIGENVALUE = 1e-3  # keeps duplicated columns solvable

FOLDS = 5  # of which one is held out

FEWEST_MODES = 8  # in a band, and one for each series, so that its matrix has full rank
BAND_WIDTH = 1 / 4  # relative to the band's frequency
WIDEST_BAND = 1 / 128  # cycles per sample; a lag of 32 samples turns a quarter within it


def fit_coherence(
    data: Observations, spectra: np.ndarray, n_series: int, seed: int
) -> tuple[Coherence, bool]:
    """Estimate the coherence by EM, from one or more sets of `n_series` series.

    Also tell whether the solves converged. The rounds always do: each must lower the log
    determinant by a fixed amount, and `LEAST_EIGENVALUE` bounds that from below.
    """
    grid, by_set = data.grid, (-1, n_series, *data.grid.half_shape)
    starts = band_starts(grid, n_series)
    edges = band_edges(starts, grid)
    # Where values are missing a round changes less, and so does chance: all modes count.
    samples = np.diff(edges) * len(data.values) / n_series
    # EM goes only about as far toward its goal as the share of the cells that is observed.
    stride = min(data.values.size / data.n_observed, LONGEST_STEP)
    coherence = Coherence(starts, np.tile(np.eye(n_series, dtype=complex), (len(starts), 1, 1)))
    covariance = coherence.covariance(grid, spectra)
    tolerance = SOLVE_TOLERANCE * len(data.free)
    posterior = JointPosterior(data, covariance, seed, tolerance)
    while True:
        # The expected outer product is that of the mean, plus the posterior's covariance.
        modes = covariance.whiten_each(posterior.mean).reshape(by_set)
        spread = covariance.whiten_each(posterior.probe_deviations()).reshape(by_set)
        scatter = _band_means(modes, edges) + _band_means(spread, edges)
        matrices = _beyond(coherence.matrices, _shrink(scatter, samples), stride)
        coherence, before = Coherence(starts, matrices), covariance.log_det(n_series)
        covariance = coherence.covariance(grid, spectra)
        # The log determinant falls by twice what a round explains.
        fall = before - covariance.log_det(n_series)
        if not fall > LEAST_FALL * stride * data.n_observed:
            return coherence, posterior.converged
        posterior = JointPosterior(data, covariance, seed, tolerance, posterior)


def whitened_draw(data: Observations, spectrum: np.ndarray, seed: int) -> np.ndarray:
    """Return the whitened modes of a series' records, the gaps filled by a posterior draw."""
    covariance = Kernel(data.grid, spectrum)
    posterior = IterativePosterior(data, covariance, seed, SOLVE_TOLERANCE * len(data.free))
    return covariance.whiten(posterior.mean + posterior.probe_deviations()[0])


def held_out_gain(grid: Grid, modes: np.ndarray) -> float:
    """Return the nats a value that coherence gains on whitened modes which it has not seen."""
    edges = band_edges(band_starts(grid, len(modes)), grid)
    sets, total = modes.swapaxes(0, 1), 0.0
    folds = np.arange(grid.half_shape[0]) % FOLDS
    samples = np.diff(edges) * len(sets) * (1 - 1 / FOLDS)
    seen, unseen = _band_means(sets * (folds > 0), edges), np.split(sets, edges[1:-1], axis=-1)
    for matrix, band, start in zip(_shrink(seen, samples), unseen, edges, strict=False):
        z = np.concatenate(band[..., -start % FOLDS :: FOLDS], axis=1)
        misfit = np.vdot(z, np.linalg.solve(matrix, z) - z).real
        total -= misfit + z.shape[1] * np.linalg.slogdet(matrix)[1]
    return total / (2 * sets[..., ::FOLDS].size)


def band_starts(grid: Grid, n_series: int) -> np.ndarray:
    """Space bands by log frequency, but narrowly enough to follow the phase of a lag."""
    n, starts = grid.size, [0.0]
    narrowest, widest = max(FEWEST_MODES, n_series), WIDEST_BAND * n
    while True:
        start = starts[-1] + max(narrowest, min(BAND_WIDTH * starts[-1], widest))
        if start >= (n - narrowest) / 2:  # too little is left for a band of its own
            return np.array(starts) / n
        starts.append(start)


def _band_means(modes: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """Average the outer products of modes, shape (draws, series, k), within each band."""
    parts = np.split(modes, edges[1:-1], axis=-1)
    return np.array([np.mean(z @ z.conj().swapaxes(1, 2), axis=0) / z.shape[-1] for z in parts])


def _shrink(scatter: np.ndarray, samples: np.ndarray) -> np.ndarray:
    """Go from the identity through ever finer averages, each as far as it beats noise.

    `scatter` holds each band's sample covariance, from so many `samples`.
    """
    n_bands, n_series, _ = scatter.shape
    identity = np.eye(n_series)
    distance = np.subtract.outer(np.arange(n_bands), np.arange(n_bands))
    estimate = np.broadcast_to(identity, scatter.shape)
    for width in SMOOTHING:
        kernel = np.exp(-0.5 * (distance / width) ** 2)
        weights = kernel * samples / (kernel @ samples)[:, None]
        average = _correlation(np.tensordot(weights, scatter, 1))
        # The change is measured in the metric of the estimate so far.
        change = np.linalg.solve(estimate, average) - identity
        squared_change = np.einsum("bij,bji->b", change, change).real
        entry_variance = weights**2 @ (1 / samples)
        over_chance = squared_change / (n_series * (n_series - 1) * entry_variance)
        # Among many bands one stands out by luck, so its neighbours must bear it out.
        around = np.exp(-0.5 * (distance / (NEIGHBOURS * max(width, 1))) ** 2)
        over_chance = np.minimum(over_chance, around @ over_chance / around.sum(axis=1))
        # James and Stein's rule has no square. But a trace of the coarser average would swamp
        # the small eigenvalues of a strong coherence, and widen the error bars.
        trust = 1 - 1 / np.maximum(over_chance, 1) ** 2
        estimate = estimate + trust[:, None, None] * (average - estimate)
    return estimate


def _beyond(old: np.ndarray, new: np.ndarray, stride: float) -> np.ndarray:
    """Lengthen the step between two stacks of correlations, along a curve of definite ones."""
    root = np.linalg.cholesky(old)
    inverse = np.linalg.inv(root)
    gains, vectors = np.linalg.eigh(inverse @ new @ inverse.conj().swapaxes(1, 2))
    factor = root @ vectors * gains[:, None] ** (stride / 2)
    return _correlation(factor @ factor.conj().swapaxes(1, 2))


def _correlation(covariances: np.ndarray) -> np.ndarray:
    """Scale a stack of matrices to a unit diagonal, and keep them invertible."""
    scale = np.sqrt(np.einsum("bii->bi", covariances).real)
    correlations = covariances / (scale[:, :, None] * scale[:, None, :])
    return (1 - LEAST_EIGENVALUE) * correlations + LEAST_EIGENVALUE * np.eye(scale.shape[1])
