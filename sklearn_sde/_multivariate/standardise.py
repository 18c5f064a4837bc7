"""Collect the columns of a record in one standardised array."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._data.gridded import significant_errors
from .._data.record import Record
from .._gp.spectrum import MIN_OBSERVATIONS_FOR_SPECTRUM
from .._spectrum.learn import Learner
from .._spectrum.standardize import mean_and_std


class StandardisedTable(NamedTuple):
    """Columns whose original values are ``mean + scale * values``.

    Attributes
    ----------
    values : ndarray of shape (n_sets, n_columns, n_rows)
        NaN marks the gaps. The sets are independent records; most tables have only one.
    errors : ndarray of shape (n_sets, n_columns, n_rows) or None
        The standard errors, in units of `scale`.
    mean, scale : ndarray of shape (n_columns, 1)
    """

    values: np.ndarray
    errors: np.ndarray | None
    mean: np.ndarray
    scale: np.ndarray

    def select(self, columns: np.ndarray) -> "StandardisedTable":
        """Return the table of the columns with these indices."""
        errors = None if self.errors is None else self.errors[:, columns]
        return StandardisedTable(
            self.values[:, columns], errors, self.mean[columns], self.scale[columns]
        )


def standardise_columns(
    learner: Learner, parts: Sequence[Record]
) -> tuple[np.ndarray, StandardisedTable | None]:
    """Standardise the columns that vary and have enough values for a spectrum.

    `parts` holds a record for each column.

    Returns
    -------
    usable : ndarray of int
        The indices of those columns.
    table : StandardisedTable or None
        None if there are fewer than two.
    """
    means_and_scales = {}
    for i, part in enumerate(parts):
        if part.n_observed >= MIN_OBSERVATIONS_FOR_SPECTRUM:
            column_mean, column_std = mean_and_std(part, learner.center)
            if column_std:
                means_and_scales[i] = column_mean, column_std
    usable = np.array(list(means_and_scales))
    if len(usable) < 2:
        return usable, None

    mean, scale = np.transpose(list(means_and_scales.values()))[..., None]
    geometry = learner.geometry(parts[usable[0]])
    # Each column's values and errors get the shape (n_sets, n_rows).
    values, errors = zip(*(geometry.stack(parts[i], "auto") for i in usable), strict=True)
    scaled_errors = None if errors[0] is None else significant_errors(np.stack(errors, 1) / scale)
    scaled_values = (np.stack(values, 1) - mean) / scale
    return usable, StandardisedTable(scaled_values, scaled_errors, mean, scale)
