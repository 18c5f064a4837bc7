"""Splitting of a container's rows into series, and placement of each series in time.

The rows are placed in the first of three ways that is possible:

1. on a regular grid, if the timestamps of every series fit one;
2. at their exact, uneven times;
3. by position, if there are no timestamps, or those that were auto-detected are unusable.
"""

from dataclasses import replace
from math import prod
from typing import NamedTuple

import numpy as np

from ..._data.record import Key
from ..._data.times import campaign_gap_length, typical_step
from ..._utils.runtime import warn
from ..._utils.validation import MAX_CELLS, advise, is_number
from ..containers.adapter import Adapter, SeriesKeys
from ..data_warnings import warn_of_packed_dates, warn_of_swapped_days
from ..time.clocks import (
    SECONDS_PER_DAY,
    Step,
    describe_step,
    elapsed_time,
    step_size,
    supports_clock,
    to_counts,
    uniform_clock,
)
from ..time.timeline import MAX_JITTER, Timeline, find_timeline, timeline_with_step
from ..time.timestamps import TimeAxis, Timestamps
from .series import Series

# A grid averages the rows of a duplicate timestamp. Beyond this fraction of duplicates, the
# rows are kept as repeated measurements instead.
MAX_AVERAGED_DUPLICATE_FRACTION = 0.1
# In steps. The argument ``times`` is taken as exact, so it is moved far less than MAX_JITTER.
MAX_JITTER_OF_GIVEN_TIMES = 0.01
# A series needs this many timestamps to show that its step is longer than that of the others.
MIN_TIMESTAMPS_FOR_SEPARATE_STEP = 20

# Signs that auto-detected timestamps are not the intended time axis: so many rows per date that
# the time of day is probably missing, or a ``spacing`` so small that it is in another unit.
MIN_SUSPICIOUS_ROWS_PER_DATE = 8
MAX_INTERVAL_TO_SPACING_RATIO = 100

# A few *distant* timestamps, such as a logger's reset to 1970, must not stretch the grid.
# Each end of a series may have one for every so many timestamps,
MIN_TIMESTAMPS_PER_DISTANT = 10
# up to this count or this fraction of the timestamps, whichever is larger.
MAX_DISTANT_COUNT = 3
MAX_DISTANT_FRACTION = 0.01
# They are distant if the gap to the others exceeds this multiple of the others' span.
MIN_DISTANCE_IN_SPANS = 20
# That gap is shortened to the length of the grid, but to no more than this many cells.
MAX_DISTANT_GAP_CELLS = 4096


class UnusableTimes(ValueError):
    """The timestamps cannot place the rows. The message completes "The times of X ..."."""


def split_into_series(source: Adapter, shape: tuple[int, ...], is_lazy: bool) -> list[Series]:
    """Split the rows of a container into series, and place each in time.

    Parameters
    ----------
    source : Adapter
        The container.
    shape : tuple of int
        The shape of its values, with time on axis 0.
    is_lazy : bool
        Whether the values are a Dask array, which needs a grid but need not fit in memory.
    """
    if source.time is not None:
        placer = _RowPlacer(source, source.time, is_lazy)
        try:
            return placer.place(values_per_row=1 if is_lazy else prod(shape[1:]))
        except UnusableTimes as problem:
            placer.raise_or_warn(problem)
    if source.keys is None:
        return [Series((), slice(None))]
    return [Series(key, rows) for key, rows in _group_by_key(source.keys, np.arange(shape[0]))]


class _SortedRows(NamedTuple):
    """The rows of one series in time order, before they are placed.

    Attributes
    ----------
    key : tuple
        The key of the series.
    rows : ndarray of int
        Its rows in the container.
    ranks : ndarray of int
        For each row, the index of its timestamp among the distinct timestamps.
    central : Timestamps
        The distinct timestamps without the distant ones.
    n_distant_before, n_distant_after : int
        The numbers of distant timestamps before and after `central`.
    """

    key: Key
    rows: np.ndarray
    ranks: np.ndarray
    central: Timestamps
    n_distant_before: int
    n_distant_after: int

    @property
    def duplicate_rows(self) -> np.ndarray:
        """The rows that have the same timestamp as the preceding row."""
        return self.rows[1:][np.diff(self.ranks) == 0]


