"""Summarise what a fit chose for each column, for the imputer's fitted attributes."""

from collections.abc import Hashable, Sequence

import numpy as np

from .._gp.relations import Factors, Relation
from .._gp.spectrum import SpectrumModel
from .._multivariate.channels import ColumnIndexer
from .._preprocessing.bounds import Bounds
from .column import Column
from .pipeline import Imputation

MICROSECONDS_PER_SECOND = 1e6
REPORTED_CHOICES = ("solver", "rows", "baseline", "white_noise")  # of `SpectrumModel.choices`


def fit_report(
    model: Imputation,
    labels: Sequence[Hashable],
    bounds: np.ndarray,
    cell: float | None,
    is_dated: bool,
) -> dict[str, list[object]]:
    """Return ``fit_report_``: for each key, a list with an entry for each column.

    An entry is None if it is unknown or does not apply.

    Parameters
    ----------
    model : Imputation
    labels : sequence of length n_columns
    bounds : ndarray of shape (2, n_columns)
        The result of `effective_bounds`.
    cell : float or None
        The step between rows, in the units of their times. None if the model's spacing is already
        in those units.
    is_dated : bool
        Whether those units are seconds, so that periods are reported as time deltas.
    """
    table = model.table
    group_numbers = {i: n for n, group in enumerate(table.groups) for i in group.positions}
    rows = []
    for i, (label, column) in enumerate(zip(labels, table.columns, strict=True)):
        n_observed, n_outliers = (None, None) if model.counts is None else model.counts[i].tolist()
        row: dict[str, object] = {
            "column": label,
            "n_observed": n_observed,
            "n_outliers": n_outliers,
            "min_value": float(bounds[0, i]),
            "max_value": float(bounds[1, i]),
        }
        if column is not None:
            row |= {
                "group": group_numbers[i],
                "relation": _relation_name(table.groups[group_numbers[i]].relation),
                "periods": _periods(column.spectrum, cell, is_dated),
                "warp_origin": column.transform.origin if column.transform else np.nan,
                "mean_terms": _mean_terms(model, i, column),
                **{name: column.spectrum.choices.get(name) for name in REPORTED_CHOICES},
                "volatility": column.volatility is not None,
                "corners": column.pchip_weight,
                "converged": _all_converged(model, i),
            }
        rows.append(row)
    all_keys = max(rows, key=len)  # an empty column has only the first few
    return {key: [row.get(key) for row in rows] for key in all_keys}


def effective_bounds(
    model: Imputation, given: Sequence[np.ndarray], indices: Sequence[ColumnIndexer]
) -> np.ndarray:
    """Return the lowest and the highest value that a fill may take, as (2, n_columns).

    `given` holds the user's lower and upper bounds for each cell of a row. NaN stands for "auto",
    for which the learned bound applies. `indices` select the columns from those arrays.
    """
    given_lower, given_upper = given
    bounds = np.empty((2, len(indices)))
    for i, index in enumerate(indices):
        learned = model.bounds.get(i, Bounds())
        lower = given_lower[index]
        upper = given_upper[index]
        bounds[0, i] = np.where(np.isnan(lower), learned.floor, lower).min()
        bounds[1, i] = np.where(np.isnan(upper), learned.ceiling, upper).max()
    return bounds


def _relation_name(relation: Relation | None) -> str | None:
    if relation is None:
        return None
    return "factors" if isinstance(relation, Factors) else "coherence"


def _mean_terms(model: Imputation, position: int, column: Column) -> list[str]:
    """Return the names of the terms in a column's mean whose weights are clearly not zero."""
    terms = []
    if column.spectrum.center:
        terms.append("level")
    spectrum = column.climatology.anomalies if column.climatology else column.spectrum
    if spectrum.trend and spectrum.trend.is_clear:
        terms.append("trend")
    if column.climatology:
        terms.append("climatology")
    if model.means:
        terms.extend(model.means.term_names(position))
    return terms


def _all_converged(model: Imputation, position: int) -> bool:
    """Return whether a column's fit converged, in the main model and in all separate ones."""
    if model.means and not model.means.converged(position):
        return False
    tables = [model.table, *model.panel.separate_models.values()]
    columns = [table.columns[position] for table in tables]
    return all(column.converged for column in columns if column is not None)


def _periods(model: SpectrumModel, cell: float | None, is_dated: bool) -> np.ndarray:
    """Return the periods of the spectral lines, in the units of the times. See `fit_report`."""
    time_unit = cell / model.geometry.spacing[0] if cell else 1
    periods = time_unit / model.report.line_frequencies
    if is_dated:
        return np.rint(MICROSECONDS_PER_SECOND * periods).astype("m8[us]")
    return periods
