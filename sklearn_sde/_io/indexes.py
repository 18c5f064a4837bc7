"""The stamps of a pandas index, which xarray uses too."""

from dataclasses import replace
from typing import Any

import numpy as np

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
