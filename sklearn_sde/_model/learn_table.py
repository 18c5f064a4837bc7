"""From a record and the imputer's parameters to a `TableModel`."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from statistics import mode

import numpy as np

from .._core.coherence import fit_coherence, related_groups, whitened_draw
from .._core.grid import Grid
from .._runtime import run_all, single_threaded_blas
from .conditional import standardise
from .group import Column, Group, interleave
from .learn import Learner, warn_unsolved
from .record import Record
from .spectrum import FEWEST, SpectrumModel
from .table import TableModel, part_indices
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

    def learn(self, record: Record, is_grid: bool) -> TableModel:
        """Fit each column alone, then join those that belong together."""
        parts = [record[index] for index in part_indices(record.values.shape, is_grid)]
        columns = self._learn_columns(parts, is_grid)
        joined = self._related(columns, parts)
        jobs = [(g, [columns[i] for i in g], [parts[i] for i in g]) for g in joined]
        groups = []
        for group, converged in run_all(self._learn_group, jobs, self.n_jobs):
            warn_unsolved(converged, nested=True)
            groups.append(group)
        groups += [Group((i,), (columns[i],)) for i in set(columns).difference(*joined)]
        return TableModel(tuple(sorted(groups, key=lambda g: g.positions)), len(parts), is_grid)

    def _learn_columns(self, parts: list[Record], is_grid: bool) -> dict[int, Column]:
        """Return the fitted columns by position; an empty one has no entry."""
        learner, warp = self.learner, Warp() if self.power == "log" else None
        if self.frozen is not None:
            return dict.fromkeys(range(len(parts)), Column(self.frozen, warp))
        # A given noise level, or a mean of zero, refers to the values as they are.
        choose = self.power == "auto" and not is_grid
        choose = choose and learner.center and not learner.noise_variance
        if len(parts) == 1 and self.verbose:
            learner = replace(learner, verbose=self.verbose)
        jobs = {i: (learner, part, warp, choose) for i, part in enumerate(parts) if part.n_observed}
        verbose = self.verbose if len(parts) > 1 else 0
        columns = run_all(learn_column, list(jobs.values()), self.n_jobs, verbose)
        return dict(zip(jobs, columns, strict=True))

    @single_threaded_blas()
    def _related(self, columns: dict[int, Column], parts: list[Record]) -> list[tuple[int, ...]]:
        """Return the positions of each set of columns that should be modelled together."""
        joinable = [
            i
            for i, column in columns.items()
            if not column.spectrum.constant and parts[i].n_observed >= FEWEST
        ]
        if self.strategy == "univariate" or len(joinable) < 2:
            return []
        grid, modes = _commonest_grid([columns[i] for i in joinable], parts[0]), []
        for turn, i in enumerate(joinable):
            stack = interleave([columns[i]], [parts[i]])
            data, spectra, *_ = standardise([columns[i].spectrum], *stack, grid)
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
            if column.spectrum.grid == grid or column.spectrum.grid.size < len(part.values)
            else replace(column, spectrum=self.learner.learn(column.forward(part), grid))
            for column, part in zip(columns, parts, strict=True)
        ]
        data, spectra, *_ = standardise([c.spectrum for c in columns], *interleave(columns, parts))
        coherence, converged = fit_coherence(data, spectra, len(columns), self.seed)
        return Group(positions, tuple(columns), coherence), converged


def learn_column(learner: Learner, part: Record, warp: Warp | None, choose: bool) -> Column:
    """Fit one column; with `choose`, pick its warp first."""
    warp = choose_warp(part.values.ravel()) if choose else warp
    return Column(learner.learn(part if warp is None else warp.apply(part)), warp)


def _commonest_grid(columns: Sequence[Column], part: Record) -> Grid:
    window = columns[0].spectrum.stack(part)[0].shape[1:]
    return mode(column.spectrum.grid_for(window) for column in columns)
