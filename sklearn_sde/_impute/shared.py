"""The choice of the columns that are best modelled through the factors that they share."""

from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from .._fit.coherence import held_out_gain
from .._fit.factors import FactorFit
from .._fit.learn import Learner, location_and_spread
from .._fit.learn_factors import SHORT, Table, column_spectra, fit_table
from .._fit.links import bridged, roughly_linked, roughly_whitened
from .._gp.conditional import significant
from .._gp.gaps import neighbours
from .._gp.gaussian import Gaussian
from .._gp.joint import MAX_SERIES
from .._gp.multioutput import MAX_GROUP, Factors
from .._gp.record import Record
from .._gp.spectrum import FEWEST, Geometry, SpectrumModel
from .._numerics.fft import Grid

FEWEST_SERIES = 3  # that tell a factor from their own noise
STRAYS = 0.01  # share of unrelated columns that may be taken in; they lose little
HELD_OUT = 0.15  # share of the values on which a choice is tried
FEWEST_RUNS = 8  # among those values
AFFORDABLE = 1000  # short columns, which can still be fitted one by one
CLEARLY = 0.8  # of the squared error of columns alone, below which factors are worth their risk
HARDLY = 1.5  # the same where there are more columns, whose own fits would take minutes
CONTESTANTS = 48  # columns on which factors are compared with coherence
HANDICAP = 0.03  # nats a value by which coherence, which is far dearer, must win


class Shared(NamedTuple):
    """Some columns, the spectrum of each, and their factors."""

    positions: tuple[int, ...]
    spectra: list[SpectrumModel]
    factors: Factors
    converged: bool


class Rival(NamedTuple):
    """The columns' own spectra, and the sets of them that coherence has joined."""

    spectra: Mapping[int, SpectrumModel]
    joined: Sequence[tuple[int, ...]]


def is_crowd(n_columns: int, n_rows: int) -> bool:
    """Tell whether columns are too many, and too short, for a fit of each to pay."""
    return n_columns > MAX_GROUP and n_rows < SHORT


def learn_shared(
    learner: Learner, parts: Mapping[int, Record], everything: bool, rival: Rival | None = None
) -> Iterator[Shared]:
    """Yield each set of related columns that factors describe best.

    With `everything`, all columns count as related. Without a `rival` the large sets are tried,
    and with one the small sets in which it missed a relation.
    """
    fewest = MAX_SERIES + 1 if rival is None else FEWEST_SERIES
    if len(parts) < fewest:
        return
    units = {
        i: location_and_spread(part, learner.center)
        for i, part in parts.items()
        if part.n_observed >= FEWEST
    }
    usable = np.array([i for i, (_, spread) in units.items() if spread])
    if len(usable) < fewest or len((geometry := learner.geometry(parts[usable[0]])).window) > 1:
        return
    mean, scale = np.transpose([units[i] for i in usable])[..., None]
    stacks, bars = zip(*(geometry.stack(parts[i], "auto") for i in usable), strict=True)
    errors = None if bars[0] is None else significant(np.stack(bars, 1) / scale)
    whole = Table((np.stack(stacks, 1) - mean) / scale, errors, mean, scale)

    n_rows = whole.values[:, 0].size
    groups = [np.arange(len(usable))]
    if not is_crowd(len(usable), n_rows) and not everything:
        groups = roughly_linked(whole.values, STRAYS * len(usable))
    for group in groups:
        positions, table = tuple(usable[group].tolist()), whole.among(group)
        if len(group) < fewest or (rival and not _may_replace(rival, set(positions))):
            continue
        trial = learner, geometry, table
        if rival and not _beats([rival.spectra[i] for i in positions], *trial):
            continue
        if n_rows < SHORT and not _beats_lines(*trial):
            continue
        result = fit_table(*trial)
        if is_crowd(len(usable), n_rows) or not _coherence_wins(result.fit):
            spectra = column_spectra(learner, result, table)
            yield Shared(positions, spectra, result.fit.factors, result.fit.converged)


