"""Blending of the Gaussian fill with PCHIP interpolation in short gaps.

A Gaussian fill is linear in the data, so it rings at a step and blunts a peak. PCHIP, the
monotone piecewise cubic interpolant, does not ring. In short gaps the imputer therefore returns
``fill + weight * (pchip - fill)``, with a weight that is learned on held-out observations.
"""

import numpy as np
from scipy.interpolate import PchipInterpolator

from .._data.gaps import observed_neighbours
from .regular_steps import RegularSteps

MAX_SHORT_GAP = 4  # missing cells in a gap to which PCHIP is applied
HOLDOUT_STRIDE = 6  # rows between the observations that are held out to learn the weight
MIN_PCHIP_WEIGHT = 0.1  # a smaller weight gains less than PCHIP's errors on a fast cycle cost


def pchip_correction(
    series: np.ndarray, cells: np.ndarray, fill: np.ndarray, steps: RegularSteps
) -> np.ndarray:
    """Return the PCHIP interpolant minus the Gaussian fill in short gaps, and 0 elsewhere.

    Parameters
    ----------
    series : ndarray of shape (1, n_rows)
        The observations, with NaN in the gaps.
    cells : bool ndarray of shape (1, n_rows)
        The target mask.
    fill : ndarray of shape (n_targets,)
        The posterior mean at the targets.
    steps : RegularSteps
        The map from the rows to a regular time grid, on which gap lengths are counted.

    Returns
    -------
    ndarray of shape (n_targets,)
    """
    (gridded,) = steps.merge(series)
    missing = np.isnan(gridded)
    before, after = observed_neighbours(missing)
    is_interior = (before >= 0) & (after < len(gridded))
    in_short_gap = missing & is_interior & (after - before - 1 <= MAX_SHORT_GAP)
    is_corrected = steps.read(in_short_gap[None])[cells]

    correction = np.zeros(len(fill))
    if is_corrected.any():
        observed = np.flatnonzero(~missing)
        with np.errstate(over="ignore", divide="ignore"):  # SciPy inverts slopes that are near 0
            pchip = PchipInterpolator(observed, gridded[observed])
        target_times = steps.positions[cells] if steps.snap else np.flatnonzero(cells)
        correction[is_corrected] = pchip(target_times[is_corrected]) - fill[is_corrected]
    return correction


def pchip_weight(corrections: np.ndarray, errors: np.ndarray) -> float:
    """Estimate the weight of PCHIP interpolation in short gaps, between 0 and 1.

    Regress held-out errors (truth minus fill) on corrections (PCHIP minus fill), and shrink
    uncertain slopes toward zero. Both arrays have shape (n_rows,).
    """
    cross_product = corrections @ errors
    variance = np.sum((corrections * errors) ** 2)  # of the cross product, if the true slope is 0
    if cross_product <= np.sqrt(variance):
        return 0.0
    slope = cross_product / (corrections @ corrections)
    weight = float(slope * (1 - variance / cross_product**2))
    return min(weight, 1.0) if weight > MIN_PCHIP_WEIGHT else 0.0
