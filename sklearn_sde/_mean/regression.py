"""The fitted mean ``B beta`` of a series, and its uncertainty.

The fit alternates between the spectrum of the residuals and generalised least squares for the
weights. Interactions can fit low-frequency variation by chance, which the evidence does not
reveal. So they count only as far as they improve the fill of held-out stretches.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import compress
from typing import NamedTuple, Self

import numpy as np

from .._data.record import Record
from .._data.times import Snap
from .._gp.process import GaussianProcess
from .._gp.spectrum import SpectrumModel
from .._preprocessing.outliers import OutlierDetector
from .._spectrum.learn import Learner
from .covariates import CovariateRows, Design
from .gls import GeneralisedLeastSquares, WeightPosterior

# Of the spectrum and the weights. Slow effects emerge only as the spectrum stops explaining them.
N_ALTERNATIONS = 4
N_ERROR_DRAWS = 16  # of the weights, which represent their covariance
MIN_REPORTED_PARAMETERS = 0.5  # effective parameters from which a block counts as a kept term


@dataclass(frozen=True)
class Regression:
    """A design with fitted weights.

    Attributes
    ----------
    design : Design
        Builds the matrix B.
    weights : ndarray of shape (n_weights,)
        The posterior mean of beta.
    errors : ndarray of shape (n_weights, n_draws)
        Random deviations with the posterior covariance of beta.
    centre : ndarray of shape (n_weights,)
        The mean row of B in the fit. It is subtracted, so that the mean is 0 on average.
    unknown : ndarray of shape (n_categorical,)
        The variance between the categories' effects, which is that of an unknown category.
    residual : SpectrumModel
        The spectrum of the residuals, with time in the steps of `CovariateRows.times`.
    terms : tuple of str
        The names of the blocks that the data support.
    """

    design: Design
    weights: np.ndarray
    errors: np.ndarray
    centre: np.ndarray
    unknown: np.ndarray
    residual: SpectrumModel
    terms: tuple[str, ...]

    @classmethod
    def learn(
        cls,
        learner: Learner,
        design: Design,
        series: Sequence[Record],
        covariates: Sequence[CovariateRows],
        drops_outliers: bool,
    ) -> Self:
        """Fit one set of weights to some series, each of which has a free level."""
        data = _on_regular_steps(design, series, covariates)
        fit, spectrum = _fit_weights(learner, design, data, drops_outliers)

        eigenvalues, eigenvectors = np.linalg.eigh(fit.covariance)
        covariance_root = eigenvectors * np.sqrt(eigenvalues.clip(0))
        signs = np.random.default_rng(0).choice([-1, 1], (len(fit.weights), N_ERROR_DRAWS))
        squared_norms = np.bincount(data.block_index, fit.weights**2)
        effect_variances = squared_norms / np.maximum(np.bincount(data.block_index) - 1, 1)
        n_effective = np.bincount(data.block_index, fit.determined)
        return cls(
            design,
            fit.weights,
            errors=covariance_root @ signs,
            centre=data.basis_mean,
            unknown=effect_variances[design.categorical_blocks],
            residual=spectrum,
            terms=tuple(compress(design.block_names, n_effective > MIN_REPORTED_PARAMETERS)),
        )

    def mean(self, covariates: CovariateRows) -> np.ndarray:
        """Return the mean in each row."""
        return self._centred_dot(covariates, self.weights)

    def covariate_variance(
        self, covariates: CovariateRows, mean: np.ndarray, covariate_std: np.ndarray
    ) -> np.ndarray:
        """Return the variance of the `mean` in each row that gaps in the covariates cause.

        `covariate_std`, of shape (n_rows, n_numeric), is the standard deviation of the filled
        numeric covariates, and 0 where they were observed.
        """
        variance = np.isnan(covariates.codes) @ self.unknown
        for column in np.flatnonzero(covariate_std.any(axis=0)):
            perturbation = np.zeros(covariate_std.shape)
            perturbation[:, column] = covariate_std[:, column]
            # Both directions, since an effect may have a kink at the very value that was filled.
            for numeric in (covariates.numeric + perturbation, covariates.numeric - perturbation):
                variance += (self.mean(covariates._replace(numeric=numeric)) - mean) ** 2 / 2
        return variance

    def weight_variance(
        self, covariates: CovariateRows, observed: np.ndarray, causal: bool
    ) -> np.ndarray:
        """Return the variance that the uncertain weights add to each missing row; else 0.

        An error in the mean also shifts the observed residuals, so their fill cancels part of
        it. Only the remainder counts. For a causal fill, no cancellation is assumed.
        """
        mean_errors = self._centred_dot(covariates, self.errors)  # (n_rows, n_draws)
        if observed.any() and not causal:
            snap = Snap.of(covariates.times[None])
            level = self.residual.mean
            gridded, _ = snap.merge(np.where(observed[:, None], mean_errors, np.nan)[None], None)
            posterior = self._residual_process.condition(
                level + gridded[0].T, None, approximate=True
            )
            mean_errors -= posterior.mean(noise=True).T[snap.cells[0]] - level
        return np.where(observed, 0, np.mean(mean_errors**2, axis=1))

    def _centred_dot(self, covariates: CovariateRows, weights: np.ndarray) -> np.ndarray:
        """Return ``(B - centre) @ weights``."""
        return self.design.dot(covariates, weights) - self.centre @ weights

    @cached_property
    def _residual_process(self) -> GaussianProcess:
        return GaussianProcess([self.residual])


class _TrainingData(NamedTuple):
    """Series and their design matrix on regular steps, each centred on its observed steps."""

    values: np.ndarray  # (n_series, n_steps), NaN in the gaps
    errors: np.ndarray | None  # (n_series, n_steps), the standard errors
    basis: np.ndarray  # (n_series, n_steps, n_weights)
    block_index: np.ndarray  # (n_weights,), the block of each column
    basis_mean: np.ndarray  # (n_weights,), what the centring removed, averaged over the series


def _on_regular_steps(
    design: Design, series: Sequence[Record], covariates: Sequence[CovariateRows]
) -> _TrainingData:
    """Average the rows of each series within regular steps, and stack the series."""
    n_steps = max(round(rows.times[-1]) for rows in covariates) + 2
    errors = np.zeros((len(series), n_steps))
    tables = []  # the values in column 0, and then the design matrix
    means = []
    for i, (record, rows) in enumerate(zip(series, covariates, strict=True)):
        snap = Snap.of(rows.times[None])._replace(length=n_steps)
        row_errors = None if record.errors is None else record.errors[None]
        step_values, step_errors = snap.merge(record.values[None], row_errors)
        if step_errors is not None:
            errors[i] = step_errors[0]
        chunks = list(design.blocks(rows))
        row_basis = np.concatenate([np.hstack(blocks) for blocks in chunks])
        step_basis, _ = snap.merge(row_basis[None], None)

        table = np.column_stack([step_values[0], step_basis[0]])
        mean = table[~np.isnan(step_values[0])].mean(axis=0)
        tables.append(table - mean)
        means.append(mean)

    stack = np.array(tables)
    block_sizes = [block.shape[1] for block in chunks[0]]
    return _TrainingData(
        values=stack[..., 0],
        errors=errors if errors.any() else None,
        basis=stack[..., 1:],
        block_index=np.arange(len(block_sizes)).repeat(block_sizes),
        basis_mean=np.mean(means, axis=0)[1:],
    )


def _fit_weights(
    learner: Learner, design: Design, data: _TrainingData, drops_outliers: bool
) -> tuple[WeightPosterior, SpectrumModel]:
    """Fit the additive blocks in turn with the residuals' spectrum, then add the interactions."""
    is_additive = np.ones(len(data.block_index), bool)
    if design.has_interactions:
        is_additive = data.block_index < data.block_index[-1]
    stacked = len(data.values) > 1
    learner = learner.for_auxiliary_series(stacked)
    values = data.values
    weights = _initial_weights(design, data)

    for iteration in range(N_ALTERNATIONS):
        residuals = Record(values - data.basis @ weights, data.errors)
        if not stacked:
            residuals = residuals[0]
        # Before the first fit, effects of the covariates would be taken for outliers.
        if drops_outliers and iteration > 0:
            residuals = residuals.without(OutlierDetector.learn(residuals, stacked).find(residuals))
            values = np.where(np.isnan(residuals.values), np.nan, values)
        spectrum = learner.with_relaxed_tolerance(residuals).learn(residuals)
        problem = GeneralisedLeastSquares(
            spectrum, values, data.errors, data.basis, data.block_index
        )
        fit = problem.solve(is_additive, weights)
        weights = fit.weights

    if design.has_interactions:
        full_fit = problem.solve(np.ones(len(weights), bool), weights)
        fit = fit.blend(full_fit, problem.best_blend(fit, full_fit))
    return fit, spectrum


def _initial_weights(design: Design, data: _TrainingData) -> np.ndarray:
    """Return zeros, but for an ordinary least-squares fit of the clock's block.

    Otherwise the first spectrum would explain the daily cycle by spectral lines.
    """
    weights = np.zeros(len(data.block_index))
    if design.n_slots:
        is_clock = data.block_index == design.block_names.index("clock")
        observed = ~np.isnan(data.values)
        clock_basis = data.basis[observed][:, is_clock]
        weights[is_clock] = np.linalg.lstsq(clock_basis, data.values[observed])[0]
    return weights
