"""From a record and the imputer's parameters to a `TableModel`."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from statistics import mode
from typing import Any

import numpy as np

from .._core.coherence import fit_coherence, related_groups, whitened_draw
from .._core.grid import Grid
from .._runtime import run_all, single_threaded_blas
from .channels import part_indices
from .column import Column
from .conditional import standardise
from .group import Group, interleave
from .learn import Learner, warn_unsolved
from .outliers import Outliers
from .record import Record
from .spectrum import FEWEST, SpectrumModel
from .spells import is_rough
from .table import TableModel
from .warp import Warp, choose_warp


@dataclass(frozen=True)
class TableLearner:
    """The imputer's parameters, checked, and the fit that they describe."""

    learner: Learner
    frozen: SpectrumModel | None  # serves every column, in place of a fit
    strategy: str
    power: str | None
    n_jobs: int | None
    verbose: int
    seed: int
    drops_outliers: bool
    is_grid: bool
    unwarped: tuple[int, ...] = ()  # columns

    def learn(self, record: Record, channels: tuple[int, ...]) -> TableModel:
        """Fit each column alone, then join those that belong together."""
        parts = [record[index] for index in part_indices(record.values.shape, channels)]
        columns = {}
        for i, (column, flags) in self._learn_columns(parts).items():
            columns[i], parts[i] = column, parts[i].without(flags)
        joined = self._related(columns, parts)
        jobs: list[Any] = [(g, [columns[i] for i in g], [parts[i] for i in g]) for g in joined]
        groups = []
        for group, converged in run_all(self._learn_group, jobs, self.n_jobs):
            warn_unsolved(converged, nested=True)
            groups.append(group)
        groups += [Group((i,), (columns[i],)) for i in set(columns).difference(*joined)]
        jobs = [
            (g, [parts[i] for i in g.positions]) for g in sorted(groups, key=lambda g: g.positions)
        ]
        groups = run_all(Group.with_roughness, jobs, self.n_jobs)
        return TableModel(tuple(groups), len(parts), channels, self.is_grid)

    def _learn_columns(self, parts: list[Record]) -> dict[int, tuple[Column, np.ndarray]]:
        """Return each column with its outliers, by position; an empty one has no entry."""
        learner = self
        if len(parts) == 1 and self.verbose:
            learner = replace(self, learner=replace(self.learner, verbose=self.verbose))
        jobs = {i: (i, part) for i, part in enumerate(parts) if part.n_observed or self.frozen}
        verbose = self.verbose if len(parts) > 1 else 0
        results = run_all(learner.learn_column, list(jobs.values()), self.n_jobs, verbose)
        return dict(zip(jobs, results, strict=True))

    def learn_column(self, position: int, part: Record) -> tuple[Column, np.ndarray]:
        learner, outliers, flags = self.learner, None, np.zeros(0, bool)
        if self.drops_outliers:
            outliers = Outliers.learn(part.values, stacked=learner.layout == "rows")
            part = part.without(flags := outliers.find(part.values))
        power = None if position in self.unwarped else self.power
        warp = Warp() if power == "log" else None
        # A given spectrum or noise level, or a mean of zero, refers to the values as they are.
        is_free = self.frozen is None and learner.center and not learner.noise_variance
        if power == "auto" and is_free and not self.is_grid:
            warp = choose_warp(part.values.ravel())
        part = part if warp is None else warp.apply(part)
        spectrum = self.frozen or self._learner_for(part).learn(part)
        is_series = spectrum.grid.ndim == 1 and spectrum.geometry.has_open_ends
        span = spectrum.geometry.window[0] if is_series else np.inf
        return Column(spectrum, warp, outliers, span=span), flags

    def _learner_for(self, part: Record) -> Learner:
        """The evidence for a baseline is a Gaussian's, and overstated where tails are heavy."""
        is_doubtful = not self.is_grid and is_rough(part.values)
        return replace(self.learner, baseline=None) if is_doubtful else self.learner

    @single_threaded_blas()
    def _related(self, columns: dict[int, Column], parts: list[Record]) -> list[tuple[int, ...]]:
        """Return the positions of each set of columns that should be modelled together."""
        joinable = [
            i
            for i, column in columns.items()
            if not column.spectrum.constant and parts[i].n_observed >= FEWEST
        ]
        if self.strategy == "univariate" or self.is_grid or len(joinable) < 2:
            return []
        grid, modes = _commonest_grid([columns[i] for i in joinable], parts[0]), []
        for turn, i in enumerate(joinable):
            model, stack = columns[i].spectrum, interleave([columns[i]], [parts[i]])
            data, spectra, *_ = standardise([model], *stack, grid)
            modes.append(whitened_draw(data, spectra[0], self.seed + turn))
        found = related_groups(grid, np.array(modes), self.strategy == "multivariate")
        return [tuple(joinable[i] for i in group) for group in found if len(group) > 1]

    @single_threaded_blas()
    def _learn_group(
        self, positions: tuple[int, ...], columns: list[Column], parts: list[Record]
    ) -> tuple[Group, bool]:
        """Put the columns on one grid, and fit their coherence. Also tell if that converged."""
        grid = _commonest_grid(columns, parts[0])
        columns = [
            column
            if column.spectrum.grid == grid or column.spectrum.grid.size < len(warped.values)
            else replace(column, spectrum=self._learner_for(warped).learn(warped, grid))
            for column, warped in zip(columns, map(Column.forward, columns, parts), strict=True)
        ]
        data, spectra, *_ = standardise([c.spectrum for c in columns], *interleave(columns, parts))
        coherence, converged = fit_coherence(data, spectra, len(columns), self.seed)
        return Group(positions, tuple(columns), coherence), converged


def _commonest_grid(columns: Sequence[Column], part: Record) -> Grid:
    window = columns[0].spectrum.stack(part)[0].shape[1:]
    return mode(column.spectrum.grid_for(window) for column in columns)
