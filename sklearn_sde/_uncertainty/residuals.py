"""Put a record's squared residuals on a scale on which the fitted model expects 1 of each."""

from typing import NamedTuple

import numpy as np

from .._utils.linalg import TINY


class Scatter(NamedTuple):
    """Squared residuals, and what the model expects of each. Both are NaN in the gaps.

    The shape is (n_records, *window). Over any region, the sum of `squares` over the sum of
    `expected` estimates the true variance there, as a multiple of the model's.
    """

    squares: np.ndarray
    expected: np.ndarray

    @classmethod
    def standardised(cls, squares: np.ndarray) -> "Scatter":
        """Wrap squares that each have the expectation 1."""
        return cls(squares, np.where(np.isnan(squares), np.nan, 1.0))

    def stacked(self) -> np.ndarray:
        """Stack both, with 0 in the gaps, so that one weighted sum gives a total and a count."""
        return np.where(np.isnan(self.squares), 0, self)


def equalise(squares: np.ndarray, variances: np.ndarray, classes: np.ndarray) -> Scatter:
    """Give all residuals about the same weight, given their `variances` under the model.

    A large problem only estimates these variances, too roughly to divide by them. So each residual
    is divided by the mean variance of its class. `classes` are non-negative integers.
    """
    is_observed = ~np.isnan(squares)
    labels = classes[is_observed]
    n_classes = classes.max(initial=0) + 1
    totals = np.bincount(labels, variances[is_observed], minlength=n_classes)
    counts = np.bincount(labels, minlength=n_classes)
    typical = (totals / np.maximum(counts, 1) + TINY)[classes]
    return Scatter(squares / typical, variances / typical)


def residual_classes(is_observed: np.ndarray, n_columns: int) -> np.ndarray:
    """Label the cells of a stack by their numbers of missing neighbours and related columns."""
    by_set = is_observed.reshape(-1, n_columns, *is_observed.shape[1:])
    n_missing_columns = np.sum(~by_set, axis=1).repeat(n_columns, axis=0)
    n_neighbour_counts = 2 * is_observed.ndim - 1
    return count_missing_neighbours(is_observed) + n_neighbour_counts * n_missing_columns


def count_missing_neighbours(is_observed: np.ndarray) -> np.ndarray:
    """Count the missing values beside each cell of a stack. They make its residual smaller."""
    counts = np.full(is_observed.shape, 2 * (is_observed.ndim - 1), np.intp)
    for axis in range(1, is_observed.ndim):
        along_axis, observed = counts.swapaxes(0, axis), is_observed.swapaxes(0, axis)
        along_axis[1:] -= observed[:-1]
        along_axis[:-1] -= observed[1:]
    return counts
