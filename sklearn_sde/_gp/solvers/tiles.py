"""The exact covariance of tiles of unknown cells, each given all cells outside it.

That covariance is the inverse of the tile's diagonal block of the posterior precision A. The more
of a hole a tile covers, the less of the variance is left to be estimated from draws.

The unknown cells, ``data.free``, are the gaps, the padding, and any observations with a standard
error. The *targets* are those of them whose variance is asked for.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from ..._data.gridded import Observations
from ..._utils.linalg import cholesky
from ..preconditioners.neighbours import correlation_lengths, dilated

# Cells in a tile. Beyond the default, a tile costs as much as the draws that it saves.
MIN_TILE_CELLS = 8
DEFAULT_TILE_CELLS = 256
MAX_TILE_CELLS = 1024
# Entries in the inverses of all tiles. Tiles exceed the default size while the total is negligible,
# and shrink below it to respect the maximum.
NEGLIGIBLE_ENTRIES = 2**21
MAX_ENTRIES = 2**26

# Single precision suffices up to this ratio of the prior variance to the variance of one cell given
# all others.
MAX_FLOAT32_VARIANCE_RATIO = 1e4
# The cost of a cut next to a cell that only borders on a target, relative to one next to a target.
BORDER_CUT_COST = 0.2
# Added for every cut. Otherwise all cuts through empty space would cost 0, however uneven they are.
BASE_CUT_COST = 0.2


class _Tile(NamedTuple):
    """A set of unknown cells, and the factor of their conditional covariance."""

    unknowns: np.ndarray  # indices into ``data.free``
    inverse_factor: np.ndarray  # L^-1, where L L' is the tile's block of A


class Tiles:
    """A block-diagonal inverse of the posterior precision A, with one block for each tile.

    Until `grow` is called, each unknown cell is a tile by itself. Without the larger tiles, the
    standard deviations of a field need more draws and take several times as long.

    Parameters
    ----------
    data : Observations
        The gaps and the standard errors.
    precision_spectra : ndarray
        The `diagonal_precision` of the kernel.

    Attributes
    ----------
    variance : ndarray of shape (n_free,)
        The variance of each unknown cell, given all cells outside its tile.
    """

    def __init__(self, data: Observations, precision_spectra: np.ndarray) -> None:
        self._data = data
        self._precision_spectra = precision_spectra
        self._tiles: list[_Tile] = []
        prior_precision = data.grid.total(precision_spectra) / data.grid.size
        record = data.free // data.grid.size
        # An observation with a standard error adds its precision, `weight`, to that of the prior.
        self.variance = 1 / (prior_precision[record % len(prior_precision)] + data.weight)

    @property
    def is_grown(self) -> bool:
        """Whether `grow` has replaced the single cells."""
        return bool(self._tiles)

    def solve(self, b: np.ndarray) -> np.ndarray:
        """Multiply each row of b, (n_draws, n_free), by the block-diagonal inverse."""
        result = self.variance * b
        b32 = b.astype(np.float32)
        for unknowns, inverse_factor in self._tiles:
            result[:, unknowns] = b32.take(unknowns, axis=1) @ inverse_factor.T @ inverse_factor
        return result

    def grow(self, targets: np.ndarray) -> None:
        """Cover the `targets`, which are indices into ``data.free``, with large tiles.

        The tiles also include the unknown cells that border on a target, and are cut where the
        holes are thin. With cuts through the middle of holes, the standard deviations take about
        twice as many iterations.
        """
        data, grid = self._data, self._data.grid
        is_target = np.zeros(data.shape, bool)
        is_target.ravel()[data.free[targets]] = True
        members = np.flatnonzero(dilated(is_target, np.ones(grid.ndim)).take(data.free))
        record, *coordinates = np.unravel_index(data.free[members], data.shape)
        # The last cell of the padding borders on the first cell of the data, so it is moved there.
        position = (np.array(coordinates) + 1) % np.array(grid.shape)[:, None]

        covariance = grid.kernel(1 / self._precision_spectra[0])
        by_record = np.split(np.arange(len(members)), np.flatnonzero(np.diff(record)) + 1)
        cut_cost = np.where(is_target.take(data.free[members]), 1, BORDER_CUT_COST)
        lengths = correlation_lengths(covariance)
        tiles = list(_bisect(by_record, position, cut_cost, lengths, _tile_size(len(members))))

        # Tabulate the precision without wrapping, at all lags that occur within a tile. The flat
        # index of a lag is then the difference between two offsets, counted from the middle.
        max_lags = np.max([np.ptp(position[:, tile], axis=1) for tile in tiles], axis=0)
        tables = self._precision_by_lag(prior_variance=covariance.flat[0])
        lag_ranges = [range(-lag, lag + 1) for lag in max_lags]
        tables = tables[np.ix_(range(len(tables)), *lag_ranges)].copy()
        offsets = (np.array(tables.strides[1:]) // tables.itemsize) @ position
        for tile in tiles:
            table = tables[record[tile[0]] % len(tables)]
            offset = offsets[tile]
            self._add_tile(members[tile], table.take(offset[:, None] + (table.size // 2 - offset)))

    def _precision_by_lag(self, prior_variance: float) -> np.ndarray:
        """Return each record's prior precision at every lag, in single precision if that suffices.

        It never suffices if the observations have standard errors: if those are small, the variance
        of the noise-free field lies in the last digits of the variance that the tiles give.
        """
        precision = self._data.grid.kernel(self._precision_spectra)
        is_well_conditioned = prior_variance * precision.max() < MAX_FLOAT32_VARIANCE_RATIO
        if is_well_conditioned and not self._data.weight.any():
            return precision.astype(np.float32)
        return precision

    def _add_tile(self, unknowns: np.ndarray, block: np.ndarray) -> None:
        """Invert a tile's block of A, given its `block` of the prior precision."""
        np.einsum("ii->i", block)[:] += self._data.weight[unknowns]
        invert_triangular = lapack.get_lapack_funcs("trtri", [block])
        inverse_factor, _ = invert_triangular(cholesky(block.T), lower=True, overwrite_c=True)
        self.variance[unknowns] = np.einsum("ij,ij->j", inverse_factor, inverse_factor)
        self._tiles.append(_Tile(unknowns, inverse_factor.astype(np.float32, copy=False)))


