"""Assignment of a frame's columns to their roles: time, covariate or value.

A role that the user has not assigned by a parameter is inferred from the contents. Unless
stated otherwise, `columns` includes the index levels. `input_name` names the frame in messages.
"""

from collections.abc import Hashable, Sequence
from dataclasses import replace

import narwhals.stable.v2 as nw

from ..._utils.runtime import warn
from ..._utils.validation import require
from ..cells import holds_for_most, parse_limit, parses_as_float, sample_cells
from ..data_warnings import warn_of_serial_dates
from ..options import Options
from ..time.parsing import looks_like_dates
from ..time.timestamps import TimeAxis
from .columns import Column
from .conversion import is_missing_text, remedy_for_text

FIELD_SEPARATORS = (";", "\t", "|", ",")


def check_was_split(columns: Sequence[Column], input_name: str) -> None:
    """Raise or warn if a frame's only column holds whole lines, read with the wrong separator.

    pandas splits such lines at any decimal commas. It then makes an index of all but the last
    piece, whose digits pass for values.
    """
    named = [column for column in columns if not column.is_index_level]
    if len(named) != 1 or not isinstance(named[0].label, str):
        return
    (only,) = named
    header = str(only.label)
    for separator in (one for one in FIELD_SEPARATORS if one in header):
        if not any(_holds_separator(column, separator) for column in columns):
            continue
        message = (
            f"{input_name} has the single column {header!r}, so its file seems to have been read "
            f"with the wrong separator. Read it with sep={separator!r}, and with decimal=',' if "
            "its numbers have decimal commas."
        )
        if only.is_text and not only.has_numeric_text:
            raise ValueError(message)
        warn(message)
        return


def _holds_separator(column: Column, separator: str) -> bool:
    if not column.is_text or column.has_numeric_text:
        return False
    return holds_for_most(column.cells, lambda cell: separator in cell)


def choose_time(
    columns: Sequence[Column], options: Options, input_name: str
) -> tuple[Column, TimeAxis] | None:
    """Return the column that holds the timestamps, and these; None to use the row order."""
    if options.has_time_label:
        (column,) = find_by_label(columns, [options.time], "time", options.time)
        return column, _require_time(column, input_name)
    if not options.use_index:
        return None

    levels = [column for column in columns if column.is_index_level]
    if len(levels) == 1:
        (index,) = levels
        if index.time is not None and index.time.is_index:
            return index, index.time
        if options.use_index is True:
            return index, replace(_require_time(index, input_name), is_index=True)
    if options.time is None:
        return None

    candidates = _time_candidates(columns, options)
    if not candidates:
        _warn_of_unparsed_dates(columns, options, input_name)
        return None
    if len(candidates) > 1:
        remedy = "Name the right one with time=" if options.by_imputer else "Keep only one"
        warn(
            f"{input_name} has times in {[column.label for column in candidates]}, so its rows "
            f"are read by position. {remedy}."
        )
        return None
    # The user did not make these timestamps the index, so no rows are inserted unless asked for.
    (column,) = candidates
    assert column.time is not None
    return column, replace(column.time, is_index=False, is_complete=False)


def _time_candidates(columns: Sequence[Column], options: Options) -> list[Column]:
    """Return the columns that are most likely, and equally likely, to be the time axis.

    The time column of the training data is preferred, then index levels, then columns with a
    date type, then text. Time spans count only in the index.
    """
    candidates = [
        column
        for column in columns
        if column.time is not None
        and (column.is_index_level or column.time.timestamps.kind == "dates")
    ]
    if options.schema is not None:
        as_in_training = [column for column in candidates if column.label == options.schema.time]
        if as_in_training:
            candidates = as_in_training
    levels = [column for column in candidates if column.is_index_level]
    if levels:
        return levels
    typed = [column for column in candidates if not column.is_text]
    if typed:
        return typed
    return candidates


def _warn_of_unparsed_dates(columns: Sequence[Column], options: Options, input_name: str) -> None:
    """Warn if a frame without timestamps seems to hold dates as text or as numbers."""
    for column in columns:
        if column.is_text and looks_like_dates(column.cells):
            problem = _unparsed_dates_message(column, input_name)
            warn(f"{problem} Until then, the rows are read by position.")
            return
    if options.schema is None:
        for column in columns:
            if column.series.dtype.is_numeric():
                values = column.to_numpy()
                warn_of_serial_dates(values, column.label, input_name, options.by_imputer)


def _require_time(column: Column, input_name: str) -> TimeAxis:
    """Parse a column that the user has designated as time. It may hold numbers."""
    time = column.time
    if time is None:
        time = column.as_time()
    if time is None:
        raise ValueError(_unparsed_dates_message(column, input_name))
    return time


def _unparsed_dates_message(column: Column, input_name: str) -> str:
    subject = "The index" if column.label is None else repr(column.label)
    example = next(iter(sample_cells(column.cells)), None)
    return (
        f"{subject} of {input_name} holds {example!r}, which is not formatted like "
        "'2024-12-31 23:59', and other date formats are not guessed. Convert it with "
        "pandas.to_datetime, and give that format= or dayfirst=."
    )


