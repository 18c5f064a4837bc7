"""Fit a `TableModel` to a record: decide which columns are modelled together, and how.

A column ends up in one of three kinds of `Group`:

- alone, with a spectrum that is fitted to it;
- with a few related columns, each with such a spectrum, and joined by a coherence;
- with many similar columns, which are fitted together through common factors.

Throughout, `parts` holds a record for each column, and a *position* is the number of a column.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from .._data.gaps import occupied_rows
from .._data.record import Record
from .._gp.conditioning.routes import grid_problem
from .._gp.conditioning.units import Stack
from .._gp.continuous_time import refine_coherence
from .._gp.mean.drift import with_trend
from .._gp.process import GaussianProcess
from .._gp.relations import Coherence
from .._gp.solvers.masked import MAX_JOINT_SERIES
from .._gp.spectrum import MIN_OBSERVATIONS_FOR_SPECTRUM, SpectrumModel
from .._mean.climatology import learn_field
from .._multivariate.channels import column_indexers
from .._multivariate.coherence import fit_coherence
from .._multivariate.common_clock import (
    are_asynchronous,
    common_cell_size,
    on_common_clock,
    short_step_correlation,
)
from .._multivariate.factor_selection import is_wide_table, learn_factors
from .._multivariate.links import linked_groups, split_large_group
from .._multivariate.standardise import standardise_columns
from .._preprocessing.log_transform import LogTransform, choose_log_transform
from .._preprocessing.outliers import may_have_spikes
from .._preprocessing.outliers.contradictions import find_contradictions
from .._preprocessing.outliers.detector import OutlierDetector
from .._spectrum.initial import common_grid
from .._spectrum.learn import Learner, warn_if_solver_failed
from .._uncertainty.volatility import has_heavy_tails
from .._utils.fft import Grid
from .._utils.runtime import progress, run_jobs, single_threaded_blas
from .column import Column
from .group import Group, interleave
from .principal_components import try_principal_components
from .table import TableModel

# A coherence that explains fewer nats per value may have missed what its columns have in common.
WEAK_COHERENCE_GAIN = 0.1


class RemovedMean(NamedTuple):
    """What the fit of a column's spectrum must know of the mean that was removed before it."""

    transform: LogTransform | None  # the scale of the mean
    settles_transform: bool  # whether that scale was chosen for the whole column
    drift: float  # the `SpectrumModel.drift` of a walk that varies as much as its steps did
    absorbed_fraction: float  # of the residuals' variance; see `Regression`


class _RelatedColumns(NamedTuple):
    """Columns that are still to be fitted one by one, and then joined by a coherence."""

    positions: tuple[int, ...]
    grid: Grid | None  # the padded grid of all their fits; None if time is periodic


