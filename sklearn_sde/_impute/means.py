"""What is taken out of a table's series before their fill, and put back after it.

That is the mean that covariates and the local clock explain, and any lasting step. What is in
doubt about it becomes an error bar.
"""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Self

import numpy as np

from .._data.record import Key, Record
from .._data.times import typical_step
from .._mean.covariates import DAY, Design, Drivers
from .._mean.regression import Regression
from .._utils.linalg import NUGGET
from .fill import Fill
from .grouping import TableLearner

FEWEST = 12  # values from which weights are learned
MAX_STEPS = 2**15  # of time, likewise
OWN_WEIGHTS = 500  # values with which a series of a panel gets its own
FORGOTTEN = 512  # steps, to which a longer pause is cut
SLOTS = 48  # of the day, at most
MAX_LEAPS = 4  # lasting steps in a record; more are its nature
LASTING, TALL = 50, 4.0  # values on either side of one, and its height over the series' spread


class Covariates(NamedTuple):
    """The columns that explain the others."""

    positions: tuple[int, ...] = ()  # of those among the values
    names: tuple[Hashable, ...] = ()  # of those, and then of the categories


class Shift(NamedTuple):
    """Each cell of a record is ``offset + gain * residual``; the gain serves logarithms."""

    offset: np.ndarray
    gain: np.ndarray
    variance: np.ndarray  # what the doubt about both adds to the residual

    def remove(self, record: Record) -> Record:
        arrays: dict[str, Any] = {
            name: (array - self.offset * (name != "errors")) / self.gain
            for name, array in record.arrays.items()
            if name != "times"
        }
        if self.variance.any():
            arrays["errors"] = np.sqrt(self.variance + arrays.get("errors", 0) ** 2)
        return replace(record, **arrays)

    def restore(self, fill: Fill, record: Record) -> None:
        """Put the mean back into a fill of the `record`, in place."""
        if fill.std is not None:
            fill.std[...] *= self.gain
        for layer in fill.estimates:
            layer *= self.gain
            layer += self.offset
            if record.floor is not None:  # rounding must not take a value off its limit
                np.clip(layer, record.floor, record.ceiling, out=layer)


