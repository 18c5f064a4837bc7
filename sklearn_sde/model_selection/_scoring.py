"""Fill the hidden values of one repeat, and compare the fills with the truth."""

from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np

from .._data.gaps import observed_neighbours
from .._data.record import Record
from .._estimators.fill_workflow import Filler
from .._impute.fill import Fill
from .._io.reading import ParsedInput
from .._io.rows.series import Series
from ._columns import Holdout, ReportColumns

_INTERVAL_LEVELS = (0.025, 0.975)  # the quantiles that bound the 95% prediction interval


class Predictions(NamedTuple):
    """Arrays with an entry for each scored value."""

    column: np.ndarray  # its position among the report's columns
    row: np.ndarray  # its position in the input
    gap_rows: np.ndarray  # the length of the gap around it, with any adjoining missing values
    true: np.ndarray
    filled: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    interpolated: np.ndarray

    @classmethod
    def concatenate(cls, parts: Sequence[Self]) -> Self:
        """Join the predictions of several records or repeats."""
        return cls(*(np.concatenate(arrays) for arrays in zip(*parts, strict=True)))

    def scores(self, n_columns: int) -> dict[str, np.ndarray]:
        """Return the figures of the report, each with an entry for each column."""
        n_hidden = np.bincount(self.column, minlength=n_columns)
        divisor = np.where(n_hidden > 0, n_hidden, np.nan)

        def column_means(score: np.ndarray) -> np.ndarray:
            return np.bincount(self.column, weights=score, minlength=n_columns) / divisor

        error = self.filled - self.true
        return {
            "rmse": np.sqrt(column_means(error**2)),
            "linear_rmse": np.sqrt(column_means((self.interpolated - self.true) ** 2)),
            "bias": column_means(error),
            "coverage": column_means((self.lower <= self.true) & (self.true <= self.upper)),
            "n_hidden": n_hidden,
        }


def predict_hidden(
    filler: Filler, parsed: ParsedInput, columns: ReportColumns, holdouts: list[Holdout]
) -> Predictions:
    """Fit without the hidden values, and predict them. There is a holdout for each record."""
    fills = _fit_and_fill(filler, parsed, [holdout.hidden for holdout in holdouts])
    by_record = zip(parsed.series, parsed.records, holdouts, fills, strict=True)
    return Predictions.concatenate([_scored_values(*parts, columns) for parts in by_record])


def _fit_and_fill(filler: Filler, parsed: ParsedInput, hidden: list[np.ndarray]) -> list[Fill]:
    """Fit without the hidden values, and fill them, with a 95% prediction interval.

    `hidden` has a mask for each record, and the result a `Fill` for each.
    """
    training = [record.without(mask) for record, mask in zip(parsed.records, hidden, strict=True)]
    model = filler.fit(parsed, training)
    job = filler.job(model, parsed, std=False, levels=_INTERVAL_LEVELS)
    fills = job.run(training, hidden)
    # Angles that differ by whole turns are equal, so score the one closest to the truth.
    for record, fill in zip(parsed.records, fills, strict=True):
        whole_turns = model.turns_between(fill.values, record.values)
        for estimate in fill.estimates:  # the fill and its quantiles, changed in place
            estimate += whole_turns
    return fills


def _scored_values(
    series: Series, record: Record, holdout: Holdout, fill: Fill, columns: ReportColumns
) -> Predictions:
    """Collect the predictions for the scored cells of one record."""
    cells = np.nonzero(columns.view(holdout.scored))
    visible = columns.view(record.without(holdout.hidden).values)
    before, after = observed_neighbours(np.isnan(visible))
    times = record.time_index if columns.time_axis == 0 else np.arange(len(visible))
    lower, upper = fill.quantiles
    # With layout="rows", the view has swapped the rows of the input with axis 1.
    record_rows = cells[columns.time_axis]
    return Predictions(
        column=cells[-1],
        row=_input_rows(series, len(record.values))[record_rows],
        gap_rows=after[cells] - before[cells] - 1,
        true=columns.view(record.values)[cells],
        filled=columns.view(fill.values)[cells],
        lower=columns.view(lower)[cells],
        upper=columns.view(upper)[cells],
        interpolated=_interpolate_linearly(visible, times)[cells],
    )


def _input_rows(series: Series, n_cells: int) -> np.ndarray:
    """Return the position in the input of each of the `n_cells` rows of a series' record.

    It is -1 for a timestamp that the input lacks. If the input repeats a timestamp, it is the
    position of the first such row.
    """
    if isinstance(series.rows, slice):
        return np.arange(n_cells)
    if series.cells is None:
        return series.rows
    rows = np.full(n_cells, -1)
    cells, first_in_cell = np.unique(series.cells, return_index=True)
    rows[cells] = series.rows[first_in_cell]
    return rows


def _interpolate_linearly(values: np.ndarray, times: np.ndarray) -> np.ndarray:
    """Fill NaN by linear interpolation along axis 0, and with the nearest value at the ends."""
    table = values.reshape(len(values), -1).copy()
    for series in table.T:
        observed = ~np.isnan(series)
        if observed.any():
            series[:] = np.interp(times, times[observed], series[observed])
    return table.reshape(values.shape)
