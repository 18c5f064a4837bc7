"""The inner products that generalised least squares needs, for series with gaps.

They are exact for the gaps that the series have. Those of complete data would be far off for a
sparsely sampled series, in which neighbouring observations are nearly independent.
"""

from collections.abc import Iterator

import numpy as np
from scipy import fft

from .._gp.conditioning.routes import Router
from .._gp.conditioning.units import Stack
from .._gp.covariance import Covariance
from .._gp.solvers.select import solver_for_many
from .._gp.spectrum import SpectrumModel
from .._utils.linalg import TINY
from .evidence import InnerProducts

# The squared error of a column's solve, relative to its square under the inverse covariance.
SOLVE_RTOL = 1e-3


class LeastSquares:
    """The regression of a stack of series on a basis, under one spectrum of the residuals.

    The solves are for the residuals of some `weights`, so that their errors act only on the change
    from these.

    Attributes
    ----------
    products : InnerProducts
    """

    def __init__(
        self, spectrum: SpectrumModel, stack: Stack, basis: np.ndarray, weights: np.ndarray
    ) -> None:
        self._spectrum = spectrum
        self._weights = weights
        residuals = stack.values - np.tensordot(weights, basis, 1)
        solver = solver_for_many(np.sum(~np.isnan(residuals), axis=1), residuals.size, len(basis))
        router = Router(Covariance([spectrum]), solver)
        self._posterior = router.condition(Stack(residuals, stack.errors), None)
        # Each series has had its level taken out.
        self._n_residuals = max(int(np.sum(~np.isnan(residuals))) - len(residuals), 1)

        # Each column is solved for at about unit length, so that one tolerance suits all.
        self._lengths = np.sqrt(np.sum(self._whitened_cosines(basis) ** 2, axis=(1, 2))) + TINY
        self._solution = self._posterior.solve(basis / self._lengths[:, None, None], SOLVE_RTOL)
        self._gram = self._solution.gram(1)[0]
        self.products = self._products(self._gram, slice(None))

    @property
    def converged(self) -> bool:
        """Whether all solves reached their tolerance."""
        return self._posterior.converged

    def log_normalisation(self) -> float:
        """Return the terms of the log likelihood that do not depend on the values."""
        return self._posterior.log_likelihood() + self._gram[0, 0] / 2

    def products_without(
        self, folds: np.ndarray, n_folds: int, used: np.ndarray
    ) -> Iterator[InnerProducts]:
        """Yield about the products that the `used` columns would have without each fold.

        `folds` holds the fold of each step. Once their gaps are filled, the columns can be
        whitened as complete data, and the products become sums over time.
        """
        residuals = self._posterior.mean(noise=True) - self._spectrum.mean
        basis = self._solution.mean(None, True)[used]
        whitened = fft.idct(
            self._whitened_cosines(np.concatenate([residuals[None], basis])), norm="ortho"
        )
        for fold in range(n_folds):
            kept = whitened[:, folds != fold]
            yield self._products(kept @ kept.T, used)

    def _whitened_cosines(self, series: np.ndarray) -> np.ndarray:
        """Return the cosine transform of complete series, over the root of the spectrum."""
        model = self._spectrum
        n_steps = series.shape[-1]
        modes = np.rint(np.arange(n_steps) / (2 * n_steps) * (model.grid.size - 1)).astype(int)
        return fft.dct(series, norm="ortho") / (model.scale * np.sqrt(model.spectrum[modes]))

    def _products(self, unit_gram: np.ndarray, columns: np.ndarray | slice) -> InnerProducts:
        """Turn the products of residuals and unit columns into those of values and basis."""
        lengths, weights = self._lengths[columns], self._weights[columns]
        gram = unit_gram[1:, 1:] * np.outer(lengths, lengths)
        residual_projection = unit_gram[1:, 0] * lengths
        projection = residual_projection + gram @ weights
        square = unit_gram[0, 0] + weights @ (residual_projection + projection)
        return InnerProducts(gram, projection, square, self._n_residuals)
