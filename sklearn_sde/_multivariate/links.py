"""Find the groups of related series, before any spectrum has been fitted.

Two series are *linked* if their coherence is significant, or if their partial correlation is very
high. The groups are the connected components of the links. Values have shape
(n_sets, n_series, n_times), and their whitened modes (n_series, n_sets, n_modes).
"""

from collections.abc import Iterator
from math import ceil

import numpy as np
from scipy import sparse, special
from scipy.sparse.csgraph import connected_components

from .._gp.relations import MAX_GROUP_SERIES, band_edges
from .._utils.fft import Grid, power
from .._utils.linalg import NUGGET, TINY
from .coherence import band_starts
from .periodogram import interpolate_linearly, whiten_approximately

# The test of coherence is repeated with so many bands merged into one, and with all merged.
# Narrow bands reveal a relation with a lag, and wide ones a weak relation.
MERGED_BAND_COUNTS = (1, 4, 16)
# Many columns have only low-frequency variation in common, so the lowest 1/4 and 1/16 of the
# modes are also tested alone.
LOW_FREQUENCY_DIVISORS = (4, 16)
MIN_LOW_FREQUENCY_MODES = 8
# The probability, for each test, that an unrelated series gets a link. That costs little accuracy.
FALSE_LINK_RATE = 0.005
SERIES_PER_BATCH = 256  # that are tested against all others at once

MIN_SQUARED_PARTIAL_CORRELATION = 0.8  # for a link
MIN_COMPLETE_ROWS_PER_SERIES = 10  # to estimate partial correlations
PARTIAL_CORRELATION_RIDGE = 1e-9  # keeps the covariance of exactly collinear series invertible


def linked_groups(values: np.ndarray, link_all: bool) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield the indices and the whitened modes of each group of at least two series.

    A group holds series that are significantly related, directly or through others. The whitened
    modes are their Fourier coefficients, divided by the square root of an approximate spectrum.
    The values may have gaps. With `link_all`, nothing is tested and all series form one group.
    """
    grid, filled = interpolate_linearly(values)
    modes, _ = whiten_approximately(grid, filled)
    labels = np.zeros(len(modes), int) if link_all else _group_labels(grid, modes, values)
    for label in np.flatnonzero(np.bincount(labels) > 1):
        members = np.flatnonzero(labels == label)
        yield members, modes[members]


def split_large_group(modes: np.ndarray) -> list[np.ndarray]:
    """Split a group into subgroups of about equal size, none larger than `MAX_GROUP_SERIES`.

    Each subgroup takes the series that are most similar to the first one left. Return the indices
    of its members.
    """
    modes = modes.reshape(len(modes), -1)
    remaining = np.arange(len(modes))
    subgroups = []
    while len(remaining) > MAX_GROUP_SERIES:
        similarity = np.abs(modes[remaining] @ modes[remaining[0]].conj())
        by_similarity = remaining[np.argsort(-similarity, kind="stable")]
        n_subgroups = ceil(len(remaining) / MAX_GROUP_SERIES)
        size = ceil(len(remaining) / n_subgroups)
        subgroups.append(np.sort(by_similarity[:size]))
        remaining = np.sort(by_similarity[size:])
    return [*subgroups, remaining]


def _group_labels(grid: Grid, modes: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Return a label for each series, which is equal for those that a chain of links connects."""
    n_series = len(modes)
    links = np.concatenate(
        [_partial_correlation_links(values), *_coherence_links(grid, modes, values)], axis=1
    )
    graph = sparse.coo_array((np.ones(links.shape[1]), tuple(links)), shape=(n_series, n_series))
    return connected_components(graph, directed=False)[1]


