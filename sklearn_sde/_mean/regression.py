"""The fitted effect ``B beta`` of covariates and the local clock on a series."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import compress
from typing import Self

import numpy as np

from .._data.record import Record
from .._data.times import Snap
from .._gp.mean.linear import random_projection
from .._spectrum.learn import Learner
from .covariates import CovariateRows, Design
from .training import TrainingData, train_weights

# The log evidence that a block must add for its term to count as clearly not zero. For a single
# weight, that is a z-score of about 3.
MIN_REPORTED_GAIN = 2.0
# The variance from gaps is evaluated for so many groups of covariates, which bounds the time.
MAX_PERTURBED_GROUPS = 8
MAX_NEW_CATEGORIES = 16  # of each covariate that get an effect; rarer ones count as missing
MIN_ERROR_VARIANCE_RATIO = 1e-12  # to the largest, of a direction of the weights that is kept


@dataclass(frozen=True)
class Regression:
    """A design with fitted weights.

    Attributes
    ----------
    design : Design
        Builds the matrix B.
    weights : ndarray of shape (n_weights,)
        The posterior mean of beta.
    covariance_root : ndarray of shape (n_weights, rank)
        Times its transpose, the posterior covariance of beta.
    centre : ndarray of shape (n_weights,)
        The mean row of B in the fit. It is subtracted, so that the mean is 0 on average.
    category_variances : ndarray of shape (n_categorical,)
        The variance between the categories' effects, which is that of an unknown category.
    residual_std : float
        The standard deviation of what the regression left in the fit.
    terms : tuple of str
        The names of the blocks whose weights are clearly not zero.
    has_clock : bool
        Whether the local clock is among these.
    absorbed_fraction : float
        The number of weights that the data determined, over that of the observations. The fit has
        absorbed that fraction of the residuals' variance.
    converged : bool
    """

    design: Design
    weights: np.ndarray
    covariance_root: np.ndarray
    centre: np.ndarray
    category_variances: np.ndarray
    residual_std: float
    terms: tuple[str, ...]
    has_clock: bool
    absorbed_fraction: float = 0.0
    converged: bool = True

    @classmethod
    def learn(
        cls,
        learner: Learner,
        design: Design,
        series: Sequence[Record],
        covariates: Sequence[CovariateRows],
        drops_outliers: bool,
    ) -> tuple[Self, np.ndarray]:
        """Fit one set of weights to some series, each of which has a free level.

        Also return the first series minus its fill, when each stretch of it is held out in turn.
        """
        data = TrainingData.of(design, series, covariates)
        (posterior, spectrum, _), held_out_errors = train_weights(
            learner, design, data, drops_outliers
        )
        is_clear = posterior.block_gains > MIN_REPORTED_GAIN

        squared_norms = np.bincount(data.block_index, posterior.mean**2)[design.categorical_blocks]
        n_known = np.array([len(known) for known in design.known_categories])
        regression = cls(
            design,
            posterior.mean,
            covariance_root=_with_least_rank(posterior.root),
            centre=data.basis_mean,
            category_variances=squared_norms / np.maximum(n_known - 1, 1),
            residual_std=spectrum.scale,
            terms=tuple(compress(design.block_names, is_clear)),
            has_clock=bool(design.n_slots and is_clear[design.clock_block]),
            absorbed_fraction=posterior.n_effective / spectrum.n_observed,
            converged=posterior.converged,
        )
        return regression, held_out_errors[0, Snap.of(covariates[0].times[None]).cells[0]]

    def mean(self, covariates: CovariateRows) -> np.ndarray:
        """Return the mean in each row."""
        return self._centred_dot(covariates, self.weights)

    def mean_and_errors(
        self, covariates: CovariateRows, max_rank: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the mean, and at most `max_rank` rows whose squares add up to its covariance."""
        projection = random_projection(self.covariance_root.shape[1], max_rank)
        weights = np.column_stack([self.weights, self.covariance_root @ projection.T])
        products = self._centred_dot(covariates, weights).T
        return products[0], products[1:]

    def gap_variance(
        self, covariates: CovariateRows, mean: np.ndarray, covariate_std: np.ndarray
    ) -> np.ndarray:
        """Return the variance of the `mean` in each row that gaps in numeric covariates cause.

        `covariate_std`, of shape (n_rows, n_numeric), is the standard deviation of the filled
        covariates, and 0 where they were observed.
        """
        variance = np.zeros(len(mean))
        with_gaps = np.flatnonzero(covariate_std.any(axis=0))
        for first in range(min(len(with_gaps), MAX_PERTURBED_GROUPS)):
            group = with_gaps[first::MAX_PERTURBED_GROUPS]
            perturbation = np.zeros(covariate_std.shape)
            perturbation[:, group] = covariate_std[:, group]
            # Both directions, since an effect may have a kink at the very value that was filled.
            for numeric in (covariates.numeric + perturbation, covariates.numeric - perturbation):
                variance += (self.mean(covariates._replace(numeric=numeric)) - mean) ** 2 / 2
        return variance

    def unknown_effects(
        self, covariates: CovariateRows, record_std: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """Describe the effects of which the fit could learn nothing.

        These are of categories that it never saw with a value, and of covariates that were
        constant then. Where nothing tells their size, they may be as large as the residuals of the
        fit, or as the variation `record_std` of this record.

        Returns
        -------
        basis : ndarray of shape (n_effects, n_rows)
            Each effect, at the size of its prior standard deviation.
        variance : ndarray of shape (n_rows,)
            That from missing categories, which is independent between the rows.
        """
        n_rows = len(covariates.times)
        default_std = max(self.residual_std, record_std)
        basis = []
        for departure in self.design.departures(covariates):
            typical = np.sqrt(np.mean(departure[departure != 0] ** 2))
            basis.append(default_std * departure / typical)

        variance = np.zeros(n_rows)
        for codes, known, between in zip(
            covariates.codes.T, self.design.known_categories, self.category_variances, strict=True
        ):
            effect_variance = between if len(known) > 1 else default_std**2
            is_unknown = ~np.isin(codes, known)
            new, counts = np.unique(codes[is_unknown & ~np.isnan(codes)], return_counts=True)
            for code in new[np.argsort(-counts, kind="stable")[:MAX_NEW_CATEGORIES]]:
                basis.append(np.sqrt(effect_variance) * (codes == code))
                is_unknown &= codes != code
            variance[is_unknown] += effect_variance
        return np.reshape(basis, (-1, n_rows)), variance

    def _centred_dot(self, covariates: CovariateRows, weights: np.ndarray) -> np.ndarray:
        """Return ``(B - centre) @ weights``."""
        return self.design.dot(covariates, weights) - self.centre @ weights


def _with_least_rank(root: np.ndarray) -> np.ndarray:
    """Return a root of the same covariance that has no needless columns."""
    variances, directions = np.linalg.eigh(root.T @ root)
    return root @ directions[:, variances > MIN_ERROR_VARIANCE_RATIO * variances.max(initial=0)]
