"""`max_gap`, from a count or a time span to a number of samples."""

import datetime
import re
from typing import Any

import numpy as np

from .._gp.record import Record
from .._validation import is_integer, require
from .clocks import step_size
from .stamps import DAY, MONTH, Step

# Units that pandas.Timedelta refuses, or takes for others: it reads "MS" as milliseconds.
_CALENDAR = {
    r"B?(MS|ME)|M|mo|months?": MONTH,
    r"B?Q[SE]?(-\w+)?|quarters?": 3 * MONTH,
    r"B?Y[SE]?(-\w+)?|y|years?": 12 * MONTH,
    r"W(-\w+)?|w|weeks?": 7 * DAY,
    r"[BDd]|days?": DAY,
    r"h|hours?": 3600,
    r"min|minutes?": 60,
    r"s|seconds?": 1,
}


def gap_limit(max_gap: Any, step: Step | None) -> int | None:
    """Return `max_gap` as a number of samples."""
    if max_gap is None:
        return None
    expected = "None, a count of samples or a time span such as '6h', and not negative"
    is_span = isinstance(max_gap, str | datetime.timedelta | np.timedelta64)
    if not is_span and not hasattr(max_gap, "freqstr"):
        require(is_integer(max_gap) and max_gap >= 0, "max_gap", max_gap, expected)
        return int(max_gap)
    timed = step is not None and step[0] != "unit"
    require(timed, "max_gap", max_gap, "a count of samples where X has no dates or time spans")
    assert step is not None
    seconds = _seconds(max_gap)
    require(seconds >= 0 and not str(max_gap).isdigit(), "max_gap", max_gap, expected)
    return int(seconds / step_size(step) + 1e-6)


def gap_measure(max_gap: Any, step: Step | None, record: Record) -> tuple[Any, np.ndarray | None]:
    """Return `max_gap` and the place of each row in one unit; None stands for counting rows."""
    limit = gap_limit(max_gap, step)
    if limit is None or step is None or record.times is None:
        return limit, None
    if is_integer(max_gap):
        return limit, record.ticks if record.step else None
    return _seconds(max_gap) / step_size(step), record.row_times / step_size(step)


def _seconds(span: Any) -> float:
    """Return the length of a time span, or NaN if it is none."""
    if isinstance(span, datetime.timedelta):
        return span.total_seconds()
    if isinstance(span, np.timedelta64):
        span = span.astype("m8[s]") if np.datetime_data(span.dtype)[0] in "MY" else span
        return float(span / np.timedelta64(1, "s"))
    if type(span).__name__ == "DateOffset":
        return span.n * sum(_seconds(f"{n} {unit}") for unit, n in span.kwds.items())
    for unit, size in _CALENDAR.items():
        if match := re.fullmatch(rf"(\d+\.?\d*)? ?(?:{unit})", getattr(span, "freqstr", span)):
            return float(match[1] or 1) * size
    try:
        import pandas as pd

        return pd.Timedelta(span).total_seconds()
    except (ImportError, ValueError):
        return np.nan
