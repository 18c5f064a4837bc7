"""All that an imputer learns, and the steps around its Gaussian model, in a row."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from .._data.record import Key, Record, count_observed
from .._multivariate.channels import part_indices
from .._preprocessing.transforms import Angle, Limits, Meter, learn_kind
from .fill import Fill, Request
from .grouping import TableLearner
from .means import FORGOTTEN, Covariates, Means, Shift
from .panel import PanelModel
from .table import Likelihood, TableModel


class Policy(NamedTuple):
    """The parameters that act when a model is applied."""

    outliers: str | None
    floors: Collection[int]  # the columns that keep to a floor that they show
    ceilings: Collection[int]
    n_jobs: int | None


class Prepared(NamedTuple):
    """A straightened record without its outliers, its mean, and where the outliers were."""

    record: Record
    shift: Shift | None
    flags: Any


@dataclass(frozen=True)
class Imputation:
    """Kinds are straightened, means and outliers taken out, limits attached; the panel fills."""

    panel: PanelModel
    kinds: dict[int, Angle | Meter]
    limits: dict[int, Limits]
    unobserved: np.ndarray  # the places at which the fit never saw a value
    counts: np.ndarray | None = None  # of each column's values, and of the outliers among them
    means: Means | None = None

    @classmethod
    def learn(
        cls,
        learner: TableLearner,
        records: Sequence[Record],
        channels: tuple[int, ...],
        kinds: Mapping[int, str],
        covariates: Covariates,
    ) -> "Imputation":
        count_observed(*records)
        indices = part_indices(records[0].values.shape, channels)
        unobserved = np.all([np.isnan(r.values).all(axis=0) for r in records], axis=0)
        learned = {}
        for i, name in kinds.items():
            fullest = max((record[indices[i]] for record in records), key=lambda r: r.n_observed)
            learned[i] = learn_kind(name, fullest.values.ravel(), fullest.ticks)
        straight = [_straightened(record, learned, indices) for record in records]
        learner, means = replace(learner, unwarped=(*kinds, *covariates.positions)), None
        # A given spectrum or a mean of zero refers to the values as they are.
        is_free = learner.frozen is None and learner.learner.center
        if covariates.names or (is_free and not learner.is_grid and records[0].values.ndim < 3):
            means, straight = Means.learn(learner, straight, covariates)
            learner = replace(learner, drifts=means.stepped)
        panel = PanelModel.learn(learner, straight, channels, unobserved)

        flags = panel.find_outliers(straight, causal=False) if learner.drops_outliers else None
        limits, counts = {}, np.zeros((len(indices), 2), int)
        for i, index in enumerate(indices):
            values = np.concatenate([record.values[index].ravel() for record in records])
            counts[i, 0] = np.count_nonzero(~np.isnan(values))
            if flags and i not in covariates.positions:  # one spike must not take a limit away
                is_spike = np.concatenate([found[index].ravel() for found in flags])
                values, counts[i, 1] = values[~is_spike], np.count_nonzero(is_spike)
            if i not in kinds and (found := Limits.learn(values)) != Limits():
                limits[i] = found
        return cls(panel, learned, limits, unobserved, counts, means)

    @property
    def table(self) -> TableModel:
        return self.panel.table

    @property
    def covariates(self) -> tuple[int, ...]:
        return self.means.covariates if self.means else ()

    @property
    def delay(self) -> int:
        """The rows for which a covariate's effect may last."""
        return FORGOTTEN * bool(self.covariates)

    def memory(self, key: Key, causal: bool) -> int:
        """Return the rows of a series' past that inform a fill."""
        return max(self.panel.memory(key, causal), self.delay)

    def having_seen(self, records: Sequence[Record], policy: Policy, causal: bool) -> "Imputation":
        """Return the model without the limits that these records cross, but for outliers."""
        limits = dict(self.limits)
        for record, _, _ in self._prepared(records, policy, causal) if limits else ():
            for i, index in enumerate(self._indices(record)):
                if i in limits:
                    limits[i] = Limits(*map(float, limits[i].given(record.values[index], False)))
        return replace(self, limits=limits)

    def turns_between(self, filled: np.ndarray, values: np.ndarray) -> np.ndarray:
        """Return the whole turns that bring each filled angle closest to a value; else 0."""
        shift, indices = np.zeros(values.shape), part_indices(values.shape, self.table.channels)
        for i, kind in self.kinds.items():
            if isinstance(kind, Angle):
                shift[indices[i]] = kind.turn * np.rint((values - filled)[indices[i]] / kind.turn)
        return np.nan_to_num(shift)

    def find_outliers(self, records: Sequence[Record], causal: bool) -> list[np.ndarray]:
        return [
            one.flags for one in self._prepared(records, Policy("ignore", (), (), None), causal)
        ]

    def fill(
        self,
        records: Sequence[Record],
        wanted: Sequence[np.ndarray],
        request: Request,
        policy: Policy,
    ) -> tuple[list[Fill], Sequence[np.ndarray]]:
        """Return each record with its wanted cells filled, and which cells were."""
        has_spread = request.std or bool(request.levels) or request.seed is not None
        plain, shifts, flags = zip(
            *self._prepared(records, policy, request.causal, has_spread), strict=True
        )
        if policy.outliers == "replace":
            for record, found in zip(records, flags, strict=True):
                found[: record.past] = False
            wanted = [cells | more for cells, more in zip(wanted, flags, strict=True)]
        limited = [self._with_limits(record, policy, request.causal) for record in plain]
        fills = self.panel.fill(_residuals(limited, shifts), wanted, request, policy.n_jobs)
        for record, shift, fill in zip(limited, shifts, fills, strict=True):
            if shift:
                shift.restore(fill, record)
        for record, cells, fill in zip(records, wanted, fills, strict=True):
            points = fill.estimates
            for i, kind in self.kinds.items():
                index = self._indices(record)[i]
                series = np.where(cells[index], np.nan, record.values[index]).ravel()
                back = kind.backward(
                    [layer[index].ravel() for layer in points], series, record.ticks
                )
                for layer, new in zip(points, back, strict=True):
                    layer[index] = new.reshape(layer[index].shape)
            # All that was not wanted comes back as it was.
            for layer in points:
                np.copyto(layer, record.values, where=~cells)
            if fill.std is not None:
                fill.std[~cells & ~np.isnan(record.values)] = 0
        return fills, wanted

    def log_likelihood(self, records: Sequence[Record], policy: Policy) -> Likelihood:
        plain, shifts, _ = zip(*self._prepared(records, policy, causal=False), strict=True)
        result = self.panel.log_likelihood(_residuals(plain, shifts), policy.n_jobs)
        gains = (s.gain[~np.isnan(r.values)] for r, s in zip(plain, shifts, strict=True) if s)
        return result._replace(total=result.total - sum(np.log(gain).sum() for gain in gains))

    def _indices(self, record: Record) -> list[tuple[Any, ...]]:
        return part_indices(record.values.shape, self.table.channels)

    def _forward(self, record: Record) -> Record:
        return _straightened(record, self.kinds, self._indices(record)) if self.kinds else record

    def _prepared(
        self, records: Sequence[Record], policy: Policy, causal: bool, has_spread: bool = False
    ) -> list[Prepared]:
        straight = [self._forward(record) for record in records]
        shifts: list[Shift | None] = [None] * len(records)
        if self.means:
            gaps = [self.means.unread(record) for record in straight]
            fills = [[record.values, 0 * record.values] for record in straight]
            if any(cells.any() for cells in gaps):
                request = Request(True, None, (), causal)
                fills = [f.layers for f in self.panel.fill(straight, gaps, request, policy.n_jobs)]
            shifts = [
                self.means.shift(*pair, has_spread, causal)
                for pair in zip(straight, fills, strict=True)
            ]
        if policy.outliers is None:
            return [Prepared(*pair, None) for pair in zip(straight, shifts, strict=True)]
        flags = self.panel.find_outliers(_residuals(straight, shifts), causal)
        for found, shift in zip(flags, shifts, strict=True):
            found[..., self.covariates] = False
            found &= shift is None or shift.variance == 0  # a gap in a covariate may hide the cause
        return [
            Prepared(r.without(f), s, f) for r, s, f in zip(straight, shifts, flags, strict=True)
        ]

    def _with_limits(self, record: Record, policy: Policy, causal: bool) -> Record:
        if not self.limits:
            return record
        indices, shape = self._indices(record), record.values.shape
        size = shape if causal else (1, *shape[1:])
        floor, ceiling = np.full(size, -np.inf), np.full(size, np.inf)
        for i, limits in self.limits.items():
            low, high = limits.given(record.values[indices[i]], causal)
            floor[indices[i]] = low if i in policy.floors else -np.inf
            ceiling[indices[i]] = high if i in policy.ceilings else np.inf
        floor, ceiling = np.broadcast_to(floor, shape), np.broadcast_to(ceiling, shape)
        return replace(record, floor=floor, ceiling=ceiling)


def _residuals(records: Sequence[Record], shifts: Sequence[Shift | None]) -> list[Record]:
    return [s.remove(record) if s else record for record, s in zip(records, shifts, strict=True)]


def _straightened(
    record: Record, kinds: Mapping[int, Angle | Meter], indices: list[tuple[Any, ...]]
) -> Record:
    values = record.values.copy() if kinds else record.values
    for i, kind in kinds.items():
        part = values[indices[i]]
        part[...] = kind.forward(part.ravel(), record.ticks).reshape(part.shape)
    return replace(record, values=values)
