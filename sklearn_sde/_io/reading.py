"""Convert a container to the records that models take, and their results back to its layout.

A *row* is an entry along the time axis of the container. The rows form one or more *series*.
Each series becomes a `Record`, whose entries along axis 0 are called *cells* here. Cells and rows
differ where rows are out of order, or where timestamps are absent from the grid or repeated.
"""

import reprlib
from collections.abc import Hashable, Sequence
from dataclasses import replace
from functools import cached_property
from statistics import mode
from typing import Any
from zlib import crc32

import numpy as np

from .._data.record import Record
from .._utils.runtime import warn
from .._utils.validation import check_size, is_instance, require
from .alignment import align, label_positions, load_labelled, match_training_axes, to_list
from .containers.adapter import Adapter, Insertion
from .containers.conversion import MAX_MAGNITUDE, check_finite, is_dask_array
from .limits import apply_limits
from .options import Axis, Schema
from .rows.placement import split_into_series
from .rows.series import Series
from .time.clocks import Step, step_size
from .time.parsing import parse_times
from .time.timestamps import TimeAxis

# Only this many of a covariate's most frequent categories are kept. Others count as unknown.
MAX_CATEGORIES = 200


class ParsedInput:
    """The validated values of a container, split into series.

    Parameters
    ----------
    source : Adapter
        The container, as wrapped by `adapt`.
    errors : array-like, default=None
        The standard error of each value.
    times : array-like of shape (n_rows,), default=None
        The time of each row. It replaces `source.time`.

    Attributes
    ----------
    values : ndarray or Dask array of shape (n_rows, ...)
        Float64 values, with NaN where they are missing. Time is axis 0, and the other axes and
        their labels are in the order of the training data.
    dtype : type
        The floating-point type in which results are returned.
    is_lazy : bool
        Whether `values` is a Dask array.
    is_map : bool
        Whether the data have no time, so that axis 0 is a spatial axis too.
    series : list of Series
        The rows of each series, and their positions in time.
    """

    def __init__(self, source: Adapter, errors: Any = None, times: Any = None) -> None:
        self.source = source
        values = source.load()
        self.dtype = source.dtype
        self.is_lazy = is_dask_array(values)
        if not self.is_lazy:
            check_size(values.shape, source.input_name)
            check_finite(values, source.input_name)

        schema = source.options.schema
        training_axes = () if schema is None else schema.axes
        self._permutation = match_training_axes(
            source.axes, values.ndim, source.time_axis, training_axes, source.input_name
        )
        self.values: Any = self._permutation.apply(values)
        self._errors = None
        if errors is not None:
            self._errors = self._permutation.apply(
                _parse_errors(source.rows_of(errors), values, source.axes)
            )
        self._censoring: np.ndarray | None = None
        self._apply_limits()
        self._is_bare_column = self._match_single_column()

        self.is_map = source.is_map and times is None
        if times is not None:
            source.time = _parse_times(times, len(self.values), source)
        _check_has_times(source)
        self.series = split_into_series(source, self.values.shape, self.is_lazy)

    def _match_single_column(self) -> bool:
        """If the imputer was fitted on a table of one column, give a series that shape too."""
        options = self.source.options
        was_table = options.schema is not None and options.schema.row_shape == (1,)
        if not (options.by_imputer and was_table and self.values.ndim == 1):
            return False
        self.values = self.values[:, None]
        if self._errors is not None:
            self._errors = self._errors[:, None]
        if self._censoring is not None:
            self._censoring = self._censoring[:, None]
        return True

    def _to_container_axes(self, rows: np.ndarray, lead: int) -> np.ndarray:
        """Undo all changes of the axes, which follow `lead` extra ones, and of the dtype."""
        if self._is_bare_column:
            rows = rows[..., 0]
        return self._permutation.undo(rows, lead).astype(self.dtype)

    def _apply_limits(self) -> None:
        """Replace each censored value by its limit, and note on which side of that it lies."""
        options = self.source.options
        if self.is_lazy:
            expected = "None for Dask data; load the data first"
            require(options.censored is None, "censored", options.censored, expected)
            return
        sides = self.source.load_limit_sides()
        if sides is None and options.censored is None:
            return
        if sides is not None:
            sides = self._permutation.apply(sides)
        self.values, self._censoring = apply_limits(
            self.values, sides, options.censored, self.labels, options.covariates
        )

    @cached_property
    def records(self) -> list[Record]:
        """One record for each series."""
        return [self._make_record(series) for series in self.series]

    @property
    def row_shape(self) -> tuple[int, ...]:
        """The shape of the values at one time."""
        return self.values.shape[1:]

    @cached_property
    def step(self) -> Step | None:
        """The most common time step of the series, or that of the fit if none has one."""
        steps = [series.step for series in self.series if series.step is not None]
        if steps:
            return mode(steps)
        training_schema = self.source.options.training_schema
        return None if training_schema is None else training_schema.step

    @cached_property
    def axes(self) -> list[Axis]:
        """The names and labels of the axes of `values` after time; empty for a bare array."""
        if not self.source.axes:
            return []
        axes = []
        for axis, source_axis in enumerate(self._permutation.axes[1:], 1):
            name, labels = self.source.axes[source_axis]
            if labels is not None:
                labels = to_list(labels)
                order = self._permutation.orders.get(axis, range(len(labels)))
                labels = [labels[i] for i in order]
            axes.append(Axis(name, labels))
        return axes

    @cached_property
    def labels(self) -> list[Hashable]:
        """The label of each column of a table, or its position if it has no label."""
        if not self.row_shape:
            return [0 if self.source.name is None else self.source.name]
        if self.axes and self.axes[0].labels is not None:
            return self.axes[0].labels
        return list(range(self.row_shape[0]))

    @cached_property
    def bands(self) -> tuple[int, ...]:
        """The axis of `values` that lists a raster's bands, as a negative index; else empty."""
        if self.source.band is None:
            return ()
        numbered_axes = enumerate(self.axes, -len(self.axes))
        return tuple(i for i, axis in numbered_axes if axis.name == self.source.band)

    @cached_property
    def categories(self) -> dict[Hashable, list[Hashable]]:
        """The categories of each categorical covariate. New data use those of the fit."""
        schema = self.source.options.schema
        if schema is not None:
            return schema.categories
        categories = {}
        for column in self.source.categories:
            codes, names = column.factorized
            by_frequency = np.argsort(-np.bincount(codes), kind="stable")
            kept_codes = np.sort(by_frequency[:MAX_CATEGORIES])
            categories[column.label] = [names[i] for i in kept_codes if names[i] is not None]
        return categories

    @cached_property
    def offsets(self) -> tuple[float, ...]:
        """The distinct UTC offsets of the timestamps, in seconds; empty without a time zone."""
        time = self.source.time
        if time is None or not time.timestamps.is_zoned:
            return ()
        offsets = np.unique(_local_time_and_offset(time, len(time.timestamps))[:, 1])
        return tuple(offsets[~np.isnan(offsets)].tolist())

    def schema(self) -> Schema:
        """Describe the layout of these data, so that new data can be parsed to match."""
        source = self.source
        other_steps = {
            series.key: series.step
            for series in self.series
            if series.step is not None and series.step != self.step
        }
        return Schema(
            row_shape=self.row_shape,
            step=self.step,
            other_steps=other_steps,
            axes=tuple(self.axes),
            columns=source.columns,
            time=None if source.time is None else source.time.label,
            by=source.by,
            incomplete=tuple(np.flatnonzero(self.missing().any(axis=0)).tolist()),
            uneven=not all(series.has_grid for series in self.series),
            map_axis=source.time_axis if self.is_map else None,
            categories=self.categories,
            offsets=self.offsets,
            has_absent_rows=any(
                one.timeline and one.timeline.has_absent_rows for one in self.series
            ),
        )

    def missing(self) -> np.ndarray:
        """Return the mask of missing values, of shape (n_rows, n_columns).

        A field, which has three or more axes, counts as having no columns. So do lazy data.
        """
        table = self.values.reshape(len(self.values), -1)
        if self.values.ndim >= 3 or self.is_lazy:
            return np.zeros((len(table), 0), bool)
        return np.isnan(table)

    def restore(
        self,
        grids: Sequence[Any],
        observed: float | None = None,
        lead: int = 0,
        insertion: Insertion | None = None,
        restores_observed: bool = True,
    ) -> np.ndarray:
        """Combine the results for all series in one array, laid out like the container.

        Parameters
        ----------
        grids : sequence of ndarray
            For each series, a result with the shape of its record, after `lead` extra axes.
        observed : float, default=None
            The result for the observed values of rows that have no timestamp, or that repeat
            one, and so have no cell to themselves. None returns those values unchanged.
        lead : int, default=0
            The number of extra leading axes, such as one for posterior draws.
        insertion : Insertion, default=None
            Rows to add for the absent timestamps.
        restores_observed : bool, default=True
            If False, `observed` is ignored, and every row gets the result of its cell.

        Returns
        -------
        result : ndarray of type `dtype`
            The leading axes, followed by those of the container.
        """
        grids = [np.moveaxis(grid, lead, 0) for grid in grids]
        if isinstance(self.series[0].rows, slice):  # a single series, whose rows are its cells
            rows = grids[0]
        else:
            # Rows without a timestamp have the cell -1, which selects this last entry.
            empty_cell = np.full((1, *grids[0].shape[1:]), np.nan)
            all_cells = np.concatenate([*grids, empty_cell])
            rows = all_cells[self._cell_of_row]
            if restores_observed:
                self._restore_observed(rows, observed, lead)
            if insertion is not None:
                rows = np.concatenate([rows, all_cells[insertion.cells]])[insertion.order]
        return self._to_container_axes(np.moveaxis(rows, 0, lead), lead)

    def original(self, insertion: Insertion | None) -> np.ndarray:
        """Return the values as they were given, laid out like a result of `restore`."""
        rows = self.values
        if insertion is not None:
            absent = np.full((len(insertion.cells), *self.row_shape), np.nan)
            rows = np.concatenate([rows, absent])[insertion.order]
        return self._to_container_axes(rows, 0)

    def timestamps_between_cells(self, times: np.ndarray) -> np.ndarray:
        """Convert `Record.row_times` of a single series to dates, time spans or numbers."""
        assert self.source.time is not None
        timestamps = self.source.time.timestamps
        stamps = timestamps.instants if timestamps.real_calendar else timestamps.wall
        assert stamps is not None
        rows = np.flatnonzero(self._cell_of_row >= 0)
        cells, first_in_cell = np.unique(self._cell_of_row[rows], return_index=True)
        stamps, known_times = stamps[rows[first_in_cell]], self.records[0].row_times[cells]
        if timestamps.kind == "numbers":
            return np.interp(times, known_times, stamps)
        elapsed = stamps - stamps[0]
        return stamps[0] + np.interp(times, known_times, elapsed.astype(float)).astype(
            elapsed.dtype
        )

    def _restore_observed(self, rows: np.ndarray, observed: float | None, lead: int) -> None:
        """Put back, in place, the observed values of rows that have no cell to themselves.

        The arguments `observed` and `lead` are those of `restore`. Time is axis 0 of `rows`.
        """
        cells = self._cell_of_row
        rows_in_same_cell = np.bincount(cells + 1)[cells + 1]
        affected = np.flatnonzero((cells < 0) | (rows_in_same_cell > 1))
        if len(affected):
            original = np.expand_dims(self.values[affected], tuple(range(1, 1 + lead)))
            replacement = original if observed is None else observed
            rows[affected] = np.where(np.isnan(original), rows[affected], replacement)

    @cached_property
    def _cell_of_row(self) -> np.ndarray:
        """The index of each row in the concatenated records, or -1 if it has no timestamp."""
        cells = np.full(len(self.values), -1)
        start = 0
        for series in self.series:
            series_cells = np.arange(series.length) if series.cells is None else series.cells
            cells[series.rows] = start + series_cells
            start += series.length
        return cells

    def _make_record(self, series: Series) -> Record:
        """Collect the values, standard errors, times and labels of one series."""
        values = _rows_to_cells(self.values, series)
        errors = None
        if self._errors is not None:
            errors = np.nan_to_num(_rows_to_cells(self._errors, series))

        step = None
        if series.has_grid:
            step = self.step if series.step is None else series.step
        times = series.times
        schema = self.source.options.training_schema
        if times is None and schema is not None and schema.uneven and schema.step is not None:
            # A model fitted at uneven times needs times. Assume its typical step between rows.
            step = None
            times = step_size(schema.step) * np.arange(len(values))

        cell_size = None if step is None else step_size(step)
        record = Record(values, errors, cell_size, series.key, labels=self._cell_labels(series))
        if self._censoring is not None:
            # Repeated measurements are averaged, so their cell is censored only if all of them are.
            sides = np.where(
                np.isnan(self.values[series.rows]), np.nan, self._censoring[series.rows]
            )
            own_rows = replace(series, rows=np.arange(len(sides)))
            record = replace(
                record, censoring=np.trunc(np.nan_to_num(_rows_to_cells(sides, own_rows)))
            )
        return record if times is None else record.at(times)

    def _cell_labels(self, series: Series) -> np.ndarray | None:
        """Return `_row_labels` for the cells of one series, as `Record.labels` holds them."""
        if self._row_labels is None:
            return None
        labels = _rows_to_cells(self._row_labels, series)
        time = self.source.time
        timeline = series.timeline
        if time is None or timeline is None or not timeline.timestamps.is_zoned:
            return labels
        if len(timeline.positions) < timeline.length:
            # The UTC offset may change within a gap. Only the container's library knows the time
            # zone's rules, so write the absent timestamps in its format and parse them again.
            absent = np.delete(np.arange(timeline.length), timeline.positions)
            absent_time = parse_times(
                time.to_native_times(timeline.timestamps_at(absent), timeline.step[0])
            )
            labels[series.start + absent, :2] = _local_time_and_offset(absent_time, len(absent))
        return labels

    @cached_property
    def _row_labels(self) -> np.ndarray | None:
        """What the mean may depend on in each row, besides the numeric covariates.

        The shape is (n_rows, 2 + n_categorical). The columns are the local time and its UTC offset
        in seconds, then the code of each categorical covariate, with NaN for a missing category.
        It is None if no term of the mean can use them.
        """
        options = self.source.options
        has_time_zone = False
        if options.by_imputer:
            training_offsets = self.offsets if options.schema is None else options.schema.offsets
            has_time_zone = bool(training_offsets)
        if self.is_lazy or not (options.covariates or has_time_zone):
            return None

        columns = [_local_time_and_offset(self.source.time, len(self.values))]
        covariates = {column.label: column for column in self.source.categories}
        for label, known_names in self.categories.items():
            codes, names = covariates[label].factorized
            known_codes = label_positions(known_names, names)
            new_codes = [_new_category_code(name) for name in names]
            columns.append(np.where(known_codes < 0, new_codes, known_codes)[codes])
        return np.column_stack(columns)


