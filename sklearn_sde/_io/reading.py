"""The one way in and out: a container as records, and results back in its order.

Labelled axes are matched on the way: of new data with the training data, and of bounds and
errors with X.
"""

import reprlib
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from itertools import compress
from statistics import mode
from typing import Any, NamedTuple

import narwhals.dependencies as libraries
import numpy as np

from .._data.record import Record
from .._utils.runtime import warn
from .._utils.validation import check_size, is_instance
from .adapter import LARGEST, Adapter, Axis, Insertion, Options, Schema, check_finite, is_lazy
from .calendar import step_size
from .data_warnings import warn_of_unknown
from .frames import ArrowAdapter, FrameAdapter, PandasAdapter
from .series import Series, split
from .timestamps import Step, TimeAxis, read_times
from .xarrays import DataArrayAdapter

MAX_CATEGORIES = 200  # of a covariate; rarer ones count as never seen


def adapt(data: Any, options: Options, called: str = "X") -> Adapter:
    """Open a container with the adapter of its family."""
    adapter: type[Adapter] = Adapter
    if is_instance(data, "pandas", "DataFrame", "Series"):
        adapter = PandasAdapter
    elif is_instance(data, "xarray", "DataArray"):
        adapter = DataArrayAdapter
    elif is_instance(data, "pyarrow", "Table", "RecordBatch"):
        adapter = ArrowAdapter
    elif is_dataset(data):
        raise ValueError(
            f"{called} is a Dataset. Pass one of its variables, or {called}.to_dataframe(), or "
            "give the Dataset to fill_gaps."
        )
    elif is_instance(data, "dask.dataframe", "DataFrame", "Series"):
        raise ValueError(
            f"{called} is a Dask frame. Pass {called}.compute(), or, of its numeric columns, "
            f"{called}.to_dask_array(lengths=True)."
        )
    elif (
        libraries.is_into_dataframe(data)
        or libraries.is_into_series(data)
        or libraries.is_polars_lazyframe(data)
    ):
        adapter = FrameAdapter
    return adapter(data, options, called)


def is_dataset(data: Any) -> bool:
    return is_instance(data, "xarray", "Dataset")


