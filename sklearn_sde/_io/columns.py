"""The columns and index levels of a data frame, and which tell the time, series and values."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np

from .._utils.runtime import warn
from .._utils.validation import is_option, require
from .adapter import (
    Keys,
    Options,
    covariate_positions,
    has_separators,
    is_marker,
    is_number,
    remedy_for_text,
)
from .data_warnings import warn_of_serial_dates
from .timestamps import (
    TimeAxis,
    from_zoned,
    is_null,
    is_numeric,
    looks_like_dates,
    looks_like_times_of_day,
    read_times,
    sample,
)

RESOLVED = 0.9  # share of the repeated stamps that a column must explain to name the series
MANY_REPEATS = 0.02  # share of the rows; fewer are slips, and no sign of a panel


@dataclass(eq=False)
class Column:
    """A narwhals series with the label and the place that it has in the caller's frame."""

    label: Hashable
    series: Any
    position: int | None  # among the columns; None for a level of the index

    @cached_property
    def cells(self) -> list[Any]:
        return self.series.to_list()

    @cached_property
    def texts(self) -> list[str]:
        """The distinct cells that hold text."""
        return list(dict.fromkeys(cell for cell in self.cells if isinstance(cell, str)))

    @cached_property
    def is_numeric(self) -> bool:
        """Whether the column is one of numbers; text among such objects fails later."""
        dtype = self.series.dtype
        return dtype.is_numeric() or (dtype == nw.Object and any(map(is_numeric, self.cells)))

    @cached_property
    def is_text(self) -> bool:
        dtype = self.series.dtype
        if dtype.is_numeric() or dtype.is_temporal():
            return False
        cells = sample(self.cells)
        return bool(cells) and all(isinstance(cell, str) for cell in cells)

    @cached_property
    def has_numeric_text(self) -> bool:
        """Whether most of the distinct cells are numbers, in any spelling."""
        if not self.is_text or self.time is not None:
            return False
        cells = set(sample(self.cells))
        return 2 * sum(is_number(cell) or has_separators(cell) for cell in cells) >= len(cells)

    @property
    def holds_names(self) -> bool:
        """Whether the column could tell series apart: it is neither numbers nor times."""
        if self.is_numeric or self.time is not None or self.series.dtype.is_nested():
            return False
        is_measured = self.has_numeric_text and not all(map(str.isdigit, sample(self.cells)))
        return not is_measured and all(isinstance(c, Hashable) for c in sample(self.cells))

    @cached_property
    def time(self) -> TimeAxis | None:
        """The dates or time spans that the column holds, if any."""
        return None if self.is_numeric else self.as_time()

    @cached_property
    def factors(self) -> tuple[np.ndarray, list[Hashable]]:
        """Each cell's code, and the distinct cells in an order that is not the rows'."""
        names = {cell: None if is_null(cell) else cell for cell in dict.fromkeys(self.cells)}
        distinct = sorted(set(names.values()), key=repr)
        rank = {name: i for i, name in enumerate(distinct)}
        codes = {cell: rank[name] for cell, name in names.items()}
        return np.array([codes[cell] for cell in self.cells]), distinct

    def to_numpy(self) -> np.ndarray:
        """Return numbers in their own precision with NaN for nulls, and all else as objects."""
        dtype = self.series.dtype
        if not dtype.is_numeric():
            return np.fromiter(self.cells, object, len(self.cells))
        return np.asarray(self.series.to_numpy(), None if dtype.is_float() else float)

    def as_time(self) -> TimeAxis | None:
        """Read the column as times, even if it holds plain numbers."""
        time = self._read_times()
        return time and replace(time, label=self.label, is_index=False, is_complete=False)

    def _read_times(self) -> TimeAxis | None:
        series = self.series
        zone = getattr(series.dtype, "time_zone", None)
        if zone is None:
            is_plain = series.dtype.is_numeric() or series.dtype in (
                nw.Date,
                nw.Datetime,
                nw.Duration,
            )
            return read_times(series.to_numpy() if is_plain else self.to_numpy(), numbers=True)

        def in_zone(instants: np.ndarray) -> Any:
            naive = nw.new_series("", instants, backend=series.implementation)
            return naive.dt.replace_time_zone("UTC").dt.convert_time_zone(zone)

        def wall_of(dates: Any) -> np.ndarray:
            return dates.dt.replace_time_zone(None).to_numpy()

        return from_zoned(wall_of(series.dt.convert_time_zone("UTC")), in_zone, wall_of)


