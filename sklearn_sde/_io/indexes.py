"""The stamps of a pandas index, which xarray uses too, and of a bare list of times."""

from dataclasses import replace
from typing import Any

import numpy as np

from .adapter import is_instance
from .stamps import Stamps, TimeAxis, from_objects
from .text import from_text


def from_index(index: Any) -> TimeAxis | None:
    """Read an index of dates, periods, time spans or ISO text. None for any other."""
    import pandas as pd

    if isinstance(index.dtype, pd.CategoricalDtype):
        index = pd.Index(index.tolist())
    if isinstance(index, pd.PeriodIndex):
        starts = index.to_timestamp().to_numpy()
        return TimeAxis(
            Stamps(starts, starts),
            lambda new, clock: pd.DatetimeIndex(new.wall).to_period(index.freq),
            is_index=True,
        )
    if index.dtype.kind == "m":
        spans = Stamps(pd.TimedeltaIndex(index).to_numpy())
        return TimeAxis(spans, lambda new, clock: new.instants, is_index=True)
    if index.dtype.kind == "M":
        return _from_dates(pd.DatetimeIndex(index))
    if index.dtype.kind in "iufb":
        return None
    cells = index.tolist()
    time = from_objects(cells)
    return replace(time, is_index=time.stamps.real_calendar) if time else from_text(cells)


def from_any(times: Any) -> TimeAxis | None:
    """Read a sequence of numbers, dates, time spans or ISO text. None for anything else."""
    if is_instance(times, "pandas", "Index", "Series"):
        import pandas as pd

        index = pd.Index(times)
        if index.dtype.kind not in "iuf":
            return from_index(index)
        times = index.to_numpy(float, na_value=np.nan)
    array = np.asarray(getattr(times, "values", times) if hasattr(times, "dims") else times)
    array = array[:, 0] if array.shape[1:] == (1,) else array
    if array.ndim != 1 or array.dtype.kind not in "iufmMOU":
        return None
    if array.dtype.kind in "iuf":
        return from_numbers(np.ma.filled(np.ma.array(times, float), np.nan).ravel(), whole=False)
    if array.dtype.kind in "mM":
        unit = np.datetime_data(array.dtype)[0]
        array = array.astype(f"{array.dtype.kind}8[s]") if unit in "YMWDhm" else array
        wall = array if array.dtype.kind == "M" else None
        return TimeAxis(Stamps(array, wall), lambda new, clock: new.instants)
    return from_objects(array.tolist()) or from_text(array.tolist())


def from_numbers(values: np.ndarray, whole: bool) -> TimeAxis:
    """Take plain numbers as times."""
    return TimeAxis(
        Stamps(values), lambda new, clock: new.instants.round() if whole else new.instants
    )


def extended(index: Any, time: TimeAxis, new: list[tuple[Stamps, str]]) -> Any:
    """Append new stamps to an index, in its own dtype."""
    import pandas as pd

    dtype = None if isinstance(index.dtype, pd.CategoricalDtype) else index.dtype
    pieces = [pd.Index(time.write(*piece)) for piece in new]
    return index.append([p if dtype is None else p.astype(dtype) for p in pieces]).rename(
        index.name
    )


def _from_dates(index: Any) -> TimeAxis:
    import pandas as pd

    wall = index.tz_localize(None).to_numpy()
    instants = wall if index.tz is None else index.tz_convert(None).to_numpy()

    def write(new: Stamps, clock: str) -> Any:
        if index.tz is None:
            return new.wall
        if clock == "second":
            return pd.DatetimeIndex(new.instants, tz="UTC").tz_convert(index.tz)
        summer = np.ones(len(new), bool)
        local = pd.DatetimeIndex(new.wall)
        return local.tz_localize(index.tz, ambiguous=summer, nonexistent="shift_forward")

    return TimeAxis(Stamps(instants, wall), write, is_index=True, is_complete=bool(index.freq))