class Reading:
    """The values of a container, with time on axis 0, and the series that its rows form."""

    def __init__(self, source: Adapter, errors: Any = None, times: Any = None) -> None:
        self.source = source
        values, self.dtype = source.load(), source.dtype
        self.is_lazy = is_lazy(values)
        if not self.is_lazy:
            check_size(values.shape, source.called)
            check_finite(values, source.called)
        schema = source.options.schema
        trained = schema.axes if schema else ()
        self._arrangement = arrange(
            source.axes, values.ndim, source.time_axis, trained, source.called
        )
        self.values = self._arrangement.apply(values)
        self.is_map = source.is_map and times is None
        self._errors = None if errors is None else self._read_errors(errors, values)
        if times is not None:
            source.time = _given_time(times, len(self.values), source)
        _check_has_times(source)
        self.series = split(source, self.values.shape, self.is_lazy)

    @cached_property
    def records(self) -> list[Record]:
        return [self._record(series) for series in self.series]

    @property
    def row_shape(self) -> tuple[int, ...]:
        return self.values.shape[1:]

    @cached_property
    def step(self) -> Step | None:
        """The step of most series, or else that of the fit."""
        trained, steps = self.source.options.trained, [s.step for s in self.series if s.step]
        return mode(steps) if steps else trained.step if trained else None

    @cached_property
    def axes(self) -> list[Axis]:
        """The labelled axes after time, in the order of `values`."""
        axes = []
        for i, axis in enumerate(self._arrangement.axes[1:] if self.source.axes else (), 1):
            name, labels = self.source.axes[axis]
            if labels is not None:
                labels = to_list(labels)
                labels = [labels[j] for j in self._arrangement.orders.get(i, range(len(labels)))]
            axes.append(Axis(name, labels))
        return axes

    @cached_property
    def labels(self) -> list[Hashable]:
        """The label, or else the position, of each column of a table."""
        if not self.row_shape:
            return [0 if self.source.name is None else self.source.name]
        labels = self.axes[0].labels if self.axes else None
        return list(range(self.row_shape[0])) if labels is None else labels

    @cached_property
    def bands(self) -> tuple[int, ...]:
        """The axis of `values` that lists a raster's bands, if any, counted from the end."""
        band, axes = self.source.band, enumerate(self.axes, -len(self.axes))
        return tuple(i for i, axis in axes if band is not None and axis.name == band)

    @cached_property
    def categories(self) -> dict[Hashable, list[Hashable]]:
        """The most frequent names in each covariate that holds any, or else those of the fit."""
        if schema := self.source.options.schema:
            return schema.categories
        found = {}
        for column in self.source.categories:
            codes, names = column.factors
            frequent = np.sort(np.argsort(-np.bincount(codes), kind="stable")[:MAX_CATEGORIES])
            found[column.label] = [names[i] for i in frequent if names[i] is not None]
        return found

    @cached_property
    def offsets(self) -> tuple[float, ...]:
        """The seconds by which the clocks of zoned stamps are ahead of UTC."""
        if not self.source.time or not self.source.time.stamps.is_zoned:
            return ()
        offsets = np.unique(_clock(self.source.time.stamps, 0)[:, 1])
        return tuple(offsets[~np.isnan(offsets)].tolist())

    def schema(self) -> Schema:
        source = self.source
        return Schema(
            row_shape=self.row_shape,
            step=self.step,
            other_steps={s.key: s.step for s in self.series if s.step and s.step != self.step},
            axes=tuple(self.axes),
            columns=source.columns,
            time=source.time.label if source.time else None,
            by=source.by,
            incomplete=tuple(np.flatnonzero(self.missing().any(axis=0)).tolist()),
            uneven=not all(series.has_grid for series in self.series),
            map_axis=source.time_axis if self.is_map else None,
            categories=self.categories,
            offsets=self.offsets,
        )

    def missing(self) -> np.ndarray:
        """Mark the missing cells of a table; a field has no columns to mark."""
        table = self.values.reshape(len(self.values), -1)
        return np.isnan(table if self.values.ndim < 3 else table[:, :0])

    def restore(
        self,
        grids: Sequence[Any],
        observed: float | None = None,
        lead: int = 0,
        insertion: Insertion | None = None,
    ) -> Any:
        """Put one grid for each series, after `lead` other axes, in the container's order.

        Values that had no cell of their own come back as they were, or as `observed`.
        """
        grids = [np.moveaxis(grid, lead, 0) for grid in grids]
        rows = grids[0]
        if not isinstance(self.series[0].rows, slice):
            grid = np.concatenate([*grids, np.full((1, *rows.shape[1:]), np.nan)])
            cells = self._cells
            rows = grid[cells]
            if len(odd := np.flatnonzero((cells < 0) | (np.bincount(cells + 1)[cells + 1] > 1))):
                own = np.expand_dims(self.values[odd], tuple(range(1, 1 + lead)))
                kept = own if observed is None else observed
                rows[odd] = np.where(np.isnan(own), rows[odd], kept)
            if insertion is not None:
                rows = np.concatenate([rows, grid[insertion.cells]])[insertion.order]
        return self._arrangement.undo(np.moveaxis(rows, 0, lead), lead).astype(self.dtype)

    @cached_property
    def _cells(self) -> np.ndarray:
        """The cell of each row in the grids of all series, one after the other; -1 for none."""
        cells, start = np.full(len(self.values), -1), 0
        for series in self.series:
            own = np.arange(series.length) if series.cells is None else series.cells
            cells[series.rows], start = start + own, start + series.length
        return cells

    def _record(self, series: Series) -> Record:
        trained, times, values = (
            self.source.options.trained,
            series.times,
            _on_grid(self.values, series),
        )
        step = (series.step or self.step) if series.has_grid else None
        if times is None and trained is not None and trained.uneven and trained.step:
            step, times = None, step_size(trained.step) * np.arange(len(values))
        errors = None if self._errors is None else np.nan_to_num(_on_grid(self._errors, series))
        record = Record(
            values, errors, step and step_size(step), series.key, labels=self._labels(series)
        )
        return record if times is None else record.at(times)

    def _labels(self, series: Series) -> np.ndarray | None:
        """Return a series' clock and categories, where a mean may depend on them."""
        if (table := self._label_table) is None:
            return None
        labels, time, line = _on_grid(table, series), self.source.time, series.timeline
        if time and line and line.stamps.is_zoned and len(line.positions) < line.length:
            # Only the container's own library knows when the clocks changed within a gap.
            absent = np.delete(np.arange(line.length), line.positions)
            written = read_times(time.write(line.stamps_at(absent), line.step[0]))
            labels[series.start + absent, :2] = _clock(written and written.stamps, len(absent))
        return labels

    @cached_property
    def _label_table(self) -> np.ndarray | None:
        source = self.source
        stamps = source.time and source.time.stamps
        is_zoned = source.options.by_imputer and (source.options.schema or self).offsets
        if self.is_lazy or not (source.options.covariates or is_zoned):
            return None
        columns, given = [_clock(stamps, len(self.values))], {c.label: c for c in source.categories}
        for label, known in self.categories.items():
            codes, names = given[label].factors
            found = positions(known, names)
            columns.append(np.where(found < 0, np.nan, found)[codes])
        return np.column_stack(columns)

    def _read_errors(self, errors: Any, values: np.ndarray) -> np.ndarray:
        """Return an error bar for every cell, in the order of `values`; a gap need not have one."""
        bars = align(*_labelled(errors, "errors"), self.source.axes, values.shape, "errors")
        if bars.size == values.size and bars.squeeze().shape == values.squeeze().shape:
            bars = bars.reshape(values.shape)
        try:
            bars = np.broadcast_to(bars, values.shape)
        except ValueError:
            raise ValueError(
                f"errors has shape {bars.shape}, which does not broadcast to the shape of X's "
                f"values, {values.shape}. Give one error bar for each cell, or one for all."
            ) from None
        usable = (bars >= 0) & (bars < LARGEST)
        invalid = ~usable & ~np.isnan(values)
        if invalid.any():
            cell = np.argwhere(invalid)[0].tolist()
            raise ValueError(
                f"errors holds {bars[tuple(cell)]} at {cell}, where X is observed. Give a "
                "finite error bar of at least 0, or set X to NaN there."
            )
        return self._arrangement.apply(np.where(usable, bars, 0))


