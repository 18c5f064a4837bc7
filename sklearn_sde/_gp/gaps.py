"""Which gaps to fill, and what lies on either side of them."""

import numpy as np

LONG = 2**13  # rows, from which empty ends are worth cutting off


def fillable(
    missing: np.ndarray,
    limit: float | None,
    extrapolate: bool,
    axis: int,
    ticks: np.ndarray | None = None,
) -> np.ndarray:
    """Mark the missing cells whose gap, measured along one axis, is to be filled.

    `ticks` place the rows, in the unit of the `limit`. A gap lacks one step of its distance.
    """
    if limit is None and extrapolate:
        return missing
    missing = np.moveaxis(missing, axis, 0)
    n, (before, after) = len(missing), neighbours(missing)
    lengths = after - before
    if ticks is not None:
        ends = np.r_[ticks, ticks[-1] + 1, ticks[0] - 1]
        lengths = ends[after] - ends[before] - 1e-6
    wanted = missing & (lengths - 1 <= (np.inf if limit is None else limit))
    if not extrapolate:
        wanted &= (before >= 0) & (after < n)
    return np.moveaxis(wanted, 0, axis)


def occupied(used: np.ndarray) -> slice:
    """Return the rows from the first marked cell to the last, if that saves much work."""
    if len(used) < LONG:
        return slice(None)
    rows = np.flatnonzero(used.reshape(len(used), -1).any(axis=1))
    is_mostly_idle = len(rows) and 4 * (rows[-1] + 1 - rows[0]) < len(used)
    return slice(rows[0], rows[-1] + 1) if is_mostly_idle else slice(None)


def beyond(series: np.ndarray, cells: np.ndarray, ticks: np.ndarray) -> np.ndarray:
    """Return how far each marked cell lies outside the observed span; 0 within it."""
    seen = ~np.isnan(series)
    first, last = ticks[seen.argmax()], ticks[len(seen) - 1 - seen[::-1].argmax()]
    return np.abs(ticks[cells] - ticks[cells].clip(first, last))


def neighbours(missing: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the last observed row up to each cell, or -1, and the first from it on, or n."""
    n = len(missing)
    rows = np.arange(n).reshape(-1, *[1] * (missing.ndim - 1))
    before = np.maximum.accumulate(np.where(missing, -1, rows))
    return before, np.minimum.accumulate(np.where(missing, n, rows)[::-1])[::-1]


def nearest_observed(values: np.ndarray, causal: bool, ticks: np.ndarray) -> np.ndarray:
    """Give each gap the closest observed value along axis 0, or the last one before it."""
    n, (before, after) = len(values), neighbours(np.isnan(values))
    own, ends = ticks.reshape(-1, *[1] * (values.ndim - 1)), np.r_[ticks, np.inf, -np.inf]
    looks_back = (after == n) | (own - ends[before] <= ends[after] - own)
    return np.take_along_axis(values, np.where(looks_back | causal, before.clip(0), after), 0)
