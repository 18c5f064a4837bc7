"""The columns that tell apart the series of a long table.

`columns` includes the index levels, and `input_name` names the frame in messages.
"""

import re
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np

from ..._utils.runtime import warn
from ..._utils.validation import is_option
from ..options import Options
from ..time.parsing import looks_like_times_of_day
from ..time.timestamps import TimeAxis
from .adapter import SeriesKeys
from .column_roles import find_by_label
from .columns import Column

# Up to this fraction of repeated timestamps are taken for errors, not for several series.
MAX_ACCIDENTAL_REPEAT_FRACTION = 0.02
# Columns are accepted as series keys if they explain this fraction of the repeated timestamps.
MIN_EXPLAINED_REPEAT_FRACTION = 0.9

_TIME_UNIT_LABEL = re.compile(
    r"(?<![a-z])(t|time(stamp|step)?|date|period|step|year|yr|season|quarter|month|week(day)?|day"
    r"|hour)s?(?![a-z])",
    re.IGNORECASE,
)
PLAUSIBLE_YEARS = (1500, 2200)


def choose_key_columns(
    columns: Sequence[Column], time: TimeAxis | None, options: Options, input_name: str
) -> list[Column] | None:
    """Return the columns that identify the series of a long table.

    Returns
    -------
    list of Column, or None
        Empty if all rows form one series. None, after a warning, if the timestamps repeat
        because the time of day is in a separate column. They must then be ignored.
    """
    if not is_option(options.by, "auto", None):
        return find_by_label(columns, _key_labels(options.by, columns), "by", options.by)
    if options.by is None:
        return []
    if time is None:
        if options.by_imputer and options.schema is None and is_option(options.time, "auto"):
            _warn_of_numbered_series(columns, input_name)
        return []
    if options.schema is not None:
        as_in_training = [column for column in columns if column.label in options.schema.by]
        if as_in_training:
            return as_in_training
    return _infer_key_columns(columns, time, options, input_name)


def _key_labels(by: Any, columns: Sequence[Column]) -> list[Hashable]:
    """Return ``by`` as a list of labels. A tuple is one label if a column has that label."""
    if isinstance(by, list):
        return by
    if isinstance(by, tuple) and all(column.label != by for column in columns):
        return list(by)
    return [by]


def _infer_key_columns(
    columns: Sequence[Column], time: TimeAxis, options: Options, input_name: str
) -> list[Column] | None:
    """Implement ``by="auto"``: find the columns that explain why timestamps repeat.

    The result is as for `choose_key_columns`.
    """
    has_time = time.timestamps.is_valid
    candidates = _key_candidates(columns)
    if not candidates or not has_time.any():
        return []
    _, time_codes = np.unique(time.timestamps.instants[has_time], return_inverse=True)
    n_repeats = len(time_codes) - _count_combinations([time_codes])

    if n_repeats <= max(1, MAX_ACCIDENTAL_REPEAT_FRACTION * len(time_codes)):
        if options.returns_container and time.is_index:
            return []  # the columns pass through, so they need no role
        # A single series from a long table, as in a cross-validation fold, still has its key.
        return [column for column in candidates if _is_constant_key(column, has_time)]

    for column in candidates:
        if looks_like_times_of_day(column.cells) and not _has_time_of_day(time):
            warn(
                f"{column.label!r} of {input_name} seems to hold the time of day. Join it with "
                f"{time.label!r} into one column, as with pandas.to_datetime(date + ' ' + time). "
                "Until then, the rows are read by position."
            )
            return None
    return _columns_explaining_repeats(candidates, time_codes, has_time, n_repeats)


def _key_candidates(columns: Sequence[Column]) -> list[Column]:
    return [column for column in columns if column.is_nominal or _is_key_level(column, columns)]


def _has_time_of_day(time: TimeAxis) -> bool:
    """Return whether any day has more than one distinct timestamp."""
    wall = time.timestamps[time.timestamps.is_valid].wall
    return wall is not None and len(np.unique(wall)) > len(np.unique(wall.astype("M8[D]")))


def _warn_of_numbered_series(columns: Sequence[Column], input_name: str) -> None:
    """Warn if a table without timestamps seems to hold several series, as of countries by year.

    Numbers may as well be measurements, so they are never taken for the time unasked.
    """
    # The name of a month beside the year tells the time within one series.
    candidates = [
        column
        for column in _key_candidates(columns)
        if not _TIME_UNIT_LABEL.search(str(column.label))
    ]
    if not candidates:
        return
    for column in filter(_may_count_time, columns):
        _, time_codes = np.unique(column.to_numpy(), return_inverse=True)
        n_repeats = len(time_codes) - _count_combinations([time_codes])
        others = [other for other in candidates if other is not column]
        if not others or n_repeats <= max(1, MAX_ACCIDENTAL_REPEAT_FRACTION * len(time_codes)):
            continue
        all_rows = np.ones(len(time_codes), bool)
        keys = _columns_explaining_repeats(others, time_codes, all_rows, n_repeats)
        if keys:
            labels = [key.label for key in keys]
            by = labels[0] if len(labels) == 1 else labels
            warn(
                f"{column.label!r} of {input_name} repeats for each {by!r}, but all rows are read "
                f"as one series. If they are several, pass by={by!r}, time={column.label!r}. "
                "Otherwise pass by=None."
            )
            return