def choose_covariates(columns: Sequence[Column], options: Options, input_name: str) -> list[Column]:
    """Return the columns that ``covariates`` names. Index levels are not eligible."""
    columns = [column for column in columns if not column.is_index_level]
    labels = [column.label for column in columns]
    return [columns[i] for i in covariate_positions(options.covariates, labels, input_name)]


def covariate_positions(
    covariates: Sequence[Hashable], labels: Sequence[Hashable], input_name: str
) -> list[int]:
    """Return the sorted positions of the covariates among the columns with these labels.

    A covariate is looked up as a label first, then as a position, which may be negative.
    """
    n_columns = len(labels)
    position_of: dict[Hashable, int] = {i: i % n_columns for i in range(-n_columns, n_columns)}
    position_of |= {label: i for i, label in enumerate(labels)}
    for covariate in covariates:
        if covariate not in position_of:
            raise ValueError(
                f"covariates names {covariate!r}, but {input_name} has the columns "
                f"{list(labels)}. Add that column, or name one of these."
            )
    return sorted({position_of[covariate] for covariate in covariates})


def is_categorical(covariate: Column, options: Options) -> bool:
    """Return whether a covariate is treated as categories rather than as numbers."""
    if options.schema is not None:
        return covariate.label in options.schema.categories
    dtype = covariate.series.dtype
    if dtype in (nw.Categorical, nw.Enum):
        return True
    # A numeric result keeps booleans as a column of 0 and 1. A frame passes them through.
    if dtype == nw.Boolean and not options.returns_container:
        return False
    return covariate.is_nominal


def choose_values(columns: Sequence[Column], options: Options, input_name: str) -> list[Column]:
    """Return the columns to fill, among those that have no other role.

    Non-numeric columns pass through if the result is a frame, and raise an error otherwise.
    """
    if not options.returns_container:
        for column in columns:
            _check_is_convertible(column, options, input_name)
        return list(columns)
    value_columns = [
        column
        for column in columns
        if column.is_numeric or _should_fill_text(column, options, input_name)
    ]
    if not value_columns:
        raise ValueError(
            f"{input_name} has no numeric column among {[column.label for column in columns]}. "
            "Convert those to be filled, as with pandas.to_numeric(..., errors='coerce')."
        )
    return value_columns


def _check_is_convertible(column: Column, options: Options, input_name: str) -> None:
    """Raise if a column that must be converted to numbers holds timestamps or names."""
    if column.time is not None:
        remedy = "Make it the index"
        if options.by_imputer:
            remedy += ", name it with time="
        raise ValueError(
            f"Column {column.label!r} of {input_name} holds times, not numbers, and is not used "
            f"as the time axis. {remedy}, or leave it out."
        )
    if not column.is_text or column.has_numeric_text:
        return
    # A small batch of new rows may hold only markers of missing values, which is valid.
    invalid_texts = _non_numeric_texts(column, options)
    if invalid_texts:
        if options.by_imputer:
            remedy = "If it identifies several series, name it with by=. Otherwise leave it out"
        else:
            remedy = "Leave it out"
        raise ValueError(
            f"Column {column.label!r} of {input_name} holds the text {invalid_texts[0]!r}. "
            f"{remedy}, or convert it to numbers."
        )


def _should_fill_text(column: Column, options: Options, input_name: str) -> bool:
    """Return whether to convert and fill a text column. Warn if skipping it may be a surprise.

    New data follow the choice of the fit. Otherwise every cell must be a number, missing, or a
    detection limit such as "<0.5". The column must also have such a limit, or ``missing_values``
    must list a string, since either marks measurements.
    """
    if options.schema is not None and column.position in (options.schema.columns or ()):
        return True  # it held values in the fit, and these few rows may all be limits or gaps
    if not column.has_numeric_text:
        return False
    invalid_texts = _non_numeric_texts(column, options)
    if not invalid_texts and any(map(parse_limit, column.distinct_texts)):
        return True
    # Text that consists only of digits may be an identifier, such as a postcode.
    may_be_identifier = all(text.strip().isdigit() for text in column.distinct_texts)
    has_text_marker = any(isinstance(marker, str) for marker in options.missing_values)
    if has_text_marker and not invalid_texts and not may_be_identifier:
        return True
    if not may_be_identifier or column.series.null_count():
        example = invalid_texts[0] if invalid_texts else column.distinct_texts[0]
        warn(
            f"Column {column.label!r} of {input_name} is not filled: it holds its numbers as "
            f"text, such as {example!r}. {remedy_for_text(example, options)}"
        )
    return False


def _non_numeric_texts(column: Column, options: Options) -> list[str]:
    """Return the distinct strings that are neither numbers, limits nor markers of gaps."""
    return [
        text
        for text in column.distinct_texts
        if not (parses_as_float(text) or parse_limit(text) or is_missing_text(text, options))
    ]


def find_by_label(
    columns: Sequence[Column], labels: list[Hashable], parameter: str, value: object
) -> list[Column]:
    """Return the first column with each label, or raise an error about ``parameter=value``."""
    column_of = {column.label: column for column in reversed(columns)}
    available = [label for label in reversed(column_of) if label is not None]
    is_valid = all(isinstance(label, Hashable) and label in available for label in labels)
    require(is_valid, parameter, value, f"'auto', None or among {available}")
    return [column_of[label] for label in labels]