class _RowPlacer:
    """Places the rows of one container in time, and reports problems with its timestamps.

    Attributes
    ----------
    training_step : Step or None
        The step of the training data, which new data must use.
    other_training_steps : dict
        The step of each training series, by key, that differs from `training_step`.
    is_auto_detected : bool
        Whether the user has not designated the timestamps, by an index or an argument.
    needs_exact_times : bool
        Whether the fitted model has no grid on which the rows could be placed.
    """

    def __init__(self, source: Adapter, time: TimeAxis, is_lazy: bool) -> None:
        self.source = source
        self.time = time
        self.is_lazy = is_lazy
        self.timestamps = time.timestamps
        self.options = source.options
        self.input_name = source.input_name
        self.is_auto_detected = not (time.is_given or time.is_index or self.options.has_time_label)

        self.training_step: Step | None = None
        self.other_training_steps: dict[Key, Step] = {}
        self.needs_exact_times = False
        schema = self.options.training_schema
        if schema is not None:
            self.training_step = schema.step
            self.other_training_steps = schema.other_steps
            # For a model fitted without timestamps, numeric ``times`` are in units of its spacing.
            is_in_spacing_units = (
                schema.step is None and time.is_given and self.timestamps.kind == "numbers"
            )
            self.needs_exact_times = schema.uneven or is_in_spacing_units

    def place(self, values_per_row: int) -> list[Series]:
        """Return the series, on grids if possible and at their exact times otherwise.

        Raise `UnusableTimes` if neither works, or if the records would be too large when each
        of their rows holds `values_per_row` values in memory.
        """
        rows = self._rows_in_time_order()
        groups = [
            self._rank_timestamps(key, group_rows)
            for key, group_rows in _group_by_key(self.source.keys, rows)
        ]
        duplicate_rows = np.concatenate([group.duplicate_rows for group in groups])
        max_duplicates = max(1, MAX_AVERAGED_DUPLICATE_FRACTION * len(self.timestamps))

        all_series = None
        if len(duplicate_rows) <= max_duplicates and not self.needs_exact_times:
            all_series = self._place_on_grids(groups)
        if all_series is None:
            all_series = self._place_at_exact_times(groups)
        self._warn_of_duplicates(duplicate_rows)

        n_values = values_per_row * sum(series.length for series in all_series)
        if n_values > MAX_CELLS:
            first = self.timestamps.describe(rows[0])
            last = self.timestamps.describe(rows[-1])
            problem = (
                f"run from {first} to {last}, over {n_values:,} cells; the limit is {MAX_CELLS:,}"
            )
            if self.source.inserts_rows:
                problem += "; insert=False would do without them"
            raise UnusableTimes(problem)
        return all_series

    def raise_or_warn(self, problem: UnusableTimes) -> None:
        """Raise for timestamps that the user designated, and only warn for auto-detected ones."""
        if self.time.is_given:
            message = f"The times given for {self.input_name} {problem}. Correct times=."
            raise ValueError(message) from None
        location = "index" if self.time.label is None else repr(self.time.label)
        message = f"The times in {self.input_name}'s {location} {problem}."
        remedy = f"Correct the times, or {self._advice_to_ignore_times()}."
        if not self.is_auto_detected:
            raise ValueError(f"{message} {remedy}") from None
        warn(f"{message} So the rows are read by position. {remedy}")

    def _rows_in_time_order(self) -> np.ndarray:
        """Check the timestamps, and return the rows that have one, stably sorted by it."""
        timestamps = self.timestamps
        has_time = timestamps.is_valid
        rows = np.flatnonzero(has_time)
        if len(rows) == 0:
            raise UnusableTimes("are all missing")
        if len(rows) < len(timestamps):
            warn(
                f"{len(timestamps) - len(rows)} row(s) of {self.input_name} have no time, the "
                f"first at row {has_time.argmin()}. They are not used, and stay as they are. "
                "Drop them, or give them a time."
            )
        if self.training_step is not None:
            clock, _ = self.training_step
            if not supports_clock(timestamps, clock):
                raise UnusableTimes(
                    f"are {timestamps.kind}, but the training data had a step of "
                    f"{describe_step(self.training_step)}"
                )
        valid = timestamps[rows]
        warn_of_swapped_days(valid, self.input_name)
        warn_of_packed_dates(valid, self.input_name)
        return rows[np.argsort(valid.instants, kind="stable")]

    def _rank_timestamps(self, key: Key, rows: np.ndarray) -> _SortedRows:
        """Number the distinct timestamps of one series' sorted rows, and find distant ones."""
        is_new = np.append(True, np.diff(self.timestamps.instants[rows]).astype(bool))
        distinct = self.timestamps[rows[is_new]]
        start, stop = _central_range(distinct, self.input_name)
        return _SortedRows(
            key,
            rows,
            ranks=np.cumsum(is_new) - 1,
            central=distinct[start:stop],
            n_distant_before=start,
            n_distant_after=len(distinct) - stop,
        )

    def _place_on_grids(self, groups: list[_SortedRows]) -> list[Series] | None:
        """Place every series on a regular grid, or return None if any of them fits none."""
        series_by_key = {}
        common_step = self.training_step
        # The longest series gives the most reliable step, which the others then try first.
        for group in sorted(groups, key=lambda group: -len(group.rows)):
            if common_step is None and len(group.central) < 2:
                series_by_key[group.key] = Series(group.key, group.rows, cells=group.ranks)
                continue
            expected_step = self.other_training_steps.get(group.key, common_step)
            timeline = self._choose_timeline(group.central, expected_step)
            if timeline is None:
                return None
            series_by_key[group.key] = self._place_on_timeline(group, timeline)
            if common_step is None:
                common_step = timeline.step
        return [series_by_key[group.key] for group in groups]

    def _choose_timeline(
        self, timestamps: Timestamps, expected_step: Step | None
    ) -> Timeline | None:
        """Return the grid of one series, or None if it fits none.

        New data must fit `expected_step`. In training data, a series may have a different step
        if the expected one does not fit, or never occurs between its many timestamps.
        """
        max_jitter = MAX_JITTER_OF_GIVEN_TIMES if self.time.is_given else MAX_JITTER
        expected = None
        if expected_step is not None:
            expected = timeline_with_step(timestamps, expected_step, max_jitter)
            if self.options.training_schema is not None:
                return expected
        if expected is not None:
            is_short = len(timestamps) < MIN_TIMESTAMPS_FOR_SEPARATE_STEP
            if is_short or np.diff(expected.positions).min() == 1:
                return expected
        needs_grid = bool(self.options.insert) or self.is_lazy
        inferred = find_timeline(timestamps, max_jitter, allow_finer=needs_grid)
        return expected if inferred is None else inferred

    def _place_on_timeline(self, group: _SortedRows, timeline: Timeline) -> Series:
        """Assign each row its cell. Distant timestamps get consecutive cells beyond a gap."""
        gap = min(timeline.length, MAX_DISTANT_GAP_CELLS)
        start = group.n_distant_before + gap if group.n_distant_before else 0
        last = start + timeline.length - 1
        cell_of_rank = np.concatenate(
            [
                np.arange(group.n_distant_before),
                start + timeline.positions,
                last + gap + np.arange(group.n_distant_after),
            ]
        )
        cells = cell_of_rank[group.ranks]
        series = Series(group.key, group.rows, cells, group.central, timeline.step, timeline, start)
        if self.is_lazy or np.isinf(campaign_gap_length(cells)):
            return series

        # The grid is mostly long gaps between campaigns of measurements. The model can shorten
        # these only if the record has explicit times.
        cell_size = step_size(timeline.step)
        if not self.source.inserts_rows:
            return Series(
                group.key,
                group.rows,
                timestamps=self.timestamps[group.rows],
                step=timeline.step,
                times=cell_size * cells,
            )
        if series.length > MAX_CELLS:
            return series  # `place` rejects it, so do not allocate its times
        return replace(series, times=cell_size * np.arange(series.length))

    def _place_at_exact_times(self, groups: list[_SortedRows]) -> list[Series]:
        """Return series whose records hold just the given rows, each with its elapsed time."""
        if self.is_lazy:
            raise UnusableTimes(
                "fit no grid, which Dask data need; after .compute() any times will do"
            )
        if self.source.time_axis_entry(self.options.periodic) and not self.time.is_given:
            raise UnusableTimes("fit no grid, as they must unless periodic=False along time")
        common_step = self.training_step
        if common_step is None:
            common_step = self._typical_uneven_step(groups)
        if self.options.insert:
            warn(
                f"The times of {self.input_name} fit no grid, so insert=True adds no rows. Add "
                "rows of NaN at the times that you want, as with reindex."
            )

        model_has_grid = self.options.training_schema is not None and not self.needs_exact_times
        all_series = []
        for group in groups:
            timestamps = self.timestamps[group.rows]
            step = self.other_training_steps.get(group.key, common_step)
            clock, _ = step
            series = Series(
                group.key,
                group.rows,
                timestamps=timestamps,
                step=step,
                times=elapsed_time(timestamps, clock),
                has_grid=model_has_grid,
            )
            all_series.append(series)
        return all_series

    def _typical_uneven_step(self, groups: list[_SortedRows]) -> Step:
        """Return the median interval of the longest series, and check auto-detected times."""
        timestamps = self.timestamps[max((group.rows for group in groups), key=len)]
        clock = uniform_clock(timestamps)
        times = to_counts(timestamps, clock)
        if self.is_auto_detected:
            _check_plausible_times(times, self.source.time_axis_entry(self.options.spacing))
        return clock, typical_step(times)

    def _warn_of_duplicates(self, duplicate_rows: np.ndarray) -> None:
        """Warn if any rows repeat a timestamp within their series."""
        if len(duplicate_rows) == 0:
            return
        examples = self.timestamps.describe(duplicate_rows[0])
        if len(duplicate_rows) > 1:
            examples += f", and {len(duplicate_rows) - 1} more"
        remedy = "If the rows belong to several series, "
        if self.options.by_imputer:
            remedy += self.source.advice_for_several_series
        else:
            remedy += "pass one at a time, or use GaussianFieldImputer(by=...)."
        if not self.time.is_given:
            remedy += f" If they follow each other in time, {self._advice_to_ignore_times()}."
        warn(
            f"The times of {self.input_name} hold the duplicate timestamp {examples}. Such rows "
            f"count as repeated measurements. {remedy}"
        )

    def _advice_to_ignore_times(self) -> str:
        """Name the setting that turns off these timestamps, which depends on their source."""
        by_imputer = self.options.by_imputer
        if self.options.has_time_label or (self.is_auto_detected and by_imputer):
            return "set time=None to read rows by position"
        return f"{advise('use_index=False', by_imputer)} to read rows by position"


