"""The start of a fit with censored values: each column's scale, and a first guess of its sites.

The fit itself knows no inequalities. It is given *sites*, which are pseudo-observations with
standard errors (see `_gp.censoring`), and alternates with the search for better ones.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..._data.record import Record
from ..._preprocessing.censoring import Tobit, choose_censored_transform
from ..._preprocessing.log_transform import LogTransform
from ..fill import Index
from ..grouping import TableLearner

N_FITS = 3  # the first finds about half of the variance that the limits hide, and the last all


def start_censored_fit(
    learner: TableLearner, records: Sequence[Record], indices: Sequence[Index]
) -> tuple[TableLearner, list[Record]]:
    """Return the learner with the transform of each censored column fixed, and the first sites.

    `indices` select the columns of a record.
    """
    transforms = {}
    sited = [with_sites(record, record.values, np.zeros(record.values.shape)) for record in records]
    for i, index in enumerate(indices):
        columns = [record[index] for record in records]
        values = np.concatenate([column.values.ravel() for column in columns])
        sides = np.concatenate([column.sides.ravel() for column in columns])
        values, sides = values[~np.isnan(values)], sides[~np.isnan(values)]
        if not sides.any():
            continue
        transform = learner.fixed_log_transform(i)
        if learner.may_choose_transform(i):
            transform = transforms[i] = choose_censored_transform(values, sides)

        tobit = Tobit.fit(_forward(transform, values), sides)
        for column, record in zip(columns, sited, strict=True):
            cells = column.is_censored
            mean, variance = tobit.beyond(
                _forward(transform, column.values[cells]), column.sides[cells]
            ).moments()
            guess = mean if transform is None else transform.inverse(mean)
            slope = 1.0 if transform is None else transform.slope(guess)
            assert record.errors is not None
            record.values[index][cells], record.errors[index][cells] = (
                guess,
                np.sqrt(variance) / slope,
            )
    return replace(learner, transforms=transforms), sited


def with_sites(record: Record, values: np.ndarray, errors: np.ndarray) -> Record:
    """Return a copy of the record with these values and errors in its censored cells.

    Their sides become NaN, which marks them as sites.
    """
    cells = record.is_censored
    given_errors = 0.0 if record.errors is None else record.errors
    return replace(
        record,
        values=np.where(cells, values, record.values),
        errors=np.where(cells, errors, given_errors),
        censoring=np.where(cells, np.nan, 0),
    )


def _forward(transform: LogTransform | None, values: np.ndarray) -> np.ndarray:
    return values if transform is None else transform.forward(values)
