"""Correction of a result's metadata, so that it reads back from a file as it was written."""

from typing import Any

import numpy as np

from ..containers.adapter import Content
from .attributes import (
    FLAG_ATTRIBUTES,
    MARKER_ATTRIBUTES,
    VALID_RANGE_ATTRIBUTES,
    numbers_in,
    packing,
    valid_range,
)

PACKING_ATTRIBUTES = ("dtype", "scale_factor", "add_offset", "_Unsigned", *MARKER_ATTRIBUTES)


def correct_metadata(result: Any, original: Any, content: Content) -> None:
    """Drop or update, in place, what a new DataArray has copied but is not true of its values."""
    _drop(result.attrs, "_Unsigned")  # floats have a sign
    if content is Content.DATA:
        _correct_for_filled_values(result, original)
        return
    result.encoding = {}
    _drop(result.attrs, *MARKER_ATTRIBUTES, *VALID_RANGE_ATTRIBUTES, *FLAG_ATTRIBUTES)
    _drop(result.attrs, "actual_range")
    # Values that were not decoded are still packed, and a reader will unpack the result too.
    if content is not Content.VALUES:
        _drop(result.attrs, "add_offset")
    if content is Content.MASK:
        _drop(result.attrs, "scale_factor")


def allow_nulls(variable: Any) -> None:
    """Drop, in place, a stored type in which a variable's nulls would become numbers or True."""
    is_whole = np.dtype(variable.encoding.get("dtype", float)).kind in "iub"
    if is_whole and not numbers_in(variable.encoding, MARKER_ATTRIBUTES):
        _drop(variable.encoding, *PACKING_ATTRIBUTES)


def _correct_for_filled_values(result: Any, original: Any) -> None:
    """Keep the packing, valid range and markers only if no filled value is lost to them."""
    low, high = valid_range(original)
    has_range = np.isfinite([low, high]).any()
    if result.chunks is not None:  # checking the values would compute the lazy array
        if has_range or np.dtype(result.encoding.get("dtype", float)).kind in "iu":
            _drop(result.encoding, *PACKING_ATTRIBUTES)
            _drop(result.attrs, *VALID_RANGE_ATTRIBUTES)
        _drop(result.attrs, "actual_range")
        return

    values = result.to_numpy()
    is_in_range = not np.any((values < low) | (values > high))
    if not (is_in_range and _fits_encoding(values, result.encoding)):
        _drop(result.encoding, *PACKING_ATTRIBUTES)
    # The range may be in packed units, so it must mean the same under the new encoding.
    if not is_in_range or valid_range(result) != (low, high):
        _drop(result.attrs, *VALID_RANGE_ATTRIBUTES)
    if np.isin(values, numbers_in(result.attrs, MARKER_ATTRIBUTES)).any():
        _drop(result.attrs, *MARKER_ATTRIBUTES)
    if "actual_range" in result.attrs:  # by CF 2.5.1, the extremes of the unpacked values
        scale, offset = packing(result.attrs)
        extremes = np.array([np.fmin.reduce(values, axis=None), np.fmax.reduce(values, axis=None)])
        result.attrs["actual_range"] = np.sort(extremes * scale + offset)


def _fits_encoding(values: np.ndarray, encoding: dict[str, Any]) -> bool:
    """Return whether values can be stored without an overflow, and with just their gaps marked."""
    dtype = np.dtype(encoding.get("dtype", float))
    markers = numbers_in(encoding, MARKER_ATTRIBUTES)
    scale, offset = packing(encoding)
    packed = (values - offset) / scale
    if dtype.kind in "iu":
        if "_Unsigned" in encoding:  # which changes the range of the type
            return False
        if not markers and np.isnan(values).any():
            return False
        # Unscaled integers suit only whole numbers, such as flags. Without a marker, xarray warns
        # when it casts floats to them.
        if "scale_factor" not in encoding and (not markers or np.any(packed % 1 > 0)):
            return False
        packed = packed.round()
        if np.any((packed < np.iinfo(dtype).min) | (packed > np.iinfo(dtype).max)):
            return False
    return not np.isin(packed, markers).any()


def _drop(mapping: dict[str, Any], *keys: str) -> None:
    for key in keys:
        mapping.pop(key, None)
