"""The one way in and out: a container as records, and results back in its order."""

import reprlib
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from statistics import mode
from typing import Any

import narwhals.dependencies as libraries
import numpy as np

from .._gp.record import Record
from .._runtime import warn
from .._validation import check_size
from .adapter import Adapter, Axis, Insertion, Options, Schema, is_instance
from .arrays import ArrayAdapter
from .clocks import step_size
from .frames import FrameAdapter
from .indexes import from_any
from .insertion import absent_cells
from .labels import align, arrange, to_list
from .lazy import DaskAdapter
from .pandas_frames import PandasAdapter
from .series import Series, split
from .stamps import Step, TimeAxis
from .values import LARGEST, check_finite
from .xarrays import DataArrayAdapter


def adapt(data: Any, options: Options, called: str = "X") -> Adapter:
    """Open a container with the adapter of its family."""
    adapter: type[Adapter] = ArrayAdapter
    if is_instance(data, "pandas", "DataFrame", "Series"):
        adapter = PandasAdapter
    elif is_instance(data, "xarray", "DataArray"):
        adapter = DataArrayAdapter
    elif is_instance(data, "dask.array", "Array"):
        adapter = DaskAdapter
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
        values, self.dtype = source.load()
        self.is_lazy = not isinstance(values, np.ndarray)
        if not self.is_lazy:
            check_size(values.shape, source.called)
            check_finite(values, source.called)
        schema = source.options.schema
        trained = schema.axes if schema else ()
        self._arrangement = arrange(
            source.axes, values.ndim, source.time_axis, trained, source.called
        )
        self.values = self._arrangement.apply(values)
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
        axes = [self.source.axes[i] for i in self._arrangement.axes] if self.source.axes else []
        for i, order in self._arrangement.orders.items():
            labels = to_list(axes[i].labels)
            axes[i] = axes[i]._replace(labels=[labels[j] for j in order])
        return [
            Axis(name, labels if labels is None else to_list(labels)) for name, labels in axes[1:]
        ]

    @cached_property
    def labels(self) -> list[Hashable]:
        """The label, or else the position, of each column of a table."""
        if not self.row_shape:
            return [0 if self.source.name is None else self.source.name]
        labels = self.axes[0].labels if self.axes else None
        return list(range(self.row_shape[0])) if labels is None else labels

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
            uneven=any(s.track is not None and not s.track.has_grid for s in self.series),
        )

    def missing(self) -> np.ndarray:
        """Mark the missing cells of a table; a field has no columns to mark."""
        table = self.values.reshape(len(self.values), -1)
        return np.isnan(table if self.values.ndim < 3 else table[:, :0])

    def per_place(self, value: Any, called: str) -> np.ndarray:
        """Lay out a number, or one for each column or place, by label if it has labels.

        A label that it lacks gets NaN.
        """
        axes = self.axes or [Axis(None, self.labels)] * (len(self.row_shape) < 2)
        if isinstance(value, Mapping):
            given: Sequence[Axis] = [Axis(None, list(value))]
            values = np.array(list(value.values()))
        else:
            given, values = adapt(value, Options(time=None), called).axes, np.asarray(value)
        if not self.row_shape and values.shape == (1,):
            return values
        return align(values * 1.0, given, axes, self.row_shape or (1,), called)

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
        rows = self._rows(grids)
        if len(odd := self._odd_rows):
            own = np.expand_dims(self.values[odd], tuple(range(1, 1 + lead)))
            rows[odd] = np.where(np.isnan(own), rows[odd], own if observed is None else observed)
        if insertion is not None:
            pairs = zip(self.series, grids, strict=True)
            new = [grid[absent_cells(series)] for series, grid in pairs]
            rows = np.concatenate([rows, *new])[insertion.order]
        rows = self._arrangement.undo(np.moveaxis(rows, 0, lead), lead)
        return rows.astype(self.dtype)

    def _rows(self, grids: list[Any]) -> Any:
        """Return the cell of each row of the container, or NaN if it has none."""
        if isinstance(self.series[0].rows, slice):
            return grids[0]
        cells, start = np.full(len(self.values), -1), 0
        for series in self.series:
            own = np.arange(series.length) if series.cells is None else series.cells
            cells[series.rows], start = start + own, start + series.length
        return np.concatenate([*grids, np.full((1, *grids[0].shape[1:]), np.nan)])[cells]

    @cached_property
    def _odd_rows(self) -> np.ndarray:
        """The rows that have no cell, or share one."""
        if self.series[0].cells is None:
            return np.zeros(0, int)
        odd = np.ones(len(self.values), bool)
        for series in self.series:
            odd[series.rows] = series.repeats | np.roll(series.repeats, -1)
        return np.flatnonzero(odd)

    def _record(self, series: Series) -> Record:
        trained, times = self.source.options.trained, series.times
        has_grid = series.track is None or series.track.has_grid
        if times is None and trained is not None and trained.uneven and trained.step:
            has_grid, times = False, step_size(trained.step) * np.arange(series.length)
        step = series.step or self.step if has_grid else None
        errors = None if self._errors is None else np.nan_to_num(_on_grid(self._errors, series))
        values = _on_grid(self.values, series)
        record = Record(values, errors, step and step_size(step), series.key)
        return record if times is None else record.at(times)

    def _read_errors(self, errors: Any, values: np.ndarray) -> np.ndarray:
        """Return an error bar for every cell, in the order of `values`; a gap need not have one."""
        if isinstance(errors, Mapping):
            bars, axes = np.array(list(errors.values()), float), [Axis(None, list(errors))]
        else:
            options = Options(time=None, returns_container=libraries.is_into_dataframe(errors))
            given = adapt([errors] if np.ndim(errors) == 0 else errors, options, "errors")
            bars, axes = given.load()[0], list(given.axes)
        bars = align(bars, axes, self.source.axes, values.shape, "errors")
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


def _given_time(times: Any, n_rows: int, source: Adapter) -> TimeAxis:
    """Read the argument `times`, which takes the place of any that the container holds."""
    time = from_any(times)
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


def _on_grid(array: Any, series: Series) -> Any:
    """Return a series' rows in their cells: NaN where there is none, the mean where several."""
    if series.cells is None or series.track is not None:
        rows = array[series.rows]
        return np.ascontiguousarray(rows) if isinstance(rows, np.ndarray) else rows
    sources = np.full(series.length, -1)
    sources[series.cells] = series.rows
    present = (sources >= 0).reshape(-1, *[1] * (array.ndim - 1))
    # Lazy rows are read in order, so an absent one borrows from the row before.
    sources = sources[np.maximum.accumulate(np.where(sources >= 0, np.arange(len(sources)), 0))]
    grid = np.where(present, array[sources], np.nan)
    for cell in np.unique(series.cells[series.repeats]):
        shared = array[series.rows[series.cells == cell]]
        count = (~np.isnan(shared)).sum(axis=0)
        grid[cell] = np.nansum(shared, axis=0) / np.where(count, count, np.nan)
    return grid
