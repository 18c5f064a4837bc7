"""Rules 11 and 12: the confirmation of proposed outliers by a series' fitted model.

This is Tsay's (1988) test of an outlier against a level shift. A *misfit* is the generalised
least-squares residual ``r' C^-1 r`` of a run and its neighbours, about a free local level.
"""

from typing import NamedTuple

import numpy as np

from ..._gp.continuous_time import LaggedKernel
from ..._utils.linalg import DenseCholesky
from .gross import GROSS_OUTLIER_FACTOR
from .jumps import MIN_SPIKE_SIGMAS, run_bounds
from .runs import MAX_RUN_LENGTH

MAX_NEIGHBOURS = 24  # unflagged observations on either side, against which a run is tested
LEVEL_SHIFT_PARAMETERS = 2  # its size and its position


class _Misfits(NamedTuple):
    """The misfit under each explanation of a run."""

    as_signal: float
    as_outliers: float  # of the neighbours alone
    as_level_shift: float  # at whichever end of the run fits better


def confirm_outliers(
    kernel: LaggedKernel,
    positions: np.ndarray,
    values: np.ndarray,
    errors: np.ndarray,
    proposed: np.ndarray,
) -> np.ndarray:
    """Return the mask of the proposed outliers that the fitted model confirms.

    Without this check, a record with a strong cycle, such as hourly temperatures, gets over twice
    as many false outliers.

    Parameters
    ----------
    kernel : LaggedKernel
        The fitted covariance.
    positions : ndarray of shape (n_observed,)
        The times of the observations, in cells of the model's grid.
    values, errors : ndarray of shape (n_observed,)
        The observations and their standard errors, standardised by the model's mean and scale.
    proposed : bool ndarray of shape (n_observed,)
        The flags of the `OutlierDetector`.
    """
    confirmed = proposed.copy()
    trusted = np.flatnonzero(~proposed)
    for start, stop in run_bounds(proposed):
        length = stop - start
        if length > MAX_RUN_LENGTH or np.abs(values[start:stop]).min() > GROSS_OUTLIER_FACTOR:
            continue  # a stuck sensor or a gross outlier needs no confirmation
        middle = np.searchsorted(trusted, start)
        neighbours = trusted[max(middle - MAX_NEIGHBOURS, 0) : middle + MAX_NEIGHBOURS]
        distances = np.abs(positions[neighbours] - positions[start])
        neighbours = neighbours[distances < kernel.max_lag / 4]

        # With the run last, the whitened values before it are those of the neighbours alone.
        indices = np.r_[neighbours, start:stop]
        covariance = kernel.between(positions, indices, indices) + np.diag(errors[indices] ** 2)
        misfits = _compare_explanations(covariance, values[indices], indices, start, stop)
        if _is_expected(misfits) or _is_level_shift(misfits, length, len(indices)):
            confirmed[start:stop] = False
    return confirmed


def _is_expected(misfits: _Misfits) -> bool:
    """Rule 11: keep a run unless leaving it out lowers the misfit as much as a spike would.

    The model knows about cycles and standard errors that the detector cannot see.
    """
    return misfits.as_signal - misfits.as_outliers < MIN_SPIKE_SIGMAS**2


def _is_level_shift(misfits: _Misfits, run_length: int, n_values: int) -> bool:
    """Rule 12: keep a run if the BIC prefers a level shift at one of its ends.

    As outliers, the run costs one parameter for each of its values.
    """
    extra_parameters = run_length - LEVEL_SHIFT_PARAMETERS
    return misfits.as_level_shift - misfits.as_outliers < extra_parameters * np.log(n_values)


def _compare_explanations(
    covariance: np.ndarray, values: np.ndarray, indices: np.ndarray, start: int, stop: int
) -> _Misfits:
    """Fit the `values` at `indices` of a series: the neighbours, and then the run start:stop."""
    n_neighbours = len(indices) - (stop - start)
    vectors = np.array([values, np.ones(len(indices)), indices >= start, indices >= stop])
    data, level, shift_at_start, shift_at_stop = DenseCholesky(covariance).whiten(vectors)
    return _Misfits(
        as_signal=_residual_sum_of_squares(data, level),
        as_outliers=_residual_sum_of_squares(data[:n_neighbours], level[:n_neighbours]),
        as_level_shift=min(
            _residual_sum_of_squares(data, level, shift_at_start),
            _residual_sum_of_squares(data, level, shift_at_stop),
        ),
    )


def _residual_sum_of_squares(data: np.ndarray, *regressors: np.ndarray) -> float:
    """Return what the least-squares fit of the regressors leaves of the data."""
    design = np.transpose(regressors)
    coefficients = np.linalg.lstsq(design, data, rcond=None)[0]
    return float(np.sum((data - design @ coefficients) ** 2))