@dataclass(frozen=True)
class TableLearner:
    """The imputer's validated parameters, and the fit of a table that they describe.

    Attributes
    ----------
    learner : Learner
        Fits the spectrum of one column.
    frozen : SpectrumModel or None
        A given spectrum, which serves every column in place of a fit.
    strategy, n_jobs, verbose
        The imputer's parameters of these names.
    power : {"auto", "log", None}
        Whether columns get a log transform.
    seed : int
    drops_outliers : bool
        Whether outliers are removed before the fit.
    is_grid : bool
        Whether each column is modelled as a field.
    covariates : tuple of int
        The positions of the covariates, which join no group and keep their outliers.
    untransformed : tuple of int
        The positions of the columns that never get a log transform.
    removed_means : dict
        A `RemovedMean` for each column that had a mean from covariates, the clock or steps.
    transforms : dict
        The transform, or None, of each column for which that has been chosen already.
    """

    learner: Learner
    frozen: SpectrumModel | None
    strategy: str
    power: str | None
    n_jobs: int | None
    verbose: int
    seed: int
    drops_outliers: bool
    is_grid: bool
    covariates: tuple[int, ...] = ()
    untransformed: tuple[int, ...] = ()
    removed_means: dict[int, RemovedMean] = field(default_factory=dict)
    transforms: dict[int, LogTransform | None] = field(default_factory=dict)

    @single_threaded_blas()
    def learn(self, record: Record, channels: tuple[int, ...]) -> TableModel:
        """Remove the outliers, fit the columns in their groups, and then fit their volatility.

        `channels` are the axes of the record that list its columns.
        """
        indexers = column_indexers(record.values.shape, channels)
        record = self.learner.on_grid(record, record[indexers[0]])
        if record.times is None and self.learner.geometry(record[indexers[0]]).has_open_ends:
            record = record[occupied_rows(~np.isnan(record.values))]

        outlier_jobs = [(i, record[index], len(indexers)) for i, index in enumerate(indexers)]
        cleaned = run_jobs(self._remove_outliers, outlier_jobs, self.n_jobs)
        detectors = [detector for detector, _ in cleaned]
        parts = [part for _, part in cleaned]
        if self.drops_outliers and self._may_relate(parts):
            parts = self._without_contradictions(parts)

        if self._may_relate(parts) and (record.times is not None or are_asynchronous(parts)):
            groups = self._fit_asynchronous_groups(parts)
        else:
            groups = self._fit_groups(parts)

        volatility_jobs = []
        for group in sorted(groups, key=lambda group: group.positions):
            group_parts = [parts[i] for i in group.positions]
            volatility_jobs.append((self._completed(group, detectors, parts), group_parts))
        groups = run_jobs(Group.with_volatility, volatility_jobs, self.n_jobs)
        return TableModel(tuple(groups), len(parts), channels, self.is_grid)

    def fixed_log_transform(self, position: int) -> LogTransform | None:
        """Return the transform that ``power="log"`` or a removed mean prescribes for a column."""
        if position in self.removed_means:
            return self.removed_means[position].transform
        if self.power == "log" and position not in self.untransformed:
            return LogTransform()
        return self.transforms.get(position)

    def may_choose_transform(self, position: int) -> bool:
        """Return whether a column's automatic logarithm is still to be chosen."""
        if position in self.transforms:
            return False
        if position in self.removed_means and self.removed_means[position].settles_transform:
            return False
        return self.power == "auto" and position not in self.untransformed and self._scale_is_free

    @property
    def _scale_is_free(self) -> bool:
        """A given spectrum or noise level, or a mean of zero, refers to the values as they are."""
        return self.frozen is None and self.learner.center and not self.learner.noise_variance

    # Single columns

    def _remove_outliers(
        self, position: int, part: Record, n_columns: int
    ) -> tuple[OutlierDetector | None, Record]:
        """Return a column's outlier detector, if it needs one, and the column without outliers."""
        # A wide table has too many columns to fit a detector to each without a quick check.
        is_skipped = is_wide_table(n_columns, part.values.size) and not may_have_spikes(part.values)
        if not self.drops_outliers or is_skipped or position in self.covariates:
            return None, part
        detector = OutlierDetector.learn(
            part.without_censored(), stacked=self.learner.layout == "rows"
        )
        return detector, part.without(detector.find(part.without_censored()))

    def _without_contradictions(self, parts: list[Record]) -> list[Record]:
        """Drop the spikes that only related columns reveal. Covariates take no part in this."""
        positions = [i for i in range(len(parts)) if i not in self.covariates]
        masks = find_contradictions(
            [parts[i].without_censored() for i in positions], self.learner.layout == "rows"
        )
        cleaned = list(parts)
        for i, is_outlier in zip(positions, masks, strict=True):
            cleaned[i] = parts[i].without(is_outlier)
        return cleaned

    def _completed(
        self, group: Group, detectors: Sequence[OutlierDetector | None], parts: Sequence[Record]
    ) -> Group:
        """Give each column its outlier detector, and allow for its mean and its unseen phases."""
        columns = []
        for position, column in zip(group.positions, group.columns, strict=True):
            model = column.spectrum
            if position in self.removed_means:
                removed = self.removed_means[position]
                # `widening` counts each degree of freedom twice: for the variance that the fit has
                # absorbed, and for its error. The error of the mean's weights is added exactly.
                n_absorbed = removed.absorbed_fraction * model.n_observed / 2
                model = replace(
                    model,
                    drift=model.drift + removed.drift,
                    degrees_of_freedom=model.degrees_of_freedom + n_absorbed,
                )
            if self.strategy == "batch" and model.geometry.stacked:
                model = replace(model, is_batch=True)
            completed = replace(column, spectrum=model, outliers=detectors[position])
            if self.frozen is None:
                completed = completed.with_unseen_period(parts[position])
            columns.append(completed)
        return replace(group, columns=tuple(columns))

    def _fit_columns(
        self, parts: list[Record], positions: list[int], grids: dict[int, Grid | None]
    ) -> dict[int, Column]:
        """Fit the columns at these positions separately, each on its entry of `grids`, if any."""
        # The progress bar counts the columns, or the iterations if there is only one column.
        learner = self.learner
        verbose = self.verbose
        if len(positions) <= 1 and verbose:
            learner = replace(learner, verbose=verbose)
            verbose = 0
        jobs = [(learner, i, parts[i], grids.get(i)) for i in positions]
        columns = run_jobs(self._fit_column, jobs, self.n_jobs, verbose)
        return dict(zip(positions, columns, strict=True))

    def _fit_column(
        self, learner: Learner, position: int, part: Record, grid: Grid | None
    ) -> Column:
        """Choose a column's log transform, and fit its spectrum.

        A `grid` is given if the column will be joined with others, whose fits use the same one.
        """
        transform = self.fixed_log_transform(position)
        if self.may_choose_transform(position):
            times = part.times.ravel() if part.times is not None and not self.is_grid else None
            transform = choose_log_transform(_flatten_to_series(part.values), times)
        if transform is not None:
            part = transform.apply(part)

        if self.frozen is not None:
            return _make_column(self.frozen, transform)
        if self._scale_is_free and self.is_grid:
            spectrum, climatology = learn_field(learner, part)
            return replace(_make_column(spectrum, transform), climatology=climatology)
        # The evidence for a baseline assumes Gaussian data, and heavy tails overstate it.
        if not self.is_grid and has_heavy_tails(part.without_censored().values):
            learner = learner.with_params(baseline=None)
        return _make_column(learner.with_relaxed_tolerance(part).learn(part, grid), transform)

    # Groups of columns on one grid

    def _may_relate(self, parts: list[Record]) -> bool:
        """Return whether any columns may be modelled together."""
        return len(parts) > 1 and self.strategy != "univariate" and not self.is_grid

    def _fit_groups(self, parts: list[Record], allow_factors: bool = True) -> list[Group]:
        """Fit large groups through factors. Fit the other columns alone, and join related ones.

        A column without values is in no group, unless its spectrum is given.
        """
        allow_factors = allow_factors and self.frozen is None
        groups: list[Group] = []
        to_join: list[_RelatedColumns] = []
        if self._may_relate(parts):
            with progress(self.verbose, "group") as advance:
                for related in self._find_related(parts, allow_factors):
                    if isinstance(related, Group):
                        groups.append(related)
                    else:
                        to_join.append(related)
                    advance("related")

        fitted = {i for group in groups for i in group.positions}
        remaining = [
            i
            for i, part in enumerate(parts)
            if i not in fitted and (part.n_observed or self.frozen is not None)
        ]
        grids = {i: related.grid for related in to_join for i in related.positions}
        columns = self._fit_columns(parts, remaining, grids)

        jobs = []
        for positions, _ in to_join:
            unjoined = Group(positions, tuple(columns.pop(i) for i in positions))
            jobs.append((unjoined, [parts[i] for i in positions], allow_factors))
        for group, converged in run_jobs(self._fit_relation, jobs, self.n_jobs, self.verbose):
            warn_if_solver_failed(converged, nested=True)
            groups.append(group)
        return groups + [Group((i,), (column,)) for i, column in columns.items()]

    def _find_related(
        self, parts: list[Record], allow_factors: bool
    ) -> Iterator[Group | _RelatedColumns]:
        """Yield each set of related columns, as a finished `Group` if factors describe it best."""
        # Only the prescribed transform applies here. In a large set, a separately chosen one for
        # each column would distort what the columns have in common.
        transforms = [self.fixed_log_transform(i) for i in range(len(parts))]
        candidates = [
            part if transform is None else transform.apply(part)
            for transform, part in zip(transforms, parts, strict=True)
        ]
        for i in self.covariates:  # without values, a column is related to no other
            candidates[i] = candidates[i].without(np.array(True))
        usable, table = standardise_columns(self.learner, candidates)
        geometry = self.learner.geometry(parts[0])
        if table is None or len(geometry.window) > 1:
            return

        is_wide = is_wide_table(len(usable), parts[0].values.size)
        link_all = is_wide or self.strategy == "multivariate"
        for members, modes in linked_groups(table.values, link_all):
            if allow_factors and len(members) > MAX_JOINT_SERIES:
                positions = tuple(usable[members].tolist())
                group = self._try_factors(
                    positions,
                    [candidates[i] for i in positions],
                    [transforms[i] for i in positions],
                )
                if group is not None:
                    yield group
                    continue
            for subgroup in split_large_group(modes):
                submembers = members[subgroup]
                values = table.values[:, submembers].swapaxes(0, 1)
                grid = None if geometry.periodic[0] else common_grid(values, self.learner.lines)
                yield _RelatedColumns(tuple(usable[submembers].tolist()), grid)

    @single_threaded_blas()
    def _fit_relation(
        self, group: Group, parts: list[Record], allow_factors: bool
    ) -> tuple[Group, bool]:
        """Join separately fitted columns by a coherence, or by factors if those fill better.

        `parts` are the group's columns only. Also return whether the linear solves converged.
        """
        values, errors = interleave(group.columns, parts)
        stack = Stack(group.process.without_trend(values, parts[0]), errors)
        grid = group.columns[0].spectrum.grid_for(stack.values.shape[1:])
        data, spectra, _ = grid_problem(group.process.covariance, stack, grid)
        coherence, converged = fit_coherence(data, spectra, len(parts), self.seed)
        group = replace(group, relation=coherence)
        # `_find_related` has tried factors for the larger groups already.
        if not allow_factors or len(parts) > MAX_JOINT_SERIES:
            return group, converged

        if not any(self.fixed_log_transform(i) for i in group.positions):
            _, table = standardise_columns(self.learner, parts)
            if table is not None:
                components = try_principal_components(self.learner, group, parts, table)
                if components is not None:
                    return components, True
        # If columns have only their lowest frequencies in common, too few modes show a coherence.
        if len(parts) > 2 and coherence.gain < WEAK_COHERENCE_GAIN:
            transformed = list(map(Column.forward, group.columns, parts))
            transforms = [column.transform for column in group.columns]
            factor_group = self._try_factors(
                group.positions, transformed, transforms, group.process
            )
            if factor_group is not None:
                return factor_group, True
        return group, converged

    def _try_factors(
        self,
        positions: tuple[int, ...],
        parts: list[Record],
        transforms: Sequence[LogTransform | None],
        alternative: GaussianProcess | None = None,
    ) -> Group | None:
        """Return a factor model of some transformed columns, unless another model is better."""
        residuals, proposals = zip(*map(self.learner.remove_trend, parts), strict=True)
        usable, table = standardise_columns(self.learner, residuals)
        if table is None or len(usable) < len(parts):
            return None
        if alternative is not None:  # it is compared on the same residuals
            stationary = [replace(model, trend=None) for model in alternative.spectra]
            alternative = GaussianProcess(stationary, alternative.relation)
        geometry = self.learner.geometry(parts[0])
        factor_model = learn_factors(self.learner, geometry, table, alternative)
        if factor_model is None:
            return None
        spectra, factors = factor_model
        spectra = [
            with_trend(model, proposal.trend) if proposal else model
            for model, proposal in zip(spectra, proposals, strict=True)
        ]
        return Group(positions, tuple(map(_make_column, spectra, transforms)), factors)

    # Groups of columns at different times

    def _fit_asynchronous_groups(self, parts: list[Record]) -> list[Group]:
        """Fit each column at the times of its observations, and the relations on a coarse grid.

        Columns that are observed at different times have few cells in common. Averages over longer
        cells overlap, so their relation can be learned.
        """
        learner = self.learner
        stacked = learner.layout == "rows"
        is_uneven = parts[0].times is not None and not parts[0].step
        if is_uneven and not learner.sets_spacing(parts[0]):
            learner = replace(learner, spacing=common_cell_size(parts, stacked))
        singles = replace(self, learner=learner, strategy="univariate")._fit_groups(parts)
        groups = {group.positions[0]: group for group in singles}  # by their first position
        positions = [
            i
            for i in groups
            if parts[i].n_observed >= MIN_OBSERVATIONS_FOR_SPECTRUM and i not in self.covariates
        ]
        if len(positions) < 2:
            return singles

        fine_columns = [groups[i].columns[0] for i in positions]
        fine_geometry = fine_columns[0].spectrum.geometry
        transformed = [
            column.without_trend(parts[i])
            for i, column in zip(positions, fine_columns, strict=True)
        ]
        coarse_parts, factor = on_common_clock(fine_geometry, transformed)
        coarse_step = factor * fine_geometry.spacing[0]
        learner = replace(
            learner, spacing=coarse_step, noise_variance=None, solver="auto", trend=None
        )
        coarse = replace(
            self,
            learner=learner,
            frozen=None,
            power=None,
            verbose=0,
            covariates=(),
            removed_means={},
            transforms={},
        )

        # The positions of a coarse group are indices into the lists above. Factors cannot be
        # refined, so they are tried only where the rows may lie between the model's cells anyway.
        for coarse_group in coarse._fit_groups(coarse_parts, allow_factors=is_uneven):
            relation = coarse_group.relation
            columns = [fine_columns[j] for j in coarse_group.positions]
            if isinstance(relation, Coherence):
                group_parts = [transformed[j] for j in coarse_group.positions]
                correlation = short_step_correlation(group_parts, stacked)
                # Extend the coherence to the frequencies that averaging has removed.
                relation = refine_coherence(relation, factor, correlation)
            elif relation is not None:
                # Factors stay on the coarse grid, whose model accepts rows between its cells.
                columns = [
                    _with_mean_of(fine_column, coarse_column, factor)
                    for coarse_column, fine_column in zip(
                        coarse_group.columns, columns, strict=True
                    )
                ]
            members = tuple(positions[j] for j in coarse_group.positions)
            for i in members:
                del groups[i]
            groups[members[0]] = Group(members, tuple(columns), relation)
        return list(groups.values())


def _make_column(spectrum: SpectrumModel, transform: LogTransform | None) -> Column:
    """Return a `Column`. Its span is finite only for a single series that is not periodic."""
    is_series = spectrum.grid.ndim == 1 and spectrum.geometry.has_open_ends
    return Column(spectrum, transform, span=spectrum.geometry.window[0] if is_series else np.inf)


def _with_mean_of(fine: Column, coarse: Column, factor: float) -> Column:
    """Give the transform and trend of a column to its model on a `factor` times coarser grid."""
    spectrum = coarse.spectrum
    if fine.spectrum.trend:
        spectrum = with_trend(spectrum, fine.spectrum.trend.in_cells(factor))
    return replace(coarse, spectrum=spectrum, transform=fine.transform)


def _flatten_to_series(values: np.ndarray) -> np.ndarray:
    """Concatenate the lines along an array's longest axis, with a NaN after each."""
    lines = np.moveaxis(values, int(np.argmax(values.shape)), -1).reshape(-1, max(values.shape))
    return np.pad(lines, [(0, 0), (0, 1)], constant_values=np.nan).ravel()
