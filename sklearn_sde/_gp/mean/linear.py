"""The linear mean of a stack of records, and its posterior jointly with the stationary process.

The model is ``values = offset + B z + f + noise``. The offset is the mean as far as it is known.
Each column of B is one way in which it may be off, scaled to a standard deviation of 1, and z are
their weights. The level, the trend, steps, covariates and the local clock all take this form.

Let C be the covariance of the observations, d the observations minus the offset, and G the linear
map from observations to the posterior mean of f. Then ``R = B - G B`` is what interpolation leaves
of the basis, and (Rasmussen and Williams, *Gaussian Processes for Machine Learning*, section 2.7)::

    A          = diag(prior precision) + B' C^-1 B
    E[z]       = A^-1 B' C^-1 d
    mean       = offset + G d + R E[z]
    covariance = posterior covariance of f + R A^-1 R'

Weights that the fit has estimated, perhaps from this very record, are not estimated again. Their
errors e, with unit variance, add ``R e`` to the result, less what the other weights take up of it.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from math import prod
from typing import NamedTuple

import numpy as np

from ..posterior import STD_RTOL, Marginals, Solution, StationaryPosterior

# The prior precisions that a term may have.
FITTED = np.inf  # the record does not change its weights
UNIT_PRIOR = 1.0  # the record adds to what is known of them
WIDE_PRIOR = 0.01  # the offset holds only a first guess, and the record decides

# Bounds on the squared error of a basis column's solve, relative to the posterior covariance.
ESTIMATED_TOLERANCE = 1e-5  # where it moves the mean
FITTED_TOLERANCE = 1e-3  # where it only adds to the variance

# Each column of B costs a solve. So many are always afforded, and more while their cells fit a
# budget. The budget for estimated weights is smaller, since even a plain fill pays for these.
MIN_COLUMN_CAP = 16
ESTIMATED_BUDGET_CELLS = 2**19
FITTED_BUDGET_CELLS = 2**22


class MeanTerm(NamedTuple):
    """Some columns of B, which act on one column of the data. Each set has its own weights."""

    column: int
    basis: np.ndarray  # (n_weights, n_sets, *window)
    prior_precision: float


@dataclass(frozen=True)
class LinearMean:
    """``offset + B z``. The offset broadcasts against the stack, or the fields behind it."""

    offset: np.ndarray | float = 0.0
    terms: tuple[MeanTerm, ...] = ()

    def __add__(self, other: "LinearMean") -> "LinearMean":
        return LinearMean(self.offset + other.offset, self.terms + other.terms)


def max_fitted_columns(n_cells: int) -> int:
    """Return the number of columns that may represent the errors of fitted weights."""
    return max(MIN_COLUMN_CAP, FITTED_BUDGET_CELLS // n_cells)


def random_projection(n_columns: int, max_columns: int) -> np.ndarray:
    """Return a matrix P with at most `max_columns` rows, for which ``P' P`` is the identity.

    If that takes more rows, it holds on average.
    """
    if n_columns <= max_columns:
        return np.eye(n_columns)
    signs = np.random.default_rng(0).choice([-1.0, 1.0], (max_columns, n_columns))
    return signs / np.sqrt(max_columns)


class WeightEstimate(NamedTuple):
    """The posterior of the weights z that the record estimates."""

    mean: np.ndarray  # (n_sets, n_weights)
    covariance: np.ndarray  # (n_sets, n_weights, n_weights)
    log_evidence: float  # what allowing for them adds to the log likelihood


class JointPosterior:
    """The `Posterior` of a linear mean plus a stationary process.

    Parameters
    ----------
    stationary : StationaryPosterior
        Has conditioned on the observations minus the offset.
    mean : LinearMean
    n_columns : int
        Of the data, which take turns in the stack.
    """

    def __init__(self, stationary: StationaryPosterior, mean: LinearMean, n_columns: int) -> None:
        self._stationary = stationary
        self._offset = mean.offset
        self._shape = stationary.shape
        self._n_columns = n_columns
        self._n_sets = self._shape[0] // n_columns
        self._n_cells = prod(self._shape)
        self._last_loadings: tuple[np.ndarray, bool, np.ndarray] | None = None

        # Beyond the budget, as in a wide table whose levels have all moved, the offset stands.
        self._estimated: list[MeanTerm] = []
        self._fitted: list[MeanTerm] = []
        n_affordable = max(MIN_COLUMN_CAP, ESTIMATED_BUDGET_CELLS // self._n_cells)
        for term in mean.terms:
            if term.prior_precision != FITTED and len(term.basis) <= n_affordable:
                self._estimated.append(term)
                n_affordable -= len(term.basis)
            else:
                self._fitted.append(term)

    @property
    def converged(self) -> bool:
        return self._stationary.converged

    def mean(self, where: np.ndarray | None = None, *, noise: bool) -> np.ndarray:
        mean = self._offset + self._stationary.mean(where, noise=noise)
        if not self._estimated:
            return mean
        unexplained = self._estimated_basis - self._solution.mean(where, noise)
        return mean + self._combine(self.weights.mean[:, None], unexplained)[0]

    def std(self, where: np.ndarray, *, noise: bool, rtol: float = STD_RTOL) -> np.ndarray:
        variance = self._stationary.std(where, noise=noise, rtol=rtol) ** 2
        return np.sqrt(variance + np.sum(self._loadings(where, noise) ** 2, axis=0))

    def sample(self, where: np.ndarray, n: int, seed: int, *, noise: bool) -> np.ndarray:
        deviations = self._stationary.sample(where, n, seed, noise=noise)
        deviations -= self._stationary.mean(where, noise=noise)
        loadings = self._loadings(where, noise)
        rng = np.random.default_rng([seed, 2])  # a stream that the stationary draws do not use
        scores = rng.standard_normal((self._n_sets, n, len(loadings)))
        return self.mean(where, noise=noise) + deviations + self._combine(scores, loadings)

    def residuals(self) -> np.ndarray:
        residuals = self._stationary.residuals()
        if not self._estimated:
            return residuals
        explained = self._combine(self.weights.mean[:, None], self._solution.residuals())[0]
        return residuals - explained

    def residual_variances(self) -> np.ndarray:
        """Neglect the little that the few estimated weights take up."""
        return self._stationary.residual_variances()

    def log_likelihood(self) -> float:
        """Integrate over the estimated weights, and take the fitted ones as known."""
        log_likelihood = self._stationary.log_likelihood()
        return log_likelihood + self.weights.log_evidence if self._estimated else log_likelihood

    @cached_property
    def weights(self) -> WeightEstimate:
        """The posterior of the estimated weights, in the order of their terms."""
        prior_precision = np.concatenate(
            [np.full(len(term.basis), term.prior_precision) for term in self._estimated]
        )
        gram = self._solution.gram(self._n_sets)
        projection = gram[:, 1:, 0]  # B' C^-1 d
        precision = gram[:, 1:, 1:] + np.diag(prior_precision)
        covariance = np.linalg.inv(precision)
        mean = (covariance @ projection[..., None])[..., 0]
        log_det_ratios = np.linalg.slogdet(precision)[1] - np.log(prior_precision).sum()
        log_evidence = float(np.vdot(projection, mean) - log_det_ratios.sum()) / 2
        return WeightEstimate(mean, covariance, log_evidence)

    @cached_property
    def _estimated_basis(self) -> np.ndarray:
        n_weights = sum(len(term.basis) for term in self._estimated)
        return self._on_stack(self._estimated, n_weights)

    @cached_property
    def _solution(self) -> Solution:
        return self._stationary.solve(self._estimated_basis, ESTIMATED_TOLERANCE)

    def _loadings(self, where: np.ndarray, noise: bool) -> np.ndarray:
        """Return L, of shape (n, *stack), for which ``L' L`` is the covariance that z adds."""
        last = self._last_loadings
        if last is not None and last[0] is where and last[1] == noise:
            return last[2]

        fitted_basis = self._on_stack(self._fitted, max_fitted_columns(self._n_cells))
        basis = np.concatenate([self._estimated_basis, fitted_basis])
        if not len(basis):
            return basis
        if self._fitted:
            solution = self._stationary.solve(basis, FITTED_TOLERANCE)
        else:
            solution = self._solution
        loadings = basis - solution.mean(where, noise)

        if self._estimated:
            k = len(self._estimated_basis)
            covariance = self.weights.covariance
            # An error of a fitted weight moves the estimated ones, which undo part of it.
            cross_gram = solution.gram(self._n_sets)[:, 1 + k :, 1 : 1 + k]
            loadings[k:] -= self._combine(cross_gram @ covariance, loadings[:k])
            root = np.linalg.cholesky(covariance).swapaxes(1, 2)
            loadings[:k] = self._combine(root, loadings[:k])
        self._last_loadings = where, noise, loadings
        return loadings

    def _on_stack(self, terms: Sequence[MeanTerm], max_columns: int) -> np.ndarray:
        """Lay out the terms' bases as (n, *stack), mixed at random if they are too many."""
        projection = random_projection(sum(len(term.basis) for term in terms), max_columns)
        basis = np.zeros((len(projection), *self._shape))
        start = 0
        for term in terms:
            mixing = projection[:, start : start + len(term.basis)]
            basis[:, term.column :: self._n_columns] += np.tensordot(mixing, term.basis, 1)
            start += len(term.basis)
        return basis

    def _combine(self, weights: np.ndarray, stacks: np.ndarray) -> np.ndarray:
        """Return n weighted sums of k stacks, given weights of shape (n_sets, n, k)."""
        shape = stacks.shape[1:]
        by_set = stacks.reshape(len(stacks), self._n_sets, prod(shape) // self._n_sets)
        sums = weights @ by_set.swapaxes(0, 1)
        return sums.swapaxes(0, 1).reshape(weights.shape[1], *shape)


class MarginalsWithMean:
    """The `Marginals` of a causal filter plus a linear mean, of whose weights it learns nothing."""

    def __init__(self, filtered: Marginals, mean: LinearMean, n_columns: int) -> None:
        self._filtered = filtered
        self._mean = mean
        self._n_columns = n_columns

    @property
    def converged(self) -> bool:
        return self._filtered.converged

    def mean(self, where: np.ndarray | None = None, *, noise: bool) -> np.ndarray:
        return self._mean.offset + self._filtered.mean(where, noise=noise)

    def std(self, where: np.ndarray, *, noise: bool, rtol: float = STD_RTOL) -> np.ndarray:
        variance = self._filtered.std(where, noise=noise, rtol=rtol) ** 2
        for term in self._mean.terms:
            variance[term.column :: self._n_columns] += np.sum(term.basis**2, axis=0)
        return np.sqrt(variance)

    def residuals(self) -> np.ndarray:
        return self._filtered.residuals()

    def residual_variances(self) -> np.ndarray:
        return self._filtered.residual_variances()