def per_place(value: Any, axes: Sequence[Axis], shape: tuple[int, ...], called: str) -> np.ndarray:
    """Lay out one number for each column or place of a row, by label if it has labels.

    A label that it lacks gets NaN.
    """
    values, given = _labelled(value, called)
    keys = to_list(given[0].labels) if len(given) == 1 and given[0].labels is not None else []
    known = [label for axis in axes if axis.labels is not None for label in axis.labels]
    is_known = positions(known, keys) >= 0
    # Where no key is known, they are matched by position.
    if not _only_counts(keys) and (is_known.any() or not (shape or _only_counts(known))):
        warn_of_unknown(called, list(compress(keys, ~is_known)), known)
        if is_known.any():
            values, given = values[is_known], [Axis(given[0].name, list(compress(keys, is_known)))]
    if not shape and values.shape == (1,):
        return values
    return align(values, given, axes, shape or (1,), called)


def _labelled(value: Any, called: str) -> tuple[np.ndarray, Sequence[Axis]]:
    """Return the numbers in a mapping or in any container, and its axes."""
    if isinstance(value, Mapping):
        return np.array(list(value.values()), float), [Axis(None, list(value))]
    options = Options(time=None, returns_container=libraries.is_into_dataframe(value))
    source = adapt([value] if np.ndim(value) == 0 else value, options, called)
    return source.load(), source.axes


