"""The fit of many like columns, which are modelled through the factors that they share."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._core.coherence import held_out_gain
from .._core.components import first_factors
from .._core.data import Data
from .._core.factors import FactorFit, Factors, fit_factors
from .._core.grid import Grid
from .._core.links import MAX_GROUP, bridged, linked_groups, roughly_whitened
from .._core.solvers.joint import MAX_SERIES
from .conditional import significant
from .learn import Learner, location_and_spread
from .record import Record
from .spectrum import FEWEST, Geometry, SpectrumModel

FEWEST_SERIES = 3  # that tell a factor from their own noise
SHORT = 100  # rows, with fewer of which a crowd of columns cannot tell their spectra apart
STRAYS = 0.01  # share of unrelated columns that may be taken in; they lose little
SAMPLE_CELLS = 2**14  # from which a typical spectrum is learned
CONTESTANTS = 48  # columns on which factors are compared with coherence
HANDICAP = 0.03  # nats a value by which coherence, which is far dearer in a large set, must win


class Shared(NamedTuple):
    """Some columns, the spectrum of each, and their factors."""

    positions: tuple[int, ...]
    spectra: list[SpectrumModel]
    factors: Factors
    converged: bool


def is_crowd(n_columns: int, n_rows: int) -> bool:
    """Tell whether columns are too many, and too short, for a fit of each to pay."""
    return n_columns > MAX_GROUP and n_rows < SHORT


def learn_shared(
    learner: Learner,
    parts: Mapping[int, Record],
    everything: bool,
    joined: Sequence[tuple[int, ...]] | None = None,
) -> Iterator[Shared]:
    """Yield each set of related columns that factors describe best.

    With `everything`, all columns count as related. At first only large sets are tried. Once
    coherence has `joined` what it can, so are the small ones in which it missed a relation.
    """
    fewest, handicap = (MAX_SERIES + 1, HANDICAP) if joined is None else (FEWEST_SERIES, 0.0)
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
    values = (np.stack(stacks, 1) - mean) / scale
    errors = None if bars[0] is None else significant(np.stack(bars, 1) / scale)

    is_one = is_crowd(len(usable), values[:, 0].size)
    groups = [np.arange(len(usable))]
    if not is_one and not everything:
        grid, filled = bridged(values)
        groups = linked_groups(grid, roughly_whitened(grid, filled)[0], STRAYS * len(usable))
    for group in (group for group in groups if len(group) >= fewest):
        members = set(usable[group])
        # Taking only some of the columns that coherence has joined would part them.
        if joined is not None and (
            len(group) > MAX_SERIES
            or any(members & set(g) and not members > set(g) for g in joined)
        ):
            continue
        own = None if errors is None else np.concatenate(errors[:, group])
        fit, level, typical = _fit(learner, geometry, values[:, group], own, scale[group])
        if is_one or not _coherence_wins(fit, handicap):
            counts = np.sum(~np.isnan(values[:, group]), axis=(0, 2))
            levels = (mean[group] + scale[group] * level).ravel()
            spectra = _spectra(learner, fit, typical, levels, scale[group].ravel(), counts)
            yield Shared(tuple(usable[group].tolist()), spectra, fit.factors, fit.converged)


def _fit(
    learner: Learner,
    geometry: Geometry,
    values: np.ndarray,
    errors: np.ndarray | None,
    scale: np.ndarray,
) -> tuple[FactorFit, np.ndarray, tuple[SpectrumModel, SpectrumModel]]:
    """Return the fit, the levels, and the typical spectra of a factor and of the rest."""
    start = first_factors(values, learner.center, np.random.default_rng(learner.seed))
    rows = replace(
        learner, layout="rows", noise_variance=None, solver="auto", spacing=geometry.spacing
    )
    of_factors = rows.learn(_sample(start.scores[:, :3]))
    of_rest = rows.learn(_sample(start.residuals), of_factors.grid)
    data = Data(of_factors.grid, np.concatenate(values - start.level), errors)
    typical = of_factors.spectrum, of_rest.spectrum
    fit = fit_factors(data, start, typical, scale, learner.noise_variance or 0, learner.seed)
    return fit, start.level, (of_factors, replace(of_rest, geometry=geometry))


def _sample(series: np.ndarray) -> Record:
    """Return a bounded share of some sets of series, as the rows of a record."""
    rows = series.reshape(-1, series.shape[-1])
    rows = rows[np.sum(~np.isnan(rows), axis=1) > 0]
    rows = rows[:: 1 + rows.size // SAMPLE_CELLS]
    return Record(rows / np.sqrt(np.nanmean(rows**2, axis=1, keepdims=True) + 1e-300))


def _coherence_wins(fit: FactorFit, handicap: float) -> bool:
    """Tell whether the columns are likelier with lags, or more patterns than factors hold."""
    likeness = np.abs(np.concatenate(fit.draw, axis=1) @ fit.draw[:, 0].ravel())
    chosen = np.sort(np.argsort(-likeness)[:CONTESTANTS])
    grid, filled = bridged(fit.draw[:, chosen])
    modes, alone = roughly_whitened(grid, filled)
    by_coherence = grid.total(np.log(alone)).mean() / grid.size / 2 - held_out_gain(grid, modes)
    grid = Grid((fit.factors.size,))
    covariance = fit.factors.among(chosen).covariance(grid, fit.spectra[chosen])
    by_factors = covariance.log_det(0) / (2 * grid.size * len(chosen))
    return by_coherence + handicap < by_factors


def _spectra(
    learner: Learner,
    fit: FactorFit,
    typical: tuple[SpectrumModel, SpectrumModel],
    levels: np.ndarray,
    scales: np.ndarray,
    counts: np.ndarray,
) -> list[SpectrumModel]:
    """Describe each column alone, with the report of the typical spectra."""
    (of_factors, of_rest), (loadings, factors, *_) = typical, fit.factors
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
    freedom = of_rest.degrees_of_freedom * counts / of_rest.n_observed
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
