"""Detection limits and the ranges of sensors, as the parameter ``censored`` gives them.

A censored value is replaced by its limit. Its *side* is -1 if the true value lies at or below that
limit, and 1 if it lies at or above it. Every other value has the side 0.
"""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np

from .._utils.validation import is_number, require


def check_censored(censored: Any) -> None:
    """Validate the parameter ``censored``."""
    pairs = censored.values() if isinstance(censored, Mapping) else [censored]
    expected = (
        "None, a pair (low, high) with low < high and None for an open end, or a mapping from "
        "columns to such pairs"
    )
    require(all(pair is None or _is_pair(pair) for pair in pairs), "censored", censored, expected)


def apply_limits(
    values: np.ndarray,
    sides: np.ndarray | None,
    censored: Any,
    labels: Sequence[Hashable],
    covariates: Sequence[Hashable],
) -> tuple[np.ndarray, np.ndarray | None]:
    """Return the values and their sides, or None for these if nothing is censored.

    `sides` are those of cells that had a limit of their own, which they keep. `labels` are those
    along axis 1. A pair applies to all columns but the `covariates`.
    """
    if censored is not None:
        low, high = _limits_by_column(censored, labels, covariates)
        by_column = (-1, *[1] * (values.ndim - 2))
        low, high = low.reshape(by_column), high.reshape(by_column)
        has_own_limit = False if sides is None else sides != 0
        by_limits = 1.0 * (values >= high) - (values <= low)
        values = np.where(has_own_limit, values, np.clip(values, low, high))
        sides = by_limits if sides is None else np.where(has_own_limit, sides, by_limits)
    return values, sides if sides is not None and sides.any() else None


def _limits_by_column(
    censored: Any, labels: Sequence[Hashable], covariates: Sequence[Hashable]
) -> np.ndarray:
    """Return the lower and the upper limit of each column, as (2, n_columns)."""
    # A key may be a position or a label. If it could be either, it is a label.
    positions: dict[Hashable, int] = {i: i for i in range(len(labels))}
    positions.update({label: i for i, label in enumerate(labels)})
    if isinstance(censored, Mapping):
        expected = f"keyed by columns among {list(labels)}"
        require(all(key in positions for key in censored), "censored", censored, expected)
        pairs = {positions[key]: pair for key, pair in censored.items() if pair is not None}
    else:
        exempt = {positions.get(covariate) for covariate in covariates}
        pairs = {i: censored for i in range(len(labels)) if i not in exempt}
    return np.transpose([_as_numbers(pairs.get(i, (None, None))) for i in range(len(labels))])


def _as_numbers(pair: Any) -> tuple[float, float]:
    low, high = pair
    return -np.inf if low is None else float(low), np.inf if high is None else float(high)


def _is_pair(pair: Any) -> bool:
    if not isinstance(pair, tuple | list | np.ndarray) or np.ndim(np.array(pair, object)) != 1:
        return False
    if len(pair) != 2 or not all(end is None or is_number(end) for end in pair):
        return False
    low, high = _as_numbers(pair)
    return low < high
