"""What a fit chose for each column, as a table."""

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np

from .._gp.kernel import Factors
from .._gp.spectrum import SpectrumModel
from .._preprocessing.transforms import Limits
from .column import Column
from .pipeline import Imputation


def fit_report(
    model: Imputation,
    labels: Sequence[Hashable],
    bounds: np.ndarray,
    cell: float | None,
    is_dated: bool,
) -> dict[str, list[Any]]:
    """Return a dict of lists, with None for what is unknown or does not apply.

    `cell` is the step of the rows in the units of their times, unless the spacing is that.
    """
    table = model.table
    groups = {i: (n, group) for n, group in enumerate(table.groups) for i in group.positions}
    rows = []
    for i, (label, column) in enumerate(zip(labels, table.columns, strict=True)):
        counts = [None, None] if model.counts is None else model.counts[i].tolist()
        row: dict[str, Any] = {"column": label, "n_observed": counts[0], "n_outliers": counts[1]}
        row.update(min_value=float(bounds[0, i]), max_value=float(bounds[1, i]))
        if column is not None:
            number, group = groups[i]
            relation = "factors" if isinstance(group.relation, Factors) else "coherence"
            row.update(group=number, relation=group.relation and relation)
            row.update(periods=_periods(column.spectrum, cell, is_dated), **_choices(column))
            row["mean_terms"] += model.means.terms(i) if model.means else []
            # A series with a model of its own counts too.
            others = [own.columns[i] for own in model.panel.own.values()]
            row["converged"] = all(one.converged for one in (column, *others) if one)
        rows.append(row)
    return {key: [row.get(key) for row in rows] for key in max(rows, key=len)}


def bounds_in_force(model: Imputation, given: Sequence[np.ndarray], indices: list[Any]) -> Any:
    """Return each column's lowest and highest fill. NaN in the `given` bounds stands for "auto"."""
    result = np.empty((2, len(indices)))
    for i, index in enumerate(indices):
        limits, (low, high) = model.limits.get(i, Limits()), (bound[index] for bound in given)
        result[0, i] = np.where(np.isnan(low), limits.floor, low).min()
        result[1, i] = np.where(np.isnan(high), limits.ceiling, high).max()
    return result


def _choices(column: Column) -> dict[str, Any]:
    made = column.spectrum.choices
    return {
        "warp_origin": column.warp.origin if column.warp else np.nan,
        "mean_terms": ["level"] * column.spectrum.center
        + ["trend"] * bool(column.spectrum.trend)
        + ["climatology"] * bool(column.climatology),
        **{name: made.get(name) for name in ("solver", "rows", "baseline", "white_noise")},
        "volatility": column.volatility is not None,
        "corners": column.corners,
    }


def _periods(model: SpectrumModel, cell: float | None, is_dated: bool) -> np.ndarray:
    periods = (cell / model.geometry.spacing[0] if cell else 1) / model.report.line_frequencies
    return np.rint(1e6 * periods).astype("m8[us]") if is_dated else periods