def _new_category_code(name: Hashable) -> float:
    """Return a negative code for a category that the fit did not have, or NaN for a missing one.

    It depends on the name alone, so that rows which are remembered between calls agree on it.
    """
    return np.nan if name is None else -1.0 - crc32(repr(name).encode())


def _parse_errors(errors: Any, values: np.ndarray, axes: Sequence[Axis]) -> np.ndarray:
    """Validate the argument `errors`, and broadcast it to the container's `values` and `axes`.

    A missing value needs no valid standard error, and gets 0 if it has none.
    """
    errors, error_axes = load_labelled(errors, "errors")
    errors = align(errors, error_axes, axes, values.shape, "errors")
    if errors.size == values.size and errors.squeeze().shape == values.squeeze().shape:
        errors = errors.reshape(values.shape)  # such as (n,) for values of shape (n, 1)
    try:
        errors = np.broadcast_to(errors, values.shape)
    except ValueError:
        raise ValueError(
            f"errors has shape {errors.shape}, which does not broadcast to the shape of X's "
            f"values, {values.shape}. Give one standard error for each cell, or one for all."
        ) from None
    is_valid = (errors >= 0) & (errors < MAX_MAGNITUDE)
    is_invalid_and_observed = ~is_valid & ~np.isnan(values)
    if is_invalid_and_observed.any():
        index = np.argwhere(is_invalid_and_observed)[0].tolist()
        raise ValueError(
            f"errors holds {errors[tuple(index)]} at {index}, where X is observed. Give a "
            "finite standard error of at least 0, or set X to NaN there."
        )
    return np.where(is_valid, errors, 0)