def _partial_correlation_links(values: np.ndarray) -> np.ndarray:
    """Return the pairs, as (2, n_links), whose increments determine each other given all others.

    This links a total to a small component of it, although their pairwise coherence is weak.
    """
    increments = np.concatenate(np.diff(values), axis=1)
    increments = increments[:, ~np.isnan(increments).any(axis=0)]
    n_series, n_complete = increments.shape
    if n_complete < MIN_COMPLETE_ROWS_PER_SERIES * n_series:
        return np.zeros((2, 0), int)
    ridge = PARTIAL_CORRELATION_RIDGE * n_complete * np.eye(n_series)
    precision = np.linalg.inv(increments @ increments.T + ridge)
    diagonal = precision.diagonal()
    # For a precision matrix P, the squared partial correlation is P_ij² / (P_ii P_jj).
    is_linked = precision**2 > MIN_SQUARED_PARTIAL_CORRELATION * np.outer(diagonal, diagonal)
    return np.argwhere(is_linked).T


def _coherence_links(grid: Grid, modes: np.ndarray, values: np.ndarray) -> Iterator[np.ndarray]:
    """Yield batches of pairs, as (2, n_links), whose coherence is significant in some test.

    A series that already has a link is not searched for more, which keeps the cost nearly linear.
    """
    edges = band_edges(band_starts(grid, 1), grid)
    n_modes = edges[-1]
    tests = _bands_to_test(edges)
    observed = np.concatenate(~np.isnan(values), axis=1)
    row_weights = observed / observed.sum(axis=1, keepdims=True)

    untested = np.arange(len(modes))
    while len(untested):
        batch = untested[:SERIES_PER_BATCH]
        # Gaps that two series have in common leave fewer independent values than there are modes.
        # That inflates a test's statistic, in proportion to the number of modes that it uses.
        inflation_per_mode = row_weights[batch] @ row_weights.T * observed.shape[1] / n_modes
        # A test is a set of band edges, the last of which is the number of modes that it uses.
        results = [
            _is_coherent(modes, batch, test, inflation_per_mode * test[-1]) for test in tests
        ]
        is_linked = np.any(results, axis=0)
        in_batch, partners = np.nonzero(is_linked)
        yield np.stack([batch[in_batch], partners])
        untested = np.setdiff1d(untested[SERIES_PER_BATCH:], partners)


def _bands_to_test(edges: np.ndarray) -> list[np.ndarray]:
    """Return the band edges of each test of coherence, given those of the narrowest bands.

    Edges are mode numbers. Some tests merge adjacent bands, which reveals a weak relation. Others
    take only the lowest frequencies, which are all that many series have in common.
    """
    n_bands = len(edges) - 1
    n_modes = edges[-1]
    merged_counts = {min(count, n_bands) for count in (*MERGED_BAND_COUNTS, n_bands)}
    tests = [np.append(edges[:-1:count], n_modes) for count in merged_counts]
    for divisor in LOW_FREQUENCY_DIVISORS:
        if n_modes >= MIN_LOW_FREQUENCY_MODES * divisor:
            tests.append(np.array([0, n_modes // divisor]))
    return tests


def _is_coherent(
    modes: np.ndarray, batch: np.ndarray, edges: np.ndarray, inflation: np.ndarray
) -> np.ndarray:
    """Test the coherence of each series in `batch` with every series, over the given bands.

    For unrelated series, the squared sample coherence c of n modes makes ``-(n - 1) log(1 - c)``
    exponential with mean 1. The sum over the bands then has a gamma distribution. Its threshold
    gets a Bonferroni correction for the number of series, and is multiplied by `inflation` where
    that exceeds 1. Both `inflation` and the result have shape (len(batch), n_series).
    """
    n_series = len(modes)
    statistic = np.zeros((len(batch), n_series))
    bands = np.split(modes, edges[1:], axis=-1)[:-1]  # without the modes beyond the last edge
    for band_by_set in bands:
        band = band_by_set.reshape(n_series, -1)
        normalised = band / np.maximum(np.linalg.norm(band, axis=1, keepdims=True), TINY)
        squared_coherence = np.minimum(power(normalised[batch] @ normalised.conj().T), 1 - NUGGET)
        statistic -= (band.shape[1] - 1) * np.log1p(-squared_coherence)
    threshold = special.gammainccinv(len(edges) - 1, FALSE_LINK_RATE / n_series)
    return statistic > np.maximum(inflation, 1) * threshold
