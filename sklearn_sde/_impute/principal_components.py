"""Model nearly collinear columns, such as twin sensors or parts and their total.

The columns have different spectra, so a coherence that is smooth in frequency cannot express their
linear relation exactly. Their principal components can: the smallest is nearly 0, and the others
become common factors.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from .._data.holdout import hold_out_one_per_row
from .._data.record import Record
from .._gp.relations import Factors
from .._gp.spectrum import MIN_OBSERVATIONS_FOR_SPECTRUM, SpectrumModel
from .._multivariate.factors import MIN_POWER
from .._multivariate.periodogram import interpolate_linearly
from .._multivariate.standardise import StandardisedTable
from .._spectrum.learn import Learner
from .._utils.fft import Grid
from .column import Column
from .fill import Request
from .group import Group

MIN_COMPLETE_ROWS_PER_COLUMN = 10  # to estimate the covariance
MAX_SMALLEST_VARIANCE = 0.05  # of a component of standardised columns that count as collinear

# Both are held-out squared errors, relative to that of the coherence.
MAX_ERROR_RATIO = 0.9  # of the components; in a near tie the coherence stays
MAX_REGRESSION_ERROR_RATIO = 2.0  # of a regression within each row; beyond it no fit would pay


def try_principal_components(
    learner: Learner, coherent: Group, parts: Sequence[Record], table: StandardisedTable
) -> Group | None:
    """Return a model of principal components, if it fills held-out cells better than a coherence.

    `coherent` is the group with its fitted coherence, `parts` holds a record for each of its
    columns, and `table` is their standardised form.
    """
    rows = np.concatenate(table.values, axis=1)
    complete_rows = rows[:, ~np.isnan(rows).any(axis=0)]
    n_usable, n_complete = complete_rows.shape
    if n_usable < len(parts) or n_complete < MIN_COMPLETE_ROWS_PER_COLUMN * len(parts):
        return None
    variances, directions = np.linalg.eigh(np.cov(complete_rows))
    if variances[0] > MAX_SMALLEST_VARIANCE:
        return None

    # The two models differ where a row lacks just one value, and most of all in long gaps.
    held_out = hold_out_one_per_row(np.isnan(table.values), MIN_OBSERVATIONS_FOR_SPECTRUM)
    if not held_out.any():
        return None
    coherence_error = _held_out_error(coherent, parts, held_out, table.scale)

    # A column's variance given all the others is the inverse of the precision's diagonal.
    conditional_variances = 1 / (directions**2 @ (1 / variances.clip(MIN_POWER)))
    regression_error = conditional_variances @ held_out.sum(axis=(0, 2))
    if regression_error > MAX_REGRESSION_ERROR_RATIO * coherence_error:
        return None

    centre = complete_rows.mean(axis=1, keepdims=True)
    group = _fit_components(learner, coherent, table, centre, directions)
    error = _held_out_error(group, parts, held_out, table.scale)
    return group if error < MAX_ERROR_RATIO * coherence_error else None


def _held_out_error(
    group: Group, parts: Sequence[Record], held_out: np.ndarray, scale: np.ndarray
) -> float:
    """Return the sum of squared errors of a group's fill, in units of each column's `scale`.

    `held_out` is a mask of shape (n_sets, n_columns, n_rows).
    """
    masks = [held_out[:, i].reshape(part.values.shape) for i, part in enumerate(parts)]
    training = [part.without(mask) for part, mask in zip(parts, masks, strict=True)]
    fills = group.fill(training, masks, Request(), {})
    squared_errors = [
        np.sum((fill.values - part.values[mask]) ** 2)
        for fill, part, mask in zip(fills, parts, masks, strict=True)
    ]
    return float(np.array(squared_errors) @ scale.ravel() ** -2)


def _fit_components(
    learner: Learner,
    coherent: Group,
    table: StandardisedTable,
    centre: np.ndarray,
    directions: np.ndarray,
) -> Group:
    """Fit a spectrum to each principal component, and express the result as a factor model.

    The spectrum of the smallest component becomes every column's specific spectrum, and the
    factors get what the other components have beyond it. `centre` has shape (n_columns, 1). The
    columns of `directions` are the eigenvectors, in ascending order of variance.
    """
    grid = coherent.columns[0].spectrum.grid
    learner = replace(learner.for_auxiliary_series(stacked=True), baseline=learner.baseline)
    component_spectra = []
    for scores in (directions.T @ (table.values - centre)).swapaxes(0, 1):
        record = Record(scores)
        model = learner.with_relaxed_tolerance(record).learn(record, grid)
        component_spectra.append(model.spectrum * model.scale**2 + MIN_POWER)
    specific_spectrum = component_spectra[0]
    factor_spectra = np.maximum(np.array(component_spectra[1:]) - specific_spectrum, MIN_POWER)
    factors = Factors(directions[:, 1:], factor_spectra, grid.size)

    total_spectra = specific_spectrum + factors.loadings**2 @ factors.spectra
    means = (table.mean + table.scale * centre).ravel()
    scales = table.scale.ravel()
    columns = []
    for i, column in enumerate(coherent.columns):
        model = _with_spectrum(column.spectrum, grid, total_spectra[i], means[i], scales[i])
        columns.append(Column(model, span=column.span))

    filled = interpolate_linearly(table.values)[1][..., : table.values.shape[-1]]
    specific_spectra = np.tile(specific_spectrum, (len(columns), 1))
    factors = factors.with_loading_covariance(
        filled - centre, ~np.isnan(table.values), specific_spectra
    )
    return Group(coherent.positions, tuple(columns), factors)


def _with_spectrum(
    model: SpectrumModel, grid: Grid, spectrum: np.ndarray, mean: float, scale: float
) -> SpectrumModel:
    """Return a model with another total spectrum, which is given in units of `scale`.

    The noise stays as it was fitted, but is capped at half of the spectrum's minimum.
    """
    noise = min(model.noise_variance, spectrum.min() * scale**2 / 2)
    density = (spectrum * scale**2 - noise) * model.geometry.spacing[0]
    return replace(
        model,
        psd=density * grid.multiplicity,
        noise_variance=noise,
        mean=mean,
        scale=scale,
        trend=None,  # the components keep it in their spectra
        drift=0.0,
        report=replace(model.report, tau=np.log(density), delta=np.zeros_like(density)),
    )
