"""How the columns of a table move together, frequency by frequency.

Each column is whitened by its own spectrum. What covariance is left between the columns'
modes is their coherence, which is taken as constant within a band of frequencies.
"""

from math import ceil
from typing import NamedTuple

import numpy as np
from scipy import special
from scipy.sparse.csgraph import connected_components

from .data import Data
from .grid import Grid
from .solvers.covariance import Circulant, Coherent
from .solvers.iterative import IterativePosterior
from .solvers.joint import JointPosterior

MAX_ROUNDS = 100
LEAST_FALL = 0.005  # of the log determinant in a round, per value; the fill no longer moves
SOLVE_TOLERANCE = 1e-3  # squared error per free cell, far below the scatter of a draw
SMOOTHING = (np.inf, 8.0, 2.5, 0.7, 0.1)  # widths, in bands, of ever finer averages
LEAST_EIGENVALUE = 1e-3  # keeps duplicated columns solvable

FEWEST_MODES = 8  # in a band, and one for each series, so that its matrix has full rank
BAND_WIDTH = 1 / 4  # relative to the band's frequency
WIDEST_BAND = 1 / 128  # cycles per sample; a lag of 32 samples turns a quarter within it

POOLED_BANDS = (1, 4, 16)  # narrow bands show a lag, and wide ones a weak relation
FALSE_LINKS = 1e-4  # about the chance that a table of unrelated columns gets a link
MAX_GROUP = 128  # columns; the cost of a group grows with the cube of its size


class Coherence(NamedTuple):
    """One complex correlation matrix for each band of frequencies."""

    starts: np.ndarray  # each band's lowest frequency, in cycles per sample
    matrices: np.ndarray

    def covariance(self, grid: Grid, spectra: np.ndarray) -> Coherent:
        return Coherent(grid, spectra, _edges(self.starts, grid), self.matrices)


def fit_coherence(
    data: Data, spectra: np.ndarray, n_series: int, seed: int
) -> tuple[Coherence, bool]:
    """Estimate the coherence by EM, from one or more sets of `n_series` series.

    Also tell whether the solves converged.
    """
    grid, by_set = data.grid, (-1, n_series, *data.grid.half_shape)
    starts = _band_starts(grid, n_series)
    edges = _edges(starts, grid)
    samples = np.diff(edges) * _overlap(data, n_series)
    coherence = Coherence(starts, np.tile(np.eye(n_series, dtype=complex), (len(starts), 1, 1)))
    posterior, log_det = None, np.inf
    for _ in range(MAX_ROUNDS):
        covariance = coherence.covariance(grid, spectra)
        # The log determinant falls by twice what a round explains.
        log_det, previous = covariance.log_det(n_series), log_det
        if previous - log_det < LEAST_FALL * data.n_observed:
            break
        tolerance = SOLVE_TOLERANCE * len(data.free)
        posterior = JointPosterior(data, covariance, seed, tolerance, posterior)
        # The expected outer product is that of the mean, plus the posterior's covariance.
        modes = covariance.whiten_each(posterior.mean).reshape(by_set)
        spread = covariance.whiten_each(posterior.probe_deviations()).reshape(by_set)
        scatter = _band_means(modes, edges) + _band_means(spread, edges)
        coherence = Coherence(starts, _shrink(scatter, samples))
    assert posterior is not None
    return coherence, posterior.converged


def whitened_draw(data: Data, spectrum: np.ndarray, seed: int) -> np.ndarray:
    """Return the whitened modes of a series' records, the gaps filled by a posterior draw."""
    covariance = Circulant(data.grid, spectrum)
    posterior = IterativePosterior(data, covariance, seed, SOLVE_TOLERANCE * len(data.free))
    return covariance.whiten(posterior.mean + posterior.probe_deviations()[0])


