"""Where an array is cut: the fit on a sample, and the overlap that its spectrum asks for.

Holes too large for a tile are filled from an overview, a thinned copy of a far wider area.
Every few cells of a field are a field too, and its posterior is that of those very cells.
Deep in a hole, where the detail at the edge hardly counts, it anchors the fill of the tiles.
"""

from bisect import bisect_right
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from itertools import pairwise, product, starmap
from math import ceil, prod
from typing import Any, Self

import numpy as np
from scipy import ndimage, signal
from scipy.stats import qmc
from sklearn.base import clone

from .._data.record import Record
from .._estimators.fill_workflow import Filler
from .._estimators.imputer import GaussianFieldImputer
from .._impute.column import Column
from .._impute.pipeline import Imputation
from .._io.adapter import check_finite
from .._io.reading import Reading
from .._multivariate.channels import MAX_COLUMNS, part_indices
from .._utils.runtime import warn
from .._utils.validation import check_size

SAMPLE_CELLS = 2**19  # read to learn the model
BLOCK_CELLS = 8 * SAMPLE_CELLS  # filled at once, at most, unless the overlap needs more
PROBES = 8  # windows in the sample of a long record, or tiles that are read to choose one
SHORTEST_WINDOW = 2048  # rows, if the sample is to have several
FEWEST_ROWS = 64  # in a sample; also the values from which an overview is learned
FEWEST_RECORDS = 8  # independent ones in a tile
ENOUGH = 1 / 64  # share of a tile's values, short of which the whole field is searched for more
SPARED = 1.5  # an axis up to this many times a tile's side costs less whole than in two
FORGOTTEN = 0.05  # the correlation that defines the correlation length
ALIKE = 0.9  # the correlation of a frame that makes a hole in another one shallow
LEAST_MARGIN = 16
MARGINS = 8  # in the side of a tile, at least; what lies further off comes from the overview
STRIDES = 3, 8  # the least and the most by which an overview thins an axis
DEPTH = 4  # strides in a margin, so that the thinning hardly shows beyond it
WIDER = 4  # the side of an overview over that of a tile, if that takes no more cells

Range = tuple[int, int]  # start and stop; beyond its ends, an axis wraps round


@dataclass(frozen=True)
class Cut:
    """An axis in cores that share no cell, each within a window of the same size."""

    edges: np.ndarray  # of the cores
    size: int
    wraps: bool

    @classmethod
    def even(cls, n: int, size: int, margin: int, wraps: bool) -> Self:
        """Take the fewest windows that leave this margin wherever the axis goes on."""
        if size >= n:
            return cls(np.array([0, n]), n, False)
        end = 0 if wraps else margin
        count = ceil((n - 2 * end) / (size - 2 * margin))
        inner = end + np.arange(1, count) * (n - 2 * end) // count
        return cls(np.array([0, *inner, n]), size, wraps)

    @classmethod
    def every(cls, n: int, step: int, margin: int, wraps: bool) -> Self:
        """Take cores of one length, which may then coincide with the chunks."""
        if step + 2 * margin >= n:
            return cls.even(n, n, 0, wraps)
        return cls(np.append(np.arange(0, n, step), n), step + 2 * margin, wraps)

    @property
    def length(self) -> int:
        return int(self.edges[-1])

    def window(self, i: int) -> Range:
        start = int(self.edges[i] + self.edges[i + 1] - self.size) // 2
        start = start if self.wraps else min(max(start, 0), self.length - self.size)
        return start, start + self.size

    def core(self, i: int) -> slice:
        """Return the place of a core within its window."""
        start = self.window(i)[0]
        return slice(self.edges[i] - start, self.edges[i + 1] - start)

    @property
    def windows(self) -> list[Range]:
        return [self.window(i) for i in range(len(self.edges) - 1)]


