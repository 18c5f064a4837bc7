"""Where an array is cut: the fit on a sample, and the overlap that its spectrum asks for."""

from copy import copy
from dataclasses import dataclass, replace
from math import prod
from typing import Any, Self

import numpy as np
from sklearn.base import clone

from .._filler import Filler
from .._gp.record import Record
from .._impute.channels import MAX_COLUMNS, part_indices
from .._impute.column import Column
from .._impute.pipeline import Imputation
from .._imputer import GaussianFieldImputer
from .._io.reading import Reading
from .._io.values import check_finite
from .._parameters import learner_of
from .._validation import check_size
from .overview import Lattice, Overview
from .sample import FEWEST_ROWS, sample_rows
from .tiles import tile_shape, typical_tile, with_every_channel
from .windows import Cut

BLOCK_CELLS = 2**22  # filled at once, at most, unless the overlap needs more
FORGOTTEN = 0.05  # the correlation that defines the correlation length
ALIKE = 0.9  # the correlation of a frame that makes a hole in another one shallow
LEAST_MARGIN = 16
MARGINS = 8  # in the side of a tile, at least; what lies further off comes from the overview
STRIDES = 3, 8  # the least and the most by which an overview thins an axis
DEPTH = 4  # strides in a margin, so that the thinning hardly shows beyond it
WIDER = 4  # the side of an overview over that of a tile, if that takes no more cells


