"""Kriging from the nearest observations, for a response R whose rows each have a location.

The observations have the covariance ``C = R P R' + N``, for the prior covariance P of the field and
the noise covariance N. Local kriging gives both a preconditioner for C, by Vecchia's approximation,
and a control variate for the posterior variance. Without it, a few thousand stations take about
twice as long.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree
from sklearn.utils import gen_batches

from ..._data.indirect import ResponseData
from ..._utils.fft import power
from ..._utils.linalg import (
    MAX_ENTRIES_IN_CACHE,
    DenseCholesky,
    SparseInverseCholesky,
    csr_from_rows,
    last_whitening_row,
)
from ..lags import LagTable, compact_rows, row_variances
from .neighbours import correlation_lengths

NEIGHBOURS_PER_AXIS = 8  # of an observation, in Vecchia's approximation
# Observations from which a tile of targets is kriged. The cost grows with the cube of their number.
TILE_OBSERVATIONS_PER_AXIS = 48
MAX_TILE_TARGETS = 1024  # the corners of a larger tile would need other observations
# Limit on the number of observations times the squared number of entries in a row of R. Beyond it,
# all rows are approximated by one shape.
MAX_LOOKUPS = 2**21
MIN_LAGS_PER_AXIS = 8  # that remain when the covariance is subsampled to the spacing of the data


class Locations:
    """The centres of the rows of R, in coordinates in which the field is about isotropic.

    Attributes
    ----------
    points : ndarray of shape (n_observed, ndim)
        The rescaled centres.
    """

    def __init__(self, data: ResponseData, spectrum: np.ndarray) -> None:
        # The data say little about lags below their spacing, so the axes are compared at that lag.
        grid = data.grid
        spacing = round((grid.size / data.n_observed) ** (1 / grid.ndim))
        strides = [max(min(spacing, n // MIN_LAGS_PER_AXIS), 1) for n in grid.shape]
        subsample = tuple(slice(None, None, stride) for stride in strides)
        self._lengths = correlation_lengths(grid.kernel(spectrum)[subsample])
        self._periods = grid.shape / self._lengths
        self.points = self.rescale(data.footprints.centres)

    def rescale(self, positions: np.ndarray) -> np.ndarray:
        """Convert positions (n, ndim) in cells to the isotropic, periodic coordinates."""
        return (positions + 0.5) / self._lengths % self._periods

    def tree(self, rows: np.ndarray | slice = slice(None)) -> KDTree:
        """Return a periodic search tree of these observations."""
        return KDTree(self.points[rows], boxsize=self._periods, balanced_tree=False)


class _SparseResponse(NamedTuple):
    """R, exactly or approximately, as a convolution followed by a matrix with short rows."""

    matrix: sparse.csr_array  # (n_observed, n_window_cells)
    transfer: np.ndarray  # the transfer function of the convolution, or [1] if there is none


def _sparse_response(data: ResponseData) -> _SparseResponse:
    """Return R in a form whose covariances are cheap to look up.

    Short rows are kept. Otherwise every row is replaced by a shifted and scaled copy of the row in
    the middle of the data, so that R becomes a convolution that is sampled at single cells.
    """
    grid = data.grid
    if sparse.issparse(data.matrix):
        row_length = np.diff(data.matrix.indptr).max()
        n_lookups = data.n_observed * int(row_length) ** 2
        # Multilinear interpolation has 2**ndim entries in a row.
        if row_length <= 2**grid.ndim or n_lookups <= MAX_LOOKUPS:
            return _SparseResponse(data.matrix, np.ones(1))

    row_sums, centres, is_local = data.footprints
    squared_distance = np.sum((centres - np.median(centres[is_local], axis=0)) ** 2, axis=1)
    middle = np.argmin(np.where(is_local, squared_distance, np.inf))
    # Extract that row, scale it to sum 1, and move it to the origin as the convolution's kernel.
    indicator = np.arange(len(row_sums)) == middle
    normalised_row = data.back_project(indicator[None] / row_sums[middle])[0, 0]
    position = np.unravel_index(data.cells[middle], data.window_shape)
    row_at_origin = np.roll(normalised_row, np.negative(position), grid.axes)
    transfer = np.sqrt(grid.size) * grid.forward(row_at_origin).conj()
    sampling = csr_from_rows(row_sums[:, None], data.cells, data.matrix.shape[1])
    return _SparseResponse(sampling, transfer)


class Neighbourhoods:
    """The observations in a random order, each with its nearest earlier ones.

    This is the part of Vecchia's approximation of C that can be reused when the spectrum changes.
    """

    def __init__(self, data: ResponseData, locations: Locations) -> None:
        self._data = data
        self._response = _sparse_response(data)
        n_observed = data.n_observed
        self._order = np.random.default_rng(0).permutation(n_observed)
        self._members, self._is_valid = _nearest_earlier(
            locations, self._order, NEIGHBOURS_PER_AXIS * data.grid.ndim
        )

        # A pair of observations occurs in many neighbourhoods, but is evaluated only once.
        first, second = self._members[:, :, None], self._members[:, None]
        keys = np.minimum(first, second) * np.int64(n_observed) + np.maximum(first, second)
        distinct_keys, pair_index = np.unique(keys, return_inverse=True)
        self._pairs = np.divmod(distinct_keys, n_observed)
        self._pair_index = pair_index.reshape(keys.shape).astype(np.int32)

    def preconditioner(
        self, spectrum: np.ndarray, noise_variance: np.ndarray
    ) -> SparseInverseCholesky:
        """Regress each observation on its neighbours, which gives a sparse factor of ``C^-1``.

        `spectrum` is that of the noise-free field, and `noise_variance` the diagonal of N.
        """
        pair_covariances = self._pair_covariances(spectrum)
        n_observed, n_members = self._members.shape
        rows = np.empty((n_observed, n_members))
        for batch in gen_batches(n_observed, MAX_ENTRIES_IN_CACHE // n_members**2):
            is_valid = self._is_valid[batch]
            is_valid_pair = is_valid[:, :, None] & is_valid[:, None]
            matrices = pair_covariances.take(self._pair_index[batch]) * is_valid_pair
            np.einsum("bii->bi", matrices)[:] += noise_variance[self._members[batch]]
            rows[batch] = last_whitening_row(matrices)
        root = csr_from_rows(rows, self._members, n_observed)
        root.eliminate_zeros()
        return SparseInverseCholesky(root, self._order)

    def _pair_covariances(self, spectrum: np.ndarray) -> np.ndarray:
        """Return the entry of ``R P R'`` for each distinct pair of neighbouring observations."""
        # R is a convolution with the frequency response `transfer`, followed by `matrix`. The
        # convolution is folded into the spectrum.
        matrix, transfer = self._response
        lags = LagTable(self._data.grid, self._data.window_shape, spectrum * power(transfer))

        # Pad the rows to equal length with zero weights, as arrays (max_row_length, n_observed).
        row_lengths = np.diff(matrix.indptr)
        slot = np.arange(row_lengths.max())[:, None]
        entry = np.minimum(matrix.indptr[:-1] + slot, matrix.nnz - 1)
        offsets = lags.offsets(matrix.indices[entry])
        weights = matrix.data[entry] * (slot < row_lengths)

        # Sum over the entries of both rows: those of the first in a loop, to save memory.
        first, second = self._pairs
        second_offsets = offsets[:, second] - lags.zero_lag
        second_weights = weights[:, second]
        covariances = np.zeros(len(first))
        for offset, weight in zip(offsets, weights, strict=True):
            between_cells = lags.table.take(offset[first] - second_offsets)
            covariances += weight[first] * np.einsum("ij,ij->j", second_weights, between_cells)
        return covariances


