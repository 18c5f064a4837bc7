"""Cross-validation of an imputer: hide observed values, fill them, and measure the error."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import ArrayLike
from scipy import ndimage
from sklearn.base import clone
from sklearn.utils.parallel import Parallel, delayed

from ._data.record import Record, count_observed
from ._estimators.fill_workflow import Filler
from ._estimators.imputer import GaussianFieldImputer
from ._impute.fill import Fill
from ._io.dispatch import adapt
from ._io.reading import ParsedInput
from ._utils import validation as check

__all__ = ["cross_validate_gaps"]

_INTERVAL_LEVELS = (0.025, 0.975)  # the quantiles that bound the 95% prediction interval
_MAX_SHIFTS = 30  # shifted copies of the gap pattern that are tried to hide enough values


def cross_validate_gaps(
    imputer: GaussianFieldImputer,
    X: ArrayLike,
    *,
    n_repeats: int = 5,
    hide: float = 0.1,
    n_jobs: int | None = None,
    random_state: check.Seed = 0,
    times: ArrayLike | None = None,
) -> dict[str, np.ndarray]:
    """Hide observed values in realistic gaps, fit again, and score the fill.

    The hidden gaps are copies of the gaps in X, shifted in time, so they have the same
    lengths and shapes. Where there are none to copy, single values are hidden.

    Parameters
    ----------
    imputer : GaussianFieldImputer
        Fitted afresh in each repeat, and left as it is. Gaps that its `max_gap` or
        `extrapolate` would leave unfilled are not copied.
    X : array-like
        The record, as for :meth:`GaussianFieldImputer.fit`.
    n_repeats : int, default=5
        Number of fits, each with other values hidden.
    hide : float, default=0.1
        About this fraction of the observed values is hidden each time.
    n_jobs : int or None, default=None
        Number of joblib workers that run the repeats.
    random_state : int, RandomState, Generator or None, default=0
        Seeds the choice of gaps.
    times : array-like of shape (n_rows,), default=None
        As for :meth:`GaussianFieldImputer.fit`.

    Returns
    -------
    report : dict of ndarray
        One entry for each column, or a single one for a field, ready for
        ``pandas.DataFrame(report)``. Figures are NaN where ``n_hidden`` is 0.

        - ``column``: its name or position
        - ``rmse``: root mean square error of the fill
        - ``linear_rmse``: that of linear interpolation in time
        - ``coverage``: fraction of hidden values between the quantiles at 2.5% and 97.5%
        - ``n_hidden``: number of values behind these figures
    """
    is_imputer = isinstance(imputer, GaussianFieldImputer)
    check.require(is_imputer, "imputer", imputer, "a GaussianFieldImputer")
    check.check_count("n_repeats", n_repeats, 1)
    check.require(check.is_number(hide) and 0 < hide <= 0.5, "hide", hide, "above 0, at most 0.5")
    check.check_n_jobs(n_jobs)
    filler = Filler(clone(imputer).set_params(sample_posterior=False))
    parsed = ParsedInput(adapt(X, filler.options), times=times)
    count_observed(*parsed.records)  # raises if every value is missing
    # Raise if the results of all repeats would not fit in memory.
    check.check_result("n_repeats", n_repeats, parsed.values.size)
    columns = _ReportColumns.from_input(filler, parsed)

    rng = np.random.default_rng(check.draw_seed(random_state))
    gap_masks = filler.target_masks(parsed)  # the missing cells that the imputer would fill
    masks_by_repeat = [
        [
            _choose_hidden(record, gaps, columns, hide, rng)
            for record, gaps in zip(parsed.records, gap_masks, strict=True)
        ]
        for _ in range(n_repeats)
    ]
    fills_by_repeat = Parallel(n_jobs)(
        delayed(_fit_and_fill)(filler, parsed, masks) for masks in masks_by_repeat
    )

    totals = np.zeros((4, len(columns.names)))
    for masks, fills in zip(masks_by_repeat, fills_by_repeat, strict=True):
        for record, hidden, fill in zip(parsed.records, masks, fills, strict=True):
            totals += _score_sums(record, hidden, fill, columns)
    squared_error, linear_squared_error, n_covered, n_hidden = totals
    divisor = np.where(n_hidden > 0, n_hidden, np.nan)
    return {
        "column": np.fromiter(columns.names, object),
        "rmse": np.sqrt(squared_error / divisor),
        "linear_rmse": np.sqrt(linear_squared_error / divisor),
        "coverage": n_covered / divisor,
        "n_hidden": n_hidden.astype(int),
    }


@dataclass(frozen=True)
class _ReportColumns:
    """The parts that are scored separately: each column of a table, or a whole field."""

    names: list[Hashable]
    is_table: bool
    time_axis: int  # of a record: 1 with layout="rows", and otherwise 0

    @classmethod
    def from_input(cls, filler: Filler, parsed: ParsedInput) -> Self:
        """Treat the data as a table, unless the imputer models them as a grid."""
        if parsed.values.ndim < 3:
            _, is_grid = filler.layout(parsed, parsed.values)
            if not is_grid:
                return cls(parsed.labels, is_table=True, time_axis=filler.time_axis)
        name = parsed.source.name if parsed.source.name else 0
        return cls([name], is_table=False, time_axis=filler.time_axis)

    def view(self, array: np.ndarray) -> np.ndarray:
        """View an array that is shaped like a record as (n_times, ..., n_columns)."""
        if self.is_table:
            return array.reshape(len(array), -1)
        return np.moveaxis(array, self.time_axis, 0)[..., None]


def _choose_hidden(
    record: Record,
    gaps: np.ndarray,
    columns: _ReportColumns,
    fraction: float,
    rng: np.random.Generator,
) -> np.ndarray:
    """Return a mask of about `fraction` of each column's observed values, in copies of `gaps`.

    Both masks have the shape of the record.
    """
    hidden = np.zeros(gaps.shape, bool)
    observed = ~np.isnan(columns.view(record.values))
    # A location that is never observed has no gap that could be shifted.
    gaps = columns.view(gaps) & observed.any(axis=0)
    # All columns use the same shifts, so that sensors that fail together are hidden together.
    shifts = rng.integers(1, max(len(gaps), 2), _MAX_SHIFTS)
    for column in range(observed.shape[-1]):
        pattern = gaps[..., column]
        if not pattern.any():  # there are no gaps to copy, so hide single values
            pattern = rng.random(pattern.shape) < fraction
        columns.view(hidden)[..., column] = _hide_shifted_gaps(
            observed[..., column], pattern, shifts, fraction, rng
        )
    return hidden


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


def _score_sums(
    record: Record, hidden: np.ndarray, fill: Fill, columns: _ReportColumns
) -> np.ndarray:
    """Sum the scores of one record over its hidden values.

    Returns
    -------
    sums : ndarray of shape (4, n_columns)
        The squared error of the fill, that of linear interpolation, the number of values inside
        the prediction interval, and the number of hidden values.
    """
    truth = columns.view(record.values)
    hidden = columns.view(hidden)
    lower, upper = map(columns.view, fill.quantiles)
    times = record.time_index if columns.time_axis == 0 else np.arange(len(truth))
    interpolated = _interpolate_linearly(np.where(hidden, np.nan, truth), times)

    def sum_over_hidden(score: np.ndarray) -> np.ndarray:
        return np.where(hidden, score, 0).reshape(-1, len(columns.names)).sum(axis=0)

    return np.array(
        [
            sum_over_hidden((columns.view(fill.values) - truth) ** 2),
            sum_over_hidden((interpolated - truth) ** 2),
            sum_over_hidden((lower <= truth) & (truth <= upper)),
            sum_over_hidden(hidden),
        ]
    )


def _interpolate_linearly(values: np.ndarray, times: np.ndarray) -> np.ndarray:
    """Fill NaN by linear interpolation along axis 0, and with the nearest value at the ends."""
    table = values.reshape(len(values), -1).copy()
    for series in table.T:
        observed = ~np.isnan(series)
        if observed.any():
            series[:] = np.interp(times, times[observed], series[observed])
    return table.reshape(values.shape)
