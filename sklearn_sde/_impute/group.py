"""The imputer's unit of work: columns that are modelled together, or one whole field.

The methods take `parts`, which is one `Record` for each column of the group. A column's mean from
covariates and steps, if it has one, has been removed from its part, and comes beside it in `means`.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .._data.gaps import occupied_rows
from .._data.record import Record
from .._gp.censoring import Propagation, propagate
from .._gp.conditioning.units import Stack
from .._gp.mean.linear import MeanTerm
from .._gp.posterior import Marginals, Posterior
from .._gp.process import GaussianProcess
from .._gp.relations import Relation
from .._mean.column_mean import ColumnMean
from .._preprocessing.outliers import find_contradictions
from .._uncertainty.regular_steps import RegularSteps
from .._uncertainty.short_gaps import HOLDOUT_STRIDE, pchip_correction, pchip_weight
from .._uncertainty.unseen_phases import WithUnseenPhases, correct_profile
from .._uncertainty.volatility import MIN_RESIDUALS, Volatility, has_heavy_tails
from .._utils.runtime import single_threaded_blas
from .column import Column
from .fill import Fill, Request
from .group_posterior import GroupData, GroupPosterior

MIN_CELLS_FOR_ONE_HOLDOUT = 2**14  # from which one set of held-out values gives the PCHIP weight


@dataclass(frozen=True)
class Group:
    """Columns, their positions in the table and, if there are several, their relation."""

    positions: tuple[int, ...]
    columns: tuple[Column, ...]
    relation: Relation | None = None

    @cached_property
    def process(self) -> GaussianProcess:
        return GaussianProcess([column.spectrum for column in self.columns], self.relation)

    def memory(self, causal: bool) -> int:
        """Return the number of past rows that a fill needs."""
        rows = self.process.covariance.memory
        return 2 * rows if causal else rows  # a filter must first fill the gaps in those rows

    def find_outliers(self, parts: Sequence[Record], causal: bool) -> list[np.ndarray]:
        """Mark the outliers that each column shows by itself, and those that the others reveal."""
        pairs = zip(self.columns, parts, strict=True)
        flags = [column.find_outliers(part, causal) for column, part in pairs]
        first = self.columns[0].spectrum
        if len(parts) == 1 or causal or not first.adapts:
            return flags
        remaining = list(map(Record.without, parts, flags))
        return list(
            map(np.logical_or, flags, find_contradictions(remaining, first.geometry.stacked))
        )

    # Filling

    @single_threaded_blas()
    def fill(
        self,
        parts: Sequence[Record],
        targets: Sequence[np.ndarray],
        request: Request,
        means: Mapping[int, ColumnMean],
    ) -> list[Fill]:
        """Return the fill of each column, with one entry for each of its target cells."""
        rows = self._relevant_rows(parts, targets, request.causal)
        means = {i: mean.select(rows=rows) for i, mean in means.items()}

        def condition() -> GroupPosterior:
            in_rows = [part[rows] for part in parts], [cells[rows] for cells in targets]
            return self._condition(*in_rows, request.causal, means)

        # The solver of a stack may hold a matrix for each of its many series.
        is_stack = self.columns[0].spectrum.geometry.stacked
        posterior = condition() if is_stack else request.remember("posterior", condition)
        return posterior.fill(request, means)

    def _condition(
        self,
        parts: Sequence[Record],
        targets: Sequence[np.ndarray],
        causal: bool,
        means: Mapping[int, ColumnMean],
    ) -> GroupPosterior:
        # Values that lie on a bound in every cycle, as sunlight does at night, inform nothing.
        informative = [
            column.without_resting_values(part, causal)
            for column, part in zip(self.columns, parts, strict=True)
        ]
        stack = interleave(self.columns, informative)
        where = _interleave_masks(targets, stack.values.shape)
        terms = self._mean_terms(parts, means)
        is_censored, propagation = self._propagate(stack, informative, terms, causal)
        if propagation is not None:
            stack = propagation.stack
        data = GroupData(
            parts, informative, targets, stack.values, where, causal, is_censored, propagation
        )

        if causal:
            filtered = self.process.filter(*stack, parts[0], terms)
            return GroupPosterior(self.columns, self.process, filtered, data)
        group, posterior = self._adapt(stack, parts[0], terms)
        posterior = group._with_unseen_phases(posterior, parts)
        return GroupPosterior(group.columns, self.process, posterior, data)

    def _propagate(
        self, stack: Stack, parts: Sequence[Record], terms: tuple[MeanTerm, ...], causal: bool
    ) -> tuple[np.ndarray, Propagation | None]:
        """Mark the censored cells of a stack, and find their sites if there are any."""
        if all(part.censoring is None for part in parts):
            return np.array(False), None
        sides = _interleave_masks([part.sides for part in parts], stack.values.shape)
        if not sides.any():
            return np.array(False), None

        def condition(sited: Stack) -> Marginals:
            if causal:
                return self.process.filter(*sited, parts[0], terms)
            return self._adapt(sited, parts[0], terms, approximate=True)[1]

        scales = np.resize([column.spectrum.scale for column in self.columns], len(sides))
        prior_std = np.broadcast_to(scales, sides.shape[::-1]).T
        return sides != 0, propagate(condition, stack, sides, prior_std, causal)

    def _mean_terms(
        self, parts: Sequence[Record], means: Mapping[int, ColumnMean]
    ) -> tuple[MeanTerm, ...]:
        """Return the uncertain weights in the means of all columns."""
        terms = []
        for i, mean in means.items():
            terms += self.columns[i].mean_terms(i, parts[i], mean)
        return tuple(terms)

    def _relevant_rows(
        self, parts: Sequence[Record], targets: Sequence[np.ndarray], causal: bool
    ) -> slice:
        """Leave out the past beyond the model's memory, and long empty ends."""
        if not self.columns[0].spectrum.geometry.has_open_ends:
            return slice(None)
        if parts[0].past or causal:
            return slice(max(parts[0].past - self.memory(causal), 0), None)
        used = [cells | ~np.isnan(part.values) for part, cells in zip(parts, targets, strict=True)]
        return occupied_rows(np.any(used, axis=0))

    def _adapt(
        self,
        stack: Stack,
        record: Record,
        terms: tuple[MeanTerm, ...] = (),
        approximate: bool = False,
    ) -> tuple["Group", Posterior]:
        """Return the group with the spectra that suit a stack, and the stack's posterior.

        The rows of the stack are those of the `record`. See `GaussianProcess.adapt`.
        """
        climatology = self.columns[0].climatology
        if climatology and record.times is None:
            return self, climatology.condition(self.process, *stack)
        process, posterior = self.process.adapt(
            *stack, record, approximate=approximate, terms=terms
        )
        if process is self.process:
            return self, posterior
        pairs = zip(self.columns, process.spectra, strict=True)
        columns = tuple(column.with_spectrum(spectrum) for column, spectrum in pairs)
        return replace(self, columns=columns), posterior

    def _with_unseen_phases(self, posterior: Posterior, parts: Sequence[Record]) -> Posterior:
        """Correct a posterior at the phases that neither the fit nor these parts have shown."""
        if not any(column.unseen_period for column in self.columns) or parts[0].times is not None:
            return posterior
        values = interleave(self.columns, parts).values
        filled = posterior.mean(noise=True) - self.process.trend(values, parts[0]).offset
        corrections = {
            i: correct_profile(values[i], filled[i], column.unseen_period, column.line_frequencies)
            for i, column in enumerate(self.columns)
            if column.unseen_period
        }
        return WithUnseenPhases(posterior, corrections)

    # Scoring

    @single_threaded_blas()
    def log_likelihood(
        self, parts: Sequence[Record], means: Mapping[int, ColumnMean]
    ) -> tuple[float, bool]:
        """Return the log density of the observed values, and whether the solves converged."""
        terms = self._mean_terms(parts, means)
        stack = interleave(self.columns, parts)
        is_censored, propagation = self._propagate(stack, parts, terms, causal=False)
        _, posterior = self._adapt(propagation.stack if propagation else stack, parts[0], terms)
        total = posterior.log_likelihood()
        if propagation is not None:
            total += propagation.log_evidence_correction(is_censored)
        for column, part in zip(self.columns, parts, strict=True):
            if column.transform:  # the Jacobian of the log transform
                total += np.nansum(np.log(column.transform.slope(part.without_censored().values)))
        return total, posterior.converged

    # Learning how the residuals depart from a Gaussian

    @single_threaded_blas()
    def with_volatility(self, parts: Sequence[Record]) -> "Group":
        """Return the group with each series' volatility model and PCHIP weight learned."""
        stack = interleave(self.columns, parts)
        n_columns = len(self.columns)
        first = self.columns[0].spectrum
        measured = interleave(self.columns, [part.without_censored() for part in parts]).values
        is_gaussian = all(
            has_heavy_tails(measured[i::n_columns]) is False for i in range(n_columns)
        )
        if first.grid.ndim > 1 or stack.values.size < MIN_RESIDUALS * n_columns or is_gaussian:
            return self

        _, posterior = self._adapt(stack, parts[0], approximate=True)
        residuals = posterior.residuals()
        columns = []
        for i, (column, part) in enumerate(zip(self.columns, parts, strict=True)):
            squares = column.squared_residuals(part, residuals[i::n_columns])
            squares = RegularSteps.of(part, column.spectrum).merge(squares)
            columns.append(replace(column, volatility=Volatility.learn(squares)))
        is_single_series = n_columns == 1 and not first.geometry.stacked
        if is_single_series and columns[0].volatility and parts[0].censoring is None:
            columns = [replace(columns[0], pchip_weight=self._learn_pchip_weight(stack, parts[0]))]
        return replace(self, columns=tuple(columns))

    def _learn_pchip_weight(self, stack: Stack, record: Record) -> float:
        """Hide single values of a series, and see how far PCHIP would have improved their fill."""
        values = stack.values
        steps = RegularSteps.of(record, self.columns[0].spectrum)
        row_phases = np.arange(values.size) % HOLDOUT_STRIDE
        phases = range(0, HOLDOUT_STRIDE, 2) if values.size < MIN_CELLS_FOR_ONE_HOLDOUT else [0]

        corrections, fill_errors = np.zeros((2, values.size))
        for phase in phases:
            hidden = (row_phases == phase) & ~np.isnan(values)
            gappy = np.where(hidden, np.nan, values)
            posterior = self.process.condition(gappy, stack.errors, record, approximate=True)
            fill = posterior.mean(hidden, noise=True)[hidden]
            fill_errors[hidden[0]] = values[hidden] - fill
            corrections[hidden[0]] = pchip_correction(gappy, hidden, fill, steps)
        return pchip_weight(corrections, fill_errors)


def interleave(columns: Sequence[Column], parts: Sequence[Record]) -> Stack:
    """Return the transformed columns as one stack of records, in which they take turns."""
    stacks = [
        column.spectrum.stack(column.forward(part))
        for column, part in zip(columns, parts, strict=True)
    ]
    values, errors = zip(*stacks, strict=True)
    shape = (-1, *values[0].shape[1:])
    stacked_errors = None if errors[0] is None else np.stack(errors, 1).reshape(shape)
    return Stack(np.stack(values, 1).reshape(shape), stacked_errors)


def _interleave_masks(masks: Sequence[np.ndarray], shape: tuple[int, ...]) -> np.ndarray:
    """Lay out a mask for each column like a stack of this shape."""
    return np.stack([mask.reshape(-1, *shape[1:]) for mask in masks], 1).reshape(shape)