def _parse_times(times: Any, n_rows: int, source: Adapter) -> TimeAxis:
    """Validate the argument `times`. A pandas Series is matched with the rows by its index."""
    row_labels = source.axes[source.time_axis].labels if source.axes else None
    if row_labels is not None and is_instance(times, "pandas", "Series") and times.index.is_unique:
        positions = label_positions(times.index, row_labels)
        if positions.min() >= 0 and len(set(positions)) == n_rows:
            times = times.iloc[positions]
    time = parse_times(times, numbers=True)
    if time is None or len(time.timestamps) != n_rows:
        raise ValueError(
            f"times must hold one number, date or time span for each of the {n_rows} rows of "
            f"{source.input_name}; got times={reprlib.repr(times)}, of shape {np.shape(times)}."
        )
    if source.options.holds_records or source.options.is_batch:
        raise ValueError(
            "times= gives the time of each row, but here each row of X is a whole record. "
            "Pass a long table, with a column that tells the records apart, and name it with by=."
        )
    return replace(time, label="times", is_index=False, is_complete=True, is_given=True)


def _check_has_times(source: Adapter) -> None:
    """Raise or warn if the new data have no times, but the rows of the fit needed theirs."""
    schema = source.options.training_schema
    if source.time is not None or schema is None:
        return
    if schema.has_absent_rows and schema.time == "times":
        warn(
            f"The fit was given times that skip some steps, but {source.input_name} has none, "
            "so its rows are taken to be consecutive. Pass times= too. In a pipeline, enable "
            "metadata routing, or keep the times in the index or a column."
        )
    if not schema.uneven:
        return
    problem = f"The training data had uneven times, but {source.input_name} has none."
    remedy = "Pass times=, or a time index or column as in the fit."
    if schema.time == "times":
        raise ValueError(f"{problem} {remedy}")
    # The fit took its times from the container. Only warn, since an array is always accepted in
    # place of the container of the fit.
    warn(f"{problem} Its rows are taken to be a typical step apart. {remedy}")


