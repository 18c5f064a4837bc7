"""The lazy fill: each window is filled on its own, and gives its core to the result."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import ndimage

from .._data.record import Record, fillable
from .._estimators.fill_workflow import Filler, FillJob
from .._io.adapter import check_finite
from .._io.calendar import gap_limit
from .._io.reading import Reading
from .._utils.validation import require
from .plan import Cut, Lattice, Plan, gather, windows_of

FADE = 0.5, 1.0  # depths between which the overview's error bar takes over from a tile's


def fill_blockwise(filler: Filler, reading: Reading, return_std: bool) -> list[Any]:
    """Fit on a sample now. Return the lazy fill, and its standard deviation if asked."""
    expected = "False for Dask data, since the draws of two blocks would not join"
    require(not filler.params.sample_posterior, "sample_posterior", True, expected)
    array, n_layers = reading.records[0].values, 1 + return_std
    limit = gap_limit(filler.params.max_gap, reading.step)
    plan = Plan.learn(filler, reading, return_std)
    job = filler.job(plan.model, reading, return_std, codes=plan.codes)

    axes, extrapolate, fill_unobserved = filler.gap_rules(reading)
    reach = {axis: _within_reach(array, axis, extrapolate, fill_unobserved) for axis in axes}
    blocks = [windows_of(a, plan.cuts) for a in (array, _wanted(array, limit, reach))]
    blocks += [_by_window(bound, plan.cuts) for bound in job.bounds]
    lattice = None
    if overview := plan.overview:
        again, lattice = _read_again(array), overview.lattice
        thinned = map(lattice.thin, (again, _wanted(again, limit, reach)))
        wide = [windows_of(a, overview.cuts) for a in thinned]
        coarse = _map_windows(overview, overview.cuts, n_layers, *wide)
        blocks.append(gather(coarse, [*lattice.ranges(plan.cuts), [(0, n_layers)]]))
    block_filler = BlockFiller(replace(job, bounds=[]), plan.cuts, lattice)
    layers = _map_windows(block_filler, plan.cuts, n_layers, *blocks)
    return [layers[..., i] for i in range(n_layers)]


@dataclass(frozen=True)
class BlockFiller:
    """Takes a window's values, wanted cells, bounds and overview, and returns its filled core."""

    job: FillJob
    cuts: list[Cut]
    lattice: Lattice | None

    def __call__(self, *blocks: np.ndarray, block_id: Any = None) -> np.ndarray:
        values, wanted, low, high = (block[..., 0] for block in blocks[:4])
        check_finite(values, "data")
        core = tuple(cut.core(i) for cut, i in zip(self.cuts, block_id, strict=False))
        # The margin too, since the std is most exact where a gap is taken whole.
        cells = wanted & wanted[core].any()
        job = replace(self.job, bounds=[low, high])
        if self.lattice and cells.any() and not np.isnan(blocks[4]).all():
            positions = self.lattice.within(self.cuts, block_id)
            depth = self.lattice.depth(values)
            layers = _fill_anchored(job, values, cells, depth, blocks[4], positions)
        else:
            layers = _fill(job, values, cells)
        return np.stack([layer[core] for layer in layers], axis=-1)


def _fill(job: FillJob, values: np.ndarray, cells: np.ndarray) -> list[np.ndarray]:
    return [grids[0] for grids in job([Record(values)], [cells])]


def _fill_anchored(
    job: FillJob,
    values: np.ndarray,
    cells: np.ndarray,
    depth: np.ndarray,
    coarse: np.ndarray,
    positions: list[np.ndarray],
) -> list[np.ndarray]:
    """Fill a window as if the overview's values had been observed in its deep cells."""
    kept, anchored = np.ix_(*positions), values.copy()
    anchored[kept] = np.where(depth[kept] >= 1, coarse[..., 0], values[kept])
    if np.array_equal(anchored, values, equal_nan=True):
        return _fill(job, values, cells)
    mean = _fill(replace(job, request=job.request._replace(std=False)), anchored, cells)[0]
    mean[np.isnan(values) & ~cells] = np.nan
    if not job.request.std:
        return [mean]
    # Anchors are no data, and must not narrow the error bars.
    return [mean, _widened(_fill(job, values, cells)[1], depth, coarse[..., 1], positions)]


def _widened(
    std: np.ndarray, depth: np.ndarray, coarse: np.ndarray, positions: list[np.ndarray]
) -> np.ndarray:
    """Return a tile's error bars, which give way to the overview's as a hole deepens."""
    cells = np.nonzero((depth > FADE[0]) & ~np.isnan(std))
    places = [np.interp(i, at, np.arange(len(at))) for i, at in zip(cells, positions, strict=True)]
    # Where the overview was not needed it has no say.
    known = ndimage.map_coordinates(np.isfinite(coarse) * 1.0, places, order=1)
    wide = ndimage.map_coordinates(np.nan_to_num(coarse), places, order=1)
    std = std.copy()
    std[cells] += np.interp(depth[cells], FADE, (0, 1)) * (wide - known * std[cells])
    return std


def _map_windows(function: Any, cuts: Sequence[Cut], n_layers: int, *blocks: Any) -> Any:
    """Join the cores that a function makes of each window; its layers are on a last axis."""
    import dask.array as da

    chunks = [tuple(np.diff(cut.edges).tolist()) for cut in cuts]
    meta = np.empty((0,) * (len(cuts) + 1))
    blocks = tuple(array if array.ndim > len(cuts) else array[..., None] for array in blocks)
    return da.map_blocks(function, *blocks, chunks=(*chunks, (n_layers,)), meta=meta)


def _by_window(bound: np.ndarray, cuts: list[Cut]) -> Any:
    """Return a bound's part in each window, or all of it along the axes that it lacks."""
    import dask.array as da

    bound = bound.reshape((1,) * (len(cuts) - bound.ndim) + bound.shape)
    ranges = [cut.windows if n > 1 else [(0, 1)] for cut, n in zip(cuts, bound.shape, strict=False)]
    return gather(da.from_array(bound, [cut.size for cut in cuts]), ranges)


def _wanted(array: Any, limit: float | None, reach: dict[int, Any]) -> Any:
    """Lazily mark the cells to fill: those that are short and within reach along any axis."""
    import dask.array as da

    wanted: Any = False
    for axis, within in reach.items():
        short = da.isnan(array)
        if limit is not None and limit < array.shape[axis]:
            # The ends of a chunk are not the record's, and it must see whether a gap is too long.
            rules = {"limit": limit, "extrapolate": True, "axis": axis}
            short = short.map_overlap(fillable, {axis: int(limit) + 1}, "none", meta=short, **rules)
        wanted = wanted | (short & within)
    return wanted


def _within_reach(array: Any, axis: int, extrapolate: bool, fill_unobserved: bool) -> Any:
    """Lazily mark the places ever observed, or the cells between observed ones."""
    import dask.array as da

    if extrapolate and fill_unobserved:
        return True
    observed = ~da.isnan(_read_again(array))
    if extrapolate:
        return observed.any(axis=axis, keepdims=True)
    n = array.shape[axis]
    time = da.arange(n, chunks=array.chunks[axis]).reshape(-1, *[1] * (array.ndim - 1 - axis))
    time = da.broadcast_to(time, array.shape, array.chunks)
    first = da.where(observed, time, n).min(axis=axis, keepdims=True)
    last = da.where(observed, time, -1).max(axis=axis, keepdims=True)
    return (time >= first) & (time <= last)


def _read_again(array: Any) -> Any:
    """Return a copy for a pass over many chunks, which would else wait in memory for its end."""
    from dask.graph_manipulation import clone

    return clone(array)
