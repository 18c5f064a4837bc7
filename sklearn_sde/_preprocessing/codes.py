"""Filling a column of integer codes, such as status flags, whose weighted mean is not a code.

The usual fill is the code nearest in time. But few distinct values may also be counts, or a flag
that follows a cycle or the other columns. The model's fill, rounded to a code, is then better.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from .._data.gaps import nearest_observed
from .._data.holdout import hold_out_runs
from .._data.record import Record

# The model overrules the nearest code if it has at most this fraction of the squared error, and
# is better at more of the held-out values by so many standard errors of a sign test.
MAX_SQUARED_ERROR_RATIO = 0.8
MIN_WIN_Z_SCORE = 2.0


def round_to_codes(values: np.ndarray, observed: np.ndarray) -> np.ndarray:
    """Replace each value by the closest one in `observed`. Both may hold NaN, which stays."""
    codes = np.unique(observed[~np.isnan(observed)])
    if not len(codes):
        return values
    midpoints = (codes[1:] + codes[:-1]) / 2
    return np.where(np.isnan(values), np.nan, codes[np.searchsorted(midpoints, values)])


def predictable_codes(
    fill: Callable[[Sequence[Record], Sequence[np.ndarray]], list[np.ndarray]],
    records: Sequence[Record],
    columns: Sequence[Any],
    causal: bool,
) -> list[Any]:
    """Return those code columns whose held-out values the model fills better than the nearest code.

    `fill` takes records and their targets, and returns the model's values. Each of the `columns`
    is an index into a record's values.
    """
    if not columns:
        return []
    held_out = [_hold_out(record.values, columns) for record in records]
    gappy = [record.without(cells) for record, cells in zip(records, held_out, strict=True)]
    trials = fill(gappy, held_out)

    predictable = []
    for index in columns:
        comparisons = []
        for record, rest, cells, trial in zip(records, gappy, held_out, trials, strict=True):
            by_model = round_to_codes(trial[index], rest.values[index])
            nearest = nearest_observed(rest.values[index], causal, rest.time_index)
            in_all_cells = np.array([record.values[index], by_model, nearest])
            comparisons.append(in_all_cells[:, cells[index]])
        if _model_beats_nearest(*np.hstack(comparisons)):
            predictable.append(index)
    return predictable


def _hold_out(values: np.ndarray, columns: Sequence[Any]) -> np.ndarray:
    """Mark runs of values in some columns that are about as long as the gaps there."""
    held_out = np.zeros(values.shape, bool)
    for index in columns:
        missing = np.isnan(values[index])
        by_place = missing.reshape(len(missing), 1, -1).T
        held_out[index] = hold_out_runs(by_place, min_remaining=2).T.reshape(missing.shape)
    return held_out


def _model_beats_nearest(truth: np.ndarray, by_model: np.ndarray, nearest: np.ndarray) -> bool:
    """Tell whether the model's rounded fills of held-out values are clearly the better ones."""
    model_errors, nearest_errors = np.abs(by_model - truth), np.abs(nearest - truth)
    n_wins = np.sum(model_errors < nearest_errors)
    n_losses = np.sum(model_errors > nearest_errors)
    wins_more_often = n_wins - n_losses > MIN_WIN_Z_SCORE * np.sqrt(n_wins + n_losses)
    is_closer = np.nansum(model_errors**2) < MAX_SQUARED_ERROR_RATIO * np.nansum(nearest_errors**2)
    return bool(wins_more_often and is_closer)
