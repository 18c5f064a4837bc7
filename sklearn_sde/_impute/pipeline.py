"""All that an imputer learns, and the steps around its Gaussian model, in a row."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from .._gp.record import Record, count_observed
from .channels import part_indices
from .group import Fill, Request
from .grouping import TableLearner
from .panel import PanelModel
from .table import Likelihood, TableModel
from .transforms import Angle, Limits, Meter, learn_kind


class Policy(NamedTuple):
    """The parameters that act when a model is applied."""

    outliers: str | None
    floors: Collection[int]  # the columns that keep to a floor that they show
    ceilings: Collection[int]
    n_jobs: int | None


@dataclass(frozen=True)
class Imputation:
    """Kinds are straightened, outliers dropped and limits attached; then the panel fills."""

    panel: PanelModel
    kinds: dict[int, Angle | Meter]
    limits: dict[int, Limits]
    unobserved: np.ndarray  # the places at which the fit never saw a value
    counts: np.ndarray | None = None  # of each column's values, and of the outliers among them

    @classmethod
    def learn(
        cls,
        learner: TableLearner,
        records: Sequence[Record],
        channels: tuple[int, ...],
        kinds: Mapping[int, str],
    ) -> "Imputation":
        count_observed(*records)
        indices = part_indices(records[0].values.shape, channels)
        unobserved = np.all([np.isnan(r.values).all(axis=0) for r in records], axis=0)
        learned = {}
        for i, name in kinds.items():
            fullest = max((record[indices[i]] for record in records), key=lambda r: r.n_observed)
            learned[i] = learn_kind(name, fullest.values.ravel(), fullest.ticks)
        straight = [_straightened(record, learned, indices) for record in records]
        panel = PanelModel.learn(
            replace(learner, unwarped=tuple(kinds)), straight, channels, unobserved
        )

        flags = panel.find_outliers(straight, causal=False) if learner.drops_outliers else None
        limits, counts = {}, np.zeros((len(indices), 2), int)
        for i, index in enumerate(indices):
            values = np.concatenate([record.values[index].ravel() for record in records])
            counts[i, 0] = np.count_nonzero(~np.isnan(values))
            if flags:  # one spike must not take a limit away
                is_spike = np.concatenate([found[index].ravel() for found in flags])
                values, counts[i, 1] = values[~is_spike], np.count_nonzero(is_spike)
            if i not in kinds and (found := Limits.learn(values)) != Limits():
                limits[i] = found
        return cls(panel, learned, limits, unobserved, counts)

    @property
    def table(self) -> TableModel:
        return self.panel.table

    def having_seen(self, records: Sequence[Record], policy: Policy, causal: bool) -> "Imputation":
        """Return the model without the limits that these records cross, but for outliers."""
        limits = dict(self.limits)
        for record in self._without_outliers(records, policy, causal)[0] if limits else ():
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
        return self.panel.find_outliers([self._forward(record) for record in records], causal)

    def fill(
        self,
        records: Sequence[Record],
        wanted: Sequence[np.ndarray],
        request: Request,
        policy: Policy,
    ) -> tuple[list[Fill], Sequence[np.ndarray]]:
        """Return each record with its wanted cells filled, and which cells were."""
        plain, flags = self._without_outliers(records, policy, request.causal)
        if policy.outliers == "replace":
            for record, found in zip(records, flags, strict=True):
                found[: record.past] = False
            wanted = [cells | more for cells, more in zip(wanted, flags, strict=True)]
        plain = [self._with_limits(record, policy, request.causal) for record in plain]
        fills = self.panel.fill(plain, wanted, request, policy.n_jobs)
        for record, cells, fill in zip(records, wanted, fills, strict=True):
            points = fill.layers[: request.n_points]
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
            if request.std:
                fill.layers[-1][~cells & ~np.isnan(record.values)] = 0
        return fills, wanted

    def log_likelihood(self, records: Sequence[Record], policy: Policy) -> Likelihood:
        plain = self._without_outliers(records, policy, causal=False)[0]
        return self.panel.log_likelihood(plain, policy.n_jobs)

    def _indices(self, record: Record) -> list[tuple[Any, ...]]:
        return part_indices(record.values.shape, self.table.channels)

    def _forward(self, record: Record) -> Record:
        return _straightened(record, self.kinds, self._indices(record)) if self.kinds else record

    def _without_outliers(
        self, records: Sequence[Record], policy: Policy, causal: bool
    ) -> tuple[list[Record], list[np.ndarray]]:
        straight = [self._forward(record) for record in records]
        if policy.outliers is None:
            return straight, []
        flags = self.panel.find_outliers(straight, causal)
        return [record.without(f) for record, f in zip(straight, flags, strict=True)], flags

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


def _straightened(
    record: Record, kinds: Mapping[int, Angle | Meter], indices: list[tuple[Any, ...]]
) -> Record:
    values = record.values.copy() if kinds else record.values
    for i, kind in kinds.items():
        part = values[indices[i]]
        part[...] = kind.forward(part.ravel(), record.ticks).reshape(part.shape)
    return replace(record, values=values)