def _tile_size(n_cells: int) -> int:
    """Return the most cells in a tile, if the tiles cover `n_cells` in all."""
    affordable_size = min(MAX_ENTRIES // n_cells, DEFAULT_TILE_CELLS)
    negligible_size = min(NEGLIGIBLE_ENTRIES // n_cells, MAX_TILE_CELLS)
    return max(affordable_size, negligible_size, MIN_TILE_CELLS)


def _bisect(
    groups: list[np.ndarray],
    position: np.ndarray,
    cut_cost: np.ndarray,
    lengths: np.ndarray,
    max_size: int,
) -> Iterator[np.ndarray]:
    """Split groups of cells by axis-aligned planes, and yield parts of at most `max_size` cells.

    Each plane minimises a ratio cut: the coupling that it severs, divided by the product of the
    fractions of the cells on its two sides.

    Parameters
    ----------
    groups : list of ndarray
        The initial groups, as indices of cells.
    position : ndarray of shape (ndim, n_cells)
        The coordinates of the cells.
    cut_cost : ndarray of shape (n_cells,)
        The cost of a cut next to each cell.
    lengths : ndarray of shape (ndim,)
        The correlation lengths. A cut across an axis with a long correlation costs more.
    max_size : int
        The most cells in a part.
    """
    pending = list(groups)
    while pending:
        cells = pending.pop()
        if len(cells) <= max_size:
            yield cells
            continue
        best_cost = np.inf
        for coordinate, length in zip(position[:, cells], lengths, strict=True):
            layer = coordinate - coordinate.min()
            fraction_below = np.cumsum(np.bincount(layer))[:-1] / len(cells)
            layer_cost = np.bincount(layer, cut_cost[cells])
            # A plane severs the geometric mean of the costs of the two layers next to it. That is
            # 0 if either is empty, and the constant then makes the most even such cut win.
            severed = np.sqrt(layer_cost[1:] * layer_cost[:-1]) + BASE_CUT_COST
            cost = length * severed / (fraction_below * (1 - fraction_below))
            if cost.min(initial=np.inf) < best_cost:
                best_cost = cost.min()
                is_below = layer <= cost.argmin()
        pending += [cells[is_below], cells[~is_below]]
