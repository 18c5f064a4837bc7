"""The exact posterior on a grid, by a Cholesky factor of the covariance of the observations.

That covariance is ``C = R P R' + N``, for the response R, the prior covariance P of the field and
the noise covariance N. The factor costs the cube of the number of observations. See Rasmussen and
Williams, *Gaussian Processes for Machine Learning* (2006), algorithm 2.1.
"""

from functools import cached_property

import numpy as np
from scipy import sparse

from ..._data.gridded import Observations
from ..._data.indirect import ResponseData
from ..._utils.fft import power
from ..._utils.linalg import DenseCholesky
from ..kernels import Kernel
from ..lags import CompactRows, LagTable, as_rows, compact_rows, row_variances
from ..posterior import STD_RTOL
from .base import Estimate, GridSolver, Solved, Targets

# Limits on memory.
MAX_CELL_PAIRS = 2**25  # between which the covariance is looked up, unless C itself is larger
MAX_BATCH_ENTRIES = 2**21  # of the temporary matrix for a batch of targets
# The cost of an FFT pair per grid cell, relative to one product with a looked-up covariance.
FFT_COST_PER_CELL = 30


class DenseSolver(GridSolver):
    """The exact posterior of one record, for any response.

    If the rows of R touch few cells, covariances are looked up by lag. Otherwise each row costs an
    FFT pair. Without the lookup, a few observations on a fine grid, such as a light curve, take
    over ten times as long.
    """

    def __init__(self, data: Observations, kernel: Kernel, noise: float = 0.0) -> None:
        super().__init__(data, kernel, noise)
        self._lags = LagTable(self.grid, data.window_shape, self.prior.spectrum)

    @cached_property
    def _uses_lookup(self) -> bool:
        return _lookup_is_cheaper(self.data)

    @cached_property
    def _response(self) -> CompactRows:
        return compact_rows(self.data.matrix)

    @cached_property
    def _pair_indices(self) -> np.ndarray:
        """For each pair of the cells that the response touches, its place in the table of lags."""
        return self._lags.pair_indices(self._response.cells, self._response.cells)

    @cached_property
    def _cholesky(self) -> DenseCholesky:
        """The factor of C."""
        if self._uses_lookup:
            covariance = self._lags.table.take(self._pair_indices)
            if isinstance(self.data, ResponseData):  # a mask's cells are its observations
                rows = self._response.matrix
                covariance = rows @ (rows @ covariance).T
        else:
            unit_vectors = self._in_batches(np.eye(self.data.n_observed))
            columns = [self.data.observe(self._field(batch)) for batch in unit_vectors]
            covariance = np.vstack(columns)
        np.einsum("ii->i", covariance)[:] += self.noise_variance
        # The transpose is the same matrix in Fortran order, which LAPACK takes without reordering.
        return DenseCholesky(covariance.T)

    def solve(self, rhs: np.ndarray, tolerance: float) -> Solved:
        """Condition on each row of `rhs` in place of the observations. The result is exact."""

        def predict(targets: Targets, field: bool) -> np.ndarray:
            fields = (self._estimate(batch).field for batch in self._in_batches(rhs))
            return np.vstack([self.data.observe(batch, targets) for batch in fields])

        def gram(n_runs: int) -> np.ndarray:
            whitened = self._cholesky.whiten(np.vstack([self.data.observed_values, rhs]))
            return (whitened @ whitened.T)[None]

        return Solved(lambda: self._cholesky.solve(rhs), predict, gram)

    def variance(
        self, targets: np.ndarray | sparse.csr_array, field: bool, error: float = STD_RTOL
    ) -> np.ndarray:
        """Return the posterior variance at the targets. It is exact, so `error` is ignored."""
        rows = as_rows(targets)
        variance = row_variances(rows, self._lags.paired_covariance)
        if self._uses_lookup:
            n_lookups = max(len(self._response.cells) * rows.nnz, 1)
            batch_size = max(1, MAX_BATCH_ENTRIES * len(variance) // n_lookups)
            for start in range(0, len(variance), batch_size):
                batch = slice(start, start + batch_size)
                cross = self._lags.row_covariance(compact_rows(rows[batch]), self._response)
                variance[batch] -= np.sum(self._cholesky.whiten(cross) ** 2, axis=1)
        else:
            for weights in self._in_batches(self._inverse_factor):
                variance -= np.sum(self.data.observe(self._field(weights), rows) ** 2, axis=0)
        return np.maximum(variance, 0) + self._target_noise(field)

    def _in_batches(self, rows: np.ndarray) -> list[np.ndarray]:
        """Split weight vectors into batches whose fields fit in the processor's cache."""
        return np.split(rows, np.cumsum(self._batches(len(rows)))[:-1])

    def _estimate(self, readings: np.ndarray, truth: np.ndarray | None = None) -> Estimate:
        """Condition on a batch of observations. A direct solve has no use for the `truth`."""
        weights = self._cholesky.solve(readings)
        return Estimate(self._field(weights), weights)

    @cached_property
    def _inverse_factor(self) -> np.ndarray:
        """``L^-1``, for ``C = L L'``."""
        return self._cholesky.inverse_factor()

    def _inverse_root(self) -> np.ndarray:
        return self._inverse_factor

    def _expected_power(self) -> np.ndarray:
        """Return the expected power of the whitened posterior mean in each mode.

        It is the spectrum times the diagonal of ``R' C^-1 R`` in the Fourier basis.
        """
        if self._uses_lookup:
            rows = self._response.matrix
            inverse = self._inverse_factor.T @ self._inverse_factor
            projected = rows.T @ (rows.T @ inverse).T
            return self.kernel.spectrum * self._lags.fourier_diagonal(self._pair_indices, projected)
        diagonal = np.zeros(self.grid.half_shape)
        for weights in self._in_batches(self._inverse_factor):
            modes = self.grid.forward(self.data.back_project(weights))
            diagonal += power(modes).sum(axis=(0, 1))
        return self.kernel.spectrum * diagonal

    def _log_det(self) -> float:
        return self._cholesky.log_det


def _lookup_is_cheaper(data: Observations) -> bool:
    """Return whether C is cheaper from covariances between cells than from an FFT pair per row."""
    if not sparse.issparse(data.matrix):
        return False
    n_cells = len(np.unique(data.matrix.indices))
    fits_in_memory = n_cells**2 <= max(MAX_CELL_PAIRS, data.n_observed**2)
    fft_cost = FFT_COST_PER_CELL * data.n_observed * data.grid.size
    return fits_in_memory and n_cells * data.matrix.nnz <= fft_cost
