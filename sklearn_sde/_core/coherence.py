"""How the columns of a table move together, frequency by frequency."""

from typing import NamedTuple

import numpy as np
from scipy import special
from scipy.sparse.csgraph import connected_components

from .data import Data
from .grid import Grid
from .solvers.covariance import Circulant, Coherent
from .solvers.iterative import IterativePosterior

MAX_ROUNDS = 100
SMOOTHING = (np.inf, 8.0, 2.5, 0.7)  # widths, in bands, of ever finer averages
MAX_GROUP = 128  # columns; the cost of a group grows with the cube of its size
LEAST_EIGENVALUE = 1e-3  # keeps duplicated columns solvable


class Coherence(NamedTuple):
    """One complex correlation matrix for each band of frequencies."""

    starts: np.ndarray  # each band's lowest frequency, in cycles per sample
    matrices: np.ndarray

    def covariance(self, grid: Grid, spectra: np.ndarray) -> Coherent:
        return Coherent(grid, spectra, _edges(self.starts, grid), self.matrices)


def fit_coherence(data: Data, spectra: np.ndarray, seed: int) -> tuple[Coherence, bool]:
    """Estimate the coherence by EM. Also tell whether the solves converged."""
    grid, n_series = data.grid, len(spectra)
    starts = _band_starts(grid, n_series)
    edges = _edges(starts, grid)
    # A pair of series is informative only where both are observed.
    seen = data.observed.sum(axis=0)
    overlap = np.mean(seen * (seen - 1.0)) / (n_series * (n_series - 1))
    samples = np.diff(edges) * max(overlap, 1e-6)
    coherence = Coherence(starts, np.tile(np.eye(n_series, dtype=complex), (len(starts), 1, 1)))
    posterior, log_det = None, np.inf
    for _ in range(MAX_ROUNDS):
        covariance = coherence.covariance(grid, spectra)
        # The log determinant falls by twice what a round explains.
        log_det, previous = covariance.log_det(n_series), log_det
        if previous - log_det < 0.005 * data.n_observed:
            break
        posterior = IterativePosterior(data, covariance, seed, 1e-3 * len(data.free), posterior)
        modes = covariance.whiten_each(posterior.mean)
        spread = covariance.whiten_each(posterior.probe_deviations())
        scatter = _band_means(modes[None], edges) + _band_means(spread, edges)
        coherence = Coherence(starts, _shrink(scatter, samples))
    assert posterior is not None
    return coherence, posterior.converged


def whitened_draw(data: Data, spectrum: np.ndarray, seed: int) -> np.ndarray:
    """Return the whitened modes of one series, its gaps filled by a posterior draw."""
    covariance = Circulant(data.grid, spectrum)
    posterior = IterativePosterior(data, covariance, seed, 1e-3 * len(data.free))
    return covariance.whiten(posterior.mean + posterior.probe_deviations()[0])[0]


def related_groups(grid: Grid, modes: np.ndarray, everything: bool) -> list[np.ndarray]:
    """Group series by their `whitened_draw`, leaving alone those coherent with no other.

    With `everything`, series are parted only where a group would grow too large.
    """
    n_series = len(modes)
    edges = _edges(_band_starts(grid, 1), grid)
    tail = np.ones((n_series, n_series))
    for stride in (1, 4, 16, len(edges)):
        bands = np.append(edges[:-1:stride], edges[-1])
        statistic = np.zeros_like(tail)
        for part in np.split(modes, bands[1:-1], axis=1):
            unit = part / np.maximum(np.linalg.norm(part, axis=1, keepdims=True), 1e-300)
            # For unrelated series this is exponential with mean 1.
            square = np.minimum(np.abs(unit @ unit.conj().T) ** 2, 1 - 1e-12)
            statistic -= (part.shape[1] - 1) * np.log1p(-square)
        tail = np.minimum(tail, special.gammaincc(len(bands) - 1, statistic))
    linked = everything | (tail < 1e-4 / n_series**2)
    n_groups, labels = connected_components(linked, directed=False)
    groups = [np.flatnonzero(labels == label) for label in range(n_groups)]
    return [part for group in groups for part in _split(group, modes)]


def _split(group: np.ndarray, modes: np.ndarray) -> list[np.ndarray]:
    """Cut a large group into parts whose members are most like each other."""
    parts = []
    while len(group) > MAX_GROUP:
        likeness = np.abs(modes[group] @ modes[group[0]].conj())
        size = -(-len(group) // -(-len(group) // MAX_GROUP))
        closest, rest = np.split(group[np.argsort(-likeness, kind="stable")], [size])
        parts.append(np.sort(closest))
        group = np.sort(rest)
    return [*parts, group]


def _band_starts(grid: Grid, n_series: int) -> np.ndarray:
    """Space bands by log frequency, but narrowly enough to follow the phase of a lag."""
    n, starts = grid.size, [0.0]
    least = max(8, n_series)
    while (start := starts[-1] + max(least, min(starts[-1] / 4, n / 128))) < n / 2 - least / 2:
        starts.append(start)
    return np.array(starts) / n


def _edges(starts: np.ndarray, grid: Grid) -> np.ndarray:
    return np.append(np.ceil(starts * grid.size - 1e-9), grid.half_shape[0]).astype(int)


def _band_means(modes: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """Average the outer products of modes, shape (draws, series, k), within each band."""
    parts = np.split(modes, edges[1:-1], axis=-1)
    return np.array([np.mean(z @ z.conj().swapaxes(1, 2), axis=0) / z.shape[-1] for z in parts])


def _shrink(scatter: np.ndarray, samples: np.ndarray) -> np.ndarray:
    """Go from the identity through ever finer averages, each as far as it beats noise."""
    n_bands, n_series, _ = scatter.shape
    identity = np.eye(n_series)
    distance = np.subtract.outer(np.arange(n_bands), np.arange(n_bands))
    estimate = np.broadcast_to(identity, scatter.shape)
    for width in SMOOTHING:
        kernel = np.exp(-0.5 * (distance / width) ** 2)
        weights = kernel * samples / (kernel @ samples)[:, None]
        average = np.tensordot(weights, scatter, 1)
        scale = np.sqrt(np.einsum("bii->bi", average).real)
        average /= scale[:, :, None] * scale[:, None, :]
        average = (1 - LEAST_EIGENVALUE) * average + LEAST_EIGENVALUE * identity
        # James and Stein's rule, in the metric of the estimate so far.
        change = np.linalg.solve(estimate, average) - identity
        signal = np.einsum("bij,bji->b", change, change).real
        noise = n_series * (n_series - 1) * (weights**2 @ (1 / samples))
        trust = np.maximum(1 - noise / np.maximum(signal, 1e-300), 0)
        estimate = estimate + trust[:, None, None] * (average - estimate)
    return estimate
