"""The strength and the lag of the relation between two columns."""

from collections.abc import Hashable, Iterable
from typing import Any

import numpy as np

from .. import _validation as check
from .._gp.multioutput import Factors
from .._runtime import warn
from .table import TableModel


def coherency(
    table: TableModel, a: Any, b: Any, labels: Iterable[Any] | None, strategy: str
) -> tuple[np.ndarray, np.ndarray]:
    """Return frequencies, and ``E[conj(A) B] / sqrt(E|A|**2 E|B|**2)`` at each.

    The columns are given by label or by position. `strategy` is the imputer's.
    """
    if table.is_grid:
        raise ValueError(
            "coherency relates the columns of a table, but X was fitted as one grid. Fit a "
            "table with one series in each column, with strategy='multivariate'."
        )
    names = [] if labels is None else list(labels)
    a, b = _position(table, "a", a, names), _position(table, "b", b, names)
    if strategy == "univariate" and a != b:
        warn(
            "strategy='univariate' takes the columns as unrelated, so their coherency is 0. "
            "To measure it, fit with strategy='multivariate'."
        )
    group = next(group for group in table.groups if a in group.positions)
    spectrum = group.columns[group.positions.index(a)].spectrum
    frequencies = np.asarray(spectrum.frequencies)
    if a == b or b not in group.positions or group.coherence is None:
        return frequencies, np.full(len(frequencies), complex(a == b))
    i, j = group.positions.index(a), group.positions.index(b)
    if isinstance(group.coherence, Factors):
        both = spectrum.spectrum * group.columns[j].spectrum.spectrum
        return frequencies, group.coherence.cross_spectrum(i, j) / np.sqrt(both) + 0j
    return frequencies, group.coherence.coherency(j, i, frequencies * spectrum.geometry.spacing[0])


def _position(table: TableModel, name: str, column: Any, labels: list[Any]) -> int:
    n = table.n_columns
    is_label = isinstance(column, Hashable) and column in labels
    position = labels.index(column) if is_label else column
    expected = f"one of the columns {labels}, or " * bool(labels) + f"a position below {n}"
    check.require(check.is_integer(position) and -n <= position < n, name, column, expected)
    was_seen = table.columns[position] is not None
    check.require(was_seen, name, column, "a column that had observed values in the fit")
    return int(position) % n
