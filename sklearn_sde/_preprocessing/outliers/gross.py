"""Rule 1: gross outliers, such as a code of -9999 for a missing value."""

import numpy as np

GROSS_OUTLIER_FACTOR = 20  # a gross outlier lies so many times as far out as all other values
# Quantiles of the distances from the median, up to which a value is never a gross outlier.
TRAINING_BULK_QUANTILE = 0.9
NEW_DATA_BULK_QUANTILE = 0.8


def data_radius(values: np.ndarray) -> float:
    """Return the largest distance of a value from the median, not counting gross outliers.

    These begin after the last place at which the sorted distances grow by
    `GROSS_OUTLIER_FACTOR` at once.
    """
    distances = np.abs(values - np.median(values))
    tail = np.sort(distances[distances >= np.quantile(distances, TRAINING_BULK_QUANTILE)])
    breaks = np.flatnonzero((tail[1:] > GROSS_OUTLIER_FACTOR * tail[:-1]) & (tail[:-1] > 0))
    return float(tail[breaks[-1]] if len(breaks) else tail[-1])


def is_gross_outlier(values: np.ndarray, radius: float) -> np.ndarray:
    """Mark the values that lie far beyond the `radius` of the training data.

    They are outliers whatever their neighbours do. New data may simply be larger throughout, so
    a value must also lie far beyond the bulk of these `values`.
    """
    if np.ptp(values) <= GROSS_OUTLIER_FACTOR * radius:
        return np.zeros(len(values), bool)
    distances = np.abs(values - np.median(values))
    bulk_radius = np.quantile(distances, NEW_DATA_BULK_QUANTILE, method="lower")
    return distances > GROSS_OUTLIER_FACTOR * max(radius, bulk_radius)
