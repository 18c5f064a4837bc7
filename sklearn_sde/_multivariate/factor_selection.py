"""The choice of the columns that are best modelled through the factors that they share."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._data.observations import Observations, significant
from .._data.record import Record, neighbours
from .._gp.kernel import MAX_GROUP, Factors
from .._gp.process import GaussianProcess
from .._gp.spectrum import FEWEST, Geometry, SpectrumModel
from .._spectrum.initial import common_grid
from .._spectrum.learn import Learner, location_and_spread, warn_unsolved
from .._utils.fft import Grid
from .._utils.linalg import TINY
from .coherence import bridged, held_out_gain, roughly_whitened
from .factors import MAX_RANK, FactorFit, evident_rank, first_factors, fit_factors

HELD_OUT = 0.15  # share of the values on which a choice is tried
FEWEST_RUNS = 8  # among those values
AFFORDABLE = 1000  # short columns, which can still be fitted one by one
CLEARLY = 0.8  # of the squared error of columns alone, below which factors are worth their risk
HARDLY = 1.5  # the same where there are more columns, whose own fits would take minutes
CONTESTANTS = 48  # columns on which factors are compared with coherence
HANDICAP = 0.03  # nats a value by which coherence, which is far dearer, must win

SHORT = 100  # rows, with fewer of which a crowd of columns cannot tell their spectra apart
SAMPLE_CELLS = 2**14  # from which a typical spectrum is learned


class Table(NamedTuple):
    """Standardised columns as (n_sets, n_columns, n_rows), with their units."""

    values: np.ndarray
    errors: np.ndarray | None
    mean: np.ndarray
    scale: np.ndarray

    def among(self, columns: np.ndarray) -> "Table":
        errors = None if self.errors is None else self.errors[:, columns]
        return Table(self.values[:, columns], errors, self.mean[columns], self.scale[columns])


class Result(NamedTuple):
    """A fit, with the level of each column."""

    fit: FactorFit
    level: np.ndarray
    of_factors: SpectrumModel  # the typical spectra
    of_rest: SpectrumModel


def is_crowd(n_columns: int, n_rows: int) -> bool:
    """Tell whether columns are too many, and too short, for a fit of each to pay."""
    return n_columns > MAX_GROUP and n_rows < SHORT


def standardised(learner: Learner, parts: Sequence[Record]) -> tuple[np.ndarray, Table | None]:
    """Return the positions of the columns that vary, and those columns if there are several."""
    units = {
        i: location_and_spread(part, learner.center)
        for i, part in enumerate(parts)
        if part.n_observed >= FEWEST
    }
    usable = np.array([i for i, (_, spread) in units.items() if spread])
    if len(usable) < 2:
        return usable, None
    mean, scale = np.transpose([units[i] for i in usable])[..., None]
    geometry = learner.geometry(parts[usable[0]])
    stacks, bars = zip(*(geometry.stack(parts[i], "auto") for i in usable), strict=True)
    errors = None if bars[0] is None else significant(np.stack(bars, 1) / scale)
    return usable, Table((np.stack(stacks, 1) - mean) / scale, errors, mean, scale)


def learn_factors(
    learner: Learner, geometry: Geometry, table: Table, rival: GaussianProcess | None = None
) -> tuple[list[SpectrumModel], Factors] | None:
    """Return each column's spectrum and the factors, if those describe the columns best.

    They have to fill held-out cells better than a `rival`, and in a short record, where no
    likelihood shows what the loadings cost, better than straight lines.
    """
    n_columns, n_rows = table.values.shape[1], table.values[:, 0].size
    learner = replace(learner, seed=0)  # so that no seed has a say in the choices
    if (rival or n_rows < SHORT) and not _fills_better(learner, geometry, table, rival):
        return None
    result = fit_table(learner, geometry, table)
    if not rival and not is_crowd(n_columns, n_rows) and _coherence_wins(result.fit):
        return None
    warn_unsolved(result.fit.converged, nested=True)
    return column_spectra(learner, result, table), result.fit.factors


def held_out(table: Table) -> np.ndarray:
    """Mark some observed cells, in runs about as long as the table's own gaps."""
    missing, n_rows = np.isnan(table.values), table.values.shape[-1]
    before, after = neighbours(np.moveaxis(missing, -1, 0))
    lengths = (after - before - 1)[np.moveaxis(missing, -1, 0)]
    longest = min(n_rows // 4, HELD_OUT * missing.size // FEWEST_RUNS)
    length = max(int(min(lengths.mean() if len(lengths) else n_rows, longest)), 1)
    runs = np.random.default_rng(0).random((*missing.shape[:2], n_rows // length + 1))
    hidden = np.repeat(runs < HELD_OUT, length, axis=-1)[..., :n_rows] & ~missing
    return hidden & (np.sum(~missing & ~hidden, axis=(0, 2)) >= FEWEST)[:, None]


def _fills_better(
    learner: Learner, geometry: Geometry, table: Table, rival: GaussianProcess | None
) -> bool:
    n_columns, n_rows = table.values.shape[1:]
    table = table.among(np.arange(0, n_columns, 1 + n_columns // AFFORDABLE))
    hidden, bar = held_out(table), CLEARLY if n_columns <= AFFORDABLE else HARDLY
    gappy = np.where(hidden, np.nan, table.values)
    if rival:
        bars = None if table.errors is None else np.concatenate(table.scale * table.errors)
        posterior = rival.condition(np.concatenate(table.mean + table.scale * gappy), bars)
        other = (posterior.mean(field=False).reshape(gappy.shape) - table.mean) / table.scale
    else:
        # Beyond a column's ends a line has nothing to aim at.
        before, after = neighbours(np.moveaxis(np.isnan(gappy), -1, 0))
        hidden &= np.moveaxis((before >= 0) & (after < n_rows), 0, -1)
        other = bridged(gappy)[1][..., :n_rows]
    if not hidden.any():
        return not rival
    fit, level, *_ = fit_table(learner, geometry, table._replace(values=gappy))
    ours, theirs = (np.sum((x - table.values)[hidden] ** 2) for x in (fit.mean + level, other))
    return bool(ours < bar * theirs)


def _coherence_wins(fit: FactorFit) -> bool:
    """Tell whether the columns are likelier with lags, or more patterns than factors hold."""
    likeness = np.abs(np.concatenate(fit.draw, axis=1) @ fit.draw[:, 0].ravel())
    chosen = np.sort(np.argsort(-likeness)[:CONTESTANTS])
    grid, filled = bridged(fit.draw[:, chosen])
    modes, alone = roughly_whitened(grid, filled)
    by_coherence = grid.total(np.log(alone)).mean() / grid.size / 2 - held_out_gain(grid, modes)
    grid = Grid((fit.factors.size,))
    covariance = fit.factors.among(chosen).kernel(grid, fit.spectra[chosen])
    by_factors = covariance.log_det(0) / (2 * grid.size * len(chosen))
    return by_coherence + HANDICAP < by_factors


def fit_table(learner: Learner, geometry: Geometry, table: Table) -> Result:
    """Start from independent rows, learn the typical spectra, and refine all by EM."""
    rng = np.random.default_rng(learner.seed)
    n_sets, _, n_rows = table.values.shape
    filled = bridged(table.values)[1][..., :n_rows]
    rank = evident_rank(table.values, filled, rng)
    first, most = 2 * rank + 1, MAX_RANK
    if n_sets * n_rows < SHORT:
        # Each further factor would absorb the rest's slow swings, and invite more. And loadings
        # need two independent rows each, of which smooth series have few.
        step = np.mean(np.diff(filled) ** 2) / 2
        first = most = min(rank, int(n_sets * n_rows * step / 2) + 1)
    start = first_factors(table.values, learner.center, rng, first)
    rows = replace(
        learner, layout="rows", noise_variance=None, solver="auto", spacing=geometry.spacing
    )
    scores, rest = _sample(start.scores[:, :3]), _sample(start.residuals)
    grid = None if geometry.periodic[0] else common_grid(scores.values[None], learner.lines)
    of_factors = rows.eased_for(scores).learn(scores, grid)
    of_rest = rows.eased_for(rest).learn(rest, of_factors.grid)
    errors = None if table.errors is None else np.concatenate(table.errors)
    data = Observations(of_factors.grid, np.concatenate(table.values - start.level), errors)
    typical, noise = (of_factors.spectrum, of_rest.spectrum), learner.noise_variance or 0
    fit = fit_factors(data, start, typical, table.scale, noise, learner.seed, most)
    return Result(fit, start.level, of_factors, replace(of_rest, geometry=geometry))


def _sample(series: np.ndarray) -> Record:
    """Return a bounded share of some sets of series, as the rows of a record."""
    rows = series.reshape(-1, series.shape[-1])
    rows = rows[np.sum(~np.isnan(rows), axis=1) > 0]
    rows = rows[:: 1 + rows.size // SAMPLE_CELLS]
    return Record(rows / np.sqrt(np.nanmean(rows**2, axis=1, keepdims=True) + TINY))


def column_spectra(learner: Learner, result: Result, table: Table) -> list[SpectrumModel]:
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
            overrides={},
            choices=of_rest.choices | {"solver": "iterative", "baseline": False},
            report=replace(report, tau=np.log(density[i])),
        )
        for i, scale in enumerate(scales)
    ]