@dataclass(frozen=True)
class Lattice:
    """The cells that an overview keeps, and how far from all data a deep cell lies."""

    strides: tuple[int, ...]
    radii: tuple[float, ...]

    def thin(self, array: Any) -> Any:
        return array[tuple(slice(None, None, stride) for stride in self.strides)]

    def ranges(self, cuts: list[Cut]) -> list[list[Range]]:
        """Return the part of the overview that lies within each window."""

        def before(cell: int, n: int, stride: int) -> int:
            return cell // n * len(range(0, n, stride)) + len(range(0, cell % n, stride))

        return [
            [(before(a, cut.length, stride), before(b, cut.length, stride)) for a, b in cut.windows]
            for cut, stride in zip(cuts, self.strides, strict=True)
        ]

    def within(self, cuts: list[Cut], block: tuple[int, ...]) -> list[np.ndarray]:
        """Return the positions of the kept cells along each axis of a window."""
        return [
            np.flatnonzero(np.arange(*cut.window(i)) % cut.length % stride == 0)
            for cut, i, stride in zip(cuts, block, self.strides, strict=False)
        ]

    def depth(self, values: np.ndarray, strides: tuple[int, ...] | int = 1) -> np.ndarray:
        """Return each cell's distance from the data, which is 1 or more in a deep one."""
        missing = np.isnan(values)
        if missing.all():
            return np.full(values.shape, np.inf)
        return ndimage.distance_transform_edt(missing, np.divide(strides, self.radii))


@dataclass(frozen=True)
class Overview:
    """Fits and fills a window of the thinned field, if it has deep cells to fill. Else NaN."""

    imputer: GaussianFieldImputer
    lattice: Lattice
    cuts: list[Cut]
    channels: tuple[int, ...]
    std: bool

    def __call__(self, *blocks: np.ndarray, block_id: Any = None) -> np.ndarray:
        values, wanted = (block[..., 0] for block in blocks)
        core = tuple(cut.core(i) for cut, i in zip(self.cuts, block_id, strict=False))
        layers = np.full((1 + self.std, *values.shape), np.nan)
        is_deep = wanted & (self.lattice.depth(values, self.lattice.strides) >= 1)
        for index in part_indices(values.shape, self.channels):
            if not is_deep[core][index].any():
                continue
            if np.sum(~np.isnan(values[index])) < FEWEST_ROWS:
                warn(
                    "The data have a hole so large that its middle gets the level and the error "
                    "bars of the sample, which may not hold there. Coarsen the data to fill it, "
                    "or set fill_unobserved=False or max_gap to leave it."
                )
                continue
            imputer = GaussianFieldImputer(**self.imputer.get_params(deep=False))
            layers[index] = imputer.fit(values[index]).impute(values[index], return_std=self.std)
        return np.moveaxis(layers, 0, -1)[core]