def _group_by_key(keys: SeriesKeys | None, rows: np.ndarray) -> list[tuple[Key, np.ndarray]]:
    """Return the key and the rows of each series, keeping the order of `rows` within each."""
    if keys is None:
        return [((), rows)]
    rows = rows[np.argsort(keys.codes[rows], kind="stable")]
    boundaries = 1 + np.flatnonzero(np.diff(keys.codes[rows]))
    return [(keys.names[keys.codes[part[0]]], part) for part in np.split(rows, boundaries)]


def _check_plausible_times(times: np.ndarray, spacing: float | None) -> None:
    """Raise `UnusableTimes` if auto-detected uneven times are unlikely to be the time axis.

    `times` are seconds since the first row, and `spacing` is the user's value along time.
    """
    if len(times) > 1 and not times.any():
        raise UnusableTimes("are all the same")
    distinct_times, row_counts = np.unique(times, return_counts=True)
    rows_per_time = np.median(row_counts)
    are_whole_days = not np.any(distinct_times % SECONDS_PER_DAY)
    if are_whole_days and rows_per_time >= MIN_SUSPICIOUS_ROWS_PER_DATE:
        raise UnusableTimes(
            f"give about {rows_per_time:.0f} rows each day, and no hour. For several series "
            "name the column that identifies them with by=, and for repeats name the column "
            "with time="
        )
    if spacing is not None and is_number(spacing):
        interval = typical_step(times)
        if interval > MAX_INTERVAL_TO_SPACING_RATIO * spacing:
            raise UnusableTimes(
                f"are uneven, and their typical step of {interval:.6g} is far longer than "
                f"spacing={spacing:.6g}; dates count in seconds"
            )


