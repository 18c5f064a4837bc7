"""Standardising a record, so that a fit works on values of mean 0 and variance about 1."""

from typing import NamedTuple

import numpy as np

from .._data.gridded import Observations, significant_errors
from .._data.record import Record
from .._gp.spectrum import MIN_OBSERVATIONS_FOR_SPECTRUM, Geometry
from .._utils.fft import Grid

# Behind a response, the observations of a constant field have rounding errors up to this
# fraction of the largest one.
CONSTANT_FIELD_RTOL = 1e-12
# Beyond these scales, the power of a field risks underflow or overflow.
MIN_SCALE = 1e-140
MAX_SCALE = 1e140
ONE_SIGMA_QUANTILES = (0.16, 0.84)  # of a Gaussian


class StandardizedData(NamedTuple):
    """Observations that are ready for a fit, and what converts the result to the user's units.

    Attributes
    ----------
    data : Observations
        Those of the field ``(field - mean) / scale``, on a padded grid.
    geometry : Geometry
        The axes of that grid.
    mean, scale : float
        In the units of the record.
    is_constant : bool
        Whether a constant field explains the observations exactly.
    is_snapped : bool
        Whether rows at uneven times were moved to their nearest cells.
    """

    data: Observations
    geometry: Geometry
    mean: float
    scale: float
    is_constant: bool
    is_snapped: bool

    @property
    def is_degenerate(self) -> bool:
        """Whether the observations are constant or too few, so that no spectrum can be learned."""
        return self.is_constant or self.data.n_observed < MIN_OBSERVATIONS_FOR_SPECTRUM


def standardized_observations(
    record: Record, geometry: Geometry, grid: Grid, mean: float, scale: float, solver: str
) -> Observations:
    """Return a record as observations of ``(field - mean) / scale`` on a grid.

    Behind a response, the mean enters each observation times the sum of the response's row.
    """
    values, errors = geometry.stack(record, solver)
    if errors is not None:
        errors = significant_errors(errors / scale)
    response = record.response
    if response:
        return response.observations(grid, (values - mean * response.sums) / scale, errors)
    return Observations(grid, (values - mean) / scale, errors)


def mean_and_std(record: Record, center: bool) -> tuple[float, float]:
    """Estimate the mean and the standard deviation of the field behind a record.

    Observations with large standard errors get less weight.

    Returns
    -------
    mean : float
        The constant field that fits best by least squares, or 0 without `center`.
    std : float
        The RMS residual about it, in the units of the field. It is exactly 0 if the constant
        field explains the observations.
    """
    observed = ~np.isnan(record.values)
    values = record.values[observed]
    weights = None if record.errors is None else _error_weights(values, record.errors[observed])

    # An observation is a row of the response times the field. The row's sum scales a constant
    # field, and its norm a white one. The larger of the two is taken to scale the residuals.
    response = record.response
    row_sums: np.ndarray | float = 1.0
    row_scales: np.ndarray | float = 1.0
    if response:
        row_sums = np.broadcast_to(response.sums, observed.shape)[observed]
        row_norms = np.broadcast_to(response.norms, observed.shape)[observed]
        row_scales = np.maximum(np.abs(row_sums), row_norms)

    def average(terms: np.ndarray | float) -> float:
        if isinstance(terms, float):
            return terms
        return float(terms.mean() if weights is None else np.average(terms, weights=weights))

    def ratio_of_averages(numerators: np.ndarray, denominators: np.ndarray | float) -> float:
        denominator = average(denominators)
        return average(numerators) / denominator if denominator else average(numerators)

    if not center:
        mean = 0.0
    elif not response and not np.ptp(values):
        mean = float(values[0])  # an average of equal values could differ from them by rounding
    else:
        mean = ratio_of_averages(row_sums * values, row_sums**2)

    residuals = values - mean * row_sums
    tolerance = CONSTANT_FIELD_RTOL * np.abs(values).max() if response else 0
    if np.abs(residuals).max() <= tolerance:
        return mean, 0.0

    std = float(np.sqrt(ratio_of_averages(residuals**2, row_scales**2)))
    if not MIN_SCALE < std < np.inf or (response and std > MAX_SCALE):
        raise ValueError(
            f"X varies by {np.ptp(values):.3g}, and the field by {std:.3g}, whose power is no "
            "floating-point number. Rescale X."
        )
    return mean, std


def _error_weights(values: np.ndarray, errors: np.ndarray) -> np.ndarray:
    """Return weights that are near 1, unless a standard error exceeds the values' variation."""
    variation = np.ptp(np.quantile(values, ONE_SIGMA_QUANTILES))
    # If most or all values are equal, fall back to any nonzero scale.
    if not variation:
        variation = np.ptp(values)
    if not variation:
        variation = abs(values[0])
    if not variation:
        variation = 1.0
    return 1 / (1 + (errors / variation) ** 2)
