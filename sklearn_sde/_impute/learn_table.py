"""From a record and the imputer's parameters to a `TableModel`."""

from dataclasses import replace
from typing import Any

import numpy as np

from .._fit.layout import Layout
from .._fit.learn import warn_unsolved
from .._gp.record import Record
from .._runtime import run_all
from .channels import part_indices
from .clock import common_cell, never_meet
from .group import Group
from .learn_clocks import joined_across_clocks
from .learn_groups import GroupLearner, positions_in
from .outliers import Outliers, may_have_spikes
from .shared import Rival, is_crowd
from .table import TableModel


class TableLearner(GroupLearner):
    """Takes the steps of the fit in their order."""

    def learn(self, record: Record, channels: tuple[int, ...]) -> TableModel:
        """Fit like columns through their factors. Fit the others alone, then join some."""
        if record.times is not None and record.step and not np.any(self.learner.periodic):
            layout = Layout.of(record, self.learner.layout == "rows", None)
            record = layout.snapped() if layout.is_exact else record
        parts = [record[index] for index in part_indices(record.values.shape, channels)]
        may_join = len(parts) > 1 and self.strategy != "univariate" and not self.is_grid
        if may_join and (record.times is not None or never_meet(parts)):
            learner = self.learner
            if record.times is not None and not record.step and not learner.sets_spacing(parts[0]):
                learner = replace(learner, spacing=common_cell(parts, learner.layout == "rows"))
            alone = replace(self, learner=learner, strategy="univariate").learn(record, channels)
            return joined_across_clocks(replace(self, learner=learner), alone, parts)
        found = run_all(self._without_outliers, [(part, len(parts)) for part in parts], self.n_jobs)
        finders, parts = map(list, zip(*found, strict=True))
        # In a large set, a warp of its own for each column would bend what they share.
        steps = {i: (self.fixed_warp(i), finder) for i, finder in enumerate(finders)}
        groups = self.learn_shared(parts, steps, None)
        columns = self.learn_columns(parts, finders, positions_in(groups))
        joined = self.related(columns, parts)
        if not any(len(g) == len(columns) for g in joined):
            steps = {i: (column.warp, column.outliers) for i, column in columns.items()}
            rival = Rival({i: column.spectrum for i, column in columns.items()}, joined)
            groups += self.learn_shared(parts, steps, rival)
        taken = positions_in(groups)
        joined = [g for g in joined if taken.isdisjoint(g)]
        jobs: list[Any] = [(g, [columns[i] for i in g], [parts[i] for i in g]) for g in joined]
        for group, converged in run_all(self.learn_group, jobs, self.n_jobs):
            warn_unsolved(converged, nested=True)
            groups.append(group)
        groups += [Group((i,), (columns[i],)) for i in set(columns).difference(taken, *joined)]
        jobs = [
            (g, [parts[i] for i in g.positions]) for g in sorted(groups, key=lambda g: g.positions)
        ]
        groups = run_all(Group.with_roughness, jobs, self.n_jobs)
        return TableModel(tuple(groups), len(parts), channels, self.is_grid)

    def _without_outliers(self, part: Record, n_columns: int) -> tuple[Outliers | None, Record]:
        is_spared = is_crowd(n_columns, part.values.size) and not may_have_spikes(part.values)
        if not self.drops_outliers or is_spared:
            return None, part
        outliers = Outliers.learn(part.values, stacked=self.learner.layout == "rows")
        return outliers, part.without(outliers.find(part.values))