def _held_out(table: Table, seed: int) -> np.ndarray:
    """Mark some observed cells, in runs about as long as the table's own gaps."""
    missing, n_rows = np.isnan(table.values), table.values.shape[-1]
    before, after = neighbours(np.moveaxis(missing, -1, 0))
    lengths = (after - before - 1)[np.moveaxis(missing, -1, 0)]
    longest = min(n_rows // 4, HELD_OUT * missing.size // FEWEST_RUNS)
    length = max(int(min(lengths.mean() if len(lengths) else n_rows, longest)), 1)
    runs = np.random.default_rng(seed).random((*missing.shape[:2], n_rows // length + 1))
    hidden = np.repeat(runs < HELD_OUT, length, axis=-1)[..., :n_rows] & ~missing
    return hidden & (np.sum(~missing & ~hidden, axis=(0, 2)) >= FEWEST)[:, None]


def _may_replace(rival: Rival, members: set[int]) -> bool:
    """Tell whether a set is small, and would add to each joined set that it touches."""
    touched = [set(group) for group in rival.joined if members.intersection(group)]
    return len(members) <= MAX_SERIES and all(members > group for group in touched)


def _beats(
    spectra: list[SpectrumModel], learner: Learner, geometry: Geometry, table: Table
) -> bool:
    """Tell whether factors fill hidden cells better than each column's own spectrum does."""
    hidden, alone = _held_out(table, learner.seed), 0.0
    for i, (spectrum, scale) in enumerate(zip(spectra, table.scale, strict=True)):
        values, cells = table.mean[i] + scale * table.values[:, i], hidden[:, i]
        bars = None if table.errors is None else scale * table.errors[:, i]
        posterior = Gaussian([spectrum]).condition(np.where(cells, np.nan, values), bars)
        misses = (posterior.mean(field=False, where=cells) - values) / scale
        alone += np.sum(misses[cells] ** 2)
    return _error(learner, geometry, table, hidden) < CLEARLY * alone


def _beats_lines(learner: Learner, geometry: Geometry, table: Table) -> bool:
    """In a short record the loadings may cost more than they give, which no likelihood shows."""
    n_columns, n_rows = table.values.shape[1:]
    table = table.among(np.arange(0, n_columns, 1 + n_columns // AFFORDABLE))
    hidden, bar = _held_out(table, learner.seed), CLEARLY if n_columns <= AFFORDABLE else HARDLY
    lines = bridged(np.where(hidden, np.nan, table.values))[1][..., :n_rows]
    # Beyond a column's ends a line has nothing to aim at.
    before, after = neighbours(np.moveaxis(np.isnan(table.values) | hidden, -1, 0))
    hidden &= np.moveaxis((before >= 0) & (after < n_rows), 0, -1)
    by_lines = np.sum((lines - table.values)[hidden] ** 2)
    return not hidden.any() or _error(learner, geometry, table, hidden) < bar * by_lines


def _error(learner: Learner, geometry: Geometry, table: Table, hidden: np.ndarray) -> float:
    """Return the squared error at hidden cells of a fit without them."""
    result = fit_table(
        learner, geometry, table._replace(values=np.where(hidden, np.nan, table.values))
    )
    return float(np.sum((result.fit.mean + result.level - table.values)[hidden] ** 2))


def _coherence_wins(fit: FactorFit) -> bool:
    """Tell whether the columns are likelier with lags, or more patterns than factors hold."""
    likeness = np.abs(np.concatenate(fit.draw, axis=1) @ fit.draw[:, 0].ravel())
    chosen = np.sort(np.argsort(-likeness)[:CONTESTANTS])
    grid, filled = bridged(fit.draw[:, chosen])
    modes, alone = roughly_whitened(grid, filled)
    by_coherence = grid.total(np.log(alone)).mean() / grid.size / 2 - held_out_gain(grid, modes)
    grid = Grid((fit.factors.size,))
    covariance = fit.factors.among(chosen).covariance(grid, fit.spectra[chosen])
    by_factors = covariance.log_det(0) / (2 * grid.size * len(chosen))
    return by_coherence + HANDICAP < by_factors
