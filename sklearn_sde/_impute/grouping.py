"""From a record and the imputer's parameters to a `TableModel`: which columns join, and how."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import numpy as np

from .._data.record import Record, occupied
from .._gp.continuous_time import carried_on
from .._gp.kernel import Coherence
from .._gp.solvers.iterative import MAX_JOINT
from .._gp.spectrum import FEWEST, SpectrumModel
from .._mean.climatology import learn_field
from .._multivariate.channels import part_indices
from .._multivariate.coherence import cut, fit_coherence, linked_groups
from .._multivariate.common_clock import common_cell, never_meet, on_common_clock, within_rows
from .._multivariate.factor_selection import is_crowd, learn_factors, standardised
from .._preprocessing.outliers import Outliers, may_have_spikes
from .._preprocessing.transforms import Warp, choose_warp
from .._spectrum.initial import common_grid
from .._spectrum.learn import Learner, warn_unsolved
from .._uncertainty.volatility import is_rough
from .._utils.fft import Grid
from .._utils.runtime import progress, run_all, single_threaded_blas
from .column import Column
from .group import Group, interleave
from .principal_components import as_components
from .table import TableModel

WEAK = 0.1  # nats a value, below which a coherence may have missed what its columns share


@dataclass(frozen=True)
class TableLearner:
    """The imputer's parameters, checked, and the steps of the fit that they describe."""

    learner: Learner
    frozen: SpectrumModel | None  # serves every column, in place of a fit
    strategy: str
    power: str | None
    n_jobs: int | None
    verbose: int
    seed: int
    drops_outliers: bool
    is_grid: bool
    covariates: tuple[int, ...] = ()  # columns that join no others, and keep their spikes
    unwarped: tuple[int, ...] = ()  # columns
    drifts: dict[int, float] = field(default_factory=dict)  # of columns whose steps were taken out

    @single_threaded_blas()
    def learn(self, record: Record, channels: tuple[int, ...]) -> TableModel:
        """Drop the spikes, fit the columns in their groups, and then their volatility."""
        indices = part_indices(record.values.shape, channels)
        record = self.learner.on_grid(record, record[indices[0]])
        if record.times is None and self.learner.geometry(record[indices[0]]).has_open_ends:
            record = record[occupied(~np.isnan(record.values))]
        jobs = [(i, record[index], len(indices)) for i, index in enumerate(indices)]
        found = run_all(self._without_outliers, jobs, self.n_jobs)
        finders, parts = map(list, zip(*found, strict=True))
        has_clocks = self._may_join(parts) and (record.times is not None or never_meet(parts))
        groups = self._on_own_clocks(parts) if has_clocks else self._groups(parts)
        problems = []
        for group in sorted(groups, key=lambda group: group.positions):
            pairs = zip(group.positions, group.columns, strict=True)
            columns = tuple(self._guarded(i, column, finders[i]) for i, column in pairs)
            problems.append((replace(group, columns=columns), [parts[i] for i in group.positions]))
        groups = run_all(Group.with_volatility, problems, self.n_jobs)
        return TableModel(tuple(groups), len(parts), channels, self.is_grid)

    def _guarded(self, position: int, column: Column, outliers: Outliers | None) -> Column:
        model = column.spectrum
        if position in self.drifts:
            model = replace(model, drift=model.drift + self.drifts[position])
        return replace(column, spectrum=model, outliers=outliers)

    def _without_outliers(
        self, position: int, part: Record, n_columns: int
    ) -> tuple[Outliers | None, Record]:
        is_spared = is_crowd(n_columns, part.values.size) and not may_have_spikes(part.values)
        if not self.drops_outliers or is_spared or position in self.covariates:
            return None, part
        outliers = Outliers.learn(part, stacked=self.learner.layout == "rows")
        return outliers, part.without(outliers.find(part))

    def _may_join(self, parts: list[Record]) -> bool:
        return len(parts) > 1 and self.strategy != "univariate" and not self.is_grid

    def _groups(self, parts: list[Record], may_share: bool = True) -> list[Group]:
        """Fit many like columns through their factors. Fit the others alone, then join some."""
        groups, joined, may_share = [], [], may_share and not self.frozen
        grids: dict[int, Grid | None] = {}
        with progress(self.verbose * self._may_join(parts), "group") as advance:
            for related in self._related(parts, may_share):
                if isinstance(related, Group):
                    groups.append(related)
                else:
                    joined.append(related[0])
                    grids |= dict.fromkeys(*related)
                advance("related")
        taken = {i for group in groups for i in group.positions}
        left = [i for i, p in enumerate(parts) if i not in taken and (p.n_observed or self.frozen)]
        # One bar counts either the columns or the rounds of the only one.
        verbose = self.verbose * (len(left) > 1)
        learner = replace(self.learner, verbose=(self.verbose - verbose) or self.learner.verbose)
        jobs = [(learner, i, parts[i], grids.get(i)) for i in left]
        columns = dict(
            zip(left, run_all(self._learn_column, jobs, self.n_jobs, verbose), strict=True)
        )
        problems = [
            (
                Group(members, tuple(map(columns.pop, members))),
                [parts[i] for i in members],
                may_share,
            )
            for members in joined
        ]
        for group, converged in run_all(self._joined, problems, self.n_jobs, self.verbose):
            warn_unsolved(converged, nested=True)
            groups.append(group)
        return groups + [Group((i,), (column,)) for i, column in columns.items()]

    def _related(
        self, parts: list[Record], may_share: bool
    ) -> Iterator[Group | tuple[tuple[int, ...], Grid | None]]:
        """Yield each set of related columns: with its factors, or with the grid for its fits."""
        if not self._may_join(parts):
            return
        # In a large set, a warp of its own for each column would bend what they share.
        warps = list(map(self.fixed_warp, range(len(parts))))
        warped = [
            warp.apply(part) if warp else part for warp, part in zip(warps, parts, strict=True)
        ]
        for i in self.covariates:
            warped[i] = warped[i].without(np.array(True))
        usable, table = standardised(self.learner, warped)
        geometry = self.learner.geometry(parts[0])
        if table is None or len(geometry.window) > 1:
            return
        is_many = is_crowd(len(usable), parts[0].values.size)
        for members, modes in linked_groups(
            table.values, is_many or self.strategy == "multivariate"
        ):
            positions = usable[members].tolist()
            may_try = may_share and len(members) > MAX_JOINT
            if may_try and (shared := learn_factors(self.learner, geometry, table.among(members))):
                columns = map(_as_column, shared[0], [warps[i] for i in positions])
                yield Group(tuple(positions), tuple(columns), shared[1])
                continue
            for some in (members[part] for part in cut(modes)):
                values = table.values[:, some].swapaxes(0, 1)
                grid = None if geometry.periodic[0] else common_grid(values, self.learner.lines)
                yield tuple(usable[some].tolist()), grid

    def _on_own_clocks(self, parts: list[Record]) -> list[Group]:
        """Fit each column at its own times, and their relations on a clock that all share."""
        learner, first = self.learner.with_params(trend=None), parts[0]
        is_uneven, stacked = first.times is not None and not first.step, learner.layout == "rows"
        if is_uneven and not learner.sets_spacing(first):
            learner = replace(learner, spacing=common_cell(parts, stacked))
        singles = replace(self, learner=learner, strategy="univariate")._groups(parts)
        groups = {group.positions[0]: group for group in singles}
        positions = [
            i for i in groups if parts[i].n_observed >= FEWEST and i not in self.covariates
        ]
        if len(positions) < 2:
            return singles
        alone = [groups[i].columns[0] for i in positions]
        warped = [column.forward(parts[i]) for i, column in zip(positions, alone, strict=True)]
        coarse, factor = on_common_clock(alone[0].spectrum.geometry, warped)
        step = factor * alone[0].spectrum.geometry.spacing[0]
        learner = replace(learner, spacing=step, noise_variance=None, solver="auto")
        plain = replace(self, learner=learner, frozen=None, power=None, verbose=0, covariates=())
        for group in plain._groups(coarse, may_share=is_uneven):
            relation, columns = group.relation, [alone[j] for j in group.positions]
            if isinstance(relation, Coherence):
                known = within_rows([warped[j] for j in group.positions], stacked)
                relation = carried_on(relation, factor, known)
            elif relation:  # factors stay on the common clock, whose model takes rows off its grid
                pairs = zip(group.columns, columns, strict=True)
                columns = [replace(new, warp=old.warp) for new, old in pairs]
            members = tuple(positions[j] for j in group.positions)
            groups = {i: rest for i, rest in groups.items() if i not in members}
            groups[members[0]] = Group(members, tuple(columns), relation)
        return list(groups.values())

    def fixed_warp(self, position: int) -> Warp | None:
        return Warp() if self.power == "log" and position not in self.unwarped else None

    def _learn_column(
        self, learner: Learner, position: int, part: Record, grid: Grid | None
    ) -> Column:
        """Fit a column alone, or on the `grid` that it will share with others."""
        # A given spectrum or noise level, or a mean of zero, refers to the values as they are.
        is_free = self.frozen is None and learner.center and not learner.noise_variance
        warp = self.fixed_warp(position)
        if self.power == "auto" and position not in self.unwarped and is_free:
            ticks = part.times.ravel() if part.times is not None and not self.is_grid else None
            warp = choose_warp(_as_series(part.values), ticks)
        part = part if warp is None else warp.apply(part)
        if is_free and self.is_grid:
            spectrum, climatology = learn_field(learner, part)
            return replace(_as_column(spectrum, warp), climatology=climatology)
        if grid is not None:  # a trend that columns share is part of their relation
            learner = learner.with_params(trend=None)
        # The evidence for a baseline is a Gaussian's, and overstated where tails are heavy.
        if not self.is_grid and is_rough(part.values):
            learner = learner.with_params(baseline=None)
        return _as_column(self.frozen or learner.eased_for(part).learn(part, grid), warp)

    @single_threaded_blas()
    def _joined(self, group: Group, parts: list[Record], may_share: bool) -> tuple[Group, bool]:
        """Fit the coherence of some columns. Also tell if that converged."""
        values, errors = interleave(group.columns, parts)
        grid = group.columns[0].spectrum.grid_for(values.shape[1:])
        data, spectra, _ = group.process.observations(values, errors, grid)
        coherence, converged = fit_coherence(data, spectra, len(parts), self.seed)
        group, warps = replace(group, relation=coherence), [c.warp for c in group.columns]
        may_share = may_share and len(parts) <= MAX_JOINT  # more have been tried for factors
        table = standardised(self.learner, parts)[1] if may_share and self.power != "log" else None
        if table and (components := as_components(self.learner, group, parts, table)):
            return components, True
        # Columns that share only their slowest swings have too few modes for a coherence.
        if may_share and len(parts) > 2 and coherence.gain < WEAK:
            table = standardised(self.learner, list(map(Column.forward, group.columns, parts)))[1]
            geometry = self.learner.geometry(parts[0])
            if table and (shared := learn_factors(self.learner, geometry, table, group.process)):
                columns = tuple(map(_as_column, shared[0], warps))
                return Group(group.positions, columns, shared[1]), True
        return group, converged


def _as_column(spectrum: SpectrumModel, warp: Warp | None) -> Column:
    is_series = spectrum.grid.ndim == 1 and spectrum.geometry.has_open_ends
    return Column(spectrum, warp, span=spectrum.geometry.window[0] if is_series else np.inf)


def _as_series(values: np.ndarray) -> np.ndarray:
    """Return the lines along the longest axis one after another, with a gap between any two."""
    lines = np.moveaxis(values, int(np.argmax(values.shape)), -1).reshape(-1, max(values.shape))
    return np.pad(lines, [(0, 0), (0, 1)], constant_values=np.nan).ravel()