@dataclass(frozen=True)
class Means:
    """The regression of each explained column: for some series, and under None for the rest."""

    covariates: tuple[int, ...]
    regressions: dict[tuple[Key | None, int], Regression]
    step: float  # of time
    is_log: np.ndarray  # for each column, whether its mean is that of the logarithms
    # For each column in which the fit found steps, the `drift` of a walk that would swing as far.
    stepped: dict[int, float] = field(default_factory=dict)

    @classmethod
    def learn(
        cls, learner: TableLearner, records: Sequence[Record], covariates: Covariates
    ) -> tuple[Self, list[Record]]:
        """Also return the records without their means, as far as their covariates are known."""
        longest = max(records, key=lambda record: len(record.values))
        times = longest.row_times
        step = longest.step or max(typical_step(times), np.ptp(times) / (8 * len(times)))
        tables = [_table(record.values) for record in records]
        is_log = np.array([learner.fixed_warp(i) is not None for i in range(tables[0].shape[1])])
        means = cls(covariates.positions, {}, float(step) or 1.0, is_log)
        numbers = [table[:, means.covariates] for table in tables]
        known = np.ma.masked_invalid(np.concatenate(numbers)).mean(axis=0).filled(0)
        drivers = [means._drivers(*pair, known) for pair in zip(records, numbers, strict=True)]
        is_unsure = [np.isnan(own).any(axis=1, keepdims=True) for own in numbers]
        if 2 * sum(map(np.sum, is_unsure)) > sum(map(len, numbers)):  # too many rows to do without
            is_unsure = [np.zeros_like(rows) for rows in is_unsure]
        is_explained = ~np.isin(np.arange(tables[0].shape[1]), means.covariates)
        records = [
            record.without((rows & is_explained).reshape(record.values.shape))
            for record, rows in zip(records, is_unsure, strict=True)
        ]
        for i in np.flatnonzero(is_explained).tolist():
            n_slots = means._slots(longest, i)
            if not covariates.names and not n_slots:
                continue
            series = [means._series(record, i) for record in records]
            for key, members in _pools(series).items():
                pieces = [
                    _fullest(series[j], drivers[j], MAX_STEPS // len(members)) for j in members
                ]
                if sum(one.n_observed for one, _ in pieces) >= FEWEST:
                    ones, own = zip(*pieces, strict=True)
                    design = Design.learn(own, covariates.names, n_slots)
                    means.regressions[key, i] = Regression.learn(
                        learner.learner, design, ones, own, learner.drops_outliers
                    )
        shifts = [means._shift(*pair) for pair in zip(records, drivers, strict=True)]
        stepped = {i: drift for _, columns in shifts for i, drift in columns.items()}
        plain = [s.remove(r) if s else r for r, (s, _) in zip(records, shifts, strict=True)]
        return replace(means, stepped=stepped), plain

    @property
    def has_clock(self) -> bool:
        return any("clock" in one.terms for one in self.regressions.values())

    def terms(self, position: int) -> list[str]:
        kept = (one.terms for (_, i), one in self.regressions.items() if i == position)
        return [*dict.fromkeys(sum(kept, ())), *["steps"] * (position in self.stepped)]

    def unread(self, record: Record) -> np.ndarray:
        """Mark the gaps of the covariates."""
        return np.isnan(record.values) & np.isin(np.arange(len(self.is_log)), self.covariates)

    def shift(
        self, record: Record, filled: Sequence[np.ndarray], with_band: bool, causal: bool
    ) -> Shift | None:
        """Return a record's mean, if it has one, given the fill of its covariates and its std."""
        numbers, spread = (_table(layer)[:, self.covariates] for layer in filled)
        drivers = self._drivers(record, numbers, np.zeros(len(self.covariates)))
        return self._shift(record, drivers, np.nan_to_num(spread), with_band, causal)[0]

    def _shift(
        self,
        record: Record,
        drivers: Drivers,
        spread: np.ndarray | None = None,
        with_band: bool = False,
        causal: bool = False,
    ) -> tuple[Shift | None, dict[int, float]]:
        """Also return the columns that have a lasting step, as in `stepped`."""
        values, stepped = self._scaled(record.values), {}
        mean, variance = np.zeros((2, *values.shape))
        for i in range(values.shape[1]) if self.regressions or len(values) > 2 * LASTING else ():
            if own := self.regressions.get((record.key, i)) or self.regressions.get((None, i)):
                mean[:, i] = own.mean(drivers)
                if spread is None:  # in a fit, whose spectrum must not learn the first rows' error
                    variance[:, i] = own.design.unseen_past(drivers.ticks, own.weights)
                else:
                    variance[:, i] = own.doubt(drivers, mean[:, i], spread)
                if with_band:
                    variance[:, i] += own.weights_doubt(drivers, ~np.isnan(values[:, i]), causal)
            may_step = not causal and i not in self.covariates
            if may_step and (steps := lasting_steps(values[:, i] - mean[:, i])):
                mean[:, i] += steps[0]
                variance[:, i] += steps[1] * with_band
                rest = max(np.nanvar(values[:, i] - mean[:, i]), NUGGET * steps[0].var())
                stepped[i] = float(6 * steps[0].var() / rest / len(values))
        if not mean.any() and not variance.any():
            return None, stepped
        if self.is_log.any():  # an error bar is relative to the usual size of a residual
            usual = np.ma.masked_invalid(values - mean).mean(axis=0).filled(0)
            variance *= np.exp(2 * usual * self.is_log)
        parts = mean * ~self.is_log, np.exp(mean * self.is_log), variance
        return Shift(*(part.reshape(record.values.shape) for part in parts)), stepped

    def _scaled(self, values: np.ndarray) -> np.ndarray:
        return np.log(_table(values), out=_table(values).copy(), where=self.is_log)

    def _series(self, record: Record, position: int) -> Record:
        values, errors = _table(record.values)[:, position], record.errors
        if errors is not None:
            errors = _table(errors)[:, position] / np.where(
                self.is_log[position] & (values > 0), values, 1
            )
        return Record(self._scaled(record.values)[:, position], errors, key=record.key)

    def _drivers(self, record: Record, numbers: np.ndarray, usual: np.ndarray) -> Drivers:
        """Draw straight lines across gaps in the numbers; an empty one gets its `usual` value."""
        steps = np.diff(record.row_times, prepend=record.row_times[0]) / (record.step or self.step)
        ticks, numbers = np.cumsum(np.minimum(steps, FORGOTTEN)), numbers.copy()
        labels = np.full((len(ticks), 2), np.nan) if record.labels is None else record.labels.copy()
        for own, level in zip((*numbers.T, labels[:, 0]), (*usual, np.nan), strict=True):
            if (gaps := np.isnan(own)).any():
                own[gaps] = (
                    level if gaps.all() else np.interp(ticks[gaps], ticks[~gaps], own[~gaps])
                )
        return Drivers(numbers, labels[:, 2:], labels[:, 0], ticks)

    def _slots(self, record: Record, position: int) -> int:
        """Return the slots of the day, if a column follows the wall clock more than the sun."""
        count = min(round(DAY / self.step), SLOTS)
        if record.labels is None or count < 4:
            return 0
        changes, (wall, offset) = (
            np.diff(_table(record.values)[:, position]),
            record.labels[1:, :2].T,
        )
        seen, explained = ~np.isnan(changes + wall), []
        for seconds in (wall, wall - offset):
            slots = (seconds[seen] / DAY % 1 * count + 1e-6).astype(int)
            sums = np.bincount(slots, changes[seen])
            explained.append(np.sum(sums**2 / np.maximum(np.bincount(slots), 1)))
        chance = count * np.sum(changes[seen] ** 2) / max(seen.sum(), 1)
        return count * bool(explained[0] > explained[1] + chance)


def lasting_steps(series: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
    """Return what a few abrupt, lasting steps add to a series, 0 at its end, and the variance.

    Across a gap the step is spread out, since it may have come at any time.
    """
    rows = np.flatnonzero(~np.isnan(series))
    if len(rows) <= 2 * LASTING:
        return None
    x = series[rows]
    # A median of three, so that no spike hides a step.
    x[1:-1] = x[1:-1].clip(np.minimum(x[:-2], x[2:]), np.maximum(x[:-2], x[2:]))
    jumps = np.diff(x)
    cuts = np.sort(np.argpartition(-np.abs(jumps), MAX_LEAPS)[:MAX_LEAPS]) + 1
    lengths = np.diff(cuts, prepend=0, append=len(x))
    cuts = cuts[np.minimum(lengths[:-1], lengths[1:]) >= LASTING]
    cuts = cuts[np.abs(jumps[cuts - 1]) > np.abs(jumps).max(initial=0) / TALL]

    def stepped(sizes: np.ndarray) -> np.ndarray:
        return np.cumsum(np.bincount(cuts, sizes, len(x))) - sizes.sum()

    def tall(sizes: np.ndarray, bar: float) -> np.ndarray:
        return np.abs(sizes) > bar * np.std(x - stepped(sizes))

    if not len(cuts) or not len(cuts := cuts[tall(jumps[cuts - 1], TALL / 2)]):
        return None
    # Measure each between the means of as many values as tell it best elsewhere.
    sums, best = np.append(0, np.cumsum(x - stepped(jumps[cuts - 1]))), (np.inf, 0.0)
    reach = min(np.diff(cuts, prepend=0, append=len(x)).min(), len(x) // 8)
    for width in 2 ** np.arange(int(np.log2(reach)) + 1):
        changes = (sums[2 * width :] - 2 * sums[width:-width] + sums[: -2 * width]) / width
        best = min(
            best, (np.median(np.abs(changes)), changes[cuts - width]), key=lambda pair: pair[0]
        )
    sizes = jumps[cuts - 1] + best[1]
    sizes *= tall(sizes, TALL)
    offsets, everywhere = stepped(sizes), np.arange(len(series))
    mean = np.interp(everywhere, rows, offsets)
    variance = np.maximum(np.interp(everywhere, rows, offsets**2) - mean**2, 0) * np.isnan(series)
    return (mean, variance) if sizes.any() else None


def _table(array: np.ndarray) -> np.ndarray:
    return array.reshape(len(array), -1)


def _pools(series: Sequence[Record]) -> dict[Key | None, list[int]]:
    """Return the series behind each regression. The common one takes a bounded share of all."""
    usable = [j for j, one in enumerate(series) if one.n_observed]
    total = sum(len(series[j].values) for j in usable)
    pools: dict[Key | None, list[int]] = (
        {None: usable[:: 1 + total // (4 * MAX_STEPS)]} if usable else {}
    )
    if len(series) > 1:
        least = max(OWN_WEIGHTS, 10 * len(series))
        pools |= {series[j].key: [j] for j in usable if series[j].n_observed >= least}
    return pools


def _fullest(series: Record, drivers: Drivers, n_steps: int) -> tuple[Record, Drivers]:
    """Return the run of at most so many steps that holds the most values."""
    seen = np.flatnonzero(~np.isnan(series.values))
    ticks = drivers.ticks[seen]
    stops = np.searchsorted(ticks, ticks + max(n_steps, FEWEST))
    first = np.argmax(stops - np.arange(len(seen)))
    # The rows before the first value still tell the delayed effects.
    rows = slice(max(seen[first] - min(n_steps, FORGOTTEN), 0), seen[stops[first] - 1] + 1)
    return series[rows], drivers.within(rows)
