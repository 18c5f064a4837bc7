"""The model of all the columns of a record."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from .._gp.record import Record
from .._runtime import run_all
from .channels import part_indices
from .column import Column
from .group import Fill, Group, Request

BATCH_CELLS = 2**16  # of independent records that are solved at once


class Likelihood(NamedTuple):
    """A log density, and the number of observed values behind it."""

    total: float
    n_observed: int
    converged: bool


@dataclass(frozen=True)
class TableModel:
    """Independent groups of columns. A grid is one column, and an empty column is in none."""

    groups: tuple[Group, ...]
    n_columns: int
    channels: tuple[int, ...]  # the axes that list the columns, counted from the end
    is_grid: bool  # whether a column is a field, or was asked to be

    @cached_property
    def columns(self) -> list[Column | None]:
        found: dict[int, Column] = {}
        for group in self.groups:
            found.update(zip(group.positions, group.columns, strict=True))
        return [found.get(i) for i in range(self.n_columns)]

    def memory(self, causal: bool) -> int:
        return max(group.memory(causal) for group in self.groups)

    def find_outliers(self, record: Record, causal: bool) -> np.ndarray:
        flags = np.zeros(record.values.shape, bool)
        for column, index in zip(
            self.columns, part_indices(flags.shape, self.channels), strict=True
        ):
            if column is not None:
                flags[index] = column.find_outliers(record.values[index], causal)
        return flags

    def fill(
        self, record: Record, wanted: np.ndarray, request: Request, n_jobs: int | None
    ) -> Fill:
        """Return the record with its wanted cells filled."""
        places, jobs = [], []
        for i, (group, indices) in enumerate(self._problems(record)):
            cells = [wanted[index] for index in indices]
            if any(where.any() for where in cells):
                seed = None if request.seed is None else request.seed + i
                places.append(indices)
                jobs.append(
                    (group, [record[j] for j in indices], cells, request._replace(seed=seed))
                )
        layers, converged = unfilled(record, request), True
        for indices, fills in zip(places, run_all(Group.fill, jobs, n_jobs), strict=True):
            for index, fill in zip(indices, fills, strict=True):
                converged &= fill.converged
                for layer, piece in zip(layers, fill.layers, strict=True):
                    layer[index][wanted[index]] = piece
        return Fill(layers, converged)

    def log_likelihood(self, record: Record, n_jobs: int | None) -> Likelihood:
        """Score a record. Constant columns do not count, unless all are."""
        jobs = [(group, [record[j] for j in indices]) for group, indices in self._problems(record)]
        jobs = [job for job in jobs if not job[0].columns[0].spectrum.constant] or jobs
        totals, converged = zip(*run_all(Group.log_likelihood, jobs, n_jobs), strict=True)
        n_observed = sum(part.n_observed for _, parts in jobs for part in parts)
        return Likelihood(float(sum(totals)), n_observed, all(converged))

    def _problems(self, record: Record) -> Iterator[tuple[Group, list[tuple[Any, ...]]]]:
        """Yield independent problems, each with the indices of its columns in the record."""
        values = record.values
        indices = part_indices(values.shape, self.channels)
        for group in self.groups:
            batches: list[tuple[slice, ...]] = [()]
            if group.columns[0].spectrum.geometry.stacked:
                # The size of a batch must not depend on n_jobs, since the results do on it.
                size = max(1, BATCH_CELLS // values[0].size)
                batches = [(slice(i, i + size),) for i in range(0, len(values), size)]
            for rows in batches:
                yield group, [rows + indices[i] for i in group.positions]


def unfilled(record: Record, request: Request) -> list[np.ndarray]:
    """Return the layers of a fill before any gap is filled."""
    layers = [record.values.copy() for _ in range(request.n_points)]
    return [*layers, np.where(np.isnan(record.values), np.nan, 0)] if request.std else layers
