"""Linear regression in which the evidence sets the prior variance of each block of weights.

The model is ``y = B w + r``. The residuals r have the covariance ``s C``, for a known C and a free
scale s, and the weights of block j have the prior variance ``s v_j``. The data enter only through
inner products under ``C^-1``.

The evidence is maximised over one variance at a time, exactly, so no step lowers it. A useless
block gets the variance 0 and drops out of the algebra, which keeps the time nearly linear in the
number of blocks. See Tipping and Faul, "Fast marginal likelihood maximisation for sparse Bayesian
models" (2003).
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import blas

from .._utils.linalg import TINY

# Candidate variances of a block, in units of the sampling variance of its best determined weight.
# Beyond the largest, rounding would keep the posterior precision from being positive definite.
VARIANCE_RATIOS = np.append(0, np.geomspace(1e-2, 1e12, 141))
# What a block is charged for being used at all, in nats. It is due in proportion until the data
# have determined one weight. A single weight then needs a z-score of 2, and rises from 0.
BLOCK_PENALTY = 1.5
MIN_SWEEP_GAIN = 0.1  # nats, below which another sweep through the blocks is not worth making
MAX_SWEEPS = 50
# Rounding errors leave about these fractions
RESIDUAL_FLOOR = 1e-12  # of the data's square, after an exact fit,
INFORMATION_FLOOR = 1e-9  # and of a block's information, if the others explain it wholly.


class InnerProducts(NamedTuple):
    """All that the regression needs of the data."""

    gram: np.ndarray  # B' C^-1 B
    projection: np.ndarray  # B' C^-1 y
    square: float  # y' C^-1 y
    n_residuals: int  # the observations, less one for each level that was taken out of y


class WeightPosterior(NamedTuple):
    """The Gaussian posterior of the weights, and the prior that the evidence chose."""

    mean: np.ndarray  # (n_weights,)
    root: np.ndarray  # (n_weights, rank); times its transpose, the covariance
    block_variances: np.ndarray  # (n_blocks,), the v_j
    block_gains: np.ndarray  # (n_blocks,), the log evidence that each adds to all the others
    n_effective: float  # the number of weights that the data have determined
    log_evidence: float  # up to a term that depends only on C and the number of observations
    converged: bool

    def restricted(self, is_kept: np.ndarray, block_index: np.ndarray) -> "WeightPosterior":
        """Leave out the blocks that are not marked, whose variances must be 0."""
        weights = is_kept[block_index]
        return self._replace(
            mean=self.mean[weights],
            root=self.root[weights],
            block_variances=self.block_variances[is_kept],
            block_gains=self.block_gains[is_kept],
        )

    def embedded(self, is_own: np.ndarray, block_index: np.ndarray) -> "WeightPosterior":
        """Return this as the marked blocks of a larger design, whose other weights are 0."""

        def embed(array: np.ndarray, marked: np.ndarray) -> np.ndarray:
            result = np.zeros((len(marked), *array.shape[1:]))
            result[marked] = array
            return result

        return self._replace(
            mean=embed(self.mean, is_own[block_index]),
            root=embed(self.root, is_own[block_index]),
            block_variances=embed(self.block_variances, is_own),
            block_gains=embed(self.block_gains, is_own),
        )

    def blend(self, other: "WeightPosterior", weight: float) -> "WeightPosterior":
        """Return the mean and covariance of a mixture, in which the other has this weight."""
        difference = other.mean - self.mean
        roots = [
            np.sqrt(1 - weight) * self.root,
            np.sqrt(weight) * other.root,
            np.sqrt(weight * (1 - weight)) * difference[:, None],
        ]
        return WeightPosterior(
            mean=self.mean + weight * difference,
            root=np.hstack(roots),
            block_variances=(1 - weight) * self.block_variances + weight * other.block_variances,
            block_gains=(1 - weight) * self.block_gains + weight * other.block_gains,
            n_effective=(1 - weight) * self.n_effective + weight * other.n_effective,
            log_evidence=(1 - weight) * self.log_evidence + weight * other.log_evidence,
            converged=self.converged and other.converged,
        )


class ActiveWeights:
    """The algebra of the weights whose prior `variances` are not 0.

    With D the diagonal of their prior standard deviations, ``L L' = I + D B' C^-1 B D``.
    """

    def __init__(self, products: InnerProducts, variances: np.ndarray) -> None:
        self._products = products
        self.indices = np.flatnonzero(variances)
        self._stds = np.sqrt(variances[self.indices])
        gram = products.gram[np.ix_(self.indices, self.indices)]
        precision = self._stds[:, None] * gram * self._stds + np.eye(len(gram))
        self._factor = np.asfortranarray(np.linalg.cholesky(precision))
        self._projection = self._whiten(products.projection[self.indices, None])[:, 0]
        # The part of y' C^-1 y that these weights leave.
        self.residual_square = max(
            products.square - self._projection @ self._projection,
            RESIDUAL_FLOOR * products.square + TINY,
        )

    @property
    def log_evidence(self) -> float:
        """Its value at the best scale s, which is the mean squared residual."""
        n = self._products.n_residuals
        log_det = 2 * np.log(self._factor.diagonal()).sum()
        return -float(n * np.log(self.residual_square / n) + log_det) / 2

    def posterior(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the mean of all weights, and a root of their covariance for ``s = 1``."""
        root = np.zeros((len(self._products.projection), len(self.indices)))
        root[self.indices] = self._whiten(np.eye(len(self.indices))).T
        return root @ self._projection, root

    def left_of(self, block: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return another block's Gram matrix and projection, less what these weights explain."""
        explained = self._whiten(self._products.gram[np.ix_(self.indices, block)])
        gram = self._products.gram[np.ix_(block, block)] - explained.T @ explained
        return gram, self._products.projection[block] - self._projection @ explained

    def _whiten(self, matrix: np.ndarray) -> np.ndarray:
        """Return ``L^-1 D matrix``."""
        if not len(matrix):
            return matrix
        scaled = self._stds[:, None] * matrix
        return blas.dtrsm(1.0, self._factor, scaled, lower=True)


class _BlockChoice(NamedTuple):
    variance: float
    gain: float  # in log evidence over a variance of 0, after the penalty
    penalty: float


def maximise_evidence(
    products: InnerProducts, block_index: np.ndarray, start: np.ndarray | None = None
) -> WeightPosterior:
    """Return the posterior of the weights under the best prior variances.

    `block_index` gives the block of each weight, and `start` a first variance for each block, or 0.
    """
    blocks = [np.flatnonzero(block_index == j) for j in range(block_index[-1] + 1)]
    variances = np.zeros(len(blocks))
    if start is not None:  # it may come from a noisier model, and lie beyond what can be solved
        information = np.array([products.gram.diagonal()[block].max() for block in blocks])
        variances = start / np.maximum(start * information / VARIANCE_RATIOS[-1], 1)
    gains, penalties = np.zeros((2, len(blocks)))
    active = ActiveWeights(products, variances[block_index])
    log_evidence = -np.inf
    converged = False

    for _ in range(MAX_SWEEPS):
        for j, block in enumerate(blocks):
            was_used = variances[j] > 0
            variances[j] = 0
            others = ActiveWeights(products, variances[block_index]) if was_used else active
            variances[j], gains[j], penalties[j] = _best_variance(products, others, block)
            active = ActiveWeights(products, variances[block_index]) if variances[j] else others
        sweep_gain = active.log_evidence - penalties.sum() - log_evidence
        log_evidence = active.log_evidence - penalties.sum()
        if sweep_gain < MIN_SWEEP_GAIN:
            converged = True
            break

    mean, root = active.posterior()
    scale = active.residual_square / products.n_residuals
    used = active.indices
    undetermined = np.sum(root[used] ** 2, axis=1) / variances[block_index[used]]
    n_effective = float(np.sum(1 - undetermined))
    return WeightPosterior(
        mean, np.sqrt(scale) * root, variances, gains, n_effective, log_evidence, converged
    )


def _best_variance(
    products: InnerProducts, others: ActiveWeights, block: np.ndarray
) -> _BlockChoice:
    """Choose a block's prior variance, given those of the other blocks.

    Along an eigenvector of its Gram matrix, with the information g and the projection q, the
    variance v explains ``v q**2 / (1 + v g)`` of the square, and costs ``log(1 + v g) / 2``.
    """
    gram, projection = others.left_of(block)
    information, directions = np.linalg.eigh(gram)
    information = information.clip(0)
    own_information = products.gram[block, block].max()
    if information[-1] <= INFORMATION_FLOOR * own_information:
        return _BlockChoice(0.0, 0.0, 0.0)

    candidates = VARIANCE_RATIOS / information[-1]
    candidates = candidates[candidates * own_information <= VARIANCE_RATIOS[-1]]
    signal_to_noise = np.outer(candidates, information)
    explained = candidates * ((1 / (1 + signal_to_noise)) @ (projection @ directions) ** 2)
    left = np.maximum(others.residual_square - explained, RESIDUAL_FLOOR * products.square + TINY)
    n_determined = np.sum(signal_to_noise / (1 + signal_to_noise), axis=1)
    penalties = BLOCK_PENALTY * np.minimum(n_determined, 1)
    fit_gains = products.n_residuals * np.log(others.residual_square / left)
    gains = (fit_gains - np.log1p(signal_to_noise).sum(axis=1)) / 2 - penalties
    best = gains.argmax()
    return _BlockChoice(candidates[best], gains[best], penalties[best])
