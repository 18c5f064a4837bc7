"""The start of a fit with censored values: each column's transform, and a guess of those values.

The fit itself knows no inequalities, so it is given *stand-ins* for them. The first stand-ins are
rough guesses with standard errors. Each later fit gets a draw from the posterior under the fit
before it, which is the stochastic EM algorithm.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..._data.record import Record
from ..._preprocessing.censoring import Tobit, choose_censored_transform
from ..._preprocessing.log_transform import LogTransform
from ..fill import Index
from ..grouping import TableLearner

N_FITS = 3  # five more would lower the error of the restored values by 2% or less


def start_censored_fit(
    learner: TableLearner,
    records: Sequence[Record],
    indices: Sequence[Index],
    covariates: Sequence[int],
) -> tuple[TableLearner, list[Record]]:
    """Return the learner with each censored column's transform fixed, and the first stand-ins.

    `indices` select the columns of a record, and `covariates` are positions in `indices`.
    """
    values = _join_columns([record.values for record in records], indices)
    sides = _join_columns([record.sides for record in records], indices)
    transforms = {}
    guesses, errors = values.copy(), np.zeros(values.shape)
    for i in np.flatnonzero(sides.any(axis=0)).tolist():
        rows = ~np.isnan(values[:, i])
        regressors = _standardise(values[rows][:, [] if i in covariates else list(covariates)])
        column = values[rows, i], sides[rows, i], regressors
        transform = learner.fixed_log_transform(i)
        if learner.may_choose_transform(i):
            transform = transforms[i] = choose_censored_transform(*column)
        is_censored = sides[:, i] != 0
        guesses[is_censored, i], errors[is_censored, i] = _guess(*column, transform)

    pairs = zip(_split(guesses, records, indices), _split(errors, records, indices), strict=True)
    started = [with_stand_ins(record, *pair) for record, pair in zip(records, pairs, strict=True)]
    return replace(learner, transforms=transforms), started


def with_stand_ins(record: Record, values: np.ndarray, errors: np.ndarray | None = None) -> Record:
    """Return a copy of the record with these values and errors in its censored cells.

    In those cells `Record.censoring`, which is -1 or 1 for the side of a limit, becomes NaN. That
    marks them as stand-ins.
    """
    cells = record.is_censored
    if errors is not None:
        given_errors = 0.0 if record.errors is None else record.errors
        record = replace(record, errors=np.where(cells, errors, given_errors))
    return replace(
        record, values=np.where(cells, values, record.values), censoring=np.where(cells, np.nan, 0)
    )


def _guess(
    values: np.ndarray, sides: np.ndarray, regressors: np.ndarray, transform: LogTransform | None
) -> tuple[np.ndarray, np.ndarray]:
    """Return a value and a standard error for each censored value of a column."""
    scaled = values if transform is None else transform.forward(values)
    mean, variance = Tobit.fit(scaled, sides, regressors).beyond(scaled, sides).moments()
    if transform is None:
        return mean, np.sqrt(variance)
    guess = transform.inverse(mean)
    return guess, np.sqrt(variance) / transform.slope(guess)


def _standardise(table: np.ndarray) -> np.ndarray:
    """Give each column the mean 0 and the variance 1, with 0 in its gaps."""
    masked = np.ma.masked_invalid(table)
    return np.ma.filled((masked - masked.mean(axis=0)) / masked.std(axis=0), 0.0)


def _join_columns(arrays: Sequence[np.ndarray], indices: Sequence[Index]) -> np.ndarray:
    """Gather an array for each record in one table, of shape (n_cells, n_columns)."""
    columns = [np.concatenate([array[index].ravel() for array in arrays]) for index in indices]
    return np.stack(columns, axis=1)


def _split(
    table: np.ndarray, records: Sequence[Record], indices: Sequence[Index]
) -> list[np.ndarray]:
    """Undo `_join_columns`."""
    ends = np.cumsum([record.values[indices[0]].size for record in records])
    arrays = [np.empty(record.values.shape) for record in records]
    for array, rows in zip(arrays, np.split(table, ends[:-1]), strict=True):
        for index, column in zip(indices, rows.T, strict=True):
            array[index] = column.reshape(array[index].shape)
    return arrays
