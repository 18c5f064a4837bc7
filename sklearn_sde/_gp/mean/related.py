"""The trends of related columns, in a record that need not be the one they were fitted to.

The trends are removed before the columns are related, so the relation knows nothing of what they
have in common. A column without values would be filled as at the start of the training data,
however far the others have risen since. So their rise is used to estimate when the record begins,
in the time of the training data, and every trend is moved to that time.
"""

from collections.abc import Sequence

import numpy as np

from ..spectrum import SpectrumModel
from .linear import FITTED, LinearMean, MeanTerm
from .trend import Coordinates


def place_along_trends(
    spectra: Sequence[SpectrumModel], coordinates: Coordinates, residuals: np.ndarray
) -> LinearMean:
    """Return the shift that puts the trends of all columns at the same, most likely time.

    `residuals` is a stack of the values minus their trends, each of which counts time from its
    column's first observation. `coordinates` are those of that stack.
    """
    n_columns, n_rows = len(spectra), residuals.shape[1]
    trends = [model.trend for model in spectra]
    slopes = np.array([trend.slopes[0] if trend else 0.0 for trend in trends])
    fitted_starts = np.array([trend.start if trend else 0.0 for trend in trends])
    means = np.array([model.mean for model in spectra])
    scales = np.array([model.scale for model in spectra])

    # From here on, arrays have the shape (n_sets, n_columns). First count time from the first row.
    to_first_row = slopes * (coordinates.starts.reshape(-1, n_columns) - fitted_starts)
    counts = np.sum(~np.isnan(residuals), axis=1).reshape(-1, n_columns)
    averages = np.nansum(residuals, axis=1).reshape(-1, n_columns) / np.maximum(counts, 1)
    rises = averages - to_first_row - means

    # Regress the rises on the slopes. The prior puts the record anywhere about the training data.
    training_length = spectra[0].geometry.window[0]
    prior_time = max(training_length - np.ptp(coordinates.cells[0, 0]) - 1, 0) / 2
    weights = (counts > 0) * slopes / scales**2
    time_variance = 1 / (weights @ slopes + training_length**-2.0)
    time = time_variance * (np.sum(weights * rises, axis=1) + prior_time / training_length**2)

    shifts = to_first_row + np.outer(time, slopes)
    errors = (counts == 0) * np.outer(np.sqrt(time_variance), slopes)
    terms = tuple(
        MeanTerm(column, np.repeat(errors[None, :, column, None], n_rows, axis=2), FITTED)
        for column in np.flatnonzero(errors.any(axis=0)).tolist()
    )
    return LinearMean(shifts.reshape(-1, 1), terms)
