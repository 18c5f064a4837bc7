"""Fill holes that are too large for a tile from an overview: a subsampled copy of the field.

A window of the overview covers a much wider area than a tile does. A subsampled field is a field
too, so it is fitted and filled like any other, and gives estimates for the cells that it keeps.
Deep inside a hole, the detail that subsampling loses at the edge hardly matters. There the
overview's fill guides that of the tiles.

The *depth* of a cell is its distance from the nearest observation, in units of `Subgrid.radii`.
A cell is *deep* if its depth is at least 1.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from scipy import ndimage
from sklearn.base import clone

from .._estimators.fill_workflow import Filler
from .._estimators.imputer import GaussianFieldImputer
from .._impute.fill import Fill
from .._multivariate.channels import column_indexers
from .._utils.runtime import warn
from .windows import Range, Tiling, core_index, make_tiling, pack

if TYPE_CHECKING:
    from dask.array import Array as DaskArray

# The side of a tile is at least this many margins. More distant data act through the overview.
MARGINS_PER_SIDE = 8
# The overview keeps this many cells along a margin, if the bounds on its stride allow. The
# subsampling then hardly affects cells that lie more than a margin from any observation.
STRIDES_PER_MARGIN = 4
MIN_STRIDE = 3
MAX_STRIDE = 8
# The side of an overview's window in tiles, as long as it has no more cells than a tile.
TILES_PER_WINDOW = 4
MIN_OBSERVED_VALUES = 64  # to fit a model to a window of the overview


@dataclass(frozen=True)
class Subgrid:
    """The cells of the field that the overview keeps."""

    strides: tuple[int, ...]  # along each axis, every so many cells are kept, from the first
    radii: tuple[float, ...]  # along each axis, the distance in cells that makes a depth of 1

    def subsample(self, array: DaskArray) -> DaskArray:
        """Select the kept cells of the whole field."""
        return array[tuple(slice(None, None, stride) for stride in self.strides)]

    def ranges(self, tiling: Tiling) -> list[list[Range]]:
        """Convert the windows along each axis of the field to ranges of the overview."""
        ranges_by_axis = []
        for axis, stride in zip(tiling, self.strides, strict=True):
            ranges = [
                (
                    _n_kept_before(start, axis.length, stride),
                    _n_kept_before(stop, axis.length, stride),
                )
                for start, stop in axis.windows
            ]
            ranges_by_axis.append(ranges)
        return ranges_by_axis

    def positions(self, tiling: Tiling, block_id: Sequence[int]) -> list[np.ndarray]:
        """Return the positions of the kept cells along each axis of one window of the field."""
        positions = []
        for axis, i, stride in zip(tiling, block_id, self.strides, strict=False):
            cells = np.arange(*axis.window(i)) % axis.length
            positions.append(np.flatnonzero(cells % stride == 0))
        return positions

    def depth(self, values: np.ndarray, is_subsampled: bool) -> np.ndarray:
        """Return each cell's distance from the nearest observation, in units of `radii`.

        `values` is a window of the overview if `is_subsampled`, and otherwise one of the field.
        """
        missing = np.isnan(values)
        if missing.all():
            return np.full(values.shape, np.inf)
        cell_size = self.strides if is_subsampled else 1
        return ndimage.distance_transform_edt(missing, sampling=np.divide(cell_size, self.radii))


def _n_kept_before(cell: int, length: int, stride: int) -> int:
    """Convert an index of the field to one of the overview, also if it wraps around the axis."""
    n_wraps, position = divmod(cell, length)
    return n_wraps * len(range(0, length, stride)) + len(range(0, position, stride))


@dataclass(frozen=True)
class Overview:
    """The windows of the overview, and the Dask task that fits and fills one of them."""

    imputer: GaussianFieldImputer  # not fitted; it supplies the parameters
    subgrid: Subgrid
    tiling: Tiling  # of the subsampled field
    channels: tuple[int, ...]  # the axes that list channels, each of which is filled separately
    with_std: bool

    def __call__(
        self, values: np.ndarray, targets: np.ndarray, block_id: Sequence[int] = ()
    ) -> np.ndarray:
        """Fit and fill a window, and return it without its margins, in the format of `pack`.

        `targets` marks the cells to fill. A channel stays NaN unless it has a target that is
        *deep*, or far from all observations, since the tiles can fill the others unaided.
        """
        # `map_windows` has given each input a last axis of length 1.
        values = values[..., 0]
        targets = targets[..., 0]
        core = core_index(self.tiling, block_id)
        is_deep_target = targets & (self.subgrid.depth(values, is_subsampled=True) >= 1)
        filled = np.full(values.shape, np.nan)
        std = np.full(values.shape, np.nan) if self.with_std else None

        for index in column_indexers(values.shape, self.channels):
            if not is_deep_target[core][index].any():
                continue
            channel = values[index]
            if np.sum(~np.isnan(channel)) < MIN_OBSERVED_VALUES:
                warn(
                    "The data have a hole so large that its middle gets the mean and the standard "
                    "deviation of the sample, which may not hold there. Coarsen the data to fill "
                    "it, or set fill_unobserved=False or max_gap to leave it."
                )
                continue
            imputer = GaussianFieldImputer(**self.imputer.get_params(deep=False)).fit(channel)
            if std is None:
                filled[index] = imputer.impute(channel)
            else:
                filled[index], std[index] = imputer.impute(channel, return_std=True)
        return pack(Fill(filled, std=std))[core]


def plan_overview(
    filler: Filler,
    shape: tuple[int, ...],
    tile_sizes: np.ndarray,
    periodic: dict[int, bool],
    similar_lags: np.ndarray,
    channels: tuple[int, ...],
    with_std: bool,
) -> Overview:
    """Choose the strides and the windows of the overview.

    Parameters
    ----------
    filler : Filler
        Holds the imputer's parameters.
    shape : tuple of int
        The shape of the field.
    tile_sizes : ndarray of shape (ndim,)
        The shape of a tile.
    periodic : dict of int to bool
        For each axis along which the model has a spectrum, whether it is periodic.
    similar_lags : ndarray of shape (ndim,)
        Along each axis, the lag up to which cells are nearly equal. Along an axis that is not
        subsampled, a cell with an observation within this lag does not need the overview.
    channels : tuple of int
        The axes that list channels.
    with_std : bool
        Whether standard deviations are needed.
    """
    model_axes = list(periodic)
    if len(model_axes) <= 2:  # a map
        subsampled = model_axes
    else:  # a stack of maps keeps all its times, since successive maps may be quite different
        subsampled = [axis for axis in model_axes[1:] if tile_sizes[axis] < shape[axis]]

    tile_margins = np.maximum(np.minimum(tile_sizes, shape) // MARGINS_PER_SIDE, 1)
    # The distances from all observations at which a cell starts to need the overview.
    radii = np.minimum(similar_lags + 1, tile_margins)
    strides = np.ones(len(shape), int)
    window_sizes = tile_sizes.copy()  # these and the margins count cells of the overview
    margins = tile_sizes // MARGINS_PER_SIDE
    for axis in subsampled:
        radii[axis] = tile_margins[axis]
        stride = np.clip(tile_margins[axis] // STRIDES_PER_MARGIN, MIN_STRIDE, MAX_STRIDE)
        strides[axis] = min(stride, tile_margins[axis])
        widest = TILES_PER_WINDOW * tile_sizes[axis] // strides[axis]
        window_sizes[axis] = min(widest, tile_sizes[axis])
        margins[axis] = window_sizes[axis] // TILES_PER_WINDOW
    if filler.time_axis:  # time is axis 1, and the independent records on axis 0 need no overlap
        margins[0] = 0

    lengths = [len(range(0, n, stride)) for n, stride in zip(shape, strides, strict=True)]
    wraps = [periodic.get(axis, False) for axis in range(len(shape))]
    # A window is periodic only along the periodic axes that it spans entirely.
    window_is_periodic = [
        wraps[axis] and bool(window_sizes[axis] >= lengths[axis]) for axis in model_axes
    ]
    return Overview(
        imputer=_overview_imputer(filler, window_is_periodic),
        subgrid=Subgrid(tuple(strides.tolist()), tuple(radii.tolist())),
        tiling=make_tiling(lengths, window_sizes, margins, wraps),
        channels=channels,
        with_std=with_std,
    )


def _overview_imputer(filler: Filler, periodic: list[bool]) -> GaussianFieldImputer:
    """Return an imputer for one channel of an overview's window, based on the user's parameters."""
    params = filler.params
    return GaussianFieldImputer(
        estimator=clone(filler.template).set_params(periodic=periodic, spacing=None),
        strategy="grid",
        outliers=None if params.outliers is None else "ignore",
        power=params.power,
        context=False,
        random_state=params.random_state,
    )
