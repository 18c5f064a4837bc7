"""Bayesian generalised least squares for the weights of a mean, under a given spectrum.

The model is ``d = B w + r``, where the residual r has the covariance C. The weights w have a
Gaussian prior of mean 0, with one precision for each block of columns. MacKay's iteration sets
these precisions to maximise the evidence, so a useless block shrinks to 0.

Values have shape (n_series, n_steps), with NaN in the gaps.
"""

from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.sparse.linalg import LinearOperator, cg

from .._data.gaps import observed_neighbours
from .._data.gridded import Observations
from .._gp.kernels import Kernel
from .._gp.solvers.masked import MaskedSolver
from .._gp.solvers.select import joint_solver
from .._gp.spectrum import SpectrumModel
from .._utils.linalg import TINY

N_PASSES = 2  # each tunes the precisions, and then corrects the weights
N_MACKAY_ITERATIONS = 12
N_CG_ITERATIONS = 3
PINNING_FACTOR = 1e12  # times a block's initial precision, which holds its weights at 0
BLOCK_PENALTY = 0.5  # added to a block's effective parameters, so that chance seldom keeps it
SOLVE_TOLERANCE = 1e-3  # for each missing cell, relative to the mean square of the values

N_FOLDS = 5
MAX_STRETCHES = 100  # into which the folds cut a series


class WeightPosterior(NamedTuple):
    """The Gaussian posterior of the weights, and the prior behind it."""

    weights: np.ndarray  # (n_weights,), the mean
    covariance: np.ndarray  # (n_weights, n_weights)
    precisions: np.ndarray  # (n_weights,), of the prior
    determined: np.ndarray  # (n_weights,), from 0 if the prior sets a weight to 1 if the data do

    def blend(self, other: "WeightPosterior", fraction: float) -> "WeightPosterior":
        """Move every field this fraction of the way to that of another posterior."""
        pairs = zip(self, other, strict=True)
        return WeightPosterior(*(start + fraction * (end - start) for start, end in pairs))


