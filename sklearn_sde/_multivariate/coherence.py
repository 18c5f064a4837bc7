"""How the columns of a table move together, frequency by frequency.

Each column is whitened by its own spectrum. What covariance is left between the columns'
modes is their coherence, which is taken as constant within a band of frequencies.
"""

from collections.abc import Iterator
from math import ceil

import numpy as np
from scipy import ndimage, sparse, special
from scipy.sparse.csgraph import connected_components

from .._data.observations import Observations
from .._gp.kernel import MAX_GROUP, Coherence, band_edges
from .._gp.solvers.iterative import MaskedPosterior
from .._utils.fft import Grid, power
from .._utils.linalg import NUGGET, TINY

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

POOLED_BANDS = (1, 4, 16)  # narrow bands show a lag, and wide ones a weak relation
SLOW_PARTS = (4, 16)  # the lowest of so many parts of the spectrum is also tested alone
FALSE_LINKS = 0.005  # for each test, the chance that an unrelated series is linked; it loses little
IMPLIED = 0.8  # the squared partial correlation that links two series
PROBES = 256  # series that are tested against all others at once

FINER = 4  # by which each average is narrower than the last
CHANCE = 4.0  # squared standard errors within which a finer average is taken for noise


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
    covariance = coherence.kernel(grid, spectra)
    tolerance = SOLVE_TOLERANCE * len(data.free)
    posterior = MaskedPosterior(data, covariance, 0.0, seed, tolerance)
    while True:
        # The expected outer product is that of the mean, plus the posterior's covariance.
        modes = covariance.whiten_each(posterior.mean).reshape(by_set)
        spread = covariance.whiten_each(posterior.probe_deviations()).reshape(by_set)
        scatter = _band_means(modes, edges) + _band_means(spread, edges)
        matrices = _beyond(coherence.matrices, _shrink(scatter, samples), stride)
        coherence, before = Coherence(starts, matrices), covariance.log_det(n_series)
        covariance = coherence.kernel(grid, spectra)
        # The log determinant falls by twice what a round explains.
        fall = before - covariance.log_det(n_series)
        if not fall > LEAST_FALL * stride * data.n_observed:
            return coherence, posterior.converged
        posterior = MaskedPosterior(data, covariance, 0.0, seed, tolerance, posterior)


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


