"""The model of all the columns of a record."""

from collections.abc import Hashable, Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, SupportsIndex, cast

import numpy as np

from .._data.record import Record
from .._gp.relations import NYQUIST_FREQUENCY, Factors, band_centres
from .._mean.column_mean import ColumnMean
from .._multivariate.channels import column_indexers
from .._multivariate.coherence import band_starts
from .._multivariate.coherency_errors import sampling_errors
from .._utils import validation as check
from .._utils.runtime import run_jobs, warn
from .column import Column
from .fill import Fill, Index, Request
from .group import Group

MAX_BATCH_CELLS = 2**16  # in the independent records that are solved at once


class Likelihood(NamedTuple):
    """A log density, the number of observations behind it, and whether its solves converged."""

    total: float
    n_observed: int
    converged: bool


class Problem(NamedTuple):
    """A part of a record that can be solved apart from all others."""

    group: Group
    indices: list[Index]  # of each of the group's columns in the record
    series: slice = slice(None)  # of a stack

    def parts(self, record: Record) -> list[Record]:
        return [record[index] for index in self.indices]

    def means(self, means: Mapping[int, ColumnMean]) -> dict[int, ColumnMean]:
        """Select from the means of a table's columns, and number them within the group."""
        return {
            i: means[position].select(self.series)
            for i, position in enumerate(self.group.positions)
            if position in means
        }


