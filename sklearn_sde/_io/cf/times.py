"""Time coordinates: how they are marked, their numbers "since" a date, and their cell bounds."""

import re
import warnings
from collections.abc import Hashable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from ..time.clocks import from_counts, to_counts, uniform_clock
from ..time.parsing import parse_times
from ..time.timeline import MAX_JITTER, find_timeline
from ..time.timestamps import TimeAxis, Timestamps

_UNITS_SINCE_DATE = re.compile(r"\s*\w+\s+since\s+\S", re.IGNORECASE)


def is_marked_as_time(coordinate: Any) -> bool:
    """Return whether a coordinate's name or attributes say that it is time, as in CF 4.4."""
    attributes = coordinate.attrs
    return (
        str(coordinate.name).lower() == "time"
        or str(attributes.get("axis")) == "T"
        or str(attributes.get("standard_name")) == "time"
        or counts_since_date(attributes)
    )


def counts_since_date(attributes: Mapping[str, Any]) -> bool:
    """Return whether a variable has units such as "hours since 2024-01-01"."""
    return bool(_UNITS_SINCE_DATE.match(str(attributes.get("units"))))


def parse_encoded_times(numbers: np.ndarray, attributes: Mapping[str, Any]) -> TimeAxis | None:
    """Parse times that were not decoded. The times of inserted rows are encoded like them.

    They are taken as plain numbers if xarray cannot decode their units, as with "months since".
    """
    known = numbers[np.isfinite(numbers)]
    if not len(known):
        return None
    first = known[0].item()
    try:
        time = parse_times(_decode(numbers, attributes))
        origin, one_unit_later = _decode(np.array([first, first + 1]), attributes)
    except (ValueError, OverflowError, ImportError):
        return parse_times(numbers, numbers=True)
    assert time is not None
    to_dates = time.to_native_times

    def to_numbers(new: Timestamps, clock: str) -> np.ndarray:
        n_units = (np.asarray(to_dates(new, clock)) - origin) / (one_unit_later - origin)
        encoded = first + n_units.astype(float)
        return encoded.round() if numbers.dtype.kind in "iu" else encoded

    return replace(time, to_native_times=to_numbers)


def _decode(numbers: np.ndarray, attributes: Mapping[str, Any]) -> np.ndarray:
    """Return dates as datetime64, or as cftime objects where that cannot hold them."""
    import xarray as xr

    encoding = {key: attributes[key] for key in ("units", "calendar") if key in attributes}
    with warnings.catch_warnings(action="ignore", category=xr.SerializationWarning):
        return xr.decode_cf(xr.Dataset({"dates": ("row", numbers, encoding)}))["dates"].to_numpy()


def cell_bounds(dataset: Any) -> dict[Hashable, Hashable]:
    """Map each variable that holds the edges of cells (CF 7.1 and 7.4) to its coordinate."""
    coordinate_of = {}
    for name, coordinate in dataset.coords.items():
        metadata = coordinate.encoding | coordinate.attrs
        for key in ("bounds", "climatology"):
            if str(metadata.get(key)) in dataset.variables:
                coordinate_of[metadata[key]] = name
    return coordinate_of


def complete_bounds(bounds: Any, coordinate: Any, is_inserted: np.ndarray) -> Any:
    """Return the variable of a time coordinate's cell bounds, with those of its inserted rows.

    The starts of the cells and their ends each continue on their own calendar. So months keep
    their lengths wherever in the month the coordinate lies.
    """
    (dim,) = coordinate.dims
    by_row = bounds.transpose(dim, ...)
    edges = np.array(by_row)
    for side in edges.reshape(len(edges), -1).T:
        old = side[~is_inserted]
        if old.dtype.kind in "iuf" and counts_since_date(coordinate.attrs):
            time = parse_encoded_times(old, coordinate.attrs)  # bounds inherit the units
        else:
            time = parse_times(old, numbers=True)
        if time is not None and time.timestamps.is_valid.any():
            side[is_inserted] = _interpolate_times(time, is_inserted)
    return by_row.copy(data=edges).transpose(*bounds.dims)


def _interpolate_times(time: TimeAxis, is_inserted: np.ndarray) -> Any:
    """Return evenly spaced times for the inserted rows, between the `time` of the others."""
    is_valid = time.timestamps.is_valid
    known = time.timestamps[is_valid]
    _, first_rows, ranks = np.unique(known.instants, return_index=True, return_inverse=True)
    distinct = known[first_rows]
    timeline = find_timeline(distinct, MAX_JITTER, allow_finer=True) if len(distinct) > 1 else None
    clock = uniform_clock(distinct) if timeline is None else timeline.step[0]
    known_rows = np.flatnonzero(~is_inserted)[is_valid]
    counts = np.interp(np.flatnonzero(is_inserted), known_rows, to_counts(distinct, clock)[ranks])
    return time.to_native_times(from_counts(distinct, clock, counts), clock)
