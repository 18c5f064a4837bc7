"""Signs that data do not mean what they seem to."""

import re

import numpy as np

from .._runtime import warn
from .stamps import Stamps

# Rows of nines, the ends of the integer types, and the fill values of netCDF and GrADS.
_MARKER = re.compile(r"-?(9\.?){2,}0*(e\+\d+)?|-?3276[78]|65535|-?214748364[78]|-?[\d.]+e\+[23]\d")
CLEARANCE = 1.0  # between a marker and the other values, over their range
MAX_CODES = 12
_FLAG_NAME = re.compile(r"(?<![a-z])(flags?|qc|qa|status|code|quality|mode|state|id)(?![a-z])")


def warn_of_marker(values: np.ndarray, subject: str, by_imputer: bool) -> None:
    """Point out an extreme value that is a usual marker of gaps, and far from all others."""
    for extreme in (np.fmin.reduce(values, axis=None), np.fmax.reduce(values, axis=None)):
        spelled = f"{extreme:.10g}" if extreme % 1 == 0 else f"{extreme:.7g}"
        if not _MARKER.fullmatch(spelled):
            continue
        others = values[(values != extreme) & ~np.isnan(values)]
        if len(others) < 5:
            continue
        low, high = np.quantile(others, [0.02, 0.98])
        if np.abs(others - extreme).min() > CLEARANCE * (high - low):
            marker = float(spelled) if np.float64(spelled) == extreme else float(extreme)
            remedy = f"pass missing_values={marker!r}" if by_imputer else "replace it with NaN"
            warn(
                f"{subject} holds {spelled} in {np.sum(values == extreme)} cell(s), far from "
                f"its other values. If that marks a gap, {remedy}."
            )


def holds_codes(values: np.ndarray, label: object, in_table: bool) -> bool:
    """Tell whether a column holds a few whole numbers that name states, and count nothing.

    A column that is filled on its own is taken for a measurement, unless its name says not.
    """
    known = values[~np.isnan(values)]
    if np.any(known[:100] % 1) or np.any(known % 1):
        return False
    levels, counts = np.unique(known, return_counts=True)
    if not 1 < len(levels) <= min(MAX_CODES, len(known) / 5):
        return False
    steps = np.diff(levels)
    # A count or a rounded reading does not skip the values between two common ones.
    skips = (steps > steps.min()) & (np.minimum(counts[1:], counts[:-1]) >= 5)
    return bool(
        (in_table and (len(levels) <= 3 or skips.any())) or _FLAG_NAME.search(str(label).lower())
    )


def warn_of_swapped_days(stamps: Stamps, called: str) -> None:
    """Point out dates that would run on smoothly if their days and months changed places."""
    if stamps.wall is None or len(stamps) < 3:
        return
    wall, month = stamps.wall, np.timedelta64(25, "D")
    distances = np.abs(np.diff(wall))
    if distances.max() < month or np.median(distances[distances.astype(bool)]) > month:
        return
    years, months, days = (wall.astype(f"M8[{unit}]") for unit in "YMD")
    day, month_of_year = (days - months).astype(int), (months - years).astype(int)
    swapped = (years.astype("M8[M]") + day).astype("M8[D]") + month_of_year + (wall - days)
    swapped = np.where(day < 12, swapped, wall)
    if np.abs(np.diff(swapped)).astype(float).sum() < distances.astype(float).sum() / 3:
        jump = int(np.argmax(distances > month))
        warn(
            f"The times of {called} jump from {stamps.describe(jump)} to "
            f"{stamps.describe(jump + 1)}, as if days had been read as months. Parse them "
            "again with the other dayfirst=, or with format=, in pandas.to_datetime or read_csv."
        )