@dataclass(frozen=True)
class TableModel:
    """Independent groups of columns. A field is one column, and an empty column is in no group."""

    groups: tuple[Group, ...]
    n_columns: int
    channels: tuple[int, ...]  # the axes that list the columns, counted from the end
    is_grid: bool  # whether a column is a field, or was asked to be one

    @cached_property
    def columns(self) -> list[Column | None]:
        """The model of each column, or None for one that had no values in the fit."""
        by_position: dict[int, Column] = {}
        for group in self.groups:
            by_position.update(zip(group.positions, group.columns, strict=True))
        return [by_position.get(i) for i in range(self.n_columns)]

    def memory(self, causal: bool) -> int:
        """Return the number of past rows that a fill needs."""
        return max(group.memory(causal) for group in self.groups)

    def find_outliers(self, record: Record, causal: bool) -> np.ndarray:
        """Mark the outliers of a record, group by group."""
        flags = np.zeros(record.values.shape, bool)
        indices = column_indexers(flags.shape, self.channels)
        for group in self.groups:
            problem = Problem(group, [indices[i] for i in group.positions])
            masks = group.find_outliers(problem.parts(record), causal)
            for index, is_outlier in zip(problem.indices, masks, strict=True):
                flags[index] = is_outlier
        return flags

    def fill(
        self,
        record: Record,
        targets: np.ndarray,
        request: Request,
        means: Mapping[int, ColumnMean],
        n_jobs: int | None,
    ) -> Fill:
        """Fill the target cells of a record, and add the `means` that were removed from it."""
        problems = []
        jobs = []
        for i, problem in enumerate(self._problems(record)):
            cells = [targets[index] for index in problem.indices]
            if any(mask.any() for mask in cells):
                problems.append(problem)
                parts = problem.parts(record)
                jobs.append(
                    (problem.group, parts, cells, request.for_problem(i), problem.means(means))
                )

        result = Fill.empty(record.values, request)
        converged = True
        for problem, fills in zip(problems, run_jobs(Group.fill, jobs, n_jobs), strict=True):
            for index, fill in zip(problem.indices, fills, strict=True):
                result.insert(index, targets[index], fill)
                converged &= fill.converged
        return replace(result, converged=converged)

    def log_likelihood(
        self, record: Record, means: Mapping[int, ColumnMean], n_jobs: int | None
    ) -> Likelihood:
        """Score a record. Constant columns have no finite density, so they count only if alone."""
        problems = list(self._problems(record))
        varying = [one for one in problems if not one.group.columns[0].spectrum.constant]
        if varying:
            problems = varying
        jobs = [
            (problem.group, problem.parts(record), problem.means(means)) for problem in problems
        ]
        totals, converged = zip(*run_jobs(Group.log_likelihood, jobs, n_jobs), strict=True)
        n_observed = sum(part.n_observed for _, parts, _ in jobs for part in parts)
        return Likelihood(float(sum(totals)), n_observed, all(converged))

    def _problems(self, record: Record) -> Iterator[Problem]:
        """Yield each group; for a stack of independent records, once for each batch of these."""
        values = record.values
        indices = column_indexers(values.shape, self.channels)
        for group in self.groups:
            columns = [indices[i] for i in group.positions]
            if not group.columns[0].spectrum.geometry.stacked:
                yield Problem(group, columns)
                continue
            # Results depend slightly on the batches, so these must not depend on n_jobs.
            size = max(1, MAX_BATCH_CELLS // values[0].size)
            for start in range(0, len(values), size):
                series = slice(start, start + size)
                yield Problem(group, [(series, *index) for index in columns], series)


def coherency(
    table: TableModel, a: object, b: object, labels: Iterable[Hashable] | None, strategy: str
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return frequencies, the coherency at each, and the errors of its modulus and phase, stacked.

    The coherency is ``E[conj(A) B] / sqrt(E|A|**2 E|B|**2)``, for the Fourier transforms A and B of
    the columns `a` and `b`. Those are given by label or by position. `strategy` is the imputer's.
    """
    if table.is_grid:
        raise ValueError(
            "coherency relates the columns of a table, but X was fitted as one grid. Fit a "
            "table with one series in each column, with strategy='multivariate'."
        )
    names = [] if labels is None else list(labels)
    first = _column_position(table, "a", a, names)
    second = _column_position(table, "b", b, names)
    if strategy == "univariate" and first != second:
        warn(
            "strategy='univariate' takes the columns as unrelated, so their coherency is 0. "
            "To measure it, fit with strategy='multivariate'."
        )

    group = next(group for group in table.groups if first in group.positions)
    i = group.positions.index(first)
    model = group.columns[i].spectrum
    frequencies = np.asarray(model.frequencies)
    n = len(frequencies)
    if first == second:
        return frequencies, np.ones(n, complex), np.zeros((2, n))
    relation = group.relation
    if second not in group.positions or relation is None:
        return frequencies, np.zeros(n, complex), np.full((2, n), np.nan)

    j = group.positions.index(second)
    other = group.columns[j].spectrum
    cycles_per_cell = frequencies * model.geometry.spacing[0]
    if isinstance(relation, Factors):
        values = relation.cross_spectrum(i, j) / np.sqrt(model.spectrum * other.spectrum) + 0j
    else:
        values = relation.coherency(j, i, cycles_per_cell)
        if relation.errors is not None:
            centres = band_centres(relation.starts)
            errors = [np.interp(cycles_per_cell, centres, e) for e in relation.errors[:, :, j, i]]
            return frequencies, values, np.array(errors)

    # Factors and old pickles store no errors, so take those of a single band's estimate.
    starts = band_starts(model.grid, 2)
    bandwidths = np.diff(starts, append=NYQUIST_FREQUENCY)
    n_values = min(model.n_observed, other.n_observed)
    n_modes = n_values * np.interp(cycles_per_cell, band_centres(starts), bandwidths)
    return frequencies, values, sampling_errors(np.abs(values), n_modes)


def _column_position(table: TableModel, name: str, column: object, labels: list[Hashable]) -> int:
    """Return the position of a fitted column, which the user gave as the argument `name`."""
    n_columns = table.n_columns
    expected = f"a position below {n_columns}"
    if labels:
        expected = f"one of the columns {labels}, or {expected}"

    if isinstance(column, Hashable) and column in labels:
        position = labels.index(column)
    else:
        check.require(check.is_integer(column), name, column, expected)
        position = int(cast(SupportsIndex, column))
    check.require(-n_columns <= position < n_columns, name, column, expected)
    was_fitted = table.columns[position] is not None
    check.require(was_fitted, name, column, "a column that had observed values in the fit")
    return position % n_columns
