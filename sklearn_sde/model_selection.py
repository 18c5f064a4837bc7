"""Measure how well gaps are filled, on the data at hand."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import ndimage
from sklearn.base import clone
from sklearn.utils.parallel import Parallel, delayed

from ._data.record import Record, count_observed
from ._estimators.fill_workflow import Filler
from ._estimators.imputer import GaussianFieldImputer
from ._io.reading import Reading, adapt
from ._utils import validation as check

__all__ = ["cross_validate_gaps"]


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
    """Hide gaps like the record's own, fit again, and score the fill.

    The hidden gaps are the record's own gaps, moved in time, so they have the same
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
        About this share of the observed values is hidden each time.
    n_jobs : int or None, default=None
        Number of joblib workers over which the repeats are spread.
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
        - ``coverage``: share of hidden values between the quantiles at 2.5% and 97.5%
        - ``n_hidden``: number of values behind these figures
    """
    valid = isinstance(imputer, GaussianFieldImputer)
    check.require(valid, "imputer", imputer, "a GaussianFieldImputer")
    check.check_count("n_repeats", n_repeats, 1)
    check.require(check.is_number(hide) and 0 < hide <= 0.5, "hide", hide, "above 0, at most 0.5")
    check.check_n_jobs(n_jobs)
    filler = Filler(clone(imputer).set_params(sample_posterior=False))
    reading = Reading(adapt(X, filler.options), times=times)
    records = reading.records
    count_observed(*records)
    check.check_result("n_repeats", n_repeats, reading.values.size)
    is_table = reading.values.ndim < 3 and not filler.layout(reading, reading.values)[1]
    width = len(reading.labels) if is_table else 1

    # Below, time is axis 0 and the columns of the report are the last axis.
    def arrange(array: np.ndarray) -> np.ndarray:
        if is_table:
            return array.reshape(len(array), -1)
        return np.moveaxis(array, filler.gap_axis, 0)[..., None]

    def choose(record: Record, gaps: np.ndarray) -> np.ndarray:
        hidden = np.zeros(gaps.shape, bool)
        arrange(hidden)[:] = _hide(~np.isnan(arrange(record.values)), arrange(gaps), hide, rng)
        return hidden

    rng = np.random.default_rng(check.draw_seed(random_state))
    own_gaps = filler.wanted(reading)
    repeats = [list(map(choose, records, own_gaps)) for _ in range(n_repeats)]
    fills = Parallel(n_jobs)(delayed(_refill)(filler, reading, masks) for masks in repeats)

    sums = np.zeros((4, width))
    for masks, layers in zip(repeats, fills, strict=True):
        for record, *arrays in zip(records, masks, *layers, strict=True):
            truth, mask, filled, low, high = map(arrange, (record.values, *arrays))
            ticks = np.arange(len(truth)) if filler.gap_axis else record.ticks
            error, linear = (
                filled - truth,
                _interpolate(np.where(mask, np.nan, truth), ticks) - truth,
            )
            terms = [error**2, linear**2, (low <= truth) & (truth <= high), mask]
            sums += [np.where(mask, term, 0).reshape(-1, width).sum(axis=0) for term in terms]
    squared, linear, coverage = sums[:3] / np.where(sums[3] > 0, sums[3], np.nan)
    names = reading.labels if is_table else [reading.source.name or 0]
    return {
        "column": np.fromiter(names, object),
        "rmse": np.sqrt(squared),
        "linear_rmse": np.sqrt(linear),
        "coverage": coverage,
        "n_hidden": sums[3].astype(int),
    }


def _refill(filler: Filler, reading: Reading, hidden: list[np.ndarray]) -> Any:
    """Fit without the hidden cells, and return their fill and the ends of its band."""
    gappy = [record.without(mask) for record, mask in zip(reading.records, hidden, strict=True)]
    model = filler.fit(reading, gappy)
    layers = filler.job(model, reading, False, (0.025, 0.975))(gappy, hidden)
    # An angle is as good as the one a turn away.
    for record, *grids in zip(reading.records, *layers, strict=True):
        shift = model.turns_between(grids[0], record.values)
        for grid in grids:
            grid += shift
    return layers


def _hide(
    observed: np.ndarray, gaps: np.ndarray, share: float, rng: np.random.Generator
) -> np.ndarray:
    """Choose whole gaps, moved in time, until each column has lost about its share."""
    hidden = np.zeros_like(observed)
    gaps = gaps & observed.any(axis=0)
    # Columns move together, so that sensors that fail together still do.
    shifts = rng.integers(1, max(len(gaps), 2), 30)
    for j in range(observed.shape[-1]):
        seen, chosen = observed[..., j], hidden[..., j]
        pattern = gaps[..., j] if gaps[..., j].any() else rng.random(seen.shape) < share
        goal = share * seen.sum()
        for shift in shifts:
            labels, count = ndimage.label(np.roll(pattern, shift, axis=0))
            sizes = np.bincount(labels[seen & ~chosen], minlength=count + 1)
            order = 1 + rng.permutation(count)
            before = np.cumsum(sizes[order]) - sizes[order] + chosen.sum()
            chosen |= seen & np.isin(labels, order[before < goal])
            if chosen.sum() >= goal:
                break
        # Interpolation needs something left at each place.
        chosen &= (seen & ~chosen).any(axis=0)
    return hidden


def _interpolate(values: np.ndarray, time: np.ndarray) -> np.ndarray:
    """Fill each line along axis 0 with straight lines, level beyond its ends."""
    lines = values.reshape(len(values), -1).copy()
    for line in lines.T:
        known = ~np.isnan(line)
        if known.any():
            line[:] = np.interp(time, time[known], line[known])
    return lines.reshape(values.shape)
