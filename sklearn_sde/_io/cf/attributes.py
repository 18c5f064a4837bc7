"""The attributes that say which of a variable's values are missing, and what the others mean."""

import re
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np

from ..._utils.runtime import warn

# CF 2.5.1, followed by the names under which raster libraries keep a file's marker.
MARKER_ATTRIBUTES = ("_FillValue", "missing_value", "fill_value", "nodata", "nodatavals")
VALID_RANGE_ATTRIBUTES = ("valid_range", "valid_min", "valid_max")
FLAG_ATTRIBUTES = ("flag_values", "flag_masks", "flag_meanings")  # CF 3.5


def numbers_in(attributes: Mapping[str, Any], names: tuple[str, ...]) -> list[float]:
    """Return all numbers in the named attributes, which may be scalars, arrays or text."""
    numbers: list[float] = []
    for name in names:
        value = attributes.get(name)
        items = re.split(r"[\s,;\[\]]+", value) if isinstance(value, str) else np.ravel([value])
        for item in items:
            with suppress(TypeError, ValueError):  # an attribute may hold anything
                numbers.append(float(item))
    return numbers


def declares_flags(array: Any) -> bool:
    """Return whether a DataArray's attributes say that it holds codes or bit masks."""
    return "flag_values" in array.attrs or "flag_masks" in array.attrs


def stored_dtype(array: Any) -> np.dtype:
    """Return the type that a variable's values have in its file."""
    return np.dtype(array.encoding.get("dtype", array.dtype))


def valid_range(array: Any) -> tuple[float, float]:
    """Return the lowest and highest valid value of a DataArray, in the units of its values.

    By CF 8.1 the attributes of a packed variable are packed too, and xarray leaves them so. Many
    files give unpacked values instead, which shows in their being floats, unlike the stored ones.
    """
    pair = numbers_in(array.attrs, ("valid_range",))
    if len(pair) != 2:
        pair = [
            min(numbers_in(array.attrs, ("valid_min",)), default=-np.inf),
            max(numbers_in(array.attrs, ("valid_max",)), default=np.inf),
        ]
    ends = np.array(pair)
    are_floats = any(
        np.asarray(array.attrs[name]).dtype.kind == "f"
        for name in VALID_RANGE_ATTRIBUTES
        if name in array.attrs
    )
    is_stored_as_integer = stored_dtype(array).kind in "iu"
    if is_stored_as_integer and are_floats:
        scale, offset = packing(array.attrs)  # of values that are still packed
        ends = (ends - offset) / scale
    else:
        if is_unsigned(array):
            ends = np.where(np.isfinite(ends), as_unsigned(ends, stored_dtype(array)), ends)
        scale, offset = packing(array.encoding)
        if is_stored_as_integer and (scale, offset) != (1, 0):
            ends = ends + np.array([-0.5, 0.5])  # so that rounding in the unpacking does not count
        ends = ends * scale + offset
    if array.dtype == np.float32:
        with np.errstate(over="ignore"):
            ends = ends.astype(np.float32)
    low, high = ends[::-1] if scale < 0 else ends
    return float(low), float(high)


def packing(attributes: Mapping[str, Any]) -> tuple[float, float]:
    """Return the scale and the offset by which stored values are unpacked."""
    scale = min(numbers_in(attributes, ("scale_factor",)), default=1.0)
    offset = min(numbers_in(attributes, ("add_offset",)), default=0.0)
    return scale, offset


def is_unsigned(array: Any) -> bool:
    """Return whether signed integers stand for unsigned ones, which netCDF 3 does not have."""
    flag = array.attrs.get("_Unsigned", array.encoding.get("_Unsigned"))
    return str(flag).lower() == "true" and stored_dtype(array).kind == "i"


def as_unsigned(values: Any, signed_dtype: np.dtype) -> Any:
    """Return the numbers that the bits of signed integers mean as unsigned ones."""
    return values + (values < 0) * 2.0 ** (8 * signed_dtype.itemsize)


def hide_invalid(
    values: np.ndarray, low: float, high: float, is_from_file: bool, subject: str
) -> np.ndarray:
    """Replace the values outside a valid range by NaN, and warn if that range may be wrong.

    Attributes outlive a computation such as a change of units, after which the range is wrong. It
    is trusted if it excludes a single value, which is then a marker, or if `is_from_file`. It is
    ignored if it excludes most of the distinct values. `subject` names the data in messages.
    """
    is_outside = (values < low) | (values > high)
    n_excluded = len(np.unique(values[is_outside]))
    if n_excluded == 0:
        return values
    if n_excluded > 1:
        problem = (
            f"{subject} has {is_outside.sum():,} values outside {low:g} to {high:g}, the range "
            "that its valid_range, valid_min or valid_max declares."
        )
        if n_excluded > len(np.unique(values[(values >= low) & (values <= high)])):
            warn(
                f"{problem} That is most of them, so the range is ignored. Correct or delete the "
                "attribute, or make those values NaN with .where()."
            )
            return values
        if not is_from_file:
            warn(
                f"{problem} They are treated as gaps. If the range is out of date, as after a "
                "change of units, delete the attribute. Otherwise make them NaN with .where()."
            )
    return np.where(is_outside, np.nan, values)
