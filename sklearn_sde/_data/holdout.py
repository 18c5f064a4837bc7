"""Masks of held-out cells, on which a fit compares the fills of two models.

All masks have shape (n_sets, n_columns, n_rows), for independent sets of the same columns. They
use no seed of the user's, so the choice of a model does not depend on ``random_state``.
"""

import numpy as np

from .gaps import observed_neighbours

HOLDOUT_FRACTION = 0.15  # of the observed values
MIN_HOLDOUT_RUNS = 8  # runs are shortened until at least so many are expected
MAX_RUN_FRACTION = 1 / 4  # of the rows, in one run


def hold_out_runs(missing: np.ndarray, min_remaining: int) -> np.ndarray:
    """Choose random runs of observed cells that are about as long as the real gaps.

    Nothing is held out of a column that would keep fewer than `min_remaining` values.
    """
    n_sets, n_columns, n_rows = missing.shape
    run_length = _run_length(missing)
    draws = np.random.default_rng(0).random((n_sets, n_columns, n_rows // run_length + 1))
    held_out = np.repeat(draws < HOLDOUT_FRACTION, run_length, axis=-1)[..., :n_rows] & ~missing
    n_remaining = np.sum(~missing & ~held_out, axis=(0, 2))
    return held_out & (n_remaining >= min_remaining)[:, None]


def hold_out_one_per_row(missing: np.ndarray, min_remaining: int) -> np.ndarray:
    """Choose runs of observed cells whose rows are otherwise complete.

    The first candidates are copies of the real gaps, which have realistic lengths, shifted by a
    third of the record. Rows without such a candidate get random ones from `hold_out_runs`.
    """
    candidates = np.roll(missing, missing.shape[-1] // 3, axis=-1)
    candidates |= hold_out_runs(missing, min_remaining) & ~candidates.any(axis=1, keepdims=True)
    is_only_gap_in_row = np.sum(candidates | missing, axis=1, keepdims=True) == 1
    return candidates & ~missing & is_only_gap_in_row


def _run_length(missing: np.ndarray) -> int:
    """Return the mean length of the gap around a missing cell, capped to leave enough runs."""
    n_rows = missing.shape[-1]
    by_row = np.moveaxis(missing, -1, 0)
    before, after = observed_neighbours(by_row)
    gap_lengths = (after - before - 1)[by_row]
    mean_length = gap_lengths.mean() if len(gap_lengths) else n_rows
    max_length = min(MAX_RUN_FRACTION * n_rows, HOLDOUT_FRACTION * missing.size // MIN_HOLDOUT_RUNS)
    return max(int(min(mean_length, max_length)), 1)
