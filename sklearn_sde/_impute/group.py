"""The imputer's unit of work: columns that are modelled together, or one whole field.

The methods take `parts`, which is one `Record` for each column of the group. A column's mean from
covariates and steps, if it has one, has been removed from its part, and comes beside it in `means`.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from .._data.gaps import occupied_rows
from .._data.record import Record
from .._gp.conditioning.units import Stack
from .._gp.forecast import wraparound_correction
from .._gp.mean.linear import MeanTerm
from .._gp.posterior import COARSE_STD_RTOL, Marginals, Posterior
from .._gp.process import GaussianProcess
from .._gp.relations import Factors, Relation
from .._mean.column_mean import ColumnMean
from .._preprocessing.outliers import find_contradictions
from .._uncertainty.distribution import GapDistribution
from .._uncertainty.inflation import loading_inflation
from .._uncertainty.local_scale import LocalScale
from .._uncertainty.regular_steps import RegularSteps
from .._uncertainty.residuals import residual_classes
from .._uncertainty.unseen_phases import WithUnseenPhases, correct_profile
from .._uncertainty.volatility import MIN_RESIDUALS, Volatility, has_heavy_tails
from .._utils.runtime import single_threaded_blas
from .column import Column
from .fill import Fill, Request
from .short_gaps import HOLDOUT_STRIDE, pchip_correction, pchip_weight

MIN_CELLS_FOR_ONE_HOLDOUT = 2**14  # from which one set of held-out values gives the PCHIP weight


@dataclass(frozen=True)
class GaussianFill:
    """The Gaussian posterior of a stack at its targets. What was not needed is 0."""

    mean: np.ndarray
    # A quick estimate, for the mean under a log transform and for a draw. Since the values never
    # depend on the accurate `std`, they are the same whether or not that was asked for.
    coarse_std: np.ndarray
    std: np.ndarray
    scores: np.ndarray  # (n_draws, ...), posterior draws minus the mean, over `coarse_std`

    def scaled(self, factor: np.ndarray) -> "GaussianFill":
        """Return the same with the standard deviations multiplied by a factor."""
        return replace(self, coarse_std=self.coarse_std * factor, std=self.std * factor)

    def corrected(self, shift: np.ndarray, added_variance: np.ndarray) -> "GaussianFill":
        """Return the same with something added to the mean and to the variance."""
        coarse_std = np.sqrt(self.coarse_std**2 + added_variance)
        std = np.sqrt(self.std**2 + added_variance)
        return GaussianFill(self.mean + shift, coarse_std, std, self.scores)

    def select(self, records: slice, where: np.ndarray) -> "GaussianFill":
        """Return flat arrays of the marked cells in some records of the stack."""
        cells = where[records]
        scores = self.scores[:, records][:, cells]
        mean, coarse_std, std = (a[records][cells] for a in (self.mean, self.coarse_std, self.std))
        return GaussianFill(mean, coarse_std, std, scores)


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
        parts = [part[rows] for part in parts]
        targets = [cells[rows] for cells in targets]
        means = {i: mean.select(rows=rows) for i, mean in means.items()}
        # Values that lie on a bound in every cycle, as sunlight does at night, inform nothing.
        informative = [
            column.without_resting_values(part, request.causal)
            for column, part in zip(self.columns, parts, strict=True)
        ]
        stack = interleave(self.columns, informative)
        where = _interleave_masks(targets, stack.values.shape)

        terms = self._mean_terms(parts, means)
        posterior: Marginals
        if request.causal:
            group, posterior, sample = self, self.process.filter(*stack, parts[0], terms), None
        else:
            group, posterior = self._adapt(stack, parts[0], terms)
            posterior = group._with_unseen_phases(posterior, parts)
            sample = partial(posterior.sample, where, request.n_draws, request.seed, noise=True)
        gaussian = self._gaussian_fill(posterior, where, request, sample)
        gaussian = group._with_model_errors(gaussian, stack.values, where, parts[0], request)

        scales: Sequence[LocalScale | None] = [None] * len(parts)
        follows_residuals = any(column.follows_residuals(request.causal) for column in self.columns)
        if request.needs_uncertainty and follows_residuals:
            scales = self._local_scales(posterior, informative, targets, request.causal)

        fills = []
        for i, column in enumerate(group.columns):
            at_targets = gaussian.select(slice(i, None, len(self.columns)), where)
            distribution = partial(
                column.distribution,
                parts[i],
                targets[i],
                at_targets.mean,
                causal=request.causal,
                column_mean=means.get(i),
            )
            fill = _column_fill(distribution, at_targets, scales[i], request.spawn(i))
            fills.append(replace(fill, converged=posterior.converged))
        return fills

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
        columns = tuple(replace(column, spectrum=spectrum) for column, spectrum in pairs)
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

    def _gaussian_fill(
        self,
        posterior: Marginals,
        where: np.ndarray,
        request: Request,
        sample: Callable[[], np.ndarray] | None,
    ) -> GaussianFill:
        """Compute what the request needs of the posterior. `sample` returns the joint draws."""
        mean = posterior.mean(where, noise=True)
        coarse_std = std = np.zeros(mean.shape)
        scores = np.zeros((0, *mean.shape))
        if request.n_draws or any(column.transform for column in self.columns):
            coarse_std = posterior.std(where, noise=True, rtol=COARSE_STD_RTOL)
        if request.n_draws:
            assert sample is not None  # the parameters do not allow draws in a causal fill
            scores = (sample() - mean) / np.where(coarse_std, coarse_std, 1)
        # This comes last, since it refines the coarse estimate and may change the solver's state.
        if request.std or request.levels:
            std = posterior.std(where, noise=True)
        return GaussianFill(mean, coarse_std, std, scores)

    def _with_model_errors(
        self,
        gaussian: GaussianFill,
        values: np.ndarray,
        where: np.ndarray,
        record: Record,
        request: Request,
    ) -> GaussianFill:
        """Allow for the errors of factor loadings, and for the periodic grid in forecasts."""
        has_loadings = request.needs_uncertainty and isinstance(self.relation, Factors)
        is_on_grid = self.columns[0].is_single_series and record.times is None
        observed = ~np.isnan(values).all(axis=0)
        has_forecasts = is_on_grid and not request.causal and not (observed[0] and observed[-1])
        if not has_loadings and not has_forecasts:
            return gaussian
        trends = self.process.trend(values, record).offset
        filled = np.where(where, gaussian.mean, values) - trends

        if has_loadings:
            assert isinstance(self.relation, Factors)
            gaussian = gaussian.scaled(
                loading_inflation(self.relation, self.process.spectra, filled)
            )
        if has_forecasts:
            corrections = [
                wraparound_correction(column.spectrum, series, observed)
                for column, series in zip(self.columns, filled, strict=True)
            ]
            gaussian = gaussian.corrected(*np.stack(corrections, axis=1))
        return gaussian

    def _local_scales(
        self,
        posterior: Marginals,
        parts: Sequence[Record],
        targets: Sequence[np.ndarray],
        causal: bool,
    ) -> list[LocalScale]:
        """Return how each column's residuals rescale the variance at its targets."""
        residuals, variances = posterior.residuals(), posterior.residual_variances()
        n_columns = len(self.columns)
        classes = residual_classes(~np.isnan(residuals), n_columns)
        fractions = self.process.covariance.unexplained_fractions
        scales = []
        for i, (column, part) in enumerate(zip(self.columns, parts, strict=True)):
            own = slice(i, None, n_columns)
            scatter = column.scatter(part, residuals[own], variances[own], classes[own], causal)
            scales.append(column.local_scale(part, targets[i], scatter, causal, fractions[i]))
        return scales

    # Scoring

    @single_threaded_blas()
    def log_likelihood(
        self, parts: Sequence[Record], means: Mapping[int, ColumnMean]
    ) -> tuple[float, bool]:
        """Return the log density of the observed values, and whether the solves converged."""
        terms = self._mean_terms(parts, means)
        _, posterior = self._adapt(interleave(self.columns, parts), parts[0], terms)
        total = posterior.log_likelihood()
        for column, part in zip(self.columns, parts, strict=True):
            if column.transform:  # the Jacobian of the log transform
                total += np.nansum(np.log(column.transform.slope(part.values)))
        return total, posterior.converged

    # Learning how the residuals depart from a Gaussian

    @single_threaded_blas()
    def with_volatility(self, parts: Sequence[Record]) -> "Group":
        """Return the group with each series' volatility model and PCHIP weight learned."""
        stack = interleave(self.columns, parts)
        n_columns = len(self.columns)
        first = self.columns[0].spectrum
        is_gaussian = all(
            has_heavy_tails(stack.values[i::n_columns]) is False for i in range(n_columns)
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
        if n_columns == 1 and columns[0].volatility and not first.geometry.stacked:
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


def _column_fill(
    distribution: Callable[..., GapDistribution],
    gaussian: GaussianFill,
    local_scale: LocalScale | None,
    request: Request,
) -> Fill:
    """Read what a request asks for off the distribution of one column's gaps.

    `distribution` takes the Gaussian std and the local scale; see `Column.distribution`.
    """
    # The mean leaves out the local volatility, whose noise would make it less steady.
    fill = Fill(distribution(gaussian.coarse_std).moments()[0])
    if request.n_draws:
        coarse = distribution(gaussian.coarse_std, local_scale=local_scale)
        draws = coarse.draws(gaussian.scores, np.random.default_rng(request.seed))
        fill = replace(fill, draws=tuple(draws))
    if request.std or request.levels:
        accurate = distribution(gaussian.std, local_scale=local_scale)
        std = accurate.moments()[1] if request.std else None
        fill = replace(fill, quantiles=accurate.quantiles(request.levels), std=std)
    return fill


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
