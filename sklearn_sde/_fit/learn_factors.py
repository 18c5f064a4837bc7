"""The factor model of some columns: its fit, and the spectrum that it gives each."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._gp.observations import Observations
from .._gp.record import Record
from .._gp.spectrum import Geometry, SpectrumModel
from .components import MAX_RANK, evident_rank, first_factors
from .factors import FactorFit, fit_factors
from .learn import Learner
from .links import bridged
from .start import common_grid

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
    return Record(rows / np.sqrt(np.nanmean(rows**2, axis=1, keepdims=True) + 1e-300))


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
            report=replace(report, tau=np.log(density[i])),
        )
        for i, scale in enumerate(scales)
    ]