def choose_time(
    columns: Sequence[Column], options: Options, called: str
) -> tuple[Column, TimeAxis] | None:
    """Return the column or level that tells the time, with its stamps."""
    levels = [column for column in columns if column.position is None]
    if options.names_time:
        (column,) = _named(columns, [options.time], "time", options.time)
        return column, _required_time(column, called)
    if not options.use_index:
        return None
    if len(levels) == 1 and (time := levels[0].time) and time.is_index:
        return levels[0], time
    if len(levels) == 1 and options.use_index is True:
        return levels[0], replace(_required_time(levels[0], called), is_index=True)
    if options.time is None:
        return None

    # A level goes before a column, and true dates before text.
    dated = [c for c in columns if c.time and (c in levels or c.time.stamps.kind == "dates")]
    if options.schema is not None:
        dated = [c for c in dated if c.label == options.schema.time] or dated
    found = [c for c in dated if c in levels] or [c for c in dated if not c.is_text] or dated
    if len(found) > 1:
        remedy = "Name the right one with time=" if options.by_imputer else "Keep only one"
        warn(
            f"{called} has times in {[column.label for column in found]}, so its rows are read "
            f"by position. {remedy}."
        )
    elif found and found[0].time:
        # Unlike a plain time index, one level among several may be there for another reason.
        return found[0], replace(found[0].time, is_index=False, is_complete=False)
    elif odd := next((c for c in columns if c.is_text and looks_like_dates(c.cells)), None):
        warn(f"{_unreadable(odd, called)} Until then, the rows are read by position.")
    elif options.schema is None:
        for column in (c for c in columns if c.series.dtype.is_numeric()):
            warn_of_serial_dates(column.to_numpy(), column.label, called, options.by_imputer)
    return None


def choose_series(
    columns: Sequence[Column], time: TimeAxis | None, options: Options, called: str
) -> list[Column] | None:
    """Return the columns and levels that tell the series of a long table apart.

    None says that the stamps are only a part of the time, and so cannot place the rows.
    """
    if not is_option(options.by, "auto", None):
        labels = options.by if isinstance(options.by, list) else [options.by]
        if isinstance(options.by, tuple) and all(c.label != options.by for c in columns):
            labels = list(options.by)
        return _named(columns, labels, "by", options.by)
    if options.by is None or time is None:
        return []
    fitted = [c for c in columns if options.schema and c.label in options.schema.by]
    if fitted:
        return fitted
    known = time.stamps.known
    candidates = [c for c in columns if c.holds_names or _is_id_level(c, columns)]
    if not candidates or not known.any():
        return []
    moments = np.unique(time.stamps.instants[known], return_inverse=True)[1]
    repeats = len(moments) - _count_distinct([moments])
    if repeats <= max(1, MANY_REPEATS * len(moments)):
        # One series of a panel, as in a fold of a cross-validation, still has its name.
        names = [
            c for c in candidates if c.position is None or (c.is_text and not c.has_numeric_text)
        ]
        is_needless = options.returns_container and time.is_index
        return [] if is_needless else [c for c in names if not np.ptp(c.factors[0][known])]
    if clock := next((c for c in candidates if looks_like_times_of_day(c.cells)), None):
        warn(
            f"{clock.label!r} of {called} seems to hold the time of day. Join it with "
            f"{time.label!r} into one column, as with pandas.to_datetime(date + ' ' + time). Until "
            "then, the rows are read by position."
        )
        return None
    return _resolving(candidates, moments, known, repeats)


def choose_covariates(columns: Sequence[Column], options: Options, called: str) -> list[Column]:
    """Return the columns that `covariates` names."""
    columns = [column for column in columns if column.position is not None]
    labels = [column.label for column in columns]
    return [columns[i] for i in covariate_positions(options.covariates, labels, called)]


def is_category(column: Column, options: Options) -> bool:
    """Tell whether a covariate holds names. Flags are values, unless they can pass through."""
    if options.schema:
        return column.label in options.schema.categories
    if (dtype := column.series.dtype) in (nw.Categorical, nw.Enum):
        return True
    return column.holds_names and (options.returns_container or dtype != nw.Boolean)


def choose_values(columns: Sequence[Column], options: Options, called: str) -> list[Column]:
    """Return the columns to fill. Others pass through if they can, and raise if not."""
    if not options.returns_container:
        for column in columns:
            _check_is_value(column, options, called)
        return list(columns)
    chosen = [c for c in columns if c.is_numeric or _is_numeric_text(c, options, called)]
    if not chosen:
        raise ValueError(
            f"{called} has no numeric column among {[column.label for column in columns]}. "
            "Convert those to be filled, as with pandas.to_numeric(..., errors='coerce')."
        )
    return chosen