def roughly_whitened(grid: Grid, filled: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the modes (n_series, n_sets, k) of complete sets of series, and rough spectra."""
    modes = grid.forward(filled).swapaxes(0, 1)
    red = 1 / (1 + grid.modes(0))
    spectra = smooth_power(power(modes).mean(axis=1), red, len(filled))
    return modes / np.sqrt(spectra)[:, None], spectra


def bridged(values: np.ndarray) -> tuple[Grid, np.ndarray]:
    """Return sets of series with straight lines across their gaps and from end to start."""
    n_sets, n_series, n_times = values.shape
    grid = Grid.around([n_times + n_times // 16], [True])
    return grid, Observations(grid, np.concatenate(values)).guess.reshape(n_sets, n_series, -1)


def linked_groups(values: np.ndarray, everything: bool) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Group sets of series that have gaps, before their spectra are known.

    Yield the members of each group, and their whitened modes. With `everything` there is one.
    """
    grid, filled = bridged(values)
    modes = roughly_whitened(grid, filled)[0]
    labels = np.zeros(len(modes), int) if everything else _components(grid, modes, values)
    for label in np.flatnonzero(np.bincount(labels) > 1):
        yield (members := np.flatnonzero(labels == label)), modes[members]


def _components(grid: Grid, modes: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Label the series, so that those which are coherent with each other share a label."""
    seen = np.concatenate(~np.isnan(values), axis=1)
    n_series, edges = len(modes), band_edges(band_starts(grid, 1), grid)
    shares = seen / seen.sum(axis=1, keepdims=True)
    pools = {min(pooled, len(edges) - 1) for pooled in (*POOLED_BANDS, len(edges))}
    bands = [np.append(edges[:-1:pooled], edges[-1]) for pooled in pools]
    # Many columns share only their slow swings.
    bands += [np.array([0, edges[-1] // part]) for part in SLOW_PARTS if edges[-1] >= 8 * part]
    # Once a series has a link it need not look for more, which keeps the cost near linear.
    waiting, links = np.arange(n_series), [_implied(values)]
    while len(waiting):
        probes = waiting[:PROBES]
        # Gaps that two series share leave their modes fewer independent values.
        overlap = shares[probes] @ shares.T * seen.shape[1] / edges[-1]
        is_linked = np.any([_is_coherent(modes, probes, b, overlap * b[-1]) for b in bands], axis=0)
        rows, others = np.nonzero(is_linked)
        links.append(np.stack([probes[rows], others]))
        waiting = np.setdiff1d(waiting[PROBES:], others)
    pairs = np.concatenate(links, axis=1)
    graph = sparse.coo_array((np.ones(pairs.shape[1]), tuple(pairs)), shape=(n_series, n_series))
    return connected_components(graph, directed=False)[1]


def _implied(values: np.ndarray) -> np.ndarray:
    """Return the pairs that follow from each other given the rest, as a small part and a total."""
    changes = np.concatenate(np.diff(values), axis=1)
    changes = changes[:, ~np.isnan(changes).any(axis=0)]
    if changes.shape[1] < 10 * len(changes):
        return np.zeros((2, 0), int)
    precision = np.linalg.inv(changes @ changes.T + 1e-9 * changes.shape[1] * np.eye(len(changes)))
    return np.argwhere(precision**2 > IMPLIED * np.outer(*[precision.diagonal()] * 2)).T


def cut(modes: np.ndarray) -> list[np.ndarray]:
    """Cut a group that is too large into parts whose members are most like each other."""
    parts, group, modes = [], np.arange(len(modes)), modes.reshape(len(modes), -1)
    while len(group) > MAX_GROUP:
        likeness = np.abs(modes[group] @ modes[group[0]].conj())
        n_parts = ceil(len(group) / MAX_GROUP)
        size = ceil(len(group) / n_parts)
        closest, rest = np.split(group[np.argsort(-likeness, kind="stable")], [size])
        parts.append(np.sort(closest))
        group = np.sort(rest)
    return [*parts, group]


def _is_coherent(
    modes: np.ndarray, probes: np.ndarray, edges: np.ndarray, overlap: np.ndarray
) -> np.ndarray:
    """Tell, for each probe and each series, whether chance would hardly make them so coherent."""
    statistic = np.zeros((len(probes), len(modes)))
    for records in np.split(modes, edges[1:], axis=-1)[:-1]:
        band = records.reshape(len(modes), -1)
        unit = band / np.maximum(np.linalg.norm(band, axis=1, keepdims=True), TINY)
        squared_coherence = np.minimum(power(unit[probes] @ unit.conj().T), 1 - NUGGET)
        # For unrelated series each band adds an exponential with mean 1.
        statistic -= (band.shape[1] - 1) * np.log1p(-squared_coherence)
    bar = special.gammainccinv(len(edges) - 1, FALSE_LINKS / len(modes))
    return statistic > np.maximum(overlap, 1) * bar


def smooth_power(periodograms: np.ndarray, guess: np.ndarray, samples: float) -> np.ndarray:
    """Correct a guess by ever finer averages of the periodograms, each where it beats noise.

    Modes lie along the last axis, and each is the mean of so many `samples`.
    """
    periodograms = periodograms + 1e-30
    estimate = guess * np.mean(periodograms / guess, axis=-1, keepdims=True)
    width = periodograms.shape[-1]
    while width > 1:
        width = width // FINER | 1
        ratio = periodograms / estimate
        for _ in range(2 * (width > 1)):
            ratio = ndimage.uniform_filter1d(ratio, width, mode="mirror")
        # A running sum loses what lies far below its largest term.
        ratio = np.maximum(ratio, NUGGET * ratio.max(axis=-1, keepdims=True))
        # Twice the log likelihood ratio; a low value of few samples is weak evidence.
        log_ratio, count = np.log(ratio), samples * (1.5 * width - 0.5)
        evidence = 2 * count * (ratio - 1 - log_ratio)
        trust = 1 - CHANCE * (1 + (ratio < 1) / count) / np.maximum(evidence, TINY)
        estimate = estimate * (1 + np.maximum(trust, 0) * (ratio - 1))
    return estimate
