"""The function `cross_validate_gaps`, and the tables that it returns."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import clone
from sklearn.utils.parallel import Parallel, delayed

from .._data.record import count_observed
from .._estimators.fill_workflow import Filler
from .._estimators.imputer import GaussianFieldImputer
from .._io.dispatch import adapt
from .._io.reading import ParsedInput
from .._utils import validation as check
from ._columns import ReportColumns
from ._copied_gaps import hide_copied_gaps
from ._scoring import Predictions, predict_hidden
from ._sized_gaps import check_gap_lengths, hide_gaps_of_length

Table = dict[str, np.ndarray]


def cross_validate_gaps(
    imputer: GaussianFieldImputer,
    X: ArrayLike,
    *,
    gap_lengths: Iterable[Any] | None = None,
    n_repeats: int = 5,
    hide: float = 0.1,
    return_predictions: bool = False,
    n_jobs: int | None = None,
    random_state: check.Seed = 0,
    times: ArrayLike | None = None,
) -> Table | tuple[Table, Table]:
    """Hide observed values in realistic gaps, fit again, and score the fill.

    By default, the hidden gaps are copies of the gaps in X, shifted in time, so they have the
    same lengths and shapes. Where there are none to copy, single values are hidden.
    Covariates are never hidden.

    Parameters
    ----------
    imputer : GaussianFieldImputer
        Fitted afresh in each repeat, and left as it is. Gaps that its `max_gap` or
        `extrapolate` would leave unfilled are not copied.
    X : array-like
        The record, as for :meth:`GaussianFieldImputer.fit`.
    gap_lengths : list of int or time spans, default=None
        Hide gaps of these lengths, such as ``[1, 24]`` or ``["2h", "1D"]``, in place of
        copies. Each length has separate fits and scores, even if it exceeds `max_gap`.
        A gap has an observed value on either side, and encloses missing values only where
        complete stretches are too few. A time span is rounded to whole steps, which at uneven
        times are typical intervals. The columns of a table get their gaps independently.
        A field loses whole rows, and is scored at the locations where the gap has that length.
    n_repeats : int, default=5
        Number of fits for each gap length, each with other values hidden.
    hide : float, default=0.1
        About this fraction of the observed values is hidden each time.
    return_predictions : bool, default=False
        Whether to return the values behind the report too.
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
        ``pandas.DataFrame(report)``. Figures are NaN where ``n_hidden`` is 0, as it is for
        a covariate. With `gap_lengths`, each column has an entry for each length.

        - ``column``: its name or position
        - ``gap_length``: as given, and only with `gap_lengths`
        - ``rmse``: root mean square error of the fill
        - ``linear_rmse``: that of linear interpolation in time
        - ``bias``: mean of the filled minus the true values
        - ``coverage``: fraction of hidden values between the quantiles at 2.5% and 97.5%
        - ``n_hidden``: number of values behind these figures
    predictions : dict of ndarray
        One entry for each scored value. Only returned if `return_predictions` is True.

        - ``repeat``: the number of the repeat, from 0
        - ``column``: as in the report
        - ``row``: the position of its row in X. Rows that share a step of a regular time grid
          are hidden together, and listed as the first of them, with their mean.
        - ``gap_length``: as given, or else the rows in its gap, with adjoining missing values
        - ``true``, ``filled``: the value and its fill. An angle is filled within half a turn
          of the true one.
        - ``lower``, ``upper``: the quantiles at 2.5% and 97.5%
    """
    is_imputer = isinstance(imputer, GaussianFieldImputer)
    check.require(is_imputer, "imputer", imputer, "a GaussianFieldImputer")
    check.check_count("n_repeats", n_repeats, 1)
    check.require(check.is_number(hide) and 0 < hide <= 0.5, "hide", hide, "above 0, at most 0.5")
    check.check_flag("return_predictions", return_predictions)
    check.check_n_jobs(n_jobs)
    lengths = None if gap_lengths is None else check_gap_lengths(gap_lengths)
    filler = Filler(clone(imputer).set_params(sample_posterior=False))
    parsed = ParsedInput(adapt(X, filler.options), times=times)
    count_observed(*parsed.records)  # raises if every value is missing
    # Raise if the results of all repeats would not fit in memory.
    n_lengths = 1 if lengths is None else len(lengths)
    check.check_result("n_repeats", n_repeats, n_lengths * parsed.values.size)
    columns = ReportColumns.from_input(filler, parsed)

    # A trial is one fit, with a holdout for each record. The repeats of a length are adjacent.
    rng = np.random.default_rng(check.draw_seed(random_state))
    if lengths is None:
        gap_masks = filler.target_masks(parsed)  # the missing cells that the imputer would fill
        trials = [
            [
                hide_copied_gaps(record, gaps, columns, hide, rng)
                for record, gaps in zip(parsed.records, gap_masks, strict=True)
            ]
            for _ in range(n_repeats)
        ]
    else:
        trials = [
            hide_gaps_of_length(parsed, length, columns, hide, rng)
            for length in lengths
            for _ in range(n_repeats)
        ]
    by_trial = Parallel(n_jobs)(
        delayed(predict_hidden)(filler, parsed, columns, holdouts) for holdouts in trials
    )

    names = np.fromiter(columns.names, object)
    report = _report(by_trial, names, lengths, n_repeats)
    if not return_predictions:
        return report
    return report, _prediction_table(by_trial, names, lengths, n_repeats)


def _report(
    by_trial: list[Predictions], names: np.ndarray, lengths: np.ndarray | None, n_repeats: int
) -> Table:
    """Pool the repeats, and return the scores by column, and within a column by gap length."""
    scores_by_length = [
        Predictions.concatenate(by_trial[first : first + n_repeats]).scores(len(names))
        for first in range(0, len(by_trial), n_repeats)
    ]
    report = {"column": np.repeat(names, len(scores_by_length))}
    if lengths is not None:
        report["gap_length"] = np.tile(lengths, len(names))
    for key in scores_by_length[0]:
        report[key] = np.column_stack([scores[key] for scores in scores_by_length]).ravel()
    return report


def _prediction_table(
    by_trial: list[Predictions], names: np.ndarray, lengths: np.ndarray | None, n_repeats: int
) -> Table:
    """List the scored values of all trials."""
    predictions = Predictions.concatenate(by_trial)
    trial_numbers = np.repeat(np.arange(len(by_trial)), [len(trial.row) for trial in by_trial])
    length_numbers, repeats = np.divmod(trial_numbers, n_repeats)
    return {
        "repeat": repeats,
        "column": names[predictions.column],
        "row": predictions.row,
        "gap_length": predictions.gap_rows if lengths is None else lengths[length_numbers],
        "true": predictions.true,
        "filled": predictions.filled,
        "lower": predictions.lower,
        "upper": predictions.upper,
    }
