"""The model of all the columns of a record."""

from collections.abc import Hashable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from .._data.record import Record
from .._gp.kernel import Factors
from .._multivariate.channels import part_indices
from .._utils import validation as check
from .._utils.runtime import run_all, warn
from .column import Column
from .fill import Fill, Request
from .group import Group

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
                flags[index] = column.find_outliers(record[index], causal)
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
        result, converged = Fill.empty(record.values, request), True
        for indices, fills in zip(places, run_all(Group.fill, jobs, n_jobs), strict=True):
            for index, fill in zip(indices, fills, strict=True):
                converged &= fill.converged
                result.insert(index, wanted[index], fill)
        return replace(result, converged=converged)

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


def coherency(
    table: TableModel, a: Any, b: Any, labels: Iterable[Any] | None, strategy: str
) -> tuple[np.ndarray, np.ndarray]:
    """Return frequencies, and ``E[conj(A) B] / sqrt(E|A|**2 E|B|**2)`` at each.

    The columns are given by label or by position. `strategy` is the imputer's.
    """
    if table.is_grid:
        raise ValueError(
            "coherency relates the columns of a table, but X was fitted as one grid. Fit a "
            "table with one series in each column, with strategy='multivariate'."
        )
    names = [] if labels is None else list(labels)
    a, b = _position(table, "a", a, names), _position(table, "b", b, names)
    if strategy == "univariate" and a != b:
        warn(
            "strategy='univariate' takes the columns as unrelated, so their coherency is 0. "
            "To measure it, fit with strategy='multivariate'."
        )
    group = next(group for group in table.groups if a in group.positions)
    spectrum = group.columns[group.positions.index(a)].spectrum
    frequencies = np.asarray(spectrum.frequencies)
    if a == b or b not in group.positions or group.relation is None:
        return frequencies, np.full(len(frequencies), complex(a == b))
    i, j = group.positions.index(a), group.positions.index(b)
    if isinstance(group.relation, Factors):
        both = spectrum.spectrum * group.columns[j].spectrum.spectrum
        return frequencies, group.relation.cross_spectrum(i, j) / np.sqrt(both) + 0j
    return frequencies, group.relation.coherency(j, i, frequencies * spectrum.geometry.spacing[0])


def _position(table: TableModel, name: str, column: Any, labels: list[Any]) -> int:
    n = table.n_columns
    is_label = isinstance(column, Hashable) and column in labels
    position = labels.index(column) if is_label else column
    expected = f"one of the columns {labels}, or " * bool(labels) + f"a position below {n}"
    check.require(check.is_integer(position) and -n <= position < n, name, column, expected)
    was_seen = table.columns[position] is not None
    check.require(was_seen, name, column, "a column that had observed values in the fit")
    return int(position) % n