@dataclass(frozen=True)
class Plan:
    """A model, and the windows that it is to fill."""

    model: Imputation
    cuts: list[Cut]
    overview: Overview | None = None

    @classmethod
    def learn(cls, filler: Filler, reading: Reading, std: bool) -> Self:
        record, stacked = reading.records[0], bool(filler.gap_axis)
        array: Any = record.values
        filler, sample = _tile(filler, array)
        if is_tiled := sample is not None:
            shape = sample.shape
        else:
            smallest = min(FEWEST_ROWS, len(array)), *array.shape[1:]
            check_size(smallest, "The smallest block of data")
            is_table = array.ndim < 3 and not filler.layout(array)[1]
            sample, rows = sample_rows(array, stacked, is_table)
            shape = rows, *array.shape[1:]
        check_finite(sample, "data")
        channels = filler.layout(sample)[0]
        periodic = _periodic(filler, array, channels)
        is_whole = np.equal(shape, array.shape)
        opened = _with_periodic(filler, periodic, is_whole)
        model = _without_reports(opened.fit(reading, [replace(record, values=sample)]))

        lengths = _correlation_lengths(model, list(periodic), array.ndim, FORGOTTEN)
        margins = np.maximum(2 * lengths, LEAST_MARGIN)
        margins[0] *= not stacked
        wraps = [periodic.get(axis, False) for axis in range(array.ndim)]
        rows = min(max(array.chunks[0]), BLOCK_CELLS // prod(shape[1:]))
        if not is_tiled:
            margin = int(min(margins[0], shape[0]))
            step = len(array) if is_whole[0] else max(rows, 4 * margin, 1)
            cuts = [Cut.even(n, n, 0, False) for n in shape[1:]]
            return cls(model, [Cut.every(len(array), step, margin, wraps[0]), *cuts])

        sizes = np.array([max(rows, 2 * shape[0]), *shape[1:]])
        margins = np.minimum(margins, sizes // MARGINS)
        cuts = list(map(Cut.even, array.shape, sizes.tolist(), margins.tolist(), wraps))
        sizes[0] = 2 * shape[0]
        return cls(model, cuts, _overview(filler, model, array.shape, sizes, periodic, std))


def _tile(filler: Filler, array: Any) -> tuple[Filler, Any]:
    """Return the sample of a field that is cut in space, or None, and a filler that suits it."""
    stacked, whole = bool(filler.gap_axis), set[int]()
    is_field = array.ndim > 2 or (not stacked and filler.layout(array)[1])
    # A frozen spectrum serves only the shape to which it was fitted.
    while is_field and not filler.frozen:
        shape = tile_shape(array.shape, whole, stacked)
        if shape[1:] == array.shape[1:]:
            break
        check_size(shape, "The smallest block of data")
        tile = typical_tile(array, shape)
        tile = with_every_channel(array, tile, filler.layout(tile)[0])
        channels = {axis % array.ndim for axis in filler.layout(tile)[0]}
        if all(shape[axis] == array.shape[axis] for axis in channels):
            return filler, tile
        if prod(array.shape[axis] for axis in channels) > MAX_COLUMNS:
            return Filler(copy(filler.params).set_params(strategy="grid")), tile
        whole |= channels
    return filler, None


def _periodic(filler: Filler, array: Any, channels: tuple[int, ...]) -> dict[int, bool]:
    """Return the axes that carry frequencies, and whether each wraps round."""
    axes = [
        axis for axis in range(filler.gap_axis, array.ndim) if axis - array.ndim not in channels
    ]
    column = np.broadcast_to(0.0, array.shape)[part_indices(array.shape, channels)[0]]
    geometry = learner_of(filler.template, consume=False).geometry(Record(column))
    kept = [axis for axis in axes if array.shape[axis] > 1] or axes[:1]
    return dict(zip(kept, geometry.periodic, strict=True))


def _with_periodic(filler: Filler, periodic: dict[int, bool], is_whole: np.ndarray) -> Filler:
    """Return the filler for windows, whose ends meet only where they hold a whole axis."""
    flags = [wraps and bool(is_whole[axis]) for axis, wraps in periodic.items()]
    if filler.frozen or flags == list(periodic.values()):
        return filler
    estimator = clone(filler.template).set_params(periodic=flags)
    return Filler(copy(filler.params).set_params(estimator=estimator))


def _without_reports(model: Imputation) -> Imputation:
    """Drop what only describes the fit: it is most of the model, which goes with every task."""
    empty: dict[str, Any] = dict.fromkeys(("tau", "delta", "log_psd_std", "resolved"), np.empty(0))

    def light(column: Column) -> Column:
        report = replace(column.spectrum.report, **empty)
        return replace(column, spectrum=replace(column.spectrum, report=report))

    groups = tuple(replace(g, columns=tuple(map(light, g.columns))) for g in model.table.groups)
    return replace(model, panel=replace(model.panel, others=replace(model.table, groups=groups)))


def _correlation_lengths(model: Imputation, axes: list[int], ndim: int, level: float) -> np.ndarray:
    """Return the last lag along each axis at which any column's correlation reaches a level."""
    lengths = np.zeros(ndim, int)
    for spectrum in (column.spectrum for column in model.table.columns if column):
        kernel = np.abs(spectrum.grid.kernel(spectrum.spectrum - spectrum.noise))
        for axis, lags in zip(axes, np.nonzero(kernel >= level * kernel.flat[0]), strict=False):
            n = kernel.shape[axes.index(axis)]
            lengths[axis] = max(lengths[axis], np.minimum(lags, n - lags).max())
    return lengths


def _overview(
    filler: Filler,
    model: Imputation,
    shape: tuple[int, ...],
    sizes: np.ndarray,
    periodic: dict[int, bool],
    std: bool,
) -> Overview:
    """Plan the thinned copy of a field whose tiles have these sizes."""
    # A map is thinned along both axes. A stack keeps all its times, which may be unlike.
    axes = list(periodic)
    space = [axis for axis in axes[len(axes) > 2 :] if sizes[axis] < shape[axis] or len(axes) < 3]
    reach = np.maximum(np.minimum(sizes, shape) // MARGINS, 1)
    radii = np.minimum(_correlation_lengths(model, axes, len(shape), ALIKE) + 1, reach)
    radii[space] = reach[space]
    strides, spans = np.ones(len(shape), int), sizes.copy()
    strides[space] = np.minimum(np.clip(reach // DEPTH, *STRIDES), reach)[space]
    spans[space] = np.minimum(WIDER * sizes // strides, sizes)[space]
    margins = spans // MARGINS
    margins[space] = spans[space] // WIDER
    margins[0] *= not filler.gap_axis
    lengths = -(-np.array(shape) // strides)
    wraps = [periodic.get(axis, False) for axis in range(len(shape))]
    cuts = list(map(Cut.even, lengths.tolist(), spans.tolist(), margins.tolist(), wraps))
    params = _with_periodic(filler, periodic, spans >= lengths).params
    shared = {name: getattr(params, name) for name in ("estimator", "power", "random_state")}
    outliers = params.outliers and "ignore"
    imputer = GaussianFieldImputer(strategy="grid", outliers=outliers, context=False, **shared)
    lattice = Lattice(tuple(strides.tolist()), tuple(radii.tolist()))
    return Overview(imputer, lattice, cuts, model.table.channels, std)
