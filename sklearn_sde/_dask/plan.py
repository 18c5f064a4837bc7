"""Fit the model to a sample of a Dask array, and choose the windows in which to fill the array."""

from __future__ import annotations

from dataclasses import dataclass, replace
from math import prod
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from .._data.record import Record
from .._estimators.fill_workflow import Filler
from .._impute.column import Column
from .._impute.fill import Index
from .._impute.pipeline import Imputation
from .._io.containers.conversion import check_finite
from .._io.reading import ParsedInput
from .._multivariate.channels import MAX_COLUMNS, column_indexers
from .._utils.validation import check_size
from .overview import MARGINS_PER_SIDE, Overview, plan_overview
from .sampling import (
    MIN_SAMPLE_ROWS,
    SAMPLE_CELLS,
    sample_rows,
    tile_shape,
    tile_with_every_channel,
    typical_tile,
)
from .windows import AxisWindows, Tiling, make_tiling

if TYPE_CHECKING:
    from dask.array import Array as DaskArray

MAX_BLOCK_CELLS = 8 * SAMPLE_CELLS  # filled by one task, unless the margins need more
# The correlation length is the largest lag at which the correlation is at least this.
NEGLIGIBLE_CORRELATION = 0.05
# A map that is this well correlated with another one can fill its holes without the overview.
HIGH_CORRELATION = 0.9
CORRELATION_LENGTHS_PER_MARGIN = 2
MIN_MARGIN = 16  # in cells
# A core of rows is at least this many margins long, which bounds the work spent on overlaps.
MIN_MARGINS_PER_CORE = 4


@dataclass(frozen=True)
class Plan:
    """A fitted model, and the windows that it is to fill."""

    model: Imputation
    tiling: Tiling
    flag_columns: list[Index]  # the columns that hold discrete codes, such as status flags
    overview: Overview | None = None  # only for a field that is cut into tiles


class Sample(NamedTuple):
    """The data to which the model is fitted."""

    values: np.ndarray
    layout: tuple[tuple[int, ...], bool]  # the axes that list columns, and whether each is a field
    window_shape: tuple[int, ...]  # of the tile, or of one of the windows joined in `values`
    is_tile: bool


def fit_to_sample(
    filler: Filler, parsed: ParsedInput, model: Imputation | None = None
) -> tuple[Sample, Imputation]:
    """Load a sample of a Dask array, and fit a model to it unless one is given."""
    array: DaskArray = parsed.records[0].values
    # A model from other data serves only the row shape to which it was fitted.
    is_for_new_data = parsed.source.options.schema is not None
    sample = None if is_for_new_data else _sample_tile(filler, parsed, array)
    if sample is None:
        sample = _sample_windows(filler, parsed, array)
    check_finite(sample.values, "data")
    if model is None:
        periodic = _periodic_axes(filler, parsed, array.shape, channels=sample.layout[0])
        model = _fit_sample(filler, parsed, sample, periodic)
    return sample, model


