"""Build the Dask graph that fills each window independently, and joins their cores.

A *window* is a block of the array, its *core*, with a margin that overlaps the neighbouring blocks.
*Targets* are masks of the cells to fill. The *overview* is a subsampled copy of a large field, and
the *depth* of a cell is its scaled distance from the nearest observation: see `overview`.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np
from scipy import ndimage

from .._data.gaps import fillable
from .._data.record import Record
from .._estimators.fill_workflow import Filler
from .._filling.job import FillJob
from .._impute.fill import Fill
from .._impute.pipeline import Imputation
from .._io.containers.adapter import Insertion
from .._io.containers.conversion import check_finite
from .._io.reading import ParsedInput
from .._io.time.durations import max_gap_in_steps
from .._utils.validation import require
from .graph_copy import independent_copy
from .overview import Overview, Subgrid
from .plan import Plan, fit_to_sample, make_plan
from .windows import Tiling, core_index, gather, map_windows, pack, unpack, windows_of

if TYPE_CHECKING:
    from dask.array import Array as DaskArray

# Between these depths, the standard deviation changes from the tile's to the overview's.
BLEND_START_DEPTH = 0.5
BLEND_END_DEPTH = 1.0


class LazyFilling:
    """Like `Filling`, for a Dask array. The model is fitted to a sample now, unless it is given."""

    def __init__(
        self,
        filler: Filler,
        parsed: ParsedInput,
        insertion: Insertion | None,
        model: Imputation | None = None,
    ) -> None:
        expected = "False for Dask data, since the draws of two blocks would not join"
        require(not filler.params.sample_posterior, "sample_posterior", True, expected)
        max_gap_in_steps(filler.params.max_gap, parsed.step)  # checks it before any data are loaded
        self._filler = filler
        self.parsed = parsed
        self.insertion = insertion
        self.sample, self.model = fit_to_sample(filler, parsed, model)
        self._fill: Fill | None = None

    def filled(self) -> DaskArray:
        if self._fill is None:
            self._fill = self._graph(with_std=False)
        return self.parsed.restore([self._fill.values], insertion=self.insertion)

    def std(self) -> DaskArray:
        if self._fill is None or self._fill.std is None:
            self._fill = self._graph(with_std=True)
        return self.parsed.restore([self._fill.std], observed=0, insertion=self.insertion)

    def _graph(self, with_std: bool) -> Fill:
        plan = make_plan(self._filler, self.parsed, self.sample, self.model, with_std)
        return _fill_blockwise(self._filler, self.parsed, plan, with_std)


def _fill_blockwise(filler: Filler, parsed: ParsedInput, plan: Plan, return_std: bool) -> Fill:
    """Return a fill whose arrays are lazy Dask arrays."""
    array = parsed.records[0].values
    max_gap = max_gap_in_steps(filler.params.max_gap, parsed.step)
    job = filler.job(plan.model, parsed, return_std, codes=plan.flag_columns)

    gap_axes, extrapolate, fill_unobserved = filler.gap_rules(parsed)
    allowed = {axis: _allowed_cells(array, axis, extrapolate, fill_unobserved) for axis in gap_axes}
    lower, upper = job.bounds
    # The arguments of `WindowFiller.__call__`, each with one block for each window.
    inputs = [
        windows_of(array, plan.tiling),
        windows_of(_target_mask(array, max_gap, allowed), plan.tiling),
        _bound_windows(lower, plan.tiling),
        _bound_windows(upper, plan.tiling),
    ]
    subgrid = None
    if plan.overview is not None:
        subgrid = plan.overview.subgrid
        inputs.append(_overview_windows(plan.overview, array, max_gap, allowed, plan.tiling))

    # The bounds may be as large as a whole map, so each task gets only its part, as an input.
    window_filler = WindowFiller(replace(job, bounds=[]), plan.tiling, subgrid)
    return unpack(map_windows(window_filler, plan.tiling, return_std, *inputs))


@dataclass(frozen=True)
class WindowFiller:
    """The Dask task that fills one window."""

    job: FillJob  # without its bounds
    tiling: Tiling
    subgrid: Subgrid | None  # of the overview, if there is one

    def __call__(
        self,
        values: np.ndarray,
        targets: np.ndarray,
        lower: np.ndarray,
        upper: np.ndarray,
        overview: np.ndarray | None = None,
        block_id: Sequence[int] = (),
    ) -> np.ndarray:
        """Fill a window, and return the result without its margins, in the format of `pack`.

        `targets` marks the cells to fill, and `lower` and `upper` bound their values. `overview`
        is the packed fill of a subsampled copy of the field, cut to this window. It guides the
        fill of large holes, and is NaN where it is not needed.
        """
        # `map_windows` has given each input a last axis of length 1.
        values = values[..., 0]
        targets = targets[..., 0]
        check_finite(values, "data")
        job = replace(self.job, bounds=[lower[..., 0], upper[..., 0]])
        core = core_index(self.tiling, block_id)
        # The margin is filled too, since the standard deviation is most accurate for a whole gap.
        # That is needless if the core has nothing to fill.
        if not targets[core].any():
            targets = np.zeros_like(targets)

        if (
            self.subgrid is None
            or overview is None
            or not targets.any()
            or np.isnan(overview).all()
        ):
            fill = _fill_window(job, values, targets)
        else:
            positions = self.subgrid.positions(self.tiling, block_id)
            depth = self.subgrid.depth(values, is_subsampled=False)
            fill = _fill_with_overview(job, values, targets, depth, unpack(overview), positions)
        return pack(fill.map(lambda array: array[core]))


def _fill_window(job: FillJob, values: np.ndarray, targets: np.ndarray) -> Fill:
    """Fill a window from the observations within it."""
    (fill,) = job.run([Record(values)], [targets])
    return fill


def _fill_with_overview(
    job: FillJob,
    values: np.ndarray,
    targets: np.ndarray,
    depth: np.ndarray,
    overview: Fill,
    positions: list[np.ndarray],
) -> Fill:
    """Fill a window as if the middle of its large holes had been observed on a coarser grid.

    `overview` is the fill on that grid, and `positions` gives the indices of its cells along each
    axis of the window. It is used where `depth`, the scaled distance from the nearest observation,
    is at least 1. `values`, `targets` and `depth` have the shape of the window.
    """
    subgrid = np.ix_(*positions)
    augmented = values.copy()
    augmented[subgrid] = np.where(depth[subgrid] >= 1, overview.values, values[subgrid])
    if np.array_equal(augmented, values, equal_nan=True):
        return _fill_window(job, values, targets)

    job_without_std = replace(job, request=job.request._replace(std=False))
    mean = _fill_window(job_without_std, augmented, targets).values
    mean[np.isnan(values) & ~targets] = np.nan  # remove the overview's values from unfilled gaps
    if overview.std is None:
        return Fill(mean)
    # The overview's values are not observations, so they must not reduce the standard deviation.
    tile_std = _fill_window(job, values, targets).std
    assert tile_std is not None
    return Fill(mean, std=_blend_std(tile_std, overview.std, depth, positions))


def _blend_std(
    tile_std: np.ndarray, overview_std: np.ndarray, depth: np.ndarray, positions: list[np.ndarray]
) -> np.ndarray:
    """Shift from `tile_std` at the edge of a hole to `overview_std` in its middle.

    `depth` is the scaled distance of each cell from the nearest observation. `overview_std` comes
    from a coarser grid, whose cells lie at `positions`, and is interpolated linearly between them.
    Its NaN cells contribute `tile_std` instead.
    """
    cells = np.nonzero((depth > BLEND_START_DEPTH) & ~np.isnan(tile_std))
    coordinates = [  # of these cells, as fractional indices of the overview
        np.interp(indices, kept, np.arange(len(kept)))
        for indices, kept in zip(cells, positions, strict=True)
    ]
    is_known = np.isfinite(overview_std).astype(float)
    known_weight = ndimage.map_coordinates(is_known, coordinates, order=1)
    weighted_std = ndimage.map_coordinates(np.nan_to_num(overview_std), coordinates, order=1)
    blend = np.interp(depth[cells], (BLEND_START_DEPTH, BLEND_END_DEPTH), (0, 1))
    std = tile_std.copy()
    # Add a fraction of the interpolated overview_std - tile_std, to which NaN cells contribute 0.
    std[cells] += blend * (weighted_std - known_weight * tile_std[cells])
    return std


def _overview_windows(
    overview: Overview,
    array: DaskArray,
    max_gap: float | None,
    allowed: dict[int, DaskArray | bool],
    tiling: Tiling,
) -> DaskArray:
    """Lazily fill a subsampled copy of the field, and cut the packed result into the tiles.

    `max_gap` and `allowed` are as in `_target_mask`, and `tiling` gives the tiles.
    """
    array = independent_copy(array, "overview")
    targets = _target_mask(array, max_gap, allowed)
    value_windows = windows_of(overview.subgrid.subsample(array), overview.tiling)
    target_windows = windows_of(overview.subgrid.subsample(targets), overview.tiling)
    packed = map_windows(
        overview, overview.tiling, overview.with_std, value_windows, target_windows
    )
    all_outputs = [(0, packed.shape[-1])]
    return gather(packed, [*overview.subgrid.ranges(tiling), all_outputs])


def _bound_windows(bound: np.ndarray, tiling: Tiling) -> DaskArray:
    """Cut a bound, which broadcasts to the data, into windows. Axes of length 1 are not cut."""
    import dask.array as da

    bound = bound.reshape((1,) * (len(tiling) - bound.ndim) + bound.shape)
    ranges = [
        axis.windows if length > 1 else [(0, 1)]
        for axis, length in zip(tiling, bound.shape, strict=False)
    ]
    return gather(da.from_array(bound, [axis.size for axis in tiling]), ranges)


def _target_mask(
    array: DaskArray, max_gap: float | None, allowed: dict[int, DaskArray | bool]
) -> DaskArray:
    """Lazily mark the missing cells to fill.

    `allowed` maps each axis along which gaps are measured to its `_allowed_cells`. A cell is filled
    if, along any of these axes, it is allowed and its gap has at most `max_gap` cells.
    """
    import dask.array as da

    targets: DaskArray = False
    for axis, is_allowed in allowed.items():
        in_short_gap = da.isnan(array)
        if max_gap is not None and max_gap < array.shape[axis]:
            in_short_gap = in_short_gap.map_overlap(
                fillable,
                depth={axis: int(max_gap) + 1},  # far enough to see that a gap is too long
                boundary="none",
                meta=in_short_gap,
                limit=max_gap,
                extrapolate=True,  # the ends of a chunk are not those of the record
                axis=axis,
            )
        targets = targets | (in_short_gap & is_allowed)
    return targets


def _allowed_cells(
    array: DaskArray, axis: int, extrapolate: bool, fill_unobserved: bool
) -> DaskArray | bool:
    """Lazily mark the cells that the imputer's `extrapolate` and `fill_unobserved` allow to fill.

    Without `extrapolate`, these lie between the first and the last observation along `axis`.
    Without `fill_unobserved`, there must be some observation along it. The mask broadcasts to
    the shape of `array`.
    """
    import dask.array as da

    if extrapolate and fill_unobserved:
        return True
    observed = ~da.isnan(independent_copy(array, "extent"))
    if extrapolate:
        return observed.any(axis=axis, keepdims=True)
    length = array.shape[axis]
    position = da.arange(length, chunks=array.chunks[axis])
    position = position.reshape(-1, *[1] * (array.ndim - 1 - axis))
    position = da.broadcast_to(position, array.shape, array.chunks)
    first = da.where(observed, position, length).min(axis=axis, keepdims=True)
    last = da.where(observed, position, -1).max(axis=axis, keepdims=True)
    return (position >= first) & (position <= last)
