"""Parsing of time spans such as "6h" or "3 months", for arguments such as ``max_gap``."""

import datetime
import re
from typing import Any

import numpy as np

from ..._utils.validation import is_integer, is_number, require
from .clocks import SECONDS_PER_DAY, SECONDS_PER_MONTH, Step, step_size

# Regular expressions for units, including pandas' frequency aliases. They are tried before
# pandas.Timedelta, which rejects calendar units and parses "MS" (month start) as milliseconds.
_SECONDS_PER_UNIT = {
    r"B?(MS|ME)|M|mo|months?": SECONDS_PER_MONTH,
    r"B?Q[SE]?(-\w+)?|quarters?": 3 * SECONDS_PER_MONTH,
    r"B?Y[SE]?(-\w+)?|y|years?": 12 * SECONDS_PER_MONTH,
    r"W(-\w+)?|w|weeks?": 7 * SECONDS_PER_DAY,
    r"[BDd]|days?": SECONDS_PER_DAY,
    r"h|hours?": 3600,
    r"min|minutes?": 60,
    r"s|seconds?": 1,
}


def max_gap_in_steps(max_gap: Any, step: Step | None) -> float | None:
    """Validate ``max_gap``, a count or a time span, and return it as a number of time steps.

    `step` is None for data without timestamps. The result is None if there is no limit.
    """
    if max_gap is None:
        return None
    return _span_in_steps("max_gap", max_gap, step, alternative="None, ")


def span_in_rows(name: str, span: Any, step: Step | None) -> int:
    """Validate an argument that is a count or a time span, and round it to whole time steps."""
    return round(_span_in_steps(name, span, step))


def _span_in_steps(name: str, span: Any, step: Step | None, alternative: str = "") -> float:
    """Return a count as it is, and a time span in steps. `alternative` goes into the message."""
    if is_integer(span) and span >= 0:
        return span
    lacks_unit = is_number(span) or str(span).isdigit()
    seconds = np.nan if lacks_unit else _to_seconds(span)
    expected = f"{alternative}a count of samples or a time span such as '6h', and not negative"
    require(seconds >= 0, name, span, expected)

    is_step_in_seconds = step is not None and step[0] != "unit"
    require(is_step_in_seconds, name, span, "a count of samples where X has no dates or time spans")
    assert step is not None
    # Rounding keeps floating-point error from excluding a gap of exactly this length.
    return round(seconds / step_size(step), 6)


def _to_seconds(span: Any) -> float:
    """Return the seconds in a timedelta, a pandas offset or a string; NaN for anything else."""
    if isinstance(span, datetime.timedelta):
        return span.total_seconds()
    if isinstance(span, np.timedelta64):
        dtype_unit, _ = np.datetime_data(span.dtype)
        if dtype_unit in "MY":  # NumPy cannot divide months or years by seconds
            span = span.astype("m8[s]")
        return float(span / np.timedelta64(1, "s"))
    if type(span).__name__ == "DateOffset":
        return span.n * sum(_to_seconds(f"{n} {unit}") for unit, n in span.kwds.items())

    text = str(getattr(span, "freqstr", span))
    for unit, unit_seconds in _SECONDS_PER_UNIT.items():
        match = re.fullmatch(rf"(?P<multiple>\d+\.?\d*)? ?(?:{unit})", text)
        if match:
            multiple = float(match["multiple"]) if match["multiple"] else 1.0
            return multiple * unit_seconds
    try:
        import pandas as pd

        return pd.Timedelta(span).total_seconds()
    except (ImportError, TypeError, ValueError):
        return np.nan