def keys_of(columns: Sequence[Column]) -> Keys:
    codes = _combine([column.factors[0] for column in columns])
    examples = np.unique(codes, return_index=True)[1]
    names = [[column.factors[1][i] for i in column.factors[0][examples]] for column in columns]
    return Keys(codes, list(zip(*names, strict=True)))


def _named(
    columns: Sequence[Column], labels: list[Hashable], parameter: str, value: object
) -> list[Column]:
    by_label = {column.label: column for column in reversed(columns)}
    known = [label for label in by_label if label is not None][::-1]
    valid = all(isinstance(label, Hashable) and label in known for label in labels)
    require(valid, parameter, value, f"'auto', None or among {known}")
    return [by_label[label] for label in labels]


def _required_time(column: Column, called: str) -> TimeAxis:
    if time := column.time or column.as_time():
        return time
    raise ValueError(_unreadable(column, called))


def _unreadable(column: Column, called: str) -> str:
    place = "The index" if column.label is None else repr(column.label)
    return (
        f"{place} of {called} holds {next(iter(sample(column.cells)), None)!r}, which is not "
        "spelled like '2024-12-31 23:59', and dates are not guessed. Convert it with "
        "pandas.to_datetime, and give that format= or dayfirst=."
    )


def _is_id_level(column: Column, columns: Sequence[Column]) -> bool:
    """Tell an index level of any type from the nameless index that just numbers the rows."""
    is_alone = sum(other.position is None for other in columns) == 1
    only_numbers = is_alone and column.label is None and column.is_numeric
    return column.position is None and not only_numbers


def _resolving(
    candidates: list[Column], moments: np.ndarray, known: np.ndarray, repeats: int
) -> list[Column]:
    """Return the fewest, coarsest columns that make the stamps unique, and those they imply."""

    def distinct(columns: list[Column], *more: np.ndarray) -> int:
        return _count_distinct([*(column.factors[0][known] for column in columns), *more])

    chosen = sorted(candidates, key=lambda column: -len(column.factors[1]))
    # A column with a name for nearly every row, such as a comment, tells no series.
    chosen = [column for column in chosen if 2 * len(column.factors[1]) <= len(moments) + 2]
    best = distinct(chosen, moments)
    if len(moments) - best > (1 - RESOLVED) * repeats:
        return []
    for column in list(chosen):
        rest = [other for other in chosen if other is not column]
        if best - distinct(rest, moments) <= MANY_REPEATS * repeats * (
            distinct(rest) < distinct(chosen)
        ):
            chosen = rest
    return [column for column in candidates if distinct([*chosen, column]) == distinct(chosen)]


def _combine(codes: list[np.ndarray]) -> np.ndarray:
    """Number the distinct combinations of several columns of codes."""
    combined = codes[0]
    for more in codes[1:]:
        combined = np.unique(combined * (more.max() + 1) + more, return_inverse=True)[1]
    return combined


def _count_distinct(codes: list[np.ndarray]) -> int:
    return int(np.count_nonzero(np.bincount(_combine(codes)))) if codes else 1


def _check_is_value(column: Column, options: Options, called: str) -> None:
    if column.time is not None:
        remedy = "Make it the index" + ", name it with time=" * options.by_imputer
        raise ValueError(
            f"Column {column.label!r} of {called} holds times, not numbers, and they do not place "
            f"the rows. {remedy}, or leave it out."
        )
    # A few new rows may hold nothing but markers.
    if column.is_text and not column.has_numeric_text and (words := _words(column, options)):
        remedy = "If it tells several series apart, name it with by=. Else l"
        raise ValueError(
            f"Column {column.label!r} of {called} holds the text {words[0]!r}. "
            f"{remedy if options.by_imputer else 'L'}eave it out, or convert it to numbers."
        )


def _words(column: Column, options: Options) -> list[str]:
    """Return the cells of text that are neither numbers nor declared markers."""
    return [cell for cell in column.texts if not is_number(cell) and not is_marker(cell, options)]


def _is_numeric_text(column: Column, options: Options, called: str) -> bool:
    """Tell whether to fill a column of text. Warn if it seems to be numbers, but is skipped."""
    if not column.has_numeric_text:
        return False
    words = _words(column, options)
    # Digits alone may be a name, such as a postcode, unless a marker shows otherwise.
    is_measured = not all(cell.strip().isdigit() for cell in column.texts)
    if not words and is_measured and any(isinstance(m, str) for m in options.missing_values):
        return True
    if is_measured or column.series.null_count():
        example = (words or column.texts)[0]
        warn(
            f"Column {column.label!r} of {called} is not filled: it holds its numbers as text, "
            f"such as {example!r}. {remedy_for_text(example, options)}"
        )
    return False
