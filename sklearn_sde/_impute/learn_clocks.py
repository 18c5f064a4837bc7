"""The relations of columns that keep their own clocks, learned on one that all share."""

from dataclasses import replace

from .._fit.learn import warn_unsolved
from .._gp.multioutput import Coherence
from .._gp.record import Record
from .._gp.refine import carried_on
from .._gp.spectrum import FEWEST
from .clock import on_common_clock, within_rows
from .group import Group
from .learn_groups import GroupLearner, positions_in
from .table import TableModel


def joined_across_clocks(steps: GroupLearner, table: TableModel, parts: list[Record]) -> TableModel:
    """Join the related columns of a table, each of which was fitted at its own times."""
    alone = {i: c for i, c in enumerate(table.columns) if c and parts[i].n_observed >= FEWEST}
    if len(alone) < 2:
        return table
    clean = [
        column.forward(
            parts[i].without(steps.drops_outliers & column.find_outliers(parts[i].values))
        )
        for i, column in alone.items()
    ]
    coarse, factor = on_common_clock([column.spectrum for column in alone.values()], clean)
    groups, positions = {group.positions[0]: group for group in table.groups}, list(alone)
    step = factor * alone[positions[0]].spectrum.geometry.spacing[0]
    learner = replace(steps.learner, spacing=step, noise_variance=None, solver="auto")
    shared = []
    if parts[0].times is not None and not parts[0].step:
        as_they_are = dict.fromkeys(range(len(coarse)), (None, None))
        shared = replace(steps, learner=learner).learn_shared(coarse, as_they_are, None)
    for group in shared:
        # Factors stay on the common clock, whose model takes rows off its grid.
        members = tuple(positions[j] for j in group.positions)
        joint = (
            replace(new, warp=alone[i].warp, outliers=alone[i].outliers)
            for i, new in zip(members, group.columns, strict=True)
        )
        groups = {i: rest for i, rest in groups.items() if i not in members}
        groups[members[0]] = Group(members, tuple(joint), group.coherence)

    learner = replace(learner, spacing=None, periodic=True)
    plain = replace(steps, learner=learner, frozen=None, power=None)
    columns = plain.learn_columns(coarse, [None] * len(coarse), positions_in(shared))
    for joined in plain.related(columns, coarse):
        problem = [columns[j] for j in joined], [coarse[j] for j in joined]
        group, converged = plain.learn_group(joined, *problem)
        warn_unsolved(converged, nested=True)
        assert isinstance(group.coherence, Coherence)
        members = tuple(positions[j] for j in joined)
        # Spells were those of the residuals of a column alone.
        own = (replace(groups.pop(i).columns[0], spells=None, corners=0.0) for i in members)
        known = within_rows([clean[j] for j in joined], learner.layout == "rows")
        coherence = carried_on(group.coherence, factor, known)
        groups[members[0]] = Group(members, tuple(own), coherence)
    return replace(table, groups=tuple(groups[i] for i in sorted(groups)))