@dataclass(frozen=True)
class Plan:
    """A model, and the windows that it is to fill."""

    model: Imputation
    cuts: list[Cut]
    codes: list[Any]  # the indices of the columns that hold flags
    overview: Overview | None = None

    @classmethod
    def learn(cls, filler: Filler, reading: Reading, std: bool) -> Self:
        record, stacked = reading.records[0], bool(filler.gap_axis)
        array: Any = record.values
        sample, layout = _tile(filler, reading, array)
        if is_tiled := sample is not None:
            shape = sample.shape
        else:
            smallest = min(FEWEST_ROWS, len(array)), *array.shape[1:]
            check_size(smallest, "The smallest block of data")
            columns = filler.layout(reading, array)[0] if array.ndim < 3 else ()
            sample, rows = sample_rows(array, stacked, columns)
            shape, layout = (rows, *array.shape[1:]), filler.layout(reading, sample)
        check_finite(sample, "data")
        periodic = _periodic(filler, reading, array.shape, layout[0])
        is_whole = np.equal(shape, array.shape)
        # The ends of a window meet only where it holds a whole axis.
        flags = [wraps and bool(is_whole[axis]) for axis, wraps in periodic.items()]
        # The slope of a sample says little about other blocks.
        model = filler.fit(
            reading, [replace(record, values=sample)], layout, periodic=flags, trend=None
        )
        model = _without_reports(model)

        codes = filler.codes(model, sample)
        lengths = _correlation_lengths(model, list(periodic), array.ndim, FORGOTTEN)
        margins = np.maximum(2 * lengths, LEAST_MARGIN)
        margins[0] *= not stacked
        wraps = [periodic.get(axis, False) for axis in range(array.ndim)]
        rows = min(max(array.chunks[0]), BLOCK_CELLS // prod(shape[1:]))
        if not is_tiled:
            margin = int(min(max(margins[0], model.delay), shape[0]))
            step = len(array) if is_whole[0] else max(rows, 4 * margin, 1)
            cuts = [Cut.even(n, n, 0, False) for n in shape[1:]]
            return cls(model, [Cut.every(len(array), step, margin, wraps[0]), *cuts], codes)

        sizes = np.array([max(rows, 2 * shape[0]), *shape[1:]])
        margins = np.minimum(margins, sizes // MARGINS)
        cuts = list(map(Cut.even, array.shape, sizes.tolist(), margins.tolist(), wraps))
        sizes[0] = 2 * shape[0]
        return cls(model, cuts, codes, _overview(filler, model, array.shape, sizes, periodic, std))


def _tile(filler: Filler, reading: Reading, array: Any) -> tuple[Any, Any]:
    """Return the sample of a field that is cut in space, and its layout; or None twice."""
    stacked, whole = bool(filler.gap_axis), {axis % array.ndim for axis in reading.bands}
    is_field = array.ndim > 2 or (not stacked and filler.layout(reading, array)[1])
    # A frozen spectrum serves only the shape to which it was fitted.
    while is_field and not filler.frozen:
        shape = tile_shape(array.shape, whole, stacked)
        if shape[1:] == array.shape[1:]:
            break
        check_size(shape, "The smallest block of data")
        tile = typical_tile(array, shape)
        tile = _with_every_channel(array, tile, filler.layout(reading, tile)[0])
        layout = filler.layout(reading, tile)
        if all(shape[axis] == array.shape[axis] for axis in layout[0]):
            return tile, layout
        if prod(array.shape[axis] for axis in layout[0]) > MAX_COLUMNS:
            return tile, ((), True)
        whole |= {axis % array.ndim for axis in layout[0]}
    return None, None


def _periodic(
    filler: Filler, reading: Reading, shape: tuple[int, ...], channels: tuple[int, ...]
) -> dict[int, bool]:
    """Return the axes that carry frequencies, and whether each wraps round."""
    axes = [
        axis for axis in range(filler.gap_axis, len(shape)) if axis - len(shape) not in channels
    ]
    column = np.broadcast_to(0.0, shape)[part_indices(shape, channels)[0]]
    geometry = filler.learner(reading, channels).geometry(Record(column))
    kept = [axis for axis in axes if shape[axis] > 1] or axes[:1]
    return dict(zip(kept, geometry.periodic, strict=True))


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
    flags = [wraps[axis] and bool(spans[axis] >= lengths[axis]) for axis in axes]
    params, estimator = (
        filler.params,
        clone(filler.template).set_params(periodic=flags, spacing=None),
    )
    shared = {"estimator": estimator, "power": params.power, "random_state": params.random_state}
    outliers = params.outliers and "ignore"
    imputer = GaussianFieldImputer(strategy="grid", outliers=outliers, context=False, **shared)
    lattice = Lattice(tuple(strides.tolist()), tuple(radii.tolist()))
    return Overview(imputer, lattice, cuts, model.table.channels, std)


# The sample


def sample_rows(array: Any, independent: bool, channels: tuple[int, ...]) -> tuple[np.ndarray, int]:
    """Return evenly spread windows as one record, and the rows in each window."""
    budget = max(SAMPLE_CELLS // prod(array.shape[1:]), FEWEST_ROWS)
    if budget >= len(array):
        return array.compute(), len(array)
    count = PROBES if independent else int(np.clip(budget // SHORTEST_WINDOW, 1, PROBES))
    window, stretch = budget // count, len(array) / count
    pieces = {}
    for part in range(count):
        # Look elsewhere in this part of the record if its middle is mostly missing.
        tried = {}
        for quarter in (2, 0, 4, 1, 3):
            start = int(part * stretch + quarter / 4 * (stretch - window))
            tried[start] = rows = array[start : start + window].compute()
            if 2 * _counts(rows, channels).sum() > rows.size:
                break
        start = max(tried, key=lambda start: _support(_counts(tried[start], channels)))
        pieces[start] = tried[start]

    # Search the whole record for the columns that these show too little of.
    counts = _counts(np.concatenate(list(pieces.values())), channels)
    if (missed := counts < min(SHORTEST_WINDOW // PROBES, window // 2)).any():
        windows, counts = _census(array, (window, *array.shape[1:]), channels)
        for i in np.unique(counts.argmax(axis=0)[missed & counts.any(axis=0)]).tolist():
            rows = windows[i][0]
            start = max(rows.start - window // 4, 0)  # with some to spare for the splice
            pieces[start] = array[start : rows.stop].compute()
    ordered = [pieces[start] for start in sorted(pieces)]
    return np.concatenate(ordered) if independent else reduce(_splice, ordered), window


def _splice(before: np.ndarray, after: np.ndarray) -> np.ndarray:
    """Join two windows so that their cycles stay in phase, with a gap for the level to change.

    A jump in phase would smear each line, and a long gap makes the fit many times slower.
    """
    span = len(after) // 16
    if span > 1:
        end, start = (_standardised(rows) for rows in (before[-span:], after[: 2 * span]))
        likeness = signal.fftconvolve(start, end[::-1], "valid", axes=0).sum(axis=1)
        after = after[likeness.argmax() + span :]
    gap = span // 2
    return np.concatenate([before, np.full_like(after[:gap], np.nan), after[gap:]])


def _standardised(rows: np.ndarray) -> np.ndarray:
    table = np.ma.masked_invalid(rows.reshape(len(rows), -1))
    return (table.anom(axis=0) / table.std(axis=0)).filled(0)


def tile_shape(shape: tuple[int, ...], whole: Collection[int], stacked: bool) -> tuple[int, ...]:
    """Return the shape of the sample, with sides alike as far as the array's allow."""
    least = min(shape[0], FEWEST_RECORDS if stacked else FEWEST_ROWS)
    lengths = (least if stacked else shape[0], *shape[1:])

    def sides(side: int, slack: float = 1) -> list[int]:
        return [n if i in whole or n <= slack * side else side for i, n in enumerate(lengths)]

    # The sample has about half the rows of a block.
    candidates = range(max(lengths) + 1)
    side = bisect_right(candidates, 2 * SAMPLE_CELLS, key=lambda n: prod(sides(n))) - 1
    frame = sides(max(side, 16), SPARED)[1:]
    return min(max(SAMPLE_CELLS // prod(frame), least), shape[0]), *frame


def typical_tile(array: Any, shape: tuple[int, ...]) -> np.ndarray:
    """Return a well observed tile that is about as rough as the field is on average."""
    room = np.subtract(array.shape, shape) + 1
    corners = np.unique((qmc.Halton(len(shape), seed=0).random(PROBES) * room).astype(int), axis=0)
    tiles = [array[tuple(map(slice, corner, corner + shape))].compute() for corner in corners]
    counts = np.array([_counts(tile, ()).item() for tile in tiles])
    steps = np.array([_roughness(tile) for tile in tiles])
    misfit = np.abs(steps - np.average(steps, weights=counts + 1e-9))
    return tiles[np.where(2 * counts >= counts.max(), misfit, np.inf).argmin()]


def _with_every_channel(array: Any, tile: np.ndarray, channels: tuple[int, ...]) -> np.ndarray:
    """Return the tile if it shows enough of each channel, or else the best of the whole field."""
    counts = _counts(tile, channels)
    if counts.min() * len(counts) >= ENOUGH * tile.size:
        return tile
    tiles, counts = _census(array, tile.shape, channels)
    return array[tiles[_support(counts).argmax()]].compute()


def _census(array: Any, shape: tuple[int, ...], channels: tuple[int, ...]) -> tuple[Any, Any]:
    """Return the index and the counts of blocks that cover the array. This reads it all."""
    import dask

    cuts = [Cut.even(n, size, 0, False) for n, size in zip(array.shape, shape, strict=True)]
    blocks = windows_of(array, cuts).to_delayed().ravel()
    counts = dask.compute(*(dask.delayed(_counts)(block, channels) for block in blocks))
    return list(product(*(starmap(slice, cut.windows) for cut in cuts))), np.array(counts)


def _counts(block: np.ndarray, channels: tuple[int, ...]) -> np.ndarray:
    """Count each channel's observed values; a constant one has only one to show."""
    table = np.moveaxis(block, channels, range(-len(channels), 0))
    table = table.reshape(-1, prod(block.shape[axis] for axis in channels))
    counts = np.sum(~np.isnan(table), axis=0)
    return np.where(np.fmax.reduce(table) > np.fmin.reduce(table), counts, counts > 0)


def _support(counts: np.ndarray) -> np.ndarray:
    """Score blocks, in which a little of one more channel beats much of the others."""
    return np.log1p(counts).sum(axis=-1)


def _roughness(tile: np.ndarray) -> float:
    """Return the mean square step between neighbours, but for the largest, which may be spikes."""
    steps = np.concatenate([np.diff(tile, axis=axis).ravel() for axis in range(tile.ndim)])
    squares = steps[np.isfinite(steps)] ** 2
    return float(np.minimum(squares, np.quantile(squares, 0.99)).mean()) if len(squares) else 0.0


# Overlapping windows, of any size and whatever the chunks


def windows_of(array: Any, cuts: Sequence[Cut]) -> Any:
    return gather(array, [cut.windows for cut in cuts])


def gather(array: Any, ranges: Sequence[Sequence[Range]]) -> Any:
    """Return the array whose blocks are these ranges of each axis.

    Dask's own overlap makes the outer blocks smaller, but a field's model serves one shape.
    """
    import dask.array as da
    from dask.base import tokenize
    from dask.highlevelgraph import HighLevelGraph

    name, tasks = "window-" + tokenize(array, ranges), dict[tuple[Any, ...], Any]()
    by_axis = [_pieces(*axis) for axis in zip(array.chunks, ranges, strict=True)]
    for block in np.ndindex(*map(len, ranges)):
        pieces, keys = [axis[i] for axis, i in zip(by_axis, block, strict=True)], []
        for number, piece in enumerate(product(*pieces)):
            chunk, index = zip(*piece, strict=True)
            keys.append(("piece-" + name, *block, number))
            tasks[keys[-1]] = (_copy, (array.name, *chunk), index)
        tasks[(name, *block)] = (_join, keys, tuple(map(len, pieces)))
    chunks = [tuple(stop - start for start, stop in axis) for axis in ranges]
    graph = HighLevelGraph.from_collections(name, tasks, dependencies=[array])
    return da.Array(graph, name, chunks, meta=array)


def _pieces(chunks: Sequence[int], ranges: Sequence[Range]) -> list[list[tuple[int, slice]]]:
    """List, for each range, the chunks that it crosses and its part of each."""
    n, edges = sum(chunks), np.cumsum([0, *chunks])
    edges = np.concatenate([edges[:-1] - n, edges[:-1], edges + n])
    found = []
    for start, stop in ranges:
        first, last = np.searchsorted(edges, [start + 1, stop]).tolist()
        crossed = enumerate(pairwise(edges[first - 1 : last + 1].tolist()), first - 1)
        found.append(
            [(i % len(chunks), slice(max(start - a, 0), min(stop, b) - a)) for i, (a, b) in crossed]
        )
    return found


def _copy(chunk: np.ndarray, index: tuple[slice, ...]) -> np.ndarray:
    return chunk[index].copy()  # a view would keep the whole chunk in memory


def _join(pieces: list[np.ndarray], counts: tuple[int, ...]) -> np.ndarray:
    nested = np.fromiter(pieces, object, len(pieces)).reshape(counts)
    return np.block(nested.tolist())
