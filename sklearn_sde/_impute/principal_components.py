"""Columns that nearly follow from each other, such as twins, or parts and their total.

Each has a spectrum of its own, so a smooth coherence cannot hold their relation exactly. Their
principal components can: the last is nearly 0, and the others are factors.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from .._data.record import Record
from .._gp.kernel import Factors
from .._multivariate.coherence import bridged
from .._multivariate.factor_selection import Table, held_out
from .._multivariate.factors import LEAST_POWER
from .._spectrum.learn import Learner
from .column import Column
from .fill import Request
from .group import Group

COLLINEAR = 0.05  # the variance of the last component of standardised columns, at most
CLEARLY = 0.9  # of the squared error of a coherence, which a tie leaves in place
HOPELESS = 2.0  # times that error, from which a plain regression shows that no fit would pay
ROWS = 10  # complete ones for each column


def as_components(
    learner: Learner, rival: Group, parts: Sequence[Record], table: Table
) -> Group | None:
    """Return the group as principal components, if that fills held-out cells better."""
    rows = np.concatenate(table.values, axis=1)
    rows = rows[:, ~np.isnan(rows).any(axis=0)]
    if len(rows) < len(parts) or rows.shape[1] < ROWS * len(parts):
        return None
    variances, vectors = np.linalg.eigh(np.cov(rows))
    # The rivals differ where a row lacks one value, and the more, the longer the gap.
    missing = np.isnan(table.values)
    hidden = np.roll(missing, missing.shape[-1] // 3, axis=-1)
    hidden |= held_out(table) & ~hidden.any(axis=1, keepdims=True)
    hidden &= ~missing & (np.sum(hidden | missing, axis=1, keepdims=True) == 1)
    if variances[0] > COLLINEAR or not hidden.any():
        return None
    pairs = zip(hidden.swapaxes(0, 1), parts, strict=True)
    cells = [own.reshape(part.values.shape) for own, part in pairs]

    def miss(group: Group) -> float:
        fills = group.fill(list(map(Record.without, parts, cells)), cells, Request())
        errors = (f.values - p.values[c] for f, p, c in zip(fills, parts, cells, strict=True))
        return [np.sum(own**2) for own in errors] @ table.scale.ravel() ** -2

    theirs, by_regression = miss(rival), 1 / (vectors**2 @ (1 / variances.clip(LEAST_POWER)))
    if by_regression @ hidden.sum(axis=(0, 2)) > HOPELESS * theirs:
        return None
    group = _fit(learner, rival, table, rows.mean(axis=1, keepdims=True), vectors)
    return group if miss(group) < CLEARLY * theirs else None


def _fit(
    learner: Learner, rival: Group, table: Table, centre: np.ndarray, vectors: np.ndarray
) -> Group:
    grid = rival.columns[0].spectrum.grid
    learner = replace(learner.for_steps(stacked=True), baseline=learner.baseline)
    scores = map(Record, (vectors.T @ (table.values - centre)).swapaxes(0, 1))
    models = [learner.eased_for(own).learn(own, grid) for own in scores]
    last, *others = (model.spectrum * model.scale**2 + LEAST_POWER for model in models)
    factors = Factors(vectors[:, 1:], np.maximum(others - last, LEAST_POWER), grid.size)
    spectra, columns = last + factors.loadings**2 @ factors.spectra, []
    levels, scales = (table.mean + table.scale * centre).ravel(), table.scale.ravel()
    for column, spectrum, level, scale in zip(rival.columns, spectra, levels, scales, strict=True):
        old = column.spectrum
        noise = min(old.noise_variance, spectrum.min() * scale**2 / 2)
        density = (spectrum * scale**2 - noise) * old.geometry.spacing[0]
        report = replace(old.report, tau=np.log(density), delta=0 * density)
        new = replace(old, psd=density * grid.multiplicity, noise_variance=noise, report=report)
        columns.append(Column(replace(new, mean=level, scale=scale), span=column.span))
    filled, seen = bridged(table.values)[1][..., : table.values.shape[-1]], ~np.isnan(table.values)
    own = np.tile(last, (len(spectra), 1))
    return Group(rival.positions, tuple(columns), factors.with_doubt(filled - centre, seen, own))
