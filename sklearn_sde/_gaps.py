"""Which gaps to fill."""

import datetime
from typing import Any

import numpy as np

from ._time import SECONDS, Step, step_size
from ._validation import is_integer, require


def gap_limit(max_gap: Any, step: Step | None) -> int | None:
    """Return `max_gap` as a number of samples."""
    if max_gap is None:
        return None
    expected = "None, a count of samples or a time span such as '6h', and not negative"
    if not isinstance(max_gap, str | datetime.timedelta | np.timedelta64) and not hasattr(
        max_gap, "freqstr"
    ):
        require(is_integer(max_gap) and max_gap >= 0, "max_gap", max_gap, expected)
        return int(max_gap)
    timed = step is not None and step[0] in SECONDS
    require(timed, "max_gap", max_gap, "a count of samples where X has no time index")
    assert step is not None
    import pandas as pd

    try:
        seconds = pd.Timedelta(max_gap).total_seconds()
    except ValueError:
        seconds = np.nan
    require(seconds >= 0 and not str(max_gap).isdigit(), "max_gap", max_gap, expected)
    return int(seconds / step_size(step) + 1e-6)


def fillable(missing: np.ndarray, limit: int | None, extrapolate: bool, axis: int) -> np.ndarray:
    """Mark the missing cells whose gap, measured along one axis, is to be filled."""
    if limit is None and extrapolate:
        return missing
    missing = np.moveaxis(missing, axis, -1)
    n = missing.shape[-1]
    time = np.arange(n)
    before = np.maximum.accumulate(np.where(missing, -1, time), axis=-1)
    after = np.minimum.accumulate(np.where(missing, n, time)[..., ::-1], axis=-1)[..., ::-1]
    wanted = missing & (after - before - 1 <= (n if limit is None else limit))
    if not extrapolate:
        wanted &= (before >= 0) & (after < n)
    return np.moveaxis(wanted, -1, axis)
