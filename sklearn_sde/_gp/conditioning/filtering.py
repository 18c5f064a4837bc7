"""Condition each row of a stack on itself and on the rows before it, for causal fills."""

from functools import partial
from math import ceil

import numpy as np

from ..._data.record import Record
from ..covariance import Covariance
from ..relations import MAX_GROUP_SERIES, Factors
from ..solvers.causal import FilteredMarginals, FilterResult, level_shift_weights, sliding_filter
from .positions import row_positions
from .units import Stack, standardise


def filter_stack(covariance: Covariance, stack: Stack, record: Record) -> FilteredMarginals:
    """Return the causal marginals of a stack. `record` supplies the times, if there are any."""
    standard, units = standardise(covariance.spectra, stack)
    tables = [
        (values.T, None if errors is None else errors.T)
        for values, errors in standard.sets(covariance.n_columns)
    ]
    positions = row_positions(covariance.first.geometry, record)
    if positions is None:
        return FilteredMarginals.of([_filter_table(covariance, *table) for table in tables], *units)

    smooth, cells_per_cell = covariance.interpolable
    kernel = smooth.lagged_kernel(True)
    results = []
    for times, table in zip(positions, tables, strict=True):
        lookup = partial(kernel.between, cells_per_cell * times)
        results.append(sliding_filter(lookup, kernel.variances, *table, covariance.first.center))
    return FilteredMarginals.of(results, *units)


def _filter_table(
    covariance: Covariance, values: np.ndarray, errors: np.ndarray | None
) -> FilterResult:
    """Filter a standardised table (n_rows, n_columns) whose rows are evenly spaced.

    Two filters are blended row by row. One keeps the fitted level, and the other estimates the
    level from the data. The second counts as far as the recent rows show that the level has moved.
    """
    if covariance.n_columns > MAX_GROUP_SERIES:
        return _filter_wide_table(covariance, values, errors)
    if covariance.first.center:
        moved = level_shift_weights(covariance.memory_lag_table, values)
    else:
        moved = np.zeros((len(values), 1))

    weighted_results = []
    for free_level, weight in (True, moved), (False, 1 - moved):
        if weight.any():
            result = covariance.kalman_filter(free_level).run(values, errors)
            weighted_results.append(weight * np.array(result))
    return FilterResult(*np.sum(weighted_results, axis=0))


def _filter_wide_table(
    covariance: Covariance, values: np.ndarray, errors: np.ndarray | None
) -> FilterResult:
    """Filter subsets of the columns separately.

    A filter costs the cube of its number of columns, and a large subset of them determines the
    common factors nearly as well as all do.
    """
    assert isinstance(covariance.relation, Factors)
    results = np.empty((3, *values.shape))
    n_subsets = ceil(covariance.n_columns / MAX_GROUP_SERIES)
    for first in range(n_subsets):
        columns = slice(first, None, n_subsets)
        subset = Covariance(covariance.spectra[columns], covariance.relation.among(columns))
        subset_errors = None if errors is None else errors[:, columns]
        results[..., columns] = _filter_table(subset, values[:, columns], subset_errors)
    return FilterResult(*results)