def _central_range(timestamps: Timestamps, input_name: str) -> tuple[int, int]:
    """Return the start and stop of the sorted, distinct timestamps that are not distant.

    Warn if any are distant, since the time between them and the others is then shortened.
    """
    n = len(timestamps)
    if n < MIN_TIMESTAMPS_PER_DISTANT:
        return 0, n
    times = to_counts(timestamps, uniform_clock(timestamps))
    max_distant = max(
        min(n // MIN_TIMESTAMPS_PER_DISTANT, MAX_DISTANT_COUNT), int(MAX_DISTANT_FRACTION * n)
    )
    trimmed_span = times[-max_distant - 1] - times[max_distant]
    min_distance = MIN_DISTANCE_IN_SPANS * trimmed_span
    if times[-1] < min_distance:
        return 0, n

    after_jump = 1 + np.flatnonzero(np.diff(times) > min_distance)
    start = int(after_jump[after_jump <= max_distant].max(initial=0))
    stop = int(after_jump[after_jump > max_distant].min(initial=n))
    if stop - start < n:
        example = timestamps.describe(0 if start > 0 else stop)
        warn(
            f"The timestamp {example} of {input_name} lies far from the others, which run from "
            f"{timestamps.describe(start)} to {timestamps.describe(stop - 1)}. The time between "
            "is left out. Drop that row, or correct its timestamp."
        )
    return start, stop