def _nearest_earlier(
    locations: Locations, order: np.ndarray, n_neighbours: int
) -> tuple[np.ndarray, np.ndarray]:
    """Find for each observation its nearest neighbours among those that precede it in `order`.

    Returns
    -------
    members : ndarray of shape (n_observed, n_neighbours + 1)
        The neighbours of each observation, followed by the observation itself.
    is_valid : boolean ndarray of the same shape
        False for the entries that only pad a row in which too few neighbours were found.
    """
    n_observed = len(order)
    members = np.empty((n_observed, n_neighbours + 1), np.int32)
    members[:, -1] = np.arange(n_observed)
    is_valid = np.ones(members.shape, bool)

    # Each batch is searched in a tree of all points up to its end. The tree grows by a quarter at
    # a time, so after the first batch at least four in five of its points are earlier ones.
    start, stop = 0, 2 * n_neighbours
    while start < n_observed:
        stop = min(stop, n_observed)
        batch = order[start:stop]
        n_candidates = n_neighbours * 3 // 2 if start else 2 * n_neighbours
        _, candidates = locations.tree(order[:stop]).query(locations.points[batch], n_candidates)
        is_earlier = candidates < np.arange(start, stop)[:, None]
        chosen = np.argsort(~is_earlier, axis=1, kind="stable")[:, :n_neighbours]
        is_valid[batch, :-1] = np.take_along_axis(is_earlier, chosen, 1)
        members[batch, :-1] = order.take(np.take_along_axis(candidates, chosen, 1), mode="clip")
        start, stop = stop, stop * 5 // 4
    return members, is_valid