def _may_count_time(column: Column) -> bool:
    """Return whether a column of numbers is named like a time, or holds years."""
    if column.label is None or not column.series.dtype.is_numeric():
        return False
    values = column.to_numpy()
    if not len(values) or not np.isfinite(values).all():
        return False
    earliest, latest = PLAUSIBLE_YEARS
    are_years = earliest <= values.min() and values.max() <= latest and not np.any(values % 1)
    return bool(are_years or _TIME_UNIT_LABEL.search(str(column.label)))


def names_its_series(column: Column, keys: SeriesKeys | None) -> bool:
    """Return whether a column holds one name throughout each series, such as that of a device."""
    if not column.is_nominal:
        return False
    codes, levels = column.factorized
    if any(isinstance(level, bool | np.bool_) for level in levels):
        return False  # a switch that was never seen to change is still unknown in a gap
    if keys is None:
        return len(levels) == 1
    return _count_combinations([keys.codes, codes]) == len(keys.names)


def _is_key_level(column: Column, columns: Sequence[Column]) -> bool:
    """Return whether a column is an index level, other than an index of unnamed row numbers."""
    if not column.is_index_level:
        return False
    n_levels = sum(other.is_index_level for other in columns)
    is_row_number = n_levels == 1 and column.label is None and column.is_numeric
    return not is_row_number


def _is_constant_key(column: Column, has_time: np.ndarray) -> bool:
    """Return whether an index level or text column has one value in all rows with a timestamp."""
    is_identifier = column.is_index_level or (column.is_text and not column.has_numeric_text)
    return is_identifier and bool(np.ptp(column.factorized.codes[has_time]) == 0)


def _columns_explaining_repeats(
    candidates: list[Column], time_codes: np.ndarray, has_time: np.ndarray, n_repeats: int
) -> list[Column]:
    """Select key columns within whose groups the timestamps are (nearly) unique.

    This is backward elimination, starting with the column that has the most levels, so that
    the table is split into as few series as possible.

    Parameters
    ----------
    candidates : list of Column
        The possible keys.
    time_codes : ndarray of int, of shape (has_time.sum(),)
        Equal for rows with equal timestamps.
    has_time : ndarray of bool, of shape (n_rows,)
        The rows that have a timestamp.
    n_repeats : int
        The number of rows that repeat the timestamp of an earlier row.

    Returns
    -------
    list of Column
        The selected columns and any that are constant within each series, such as the country
        of a station. Empty if the candidates do not explain the repeats.
    """

    def codes_of(keys: list[Column]) -> list[np.ndarray]:
        return [column.factorized.codes[has_time] for column in keys]

    def count_series(keys: list[Column]) -> int:
        return _count_combinations(codes_of(keys))

    def count_unique_rows(keys: list[Column]) -> int:
        return _count_combinations([*codes_of(keys), time_codes])

    n_rows = len(time_codes)
    # A column that differs in most rows, such as a comment, would explain any repeats.
    keys = [column for column in candidates if 2 * len(column.factorized.levels) <= n_rows + 2]
    keys.sort(key=lambda column: -len(column.factorized.levels))
    max_unique_rows = count_unique_rows(keys)
    if n_rows - max_unique_rows > (1 - MIN_EXPLAINED_REPEAT_FRACTION) * n_repeats:
        return []

    for column in list(keys):
        remaining = [other for other in keys if other is not column]
        n_added_repeats = max_unique_rows - count_unique_rows(remaining)
        merges_series = count_series(remaining) < count_series(keys)
        tolerance = MAX_ACCIDENTAL_REPEAT_FRACTION * n_repeats if merges_series else 0
        if n_added_repeats <= tolerance:
            keys = remaining
    n_series = count_series(keys)
    return [column for column in candidates if count_series([*keys, column]) == n_series]


def series_keys(key_columns: Sequence[Column]) -> SeriesKeys:
    """Assign each row to a series, one for each distinct combination of the key columns."""
    factorized = [column.factorized for column in key_columns]
    series_codes = _combine_codes([codes for codes, _ in factorized])
    _, first_rows = np.unique(series_codes, return_index=True)
    key_parts = [[levels[code] for code in codes[first_rows]] for codes, levels in factorized]
    return SeriesKeys(series_codes, list(zip(*key_parts, strict=True)))


def _combine_codes(code_arrays: list[np.ndarray]) -> np.ndarray:
    """Return one integer code per row for the combination of several arrays of codes."""
    combined = code_arrays[0]
    for codes in code_arrays[1:]:
        _, combined = np.unique(combined * (codes.max() + 1) + codes, return_inverse=True)
    return combined


def _count_combinations(code_arrays: list[np.ndarray]) -> int:
    """Count the distinct combinations of codes in the rows. Without any arrays there is one."""
    if not code_arrays:
        return 1
    return int(np.count_nonzero(np.bincount(_combine_codes(code_arrays))))
