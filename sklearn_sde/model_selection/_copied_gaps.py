"""Hide values in copies of a record's gaps, shifted in time."""

import numpy as np
from scipy import ndimage

from .._data.record import Record
from ._columns import Holdout, ReportColumns, known_values

_MAX_SHIFTS = 30  # shifted copies of the gap pattern that are tried to hide enough values


def hide_copied_gaps(
    record: Record,
    gaps: np.ndarray,
    columns: ReportColumns,
    fraction: float,
    rng: np.random.Generator,
) -> Holdout:
    """Hide about `fraction` of each column's observed values, in copies of `gaps`.

    The mask `gaps` has the shape of the record.
    """
    hidden = np.zeros(gaps.shape, bool)
    observed = columns.view(known_values(record))
    # A location that is never observed has no gap that could be shifted.
    gaps = columns.view(gaps) & observed.any(axis=0)
    # All columns use the same shifts, so that sensors that fail together are hidden together.
    shifts = rng.integers(1, max(len(gaps), 2), _MAX_SHIFTS)
    for column in columns.scored:
        pattern = gaps[..., column]
        if not pattern.any():  # there are no gaps to copy, so hide single values
            pattern = rng.random(pattern.shape) < fraction
        columns.view(hidden)[..., column] = _hide_shifted_gaps(
            observed[..., column], pattern, shifts, fraction, rng
        )
    return Holdout(hidden, scored=hidden)


def _hide_shifted_gaps(
    observed: np.ndarray,
    pattern: np.ndarray,
    shifts: np.ndarray,
    fraction: float,
    rng: np.random.Generator,
) -> np.ndarray:
    """Return a mask of about `fraction` of the observed values of one column.

    The mask `pattern` is rolled along axis 0 by each shift in turn. Its connected regions, the
    gaps, are then hidden whole and in random order, until enough values are hidden.
    """
    hidden = np.zeros_like(observed)
    n_to_hide = fraction * observed.sum()
    for shift in shifts:
        gap_ids, n_gaps = ndimage.label(np.roll(pattern, shift, axis=0))  # 0 outside the gaps
        n_visible_by_id = np.bincount(gap_ids[observed & ~hidden], minlength=n_gaps + 1)
        shuffled_ids = 1 + rng.permutation(n_gaps)
        # Take each gap for which the count of hidden values, before adding it, is still too low.
        n_added = n_visible_by_id[shuffled_ids]
        n_hidden_before = np.cumsum(n_added) - n_added + hidden.sum()
        hidden |= observed & np.isin(gap_ids, shuffled_ids[n_hidden_before < n_to_hide])
        if hidden.sum() >= n_to_hide:
            break
    # Hide nothing at a location that would have no value left to interpolate from.
    return hidden & (observed & ~hidden).any(axis=0)
