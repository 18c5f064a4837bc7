"""Which series are coherent with each other, judged from their whitened modes."""

from math import ceil

import numpy as np
from scipy import sparse, special
from scipy.sparse.csgraph import connected_components

from .._gp.multioutput import MAX_GROUP, band_edges
from .._gp.observations import Observations
from .._numerics.fft import Grid, power
from .coherence import band_starts
from .smoothing import smooth_power

POOLED_BANDS = (1, 4, 16)  # narrow bands show a lag, and wide ones a weak relation
SLOW_PARTS = (4, 16)  # the lowest of so many parts of the spectrum is also tested alone
FALSE_LINKS = 1e-4  # about the chance that a table of unrelated columns gets a link
PROBES = 256  # series that are tested against all others at once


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


def roughly_linked(values: np.ndarray, false_links: float = FALSE_LINKS) -> list[np.ndarray]:
    """Group sets of series that have gaps, before their spectra are known."""
    grid, filled = bridged(values)
    return linked_groups(grid, roughly_whitened(grid, filled)[0], false_links)


def linked_groups(
    grid: Grid, modes: np.ndarray, false_links: float = FALSE_LINKS
) -> list[np.ndarray]:
    """Group series by their whitened modes, leaving alone those coherent with no other."""
    n_series, edges = len(modes), band_edges(band_starts(grid, 1), grid)
    pools = {min(pooled, len(edges) - 1) for pooled in (*POOLED_BANDS, len(edges))}
    bands = [np.append(edges[:-1:pooled], edges[-1]) for pooled in pools]
    # Many columns share only their slow swings.
    bands += [np.array([0, edges[-1] // part]) for part in SLOW_PARTS if edges[-1] >= 8 * part]
    chance = false_links / n_series**2
    # Once a series has a link it need not look for more, which keeps the cost near linear.
    waiting, links = np.arange(n_series), []
    while len(waiting):
        probes = waiting[:PROBES]
        is_linked = np.any([_is_coherent(modes, probes, wider, chance) for wider in bands], axis=0)
        rows, others = np.nonzero(is_linked)
        links.append(np.stack([probes[rows], others]))
        waiting = np.setdiff1d(waiting[PROBES:], others)
    pairs = np.concatenate(links, axis=1)
    graph = sparse.coo_array((np.ones(pairs.shape[1]), tuple(pairs)), shape=(n_series, n_series))
    n_groups, labels = connected_components(graph, directed=False)
    return [np.flatnonzero(labels == label) for label in range(n_groups)]


def cut(group: np.ndarray, modes: np.ndarray) -> list[np.ndarray]:
    """Cut a group that is too large into parts whose members are most like each other."""
    parts, modes = [], modes.reshape(len(modes), -1)
    while len(group) > MAX_GROUP:
        likeness = np.abs(modes[group] @ modes[group[0]].conj())
        n_parts = ceil(len(group) / MAX_GROUP)
        size = ceil(len(group) / n_parts)
        closest, rest = np.split(group[np.argsort(-likeness, kind="stable")], [size])
        parts.append(np.sort(closest))
        group = np.sort(rest)
    return [*parts, group]


def _is_coherent(
    modes: np.ndarray, probes: np.ndarray, edges: np.ndarray, chance: float
) -> np.ndarray:
    """Tell, for each probe and each series, whether chance would hardly make them so coherent."""
    statistic = np.zeros((len(probes), len(modes)))
    for records in np.split(modes, edges[1:], axis=-1)[:-1]:
        band = records.reshape(len(modes), -1)
        unit = band / np.maximum(np.linalg.norm(band, axis=1, keepdims=True), 1e-300)
        squared_coherence = np.minimum(power(unit[probes] @ unit.conj().T), 1 - 1e-12)
        # For unrelated series each band adds an exponential with mean 1.
        statistic -= (band.shape[1] - 1) * np.log1p(-squared_coherence)
    return statistic > special.gammainccinv(len(edges) - 1, chance)