def _given_time(times: Any, n_rows: int, source: Adapter) -> TimeAxis:
    """Read the argument `times`, which takes the place of any that the container holds."""
    rows = source.axes[source.time_axis].labels if source.axes else None
    if rows is not None and is_instance(times, "pandas", "Series") and times.index.is_unique:
        found = positions(times.index, rows)
        times = times.iloc[found] if found.min() >= 0 and len(set(found)) == n_rows else times
    time = read_times(times, numbers=True)
    if time is None or len(time.stamps) != n_rows:
        raise ValueError(
            f"times must hold one number, date or time span for each of the {n_rows} rows of "
            f"{source.called}; got times={reprlib.repr(times)}, of shape {np.shape(times)}."
        )
    if source.options.holds_records:
        raise ValueError(
            "times= gives the time of each row, but with layout='rows' a row is a whole record. "
            "Pass a long table, with a column that tells the records apart, and name it with by=."
        )
    return replace(time, label="times", is_index=False, is_complete=True, is_given=True)


def _check_has_times(source: Adapter) -> None:
    trained = source.options.trained
    if source.time is None and trained is not None and trained.uneven:
        problem = f"The training data had uneven times, but {source.called} has none."
        remedy = "Pass times=, or a time index or column as in the fit."
        if trained.time == "times":
            raise ValueError(f"{problem} {remedy}")
        # An array may always stand in for the container of the fit.
        warn(f"{problem} Its rows are taken to be a typical step apart. {remedy}")


def _clock(stamps: Any, n_rows: int) -> np.ndarray:
    """Return the seconds on the local clock, and those by which it is ahead of UTC."""
    if stamps is None or stamps.wall is None:
        return np.full((n_rows, 2), np.nan)
    spans = stamps.wall - np.datetime64(0, "s"), stamps.wall - stamps.instants
    return np.column_stack(spans) / np.timedelta64(1, "s")


def _on_grid(array: Any, series: Series) -> Any:
    """Return a series' rows in their cells: NaN where there is none, the mean where several."""
    if series.cells is None:
        rows = array[series.rows]
        return np.ascontiguousarray(rows) if isinstance(rows, np.ndarray) else rows
    sources = np.full(series.length, -1)
    sources[series.cells] = series.rows
    present = (sources >= 0).reshape(-1, *[1] * (array.ndim - 1))
    # Lazy rows are read in order, so an absent one borrows from the row before.
    sources = sources[np.maximum.accumulate(np.where(sources >= 0, np.arange(len(sources)), 0))]
    grid = np.where(present, array[sources], np.nan)
    for cell in np.flatnonzero(np.bincount(series.cells) > 1):
        shared = array[series.rows[series.cells == cell]]
        count = (~np.isnan(shared)).sum(axis=0)
        grid[cell] = np.nansum(shared, axis=0) / np.where(count, count, np.nan)
    return grid


class Arrangement(NamedTuple):
    """A transposition, then an order of the labels along some of the new axes."""

    axes: tuple[int, ...]
    orders: dict[int, np.ndarray]

    def apply(self, array: Any) -> Any:
        array = array.transpose(self.axes)
        for axis, order in self.orders.items():
            array = array.take(order, axis)
        return array

    def undo(self, array: Any, lead: int = 0) -> Any:
        """Undo `apply`, on the axes after the first `lead`."""
        for axis, order in self.orders.items():
            array = array.take(np.argsort(order), lead + axis)
        return array.transpose(*range(lead), *(lead + np.argsort(self.axes)).tolist())


