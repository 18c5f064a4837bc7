"""The part of a column's mean that covariates, the local clock and steps explain, in one record.

It is evaluated before a fill, and removed from the values. The Gaussian process then conditions on
the residuals, with the mean's uncertain weights as further terms of its linear mean.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from .._data.record import Record
from .._gp.mean.linear import UNIT_PRIOR
from .._preprocessing.log_transform import MAX_EXPONENT, LogTransform
from .._utils.sampling import Sampler


@dataclass(frozen=True)
class ColumnMean:
    """The mean of some series of one column. All arrays end in the axes (n_series, n_rows).

    Attributes
    ----------
    offset : ndarray
        The expected mean.
    transform : LogTransform or None
        The scale on which all this is added to the residuals.
    bases : dict of float to ndarray of shape (n_weights, n_series, n_rows)
        For each prior precision, the basis of those weights; see `MeanTerm`.
    variance : ndarray
        What gaps in the covariates add. The process takes it for noise in the observations.
    deviations : ndarray of shape (n_draws, n_series, n_rows)
        What these gaps add to each draw.
    step_heights : ndarray
        In a gap that hides a step, the height of that step. Elsewhere 0.
    step_probabilities : ndarray
        In such a gap, the probability that the step has come by that row.
    step_offset : ndarray
        The part of the `offset` that is due to steps.
    """

    offset: np.ndarray
    transform: LogTransform | None
    bases: dict[float, np.ndarray]
    variance: np.ndarray
    deviations: np.ndarray
    step_heights: np.ndarray
    step_probabilities: np.ndarray
    step_offset: np.ndarray

    @classmethod
    def zero(cls, n_rows: int, n_draws: int, transform: LogTransform | None) -> "ColumnMean":
        """Return the mean of one series that has none."""
        zeros = np.zeros((1, n_rows))
        return cls(zeros, transform, {}, zeros, np.zeros((n_draws, 1, n_rows)), zeros, zeros, zeros)

    @classmethod
    def stack(cls, means: Sequence["ColumnMean"], n_rows: int) -> "ColumnMean":
        """Join the means of single series, padded with zeros to the same numbers of rows."""

        def joined(arrays: Sequence[np.ndarray]) -> np.ndarray:
            leading = np.max([array.shape[:-2] for array in arrays], axis=0).astype(int)
            result = np.zeros((*leading, len(arrays), n_rows))
            for i, array in enumerate(arrays):
                corner = result[..., i : i + 1, :][tuple(map(slice, array.shape))]
                corner[...] = array
            return result

        precisions = sorted({precision for mean in means for precision in mean.bases})
        no_basis = np.zeros((0, 1, 0))
        return cls(
            joined([mean.offset for mean in means]),
            means[0].transform,
            {p: joined([mean.bases.get(p, no_basis) for mean in means]) for p in precisions},
            joined([mean.variance for mean in means]),
            joined([mean.deviations for mean in means]),
            joined([mean.step_heights for mean in means]),
            joined([mean.step_probabilities for mean in means]),
            joined([mean.step_offset for mean in means]),
        )

    @property
    def has_unknown_effects(self) -> np.ndarray:
        """Mark the cells in which a covariate is missing, or has an effect that is new."""
        is_unknown = self.variance > 0
        if UNIT_PRIOR in self.bases:
            is_unknown = is_unknown | self.bases[UNIT_PRIOR].any(axis=0)
        return is_unknown

    def select(self, series: slice = slice(None), rows: slice = slice(None)) -> "ColumnMean":
        """Return the mean of some series, or of some rows."""
        return self._map(lambda array: array[..., series, rows])

    def in_units(self, scale: float) -> "ColumnMean":
        """Return the mean of the values divided by a scale, which a logarithm does not notice."""
        if self.transform is not None:
            return self
        scaled = self._map(lambda array: array / scale)
        return replace(
            scaled, variance=scaled.variance / scale, step_probabilities=self.step_probabilities
        )

    def remove(self, column: Record) -> Record:
        """Return one series as it would be without this mean, in the units of the data."""
        shape = column.values.shape
        shift = partial(shifted, transform=self.transform, offset=-self.offset.reshape(shape))
        residuals = shift(column.values)
        is_observed = ~np.isnan(residuals)

        errors = column.errors
        added_errors = np.where(is_observed, np.sqrt(self.variance).reshape(shape), 0)
        if self.transform is not None:
            slope = np.where(is_observed, self.transform.slope(residuals), 1)
            added_errors = added_errors / slope
            if errors is not None:
                transformed_errors = errors * self.transform.slope(column.values)
                errors = np.where(is_observed, transformed_errors / slope, errors)
        if added_errors.any():
            errors = added_errors if errors is None else np.hypot(errors, added_errors)

        floor = None if column.floor is None else shift(column.floor)
        ceiling = None if column.ceiling is None else shift(column.ceiling)
        return replace(column, values=residuals, errors=errors, floor=floor, ceiling=ceiling)

    def log_jacobian(self, values: np.ndarray, residuals: np.ndarray) -> float:
        """Return the log Jacobian of `remove`, which turned the values into these residuals."""
        if self.transform is None:
            return 0.0
        slope_ratios = self.transform.slope(values) / self.transform.slope(residuals)
        return float(np.nansum(np.log(slope_ratios)))

    def draw_steps(self, sampler: Sampler) -> np.ndarray:
        """Draw when each hidden step came. Return whether it has come by each row."""
        is_hidden = self.step_heights != 0
        starts_gap = is_hidden & ~np.pad(is_hidden, [(0, 0), (1, 0)])[:, :-1]
        gap_numbers = np.cumsum(starts_gap).reshape(is_hidden.shape)
        moments = sampler.uniform(gap_numbers.max() + 1)
        return moments[:, gap_numbers] < self.step_probabilities

    def _map(self, function: Callable[[np.ndarray], np.ndarray]) -> "ColumnMean":
        """Apply a function to every array."""
        return ColumnMean(
            function(self.offset),
            self.transform,
            {precision: function(basis) for precision, basis in self.bases.items()},
            function(self.variance),
            function(self.deviations),
            function(self.step_heights),
            function(self.step_probabilities),
            function(self.step_offset),
        )


def shifted(values: np.ndarray, transform: LogTransform | None, offset: np.ndarray) -> np.ndarray:
    """Return the values that lie higher by an offset on the scale of a transform."""
    if transform is None:
        return values + offset
    if transform.is_plain:  # which takes bounds at 0 and beyond, too
        return values * np.exp(offset.clip(-MAX_EXPONENT, MAX_EXPONENT))
    return transform.inverse(transform.forward(values) + offset)
