"""Fit a factor model to a table, and decide whether it is better than the alternatives.

See `factors` for the model. The alternatives are a coherence, or separate fits of the columns.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._data.gaps import observed_neighbours
from .._data.gridded import Observations
from .._data.holdout import hold_out_runs
from .._data.record import Record
from .._gp.process import GaussianProcess
from .._gp.relations import MAX_GROUP_SERIES, Factors
from .._gp.spectrum import MIN_OBSERVATIONS_FOR_SPECTRUM, Geometry, SpectrumModel
from .._spectrum.initial import common_grid
from .._spectrum.learn import Learner, warn_if_solver_failed
from .._utils.fft import Grid
from .._utils.linalg import TINY
from .coherence import held_out_gain
from .factor_analysis import MAX_RANK, InitialFactors, initial_factors, innovation_rank
from .factors import FactorFit, TypicalSpectra, fit_factors
from .periodogram import interpolate_linearly, whiten_approximately
from .standardise import StandardisedTable

# With fewer rows, the spectra of many columns cannot be told apart, and smooth series have
# patterns in common by chance.
MIN_ROWS_OF_LONG_TABLE = 100

# The comparison on held-out cells. A ratio is the factors' squared error over the alternative's.
MAX_SEPARATE_FITS = 1000  # of short columns; more would take minutes
MAX_ERROR_RATIO = 0.8  # factors must be clearly better to be worth their risk
MAX_ERROR_RATIO_MANY_COLUMNS = 1.5  # applies where separate fits would be too slow

# The comparison with a coherence, by likelihood.
MAX_COMPARED_COLUMNS = 48
MIN_COHERENCE_ADVANTAGE = 0.03  # nats per value, since a coherence is far more expensive

# The samples from which the typical spectra are learned.
MAX_SAMPLE_CELLS = 2**14
MAX_SAMPLED_FACTORS = 3


class TableFit(NamedTuple):
    """A factor model of a standardised table.

    Attributes
    ----------
    fit : FactorFit
        The model of the table minus `level`.
    level : ndarray of shape (n_columns, 1)
        The intercept of each column.
    typical_factor, typical_specific : SpectrumModel
        The spectrum of a typical factor, and that of a typical column's specific part, which is
        what the factors leave unexplained.
    """

    fit: FactorFit
    level: np.ndarray
    typical_factor: SpectrumModel
    typical_specific: SpectrumModel


def is_wide_table(n_columns: int, n_rows: int) -> bool:
    """Return whether the columns are too many and too short to be worth fitting one by one."""
    return n_columns > MAX_GROUP_SERIES and n_rows < MIN_ROWS_OF_LONG_TABLE


def learn_factors(
    learner: Learner,
    geometry: Geometry,
    table: StandardisedTable,
    alternative: GaussianProcess | None = None,
) -> tuple[list[SpectrumModel], Factors] | None:
    """Return each column's spectrum and the common factors, or None if another model is better.

    Given an `alternative` model of the columns, the factors must fill held-out cells better than
    it does. Without one, they are compared with a coherence (a correlation matrix for each band of
    frequencies), and lose if that is clearly likelier. A wide table skips this comparison. In a
    short table the factors must also fill better than linear interpolation, since the likelihood
    does not show what estimating the loadings costs.
    """
    n_sets, n_columns, n_times = table.values.shape
    n_rows = n_sets * n_times
    learner = replace(learner, seed=0)  # the choice of a model must not depend on random_state
    needs_holdout = alternative is not None or n_rows < MIN_ROWS_OF_LONG_TABLE
    if needs_holdout and not _factors_fill_better(learner, geometry, table, alternative):
        return None
    result = _fit_table(learner, geometry, table)
    may_prefer_coherence = alternative is None and not is_wide_table(n_columns, n_rows)
    if may_prefer_coherence and _coherence_is_likelier(result.fit):
        return None
    warn_if_solver_failed(result.fit.converged, nested=True)
    return _column_spectra(learner, result, table), result.fit.factors


def _factors_fill_better(
    learner: Learner,
    geometry: Geometry,
    table: StandardisedTable,
    alternative: GaussianProcess | None,
) -> bool:
    """Compare factors on held-out cells with the alternative, or else with linear interpolation."""
    _, n_columns, n_times = table.values.shape
    # Of very many columns, an evenly spaced subset is compared.
    table = table.select(np.arange(0, n_columns, 1 + n_columns // MAX_SEPARATE_FITS))
    held_out = hold_out_runs(np.isnan(table.values), MIN_OBSERVATIONS_FOR_SPECTRUM)
    training = np.where(held_out, np.nan, table.values)
    if alternative is None:
        # Interpolation is scored only between two observations.
        before, after = observed_neighbours(np.moveaxis(np.isnan(training), -1, 0))
        held_out &= np.moveaxis((before >= 0) & (after < n_times), 0, -1)
        alternative_fill = interpolate_linearly(training)[1][..., :n_times]
    else:
        # The alternative model works in the original units of the columns.
        errors = None if table.errors is None else np.concatenate(table.scale * table.errors)
        values = np.concatenate(table.mean + table.scale * training)
        mean = alternative.condition(values, errors).mean(noise=True)
        alternative_fill = (mean.reshape(training.shape) - table.mean) / table.scale
    if not held_out.any():
        return alternative is None  # without evidence, a model that is already fitted stays

    result = _fit_table(learner, geometry, table._replace(values=training))
    factor_fill = result.fit.mean + result.level
    factor_error = np.sum((factor_fill - table.values)[held_out] ** 2)
    alternative_error = np.sum((alternative_fill - table.values)[held_out] ** 2)
    max_ratio = MAX_ERROR_RATIO if n_columns <= MAX_SEPARATE_FITS else MAX_ERROR_RATIO_MANY_COLUMNS
    return bool(factor_error < max_ratio * alternative_error)


def _coherence_is_likelier(fit: FactorFit) -> bool:
    """Return whether a coherence describes the filled columns clearly better than the factors.

    A coherence is a full correlation matrix for each band of frequencies. It may be better if the
    columns lag each other, or have more patterns in common than there are factors.
    Only the columns most similar to the first are compared. Both losses are negative log
    likelihoods per value, up to a common constant.
    """
    similarity = np.abs(np.concatenate(fit.draw, axis=1) @ fit.draw[:, 0].ravel())
    compared = np.sort(np.argsort(-similarity)[:MAX_COMPARED_COLUMNS])

    grid, filled = interpolate_linearly(fit.draw[:, compared])
    modes, spectra = whiten_approximately(grid, filled)
    # Each loss is half the log determinant of the covariance, per value. The quadratic term of
    # the likelihood is left out, since it is about the same for any model fitted to these data.
    independent_loss = grid.total(np.log(spectra)).mean() / grid.size / 2
    coherence_loss = independent_loss - held_out_gain(grid, modes)

    factor_grid = Grid((fit.factors.size,))
    kernel = fit.factors.among(compared).kernel(factor_grid, fit.spectra[compared])
    log_det = kernel.log_det(0)  # this kernel ignores the argument, a number of records
    factor_loss = log_det / (2 * factor_grid.size * len(compared))
    return coherence_loss + MIN_COHERENCE_ADVANTAGE < factor_loss


def _fit_table(learner: Learner, geometry: Geometry, table: StandardisedTable) -> TableFit:
    """Fit a spectral factor model to a table.

    Start with factors that ignore the order of the rows. Learn one spectrum from their scores and
    one from their residuals, and then refine everything by expectation maximisation (EM).
    """
    rng = np.random.default_rng(learner.seed)
    max_initial_rank, max_rank = _max_ranks(table.values, rng)
    initial = initial_factors(table.values, learner.center, rng, max_initial_rank)
    typical_factor, typical_specific = _learn_typical_spectra(learner, geometry, initial)

    errors = None if table.errors is None else np.concatenate(table.errors)
    data = Observations(typical_factor.grid, np.concatenate(table.values - initial.level), errors)
    typical = TypicalSpectra(typical_factor.spectrum, typical_specific.spectrum)
    known_noise = 0 if learner.noise_variance is None else learner.noise_variance
    fit = fit_factors(data, initial, typical, known_noise / table.scale**2, learner.seed, max_rank)
    typical_specific = replace(typical_specific, geometry=geometry)
    return TableFit(fit, initial.level, typical_factor, typical_specific)


def _max_ranks(values: np.ndarray, rng: np.random.Generator) -> tuple[int, int]:
    """Return the largest numbers of factors that `initial_factors` and `fit_factors` may use.

    They follow from the number of factors that the data show. Without these limits, a short and
    wide table gets spurious factors, and the error of its fills grows by about a third.
    """
    n_sets, _, n_times = values.shape
    n_rows = n_sets * n_times
    filled = interpolate_linearly(values)[1][..., :n_times]
    rank = innovation_rank(values, filled, rng)
    if n_rows >= MIN_ROWS_OF_LONG_TABLE:
        return 2 * rank + 1, MAX_RANK

    # A short table gets no more factors than were counted. A further one would absorb slow
    # variation that belongs to single columns, and so invite more. Each loading also needs two
    # independent rows, and smooth series have few: about n_rows times `decorrelation`.
    decorrelation = np.mean(np.diff(filled) ** 2) / 2  # 1 - lag-one autocorrelation, at variance 1
    n_independent = n_rows * decorrelation
    rank = min(rank, int(n_independent / 2) + 1)
    return rank, rank


def _learn_typical_spectra(
    learner: Learner, geometry: Geometry, initial: InitialFactors
) -> tuple[SpectrumModel, SpectrumModel]:
    """Learn one spectrum from the leading scores and one from the residuals, on the same grid."""
    learner = replace(
        learner, layout="rows", noise_variance=None, solver="auto", spacing=geometry.spacing
    )
    scores = _sample_series(initial.scores[:, :MAX_SAMPLED_FACTORS])
    residuals = _sample_series(initial.residuals)
    grid = None if geometry.periodic[0] else common_grid(scores.values[None], learner.lines)
    typical_factor = learner.with_relaxed_tolerance(scores).learn(scores, grid)
    residual_learner = learner.with_relaxed_tolerance(residuals)
    typical_specific = residual_learner.learn(residuals, typical_factor.grid)
    return typical_factor, typical_specific


def _sample_series(series: np.ndarray) -> Record:
    """Return a sample of the nonempty series as a record's rows, each with a mean square of 1."""
    rows = series.reshape(-1, series.shape[-1])
    rows = rows[~np.isnan(rows).all(axis=1)]
    rows = rows[:: 1 + rows.size // MAX_SAMPLE_CELLS]
    return Record(rows / np.sqrt(np.nanmean(rows**2, axis=1, keepdims=True) + TINY))


def _column_spectra(
    learner: Learner, result: TableFit, table: StandardisedTable
) -> list[SpectrumModel]:
    """Return each column's marginal spectrum in its original units.

    The columns have no separate fits. So their diagnostics come from the two spectra that were
    fitted: that of a typical factor, and that of a typical *specific* part, which is what the
    factors leave unexplained in a column.
    """
    fit, level, typical_factor, typical_specific = result
    means = (table.mean + table.scale * level).ravel()
    scales = table.scale.ravel()
    counts = np.sum(~np.isnan(table.values), axis=(0, 2))

    if learner.noise_variance is None:
        # Scale the typical noise by the largest multiple of the typical specific spectrum that
        # stays below the column's specific spectrum.
        specific_spectra = fit.spectra - fit.factors.loadings**2 @ fit.factors.spectra
        multiples = np.min(specific_spectra / typical_specific.spectrum, axis=1)
        noise = typical_specific.noise * multiples
    else:
        noise = learner.noise_variance / scales**2
    step = typical_specific.geometry.spacing[0]
    density = (fit.spectra - noise[:, None]) * scales[:, None] ** 2 * step
    psd = density * typical_specific.grid.multiplicity  # one-sided: adds the negative frequencies

    factor_report = typical_factor.report
    specific_report = typical_specific.report
    # A report writes the density as exp(tau + tan(delta)). Here all of it goes into tau, below.
    # `resolved=None` counts all modes as equally well observed.
    report = replace(
        factor_report,
        delta=np.zeros(psd.shape[1]),
        log_psd_std=np.hypot(factor_report.log_psd_std, specific_report.log_psd_std),
        converged=factor_report.converged and specific_report.converged,
        resolved=None,
    )
    # Scale the typical degrees of freedom to each column's number of observations. Subtract one
    # for the intercept, since `Factors` already accounts for its uncertainty.
    scaled_dof = typical_specific.degrees_of_freedom * counts / typical_specific.n_observed
    degrees_of_freedom = scaled_dof - 1
    return [
        replace(
            typical_specific,
            psd=psd[i],
            noise_variance=float(noise[i] * scale**2),
            mean=float(means[i]),
            scale=float(scale),
            constant=False,
            n_observed=int(counts[i]),
            degrees_of_freedom=float(degrees_of_freedom[i]),
            solver=learner.solver,
            overrides={},
            choices=typical_specific.choices | {"solver": "iterative", "baseline": False},
            report=replace(report, tau=np.log(density[i])),
        )
        for i, scale in enumerate(scales)
    ]
