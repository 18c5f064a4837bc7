"""The fit of many like columns, which are modelled through the factors that they share."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._core.coherence import held_out_gain
from .._core.components import MAX_RANK, evident_rank, first_factors
from .._core.data import Data
from .._core.factors import FactorFit, Factors, fit_factors
from .._core.grid import Grid
from .._core.links import MAX_GROUP, bridged, linked_groups, roughly_whitened
from .._core.solvers.joint import MAX_SERIES
from .conditional import significant
from .gaps import neighbours
from .gaussian import Gaussian
from .learn import Learner, location_and_spread
from .record import Record
from .spectrum import FEWEST, Geometry, SpectrumModel

FEWEST_SERIES = 3  # that tell a factor from their own noise
SHORT = 100  # rows, with fewer of which a crowd of columns cannot tell their spectra apart
STRAYS = 0.01  # share of unrelated columns that may be taken in; they lose little
SAMPLE_CELLS = 2**14  # from which a typical spectrum is learned
HELD_OUT = 0.15  # share of the values on which a choice is tried
AFFORDABLE = 1000  # short columns, which can still be fitted one by one
CLEARLY = 0.8  # of the squared error of columns alone, below which factors are worth their risk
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


class _Table(NamedTuple):
    """Standardised columns as (n_sets, n_columns, n_rows), with their units."""

    values: np.ndarray
    errors: np.ndarray | None
    mean: np.ndarray
    scale: np.ndarray

    def among(self, columns: np.ndarray) -> "_Table":
        errors = None if self.errors is None else self.errors[:, columns]
        return _Table(self.values[:, columns], errors, self.mean[columns], self.scale[columns])


class _Result(NamedTuple):
    fit: FactorFit
    level: np.ndarray
    of_factors: SpectrumModel  # the typical spectra
    of_rest: SpectrumModel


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
    whole = _Table((np.stack(stacks, 1) - mean) / scale, errors, mean, scale)

    n_rows = whole.values[:, 0].size
    groups = [np.arange(len(usable))]
    if not is_crowd(len(usable), n_rows) and not everything:
        grid, filled = bridged(whole.values)
        groups = linked_groups(grid, roughly_whitened(grid, filled)[0], STRAYS * len(usable))
    for group in groups:
        positions, table = tuple(usable[group].tolist()), whole.among(group)
        if len(group) < fewest or (
            rival and not _beats(rival, learner, geometry, table, positions)
        ):
            continue
        if (
            n_rows < SHORT
            and len(group) <= AFFORDABLE
            and not _beats_lines(learner, geometry, table)
        ):
            continue
        result = _fit(learner, geometry, table)
        if is_crowd(len(usable), n_rows) or not _coherence_wins(result.fit):
            spectra = _spectra(learner, result, table)
            yield Shared(positions, spectra, result.fit.factors, result.fit.converged)


def _fit(learner: Learner, geometry: Geometry, table: _Table) -> _Result:
    rng = np.random.default_rng(learner.seed)
    n_sets, _, n_rows = table.values.shape
    rank = evident_rank(table.values, bridged(table.values)[1][..., :n_rows], rng)
    # In a short record, each further factor would absorb the rest's slow swings, and invite more.
    first, most = (rank, rank) if n_sets * n_rows < SHORT else (2 * rank + 1, MAX_RANK)
    start = first_factors(table.values, learner.center, rng, first)
    rows = replace(
        learner, layout="rows", noise_variance=None, solver="auto", spacing=geometry.spacing
    )
    of_factors = rows.learn(_sample(start.scores[:, :3]))
    of_rest = rows.learn(_sample(start.residuals), of_factors.grid)
    errors = None if table.errors is None else np.concatenate(table.errors)
    data = Data(of_factors.grid, np.concatenate(table.values - start.level), errors)
    typical, noise = (of_factors.spectrum, of_rest.spectrum), learner.noise_variance or 0
    fit = fit_factors(data, start, typical, table.scale, noise, learner.seed, most)
    return _Result(fit, start.level, of_factors, replace(of_rest, geometry=geometry))


def _held_out(table: _Table, seed: int) -> np.ndarray:
    """Mark some observed cells, in runs about as long as the table's own gaps."""
    missing, n_rows = np.isnan(table.values), table.values.shape[-1]
    before, after = neighbours(np.moveaxis(missing, -1, 0))
    lengths = (after - before - 1)[np.moveaxis(missing, -1, 0)]
    length = int(np.clip(lengths.mean() if len(lengths) else n_rows, 1, max(n_rows // 8, 1)))
    runs = np.random.default_rng(seed).random((*missing.shape[:2], n_rows // length + 1))
    hidden = np.repeat(runs < HELD_OUT, length, axis=-1)[..., :n_rows] & ~missing
    return hidden & (np.sum(~missing & ~hidden, axis=(0, 2)) >= FEWEST)[:, None]


def _beats(
    rival: Rival, learner: Learner, geometry: Geometry, table: _Table, positions: tuple[int, ...]
) -> bool:
    """Tell whether factors fill hidden cells better than each column alone does."""
    members = set(positions)
    # Taking only some of the columns that coherence has joined would part them.
    if len(members) > MAX_SERIES or any(
        members & set(g) and not members > set(g) for g in rival.joined
    ):
        return False
    hidden, alone = _held_out(table, learner.seed), 0.0
    for i, position in enumerate(positions):
        values, cells = table.mean[i] + table.scale[i] * table.values[:, i], hidden[:, i]
        bars = None if table.errors is None else table.scale[i] * table.errors[:, i]
        posterior = Gaussian([rival.spectra[position]]).condition(
            np.where(cells, np.nan, values), bars
        )
        alone += np.sum(
            ((posterior.mean(field=False, where=cells) - values) / table.scale[i])[cells] ** 2
        )
    return _error(learner, geometry, table, hidden) < CLEARLY * alone


def _beats_lines(learner: Learner, geometry: Geometry, table: _Table) -> bool:
    """In a short record the loadings may cost more than they give, which no likelihood shows."""
    hidden, n_rows = _held_out(table, learner.seed), table.values.shape[-1]
    lines = bridged(np.where(hidden, np.nan, table.values))[1][..., :n_rows]
    # Beyond a column's ends a line has nothing to aim at.
    before, after = neighbours(np.moveaxis(np.isnan(table.values) | hidden, -1, 0))
    hidden &= np.moveaxis((before >= 0) & (after < n_rows), 0, -1)
    by_lines = np.sum((lines - table.values)[hidden] ** 2)
    return not hidden.any() or _error(learner, geometry, table, hidden) < CLEARLY * by_lines


def _error(learner: Learner, geometry: Geometry, table: _Table, hidden: np.ndarray) -> float:
    """Return the squared error at hidden cells of a fit without them."""
    result = _fit(learner, geometry, table._replace(values=np.where(hidden, np.nan, table.values)))
    return float(np.sum((result.fit.mean + result.level - table.values)[hidden] ** 2))


def _sample(series: np.ndarray) -> Record:
    """Return a bounded share of some sets of series, as the rows of a record."""
    rows = series.reshape(-1, series.shape[-1])
    rows = rows[np.sum(~np.isnan(rows), axis=1) > 0]
    rows = rows[:: 1 + rows.size // SAMPLE_CELLS]
    return Record(rows / np.sqrt(np.nanmean(rows**2, axis=1, keepdims=True) + 1e-300))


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


def _spectra(learner: Learner, result: _Result, table: _Table) -> list[SpectrumModel]:
    """Describe each column alone, with the report of the typical spectra."""
    fit, level, of_factors, of_rest = result
    loadings, factors = fit.factors.loadings, fit.factors.spectra
    levels, scales = (table.mean + table.scale * level).ravel(), table.scale.ravel()
    counts = np.sum(~np.isnan(table.values), axis=(0, 2))
    noise = of_rest.noise * np.min((fit.spectra - loadings**2 @ factors) / of_rest.spectrum, axis=1)
    if learner.noise_variance is not None:
        noise = learner.noise_variance / scales**2
    density = (fit.spectra - noise[:, None]) * scales[:, None] ** 2 * of_rest.geometry.spacing[0]
    psd = density * of_rest.grid.multiplicity
    report = replace(
        of_factors.report,
        delta=np.zeros(psd.shape[1]),
        log_psd_std=np.hypot(of_factors.report.log_psd_std, of_rest.report.log_psd_std),
        converged=of_factors.report.converged and of_rest.report.converged,
        resolved=None,
    )
    # The factors' doubt already allows for the level.
    freedom = of_rest.degrees_of_freedom * counts / of_rest.n_observed - 1
    return [
        replace(
            of_rest,
            psd=psd[i],
            noise_variance=float(noise[i] * scale**2),
            mean=float(levels[i]),
            scale=float(scale),
            constant=False,
            n_observed=int(counts[i]),
            degrees_of_freedom=float(freedom[i]),
            solver=learner.solver,
            report=replace(report, tau=np.log(density[i])),
        )
        for i, scale in enumerate(scales)
    ]