class GeneralisedLeastSquares:
    """The regression problem under one spectrum of the residuals.

    A solve for each column of B would be expensive. So ``B' C^-1 B`` is approximated by whitening
    B as if the data were complete, and summing over the observed cells. Conjugate gradients on
    the weights, with exact products, then correct the solution.

    Parameters
    ----------
    model : SpectrumModel
        The spectrum of the residuals.
    values : ndarray of shape (n_series, n_steps)
        The data d.
    errors : ndarray of shape (n_series, n_steps), or None
        Their standard errors.
    basis : ndarray of shape (n_series, n_steps, n_weights)
        The design matrix B.
    block_index : ndarray of shape (n_weights,)
        The block to which each column belongs.
    """

    def __init__(
        self,
        model: SpectrumModel,
        values: np.ndarray,
        errors: np.ndarray | None,
        basis: np.ndarray,
        block_index: np.ndarray,
    ) -> None:
        self._scale = model.scale
        self._values = values
        self._errors = None if errors is None else errors / model.scale
        self._basis = basis
        self._block_index = block_index
        self._nan_in_gaps = 0 * values  # adding this gives an array the gaps of the data
        grid = model.grid_for(values.shape[1:])
        self._kernel = Kernel(grid, model.spectrum_on(grid))
        self._data = self._observations(values)
        self._last_posterior: MaskedSolver | None = None

        columns = np.moveaxis(basis, -1, 0) / model.scale
        n_weights = len(block_index)
        self._white_columns = self._whiten(self._interpolate(columns)).reshape(n_weights, -1)
        # With the gaps interpolated, a solve's error there cannot move a weight that acts only in
        # the gaps.
        self._bridged_columns = self._interpolate(columns + self._nan_in_gaps).reshape(
            n_weights, -1
        )
        self._gram = self._approximate_gram(self._data.observed)

    def solve(self, is_used: np.ndarray, weights: np.ndarray) -> WeightPosterior:
        """Return the posterior, starting from `weights`, with those not `is_used` held at 0."""
        # At first, each block may explain about the variance of the residuals.
        block_sizes = np.bincount(self._block_index)[self._block_index]
        initial_variance = self._scale**2 / block_sizes
        max_precisions = PINNING_FACTOR / initial_variance
        precisions = np.where(is_used, 1 / initial_variance, max_precisions)

        for _ in range(N_PASSES):
            gradient = self._project(self._values - self._basis @ weights)
            projected_data = self._gram @ weights + gradient  # approximates B' C^-1 d
            for _ in range(N_MACKAY_ITERATIONS):
                covariance = np.linalg.inv(self._gram + np.diag(precisions))
                determined = (1 - precisions * covariance.diagonal()).clip(0)
                updated = self._mackay_precisions(covariance @ projected_data, determined)
                precisions = np.where(is_used, np.minimum(updated, max_precisions), precisions)

            product = partial(self._hessian_product, precisions)
            hessian = LinearOperator(covariance.shape, product, dtype=float)
            posterior_gradient = gradient - precisions * weights
            step, _ = cg(hessian, posterior_gradient, M=covariance, maxiter=N_CG_ITERATIONS)
            weights = weights + step
        return WeightPosterior(weights, covariance, precisions, determined)

    def best_blend(self, simple: WeightPosterior, full: WeightPosterior) -> float:
        """Return the fraction of the way from one fit to another that fills held-out data best."""
        fits = (simple, full)
        residuals = [self._values - self._basis @ fit.weights for fit in fits]
        white_residuals = [self._whiten(self._posterior(residual).mean) for residual in residuals]
        errors = np.zeros((len(fits), *self._values.shape))
        for held_out in _fold_masks(np.isnan(self._values)):
            cells = self._data.embed(held_out)
            gram = self._gram - self._approximate_gram(cells)
            white_columns = self._white_columns[:, cells.ravel()]
            for i, fit in enumerate(fits):
                # One Newton step removes the fold's influence from the weights.
                fold_gradient = white_columns @ white_residuals[i][cells]
                step = np.linalg.solve(gram + np.diag(fit.precisions), fold_gradient)
                errors[i][held_out] = self._fill_errors(residuals[i] + self._basis @ step, held_out)

        # The errors are linear in the fraction, so least squares gives the best one.
        simple_errors, full_errors = errors
        improvement = simple_errors - full_errors
        fraction = np.vdot(simple_errors, improvement) / (np.vdot(improvement, improvement) + TINY)
        return float(np.clip(fraction, 0, 1))

    def _mackay_precisions(self, weights: np.ndarray, determined: np.ndarray) -> np.ndarray:
        """Return for each weight its block's effective parameters over its squared norm."""
        n_effective = np.bincount(self._block_index, determined)
        squared_norms = np.bincount(self._block_index, weights**2)
        return ((n_effective + BLOCK_PENALTY) / (squared_norms + TINY))[self._block_index]

    def _hessian_product(self, precisions: np.ndarray, vector: np.ndarray) -> np.ndarray:
        """Return ``(B' C^-1 B + diag(precisions)) @ vector``."""
        return self._project(self._basis @ vector + self._nan_in_gaps) + precisions * vector

    def _project(self, values: np.ndarray) -> np.ndarray:
        """Return ``B' C^-1 values``.

        The precision of the complete field, applied to the posterior mean, gives ``C^-1 values``
        at the observed cells and 0 in the gaps.
        """
        filled = self._posterior(values).mean
        return self._bridged_columns @ self._kernel.precision(filled).ravel()

    def _approximate_gram(self, cells: np.ndarray) -> np.ndarray:
        """Return the part of ``B' C^-1 B`` that the marked cells of the padded grid contribute."""
        white_columns = self._white_columns[:, cells.ravel()]
        return white_columns @ white_columns.T

    def _fill_errors(self, residuals: np.ndarray, held_out: np.ndarray) -> np.ndarray:
        """Hide some residuals, and return the errors of their fill in units of the scale."""
        posterior = self._posterior(np.where(held_out, np.nan, residuals))
        return residuals[held_out] / self._scale - posterior.predict(held_out, field=False)

    def _posterior(self, values: np.ndarray) -> MaskedSolver:
        """Condition on values at low accuracy, reusing the last preconditioner where it fits."""
        data = self._observations(values)
        mean_square = min(np.nanmean(values**2) / self._scale**2, 1) + TINY
        tolerance = SOLVE_TOLERANCE * mean_square * len(data.free)
        posterior = joint_solver(data, self._kernel, tolerance=tolerance)
        if self._last_posterior is not None:
            posterior.reuse_preconditioner(self._last_posterior)
        self._last_posterior = posterior
        return posterior

    def _observations(self, values: np.ndarray) -> Observations:
        """Put values on the padded grid, in units of the scale."""
        return Observations(self._kernel.grid, values / self._scale, self._errors)

    def _interpolate(self, columns: np.ndarray) -> np.ndarray:
        """Put series (..., n_steps) on the padded grid, with straight lines across their NaNs."""
        return Observations(self._kernel.grid, columns.reshape(-1, columns.shape[-1])).guess

    def _whiten(self, fields: np.ndarray) -> np.ndarray:
        """Multiply complete fields on the padded grid by the inverse root of their covariance."""
        return self._kernel.grid.inverse(self._kernel.whiten(fields))


def _fold_masks(missing: np.ndarray) -> list[np.ndarray]:
    """Split the observations into folds of interleaved stretches, about as long as the gaps."""
    before, after = observed_neighbours(missing.T)
    gap_lengths = (after - before - 1)[missing.T]  # one for each missing cell
    mean_gap_length = gap_lengths.sum() / max(len(gap_lengths), 1)
    n_steps = missing.shape[1]
    length = np.clip(mean_gap_length, n_steps / MAX_STRETCHES, n_steps / N_FOLDS)
    folds = np.arange(missing.size).reshape(missing.shape) // max(length, 1) % N_FOLDS
    return [(folds == fold) & ~missing for fold in range(N_FOLDS)]