def _local_time_and_offset(time: TimeAxis | None, n_rows: int) -> np.ndarray:
    """Return the local time since 1970 and its UTC offset, in seconds, with shape (n_rows, 2).

    Both are NaN unless the timestamps are dates.
    """
    if time is None or time.timestamps.wall is None:
        return np.full((n_rows, 2), np.nan)
    local_time = time.timestamps.wall - np.datetime64(0, "s")
    utc_offset = time.timestamps.wall - time.timestamps.instants
    return np.column_stack([local_time, utc_offset]) / np.timedelta64(1, "s")


def _rows_to_cells(array: np.ndarray, series: Series) -> np.ndarray:
    """Select the rows of one series from a NumPy or Dask array, and put them in their cells.

    A cell without a row is NaN. A cell with several rows gets the mean of their observed values.
    """
    if series.cells is None:
        rows = array[series.rows]
        return np.ascontiguousarray(rows) if isinstance(rows, np.ndarray) else rows

    row_of_cell = np.full(series.length, -1)
    row_of_cell[series.cells] = series.rows
    has_row = row_of_cell >= 0
    # An empty cell first repeats the previous row, so that Dask reads its chunks in order.
    last_cell_with_row = np.maximum.accumulate(np.where(has_row, np.arange(series.length), 0))
    grid = array[row_of_cell[last_cell_with_row]]
    grid = np.where(has_row.reshape(-1, *[1] * (array.ndim - 1)), grid, np.nan)

    for cell in np.flatnonzero(np.bincount(series.cells) > 1):
        repeats = array[series.rows[series.cells == cell]]
        n_observed = (~np.isnan(repeats)).sum(axis=0)
        grid[cell] = np.nansum(repeats, axis=0) / np.where(n_observed, n_observed, np.nan)
    return grid