class _KrigedTile(NamedTuple):
    """Nearby targets that are predicted from the same observations."""

    targets: np.ndarray  # indices of targets
    observations: np.ndarray  # indices of observations
    weights: np.ndarray  # (len(targets), len(observations))


class LocalKriging:
    """Kriging of each tile of targets from the observations nearest to it.

    On simulated data its errors are close to those of the posterior mean, and their variance is
    known exactly. Their squares are therefore a control variate for the posterior variance.

    Attributes
    ----------
    variance : ndarray of shape (n_targets,)
        The variance of the kriging error at each target.
    """

    def __init__(
        self,
        data: ResponseData,
        spectrum: np.ndarray,
        noise_variance: np.ndarray,
        locations: Locations,
        targets: sparse.csr_array,
    ) -> None:
        self._data = data
        self._targets = targets
        self._response = _sparse_response(data)
        matrix, transfer = self._response
        grid, window = data.grid, data.window_shape
        target_lags = LagTable(grid, window, spectrum)
        cross_lags = LagTable(grid, window, spectrum * transfer.conj())
        observation_lags = LagTable(grid, window, spectrum * power(transfer))

        first_cells = targets.indices.take(targets.indptr[:-1], mode="clip")
        points = locations.rescale(np.column_stack(np.unravel_index(first_cells, window)))
        n_nearest = min(TILE_OBSERVATIONS_PER_AXIS * grid.ndim, data.n_observed)
        # A tile is half as wide as the region of its observations, unless it uses all of them.
        max_inside = n_nearest / 2**grid.ndim if data.n_observed > n_nearest else n_nearest

        self.variance = row_variances(targets, target_lags.paired_covariance)
        self._tiles: list[_KrigedTile] = []
        tree = locations.tree()
        for tile in _split_into_tiles(points, np.arange(len(points)), locations.points, max_inside):
            centre = (points[tile].min(axis=0) + points[tile].max(axis=0)) / 2
            nearest = np.ravel(tree.query(centre, n_nearest)[1])
            rows = compact_rows(matrix[nearest])
            covariance = observation_lags.row_covariance(rows, rows)
            factor = DenseCholesky(covariance + np.diag(noise_variance[nearest]))
            cross_covariance = cross_lags.row_covariance(compact_rows(targets[tile]), rows)
            weights = factor.solve(cross_covariance)
            self.variance[tile] -= np.einsum("ij,ij->i", weights, cross_covariance)
            self._tiles.append(_KrigedTile(tile, nearest, weights))

    def errors(self, fields: np.ndarray, observations: np.ndarray) -> np.ndarray:
        """Return truth minus prediction, (n_draws, n_targets), for simulated fields and their data.

        The noise of the `observations` is kept, but the fields are observed again through the
        sparse approximation of R, for which `variance` is exact.
        """
        data = self._data
        matrix, transfer = self._response
        approximate_signal = data.observe(data.grid.filter(fields, transfer), matrix)
        noise = observations - data.observe(fields)
        by_observation = (noise + approximate_signal).T.copy()
        errors = data.observe(fields, self._targets).T.copy()
        for tile in self._tiles:
            errors[tile.targets] -= tile.weights @ by_observation[tile.observations]
        return errors.T


def _split_into_tiles(
    points: np.ndarray, indices: np.ndarray, observation_points: np.ndarray, max_observations: float
) -> Iterator[np.ndarray]:
    """Bisect a set of targets along its longest axis until the parts are small, and yield those.

    The targets have the coordinates `points`, and are identified by `indices`. A part is small if
    it has at most `MAX_TILE_TARGETS` targets and `max_observations` observations on its side of
    all cuts.
    """
    low, high = points.min(axis=0), points.max(axis=0)
    axis = np.argmax(high - low)
    is_small = len(observation_points) <= max_observations and len(indices) <= MAX_TILE_TARGETS
    if is_small or high[axis] == low[axis]:
        yield indices
        return
    cut = (low[axis] + high[axis]) / 2
    below = points[:, axis] <= cut
    observed_below = observation_points[:, axis] <= cut
    for side, observed_side in (below, observed_below), (~below, ~observed_below):
        yield from _split_into_tiles(
            points[side], indices[side], observation_points[observed_side], max_observations
        )