def arrange(
    axes: Sequence[Axis], ndim: int, time_axis: int, trained: Sequence[Axis], called: str
) -> Arrangement:
    """Put time first, and the other axes and their labels in the order of the training data."""
    order = [axis for axis in range(ndim) if axis != time_axis]
    orders = {}
    if axes and len(trained) == len(order):
        names, wanted = [axes[axis].name for axis in order], [axis.name for axis in trained]
        if set(names) == set(wanted):
            order = [order[names.index(name)] for name in wanted]
        elif None not in names + wanted:
            _warn_by_position(
                f"{called} has the dimensions {names}", f"the training data's {wanted}"
            )
        for i, (axis, old) in enumerate(zip(order, trained, strict=True), 1):
            new = axes[axis].labels
            if new is None or old.labels is None or len(new) != len(old.labels):
                continue
            found = positions(new, old.labels)
            if found.min() >= 0 and len(set(found)) == len(found):
                orders[i] = found
            elif old.name is not None:
                _warn_by_position(
                    f"{called} has other labels along {old.name!r}", "the training data's"
                )
    orders = {i: found for i, found in orders.items() if np.any(np.diff(found) != 1)}
    return Arrangement((time_axis, *order), orders)


def align(
    values: np.ndarray,
    axes: Sequence[Axis],
    target: Sequence[Axis],
    shape: tuple[int, ...],
    called: str,
) -> np.ndarray:
    """Lay labelled values out along the axes of a target, ready to broadcast to its shape.

    A label that the values lack gets NaN. Values with no labels stay as they are.
    """
    if not axes or not target or (places := _places(axes, target)) is None:
        return values
    for axis, (own, place) in enumerate(zip(axes, places, strict=True)):
        labels = target[place].labels
        if own.labels is None or labels is None:
            continue
        found = positions(own.labels, labels)
        fits = len(own.labels) == shape[place]
        if found.min() >= 0 or (found.max() >= 0 and not fits):
            padded = np.insert(values, len(own.labels), np.nan, axis)
            values = padded.take(found, axis)
        elif not fits:
            raise ValueError(
                f"{called} has the labels {to_list(own.labels[:5])}, but X has "
                f"{to_list(labels[:5])}. Give it X's labels."
            )
        elif not _only_counts(own.labels) and not _only_counts(labels):
            _warn_by_position(f"{called} has labels such as {to_list(own.labels[:3])}", "X's")
    values = values.transpose(np.argsort(places))
    return np.expand_dims(values, [axis for axis in range(len(shape)) if axis not in places])


def positions(labels: Any, wanted: Any) -> np.ndarray:
    """Return where each wanted label is among the labels, and -1 if it is not."""
    if hasattr(labels, "equals") and labels.equals(wanted):
        return np.arange(len(wanted))
    labels, wanted = to_list(labels), to_list(wanted)
    if labels == wanted:  # also where some repeat
        return np.arange(len(wanted))
    places = {label: i for i, label in enumerate(labels)}
    return np.array([places.get(label, -1) for label in wanted])


def to_list(labels: Any) -> list[Hashable]:
    return labels.tolist() if hasattr(labels, "tolist") else list(labels)


def _places(axes: Sequence[Axis], target: Sequence[Axis]) -> list[int] | None:
    """Return the axis of the target that each axis stands for, by name or else by its labels."""
    names = [axis.name for axis in target]
    if all(axis.name is not None and axis.name in names for axis in axes):
        return [names.index(axis.name) for axis in axes]
    if len(axes) == len(target):
        return list(range(len(axes)))
    if len(axes) > 1 or axes[0].labels is None:
        return None
    # A series along the last axis is what plain broadcasting makes of it, so that wins a tie.
    misses = [
        1.0 if axis.labels is None else float(np.mean(positions(axes[0].labels, axis.labels) < 0))
        for axis in reversed(target)
    ]
    return [len(target) - 1 - int(np.argmin(misses))]


def _only_counts(labels: Any) -> bool:
    return to_list(labels) == list(range(len(labels)))


def _warn_by_position(problem: str, other: str) -> None:
    warn(
        f"{problem}, which do not match {other}, so they are matched by position. Give both the "
        "same labels, or pass a plain array if that is right."
    )