def related_groups(grid: Grid, modes: np.ndarray, everything: bool) -> list[np.ndarray]:
    """Group series by their `whitened_draw`, leaving alone those coherent with no other.

    With `everything`, series are parted only where a group would grow too large.
    """
    n_series = len(modes)
    edges = _edges(_band_starts(grid, 1), grid)
    p_values = np.ones((n_series, n_series))
    for pooled in (*POOLED_BANDS, len(edges)):
        wider = np.append(edges[:-1:pooled], edges[-1])
        p_values = np.minimum(p_values, _p_values(modes, wider))
    linked = everything | (p_values < FALSE_LINKS / n_series**2)
    n_groups, labels = connected_components(linked, directed=False)
    groups = [np.flatnonzero(labels == label) for label in range(n_groups)]
    return [part for group in groups for part in _split(group, modes.reshape(n_series, -1))]


def _p_values(modes: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """Return, for each pair, the chance that unrelated series look as coherent."""
    statistic = np.zeros((len(modes), len(modes)))
    for records in np.split(modes, edges[1:-1], axis=-1):
        band = records.reshape(len(modes), -1)
        unit = band / np.maximum(np.linalg.norm(band, axis=1, keepdims=True), 1e-300)
        squared_coherence = np.minimum(np.abs(unit @ unit.conj().T) ** 2, 1 - 1e-12)
        # For unrelated series each band adds an exponential with mean 1.
        statistic -= (band.shape[1] - 1) * np.log1p(-squared_coherence)
    return special.gammaincc(len(edges) - 1, statistic)


def _overlap(data: Data, n_series: int) -> float:
    """Return the share of cells in which both of a pair are observed, summed over the sets."""
    n_seen = data.observed.reshape(-1, n_series, data.grid.size).sum(axis=1)
    pairs_seen = np.mean(n_seen * (n_seen - 1.0), axis=1).sum()
    return max(pairs_seen / (n_series * (n_series - 1)), 1e-6)


def _split(group: np.ndarray, modes: np.ndarray) -> list[np.ndarray]:
    """Cut a large group into parts whose members are most like each other."""
    parts = []
    while len(group) > MAX_GROUP:
        likeness = np.abs(modes[group] @ modes[group[0]].conj())
        n_parts = ceil(len(group) / MAX_GROUP)
        size = ceil(len(group) / n_parts)
        closest, rest = np.split(group[np.argsort(-likeness, kind="stable")], [size])
        parts.append(np.sort(closest))
        group = np.sort(rest)
    return [*parts, group]


def _band_starts(grid: Grid, n_series: int) -> np.ndarray:
    """Space bands by log frequency, but narrowly enough to follow the phase of a lag."""
    n, starts = grid.size, [0.0]
    narrowest, widest = max(FEWEST_MODES, n_series), WIDEST_BAND * n
    while True:
        start = starts[-1] + max(narrowest, min(BAND_WIDTH * starts[-1], widest))
        if start >= (n - narrowest) / 2:  # too little is left for a band of its own
            return np.array(starts) / n
        starts.append(start)


def _edges(starts: np.ndarray, grid: Grid) -> np.ndarray:
    """Return the first mode of each band, and the end of the last."""
    return np.append(np.ceil(starts * grid.size - 1e-9), grid.half_shape[0]).astype(int)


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
        # James and Stein's rule, in the metric of the estimate so far.
        change = np.linalg.solve(estimate, average) - identity
        squared_change = np.einsum("bij,bji->b", change, change).real
        entry_variance = weights**2 @ (1 / samples)
        by_chance = n_series * (n_series - 1) * entry_variance
        trust = np.maximum(1 - by_chance / np.maximum(squared_change, 1e-300), 0)
        estimate = estimate + trust[:, None, None] * (average - estimate)
    return estimate


def _correlation(covariances: np.ndarray) -> np.ndarray:
    """Scale a stack of matrices to a unit diagonal, and keep them invertible."""
    scale = np.sqrt(np.einsum("bii->bi", covariances).real)
    correlations = covariances / (scale[:, :, None] * scale[:, None, :])
    return (1 - LEAST_EIGENVALUE) * correlations + LEAST_EIGENVALUE * np.eye(scale.shape[1])