def make_plan(
    filler: Filler, parsed: ParsedInput, sample: Sample, model: Imputation, with_std: bool
) -> Plan:
    """Cut the array into windows that overlap as far as the model needs."""
    array: DaskArray = parsed.records[0].values
    periodic = _periodic_axes(filler, parsed, array.shape, model.table.channels)
    flag_columns = filler.codes(model, sample.values, parsed.source.holds_codes)

    lengths = _correlation_lengths(model, list(periodic), array.ndim, NEGLIGIBLE_CORRELATION)
    margins = np.maximum(CORRELATION_LENGTHS_PER_MARGIN * lengths, MIN_MARGIN)
    if filler.time_axis:  # time is axis 1, and the independent records on axis 0 need no overlap
        margins[0] = 0
    wraps = [periodic.get(axis, False) for axis in range(array.ndim)]
    n_sample_rows, *row_shape = sample.window_shape
    chunk_rows = min(max(array.chunks[0]), MAX_BLOCK_CELLS // prod(row_shape))

    if not sample.is_tile:
        # Cut along time only. The margin also covers the delayed effects of covariates.
        margin = int(min(max(margins[0], model.delay), n_sample_rows))
        if n_sample_rows == len(array):
            core_rows = len(array)
        else:
            core_rows = max(chunk_rows, MIN_MARGINS_PER_CORE * margin, 1)
        along_time = AxisWindows.from_core_size(len(array), core_rows, margin, wraps[0])
        return Plan(model, [along_time, *map(AxisWindows.whole, row_shape)], flag_columns)

    # Cut along all axes. A tile has twice the rows of the sample, or more if the chunks are longer.
    min_tile_sizes = np.array([2 * n_sample_rows, *row_shape])
    tile_sizes = np.array([max(chunk_rows, 2 * n_sample_rows), *row_shape])
    margins = np.minimum(margins, tile_sizes // MARGINS_PER_SIDE)
    tiling = make_tiling(array.shape, tile_sizes, margins, wraps)
    similar_lags = _correlation_lengths(model, list(periodic), array.ndim, HIGH_CORRELATION)
    overview = plan_overview(
        filler, array.shape, min_tile_sizes, periodic, similar_lags, model.table.channels, with_std
    )
    return Plan(model, tiling, flag_columns, overview)


def _sample_tile(filler: Filler, parsed: ParsedInput, array: DaskArray) -> Sample | None:
    """Load one tile of a large field. Return None if the array is to be cut along time only."""
    holds_records = filler.time_axis == 1  # axis 0 lists independent records, and axis 1 is time
    if array.ndim <= 2:  # with two axes, only a single field can be cut into tiles
        if holds_records:
            return None
        _, is_grid = filler.layout(parsed, array)
        if not is_grid:
            return None
    if filler.frozen:  # its spectrum serves only the row shape to which it was fitted
        return None

    # An axis that lists channels must not be cut, but only a tile shows which axes those are. So
    # whenever a tile cuts one, try again with that axis whole.
    uncut_axes = {axis % array.ndim for axis in parsed.bands}
    while True:
        shape = tile_shape(array.shape, uncut_axes, holds_records)
        if shape[1:] == array.shape[1:]:  # whole rows fit into a tile
            return None
        check_size(shape, "The smallest block of data")
        tile = typical_tile(array, shape)
        channels, _ = filler.layout(parsed, tile)
        tile = tile_with_every_channel(array, tile, channels)
        layout = filler.layout(parsed, tile)
        channels, _ = layout
        if all(shape[axis] == array.shape[axis] for axis in channels):
            return Sample(tile, layout, tile.shape, is_tile=True)
        if prod(array.shape[axis] for axis in channels) > MAX_COLUMNS:
            # There are too many channels to model separately, so treat the tile as one grid.
            return Sample(tile, ((), True), tile.shape, is_tile=True)
        uncut_axes |= {axis % array.ndim for axis in channels}


def _sample_windows(filler: Filler, parsed: ParsedInput, array: DaskArray) -> Sample:
    """Load windows of whole rows from an array that is cut along time only."""
    row_shape = array.shape[1:]
    check_size((min(MIN_SAMPLE_ROWS, len(array)), *row_shape), "The smallest block of data")
    channels: tuple[int, ...] = ()
    if array.ndim < 3:  # the channels of a field cannot be found without loading its values
        channels, _ = filler.layout(parsed, array)
    holds_records = filler.time_axis == 1  # axis 0 lists independent records, and axis 1 is time
    values, window_rows = sample_rows(array, holds_records, channels)
    return Sample(values, filler.layout(parsed, values), (window_rows, *row_shape), is_tile=False)


def _periodic_axes(
    filler: Filler, parsed: ParsedInput, shape: tuple[int, ...], channels: tuple[int, ...]
) -> dict[int, bool]:
    """Map each axis along which the model has a spectrum to whether it is periodic.

    `channels` are the axes that only list columns, as negative indices. They have no spectrum.
    """
    ndim = len(shape)
    time_axis = filler.time_axis  # 1 if axis 0 lists independent records, and otherwise 0
    column_axes = [axis for axis in range(time_axis, ndim) if axis - ndim not in channels]
    # The model drops axes of length 1, but keeps at least one axis.
    model_axes = [axis for axis in column_axes if shape[axis] > 1]
    if not model_axes:
        model_axes = column_axes[:1]
    # The geometry depends only on the shape of a column, so use one that takes no memory.
    placeholder = np.broadcast_to(0.0, shape)[column_indexers(shape, channels)[0]]
    geometry = filler.learner(parsed, channels).geometry(Record(placeholder))
    return dict(zip(model_axes, geometry.periodic, strict=True))


def _fit_sample(
    filler: Filler, parsed: ParsedInput, sample: Sample, periodic: dict[int, bool]
) -> Imputation:
    """Fit the model to the sample. `periodic` describes the whole array."""
    record = parsed.records[0]
    # The sample is periodic only along the periodic axes that it spans entirely.
    sample_is_periodic = [
        is_periodic and sample.window_shape[axis] == record.values.shape[axis]
        for axis, is_periodic in periodic.items()
    ]
    # The slope of a part says little about other windows.
    is_whole = sample.values.shape == record.values.shape
    model = filler.fit(
        parsed,
        [replace(record, values=sample.values)],
        sample.layout,
        periodic=sample_is_periodic,
        **({} if is_whole else {"trend": None}),
    )
    return _without_diagnostics(model)


def _without_diagnostics(model: Imputation) -> Imputation:
    """Drop the arrays that only describe the fit.

    They make up most of the model, which is sent along with every task.
    """
    empty = np.empty(0)

    def strip(column: Column) -> Column:
        report = replace(
            column.spectrum.report, tau=empty, delta=empty, log_psd_std=empty, resolved=empty
        )
        return replace(column, spectrum=replace(column.spectrum, report=report))

    groups = tuple(
        replace(group, columns=tuple(map(strip, group.columns))) for group in model.table.groups
    )
    table = replace(model.table, groups=groups)
    return replace(model, panel=replace(model.panel, default_model=table))


def _correlation_lengths(
    model: Imputation, model_axes: list[int], ndim: int, threshold: float
) -> np.ndarray:
    """Return the largest lag along each axis at which an autocorrelation reaches `threshold`.

    All columns count, each by the absolute autocorrelation of its field without noise. The result
    has shape (ndim,), counts cells, and is 0 for axes other than `model_axes`.
    """
    lengths = np.zeros(ndim, int)
    for column in model.table.columns:
        if column is None:
            continue
        fit = column.spectrum
        covariance = np.abs(fit.grid.kernel(fit.spectrum - fit.noise))
        variance = covariance.flat[0]
        lags_by_axis = np.nonzero(covariance >= threshold * variance)
        for axis, lags, period in zip(model_axes, lags_by_axis, covariance.shape, strict=False):
            # The grid is periodic, so the second half of each axis holds the negative lags.
            lengths[axis] = max(lengths[axis], np.minimum(lags, period - lags).max())
    return lengths
