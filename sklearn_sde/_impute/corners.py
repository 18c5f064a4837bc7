"""Short gaps in a series with corners, where a curve that never overshoots has a share.

A Gaussian fill is linear in the data, so it rings at a step and blunts a peak.
"""

import numpy as np
from scipy.interpolate import PchipInterpolator

from .._gp.gaps import neighbours

SHORT = 4  # cells in a gap
STRIDE = 6  # between the values that are hidden to learn the share
LEAST_SHARE = 0.1  # below which it is not worth a curve's errors on a quick cycle


def pull(series: np.ndarray, cells: np.ndarray, centre: np.ndarray) -> np.ndarray:
    """Return the way from the fill of some cells to a monotone cubic; 0 but in short gaps."""
    missing, result = np.isnan(series), np.zeros(len(centre))
    before, after = (rows[cells] for rows in neighbours(missing))
    is_short = (before >= 0) & (after < len(series)) & (after - before - 1 <= SHORT)
    if (is_short := is_short & missing[cells]).any():
        times = np.flatnonzero(~missing)
        with np.errstate(over="ignore", divide="ignore"):  # SciPy inverts slopes that are all but 0
            curve = PchipInterpolator(times, series[times])
        result[is_short] = curve(np.flatnonzero(cells)[is_short]) - centre[is_short]
    return result


def share(pulls: np.ndarray, errors: np.ndarray) -> float:
    """Regress the errors of hidden values on their pulls, and shrink the slope by its doubt."""
    evidence, doubt = pulls @ errors, np.sum((pulls * errors) ** 2)
    if evidence <= np.sqrt(doubt):
        return 0.0
    slope = float(evidence / (pulls @ pulls) * (1 - doubt / evidence**2))
    return min(slope, 1.0) if slope > LEAST_SHARE else 0.0
