"""Linear algebra for positive definite matrices: Cholesky factors and conjugate gradients.

``A`` is the matrix, ``L`` its lower Cholesky factor, and ``'`` the transpose, so ``A = L L'``.
Vectors lie along the last axis of an array, which makes a batch of them its rows.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import eigh_tridiagonal, lapack
from scipy.sparse.linalg import spsolve_triangular

# Multiplies a batch of vectors by a matrix.
MatrixProduct = Callable[[np.ndarray], np.ndarray]

TINY = 1e-300  # keeps a quotient or a logarithm finite
# A term below this fraction of the largest one in a sum is lost in double precision.
RELATIVE_ROUNDING_ERROR = 1e-14
NUGGET = 1e-12  # the smallest fraction of a variance that is safely above rounding error
MAX_ENTRIES_IN_CACHE = 2**17  # size of an array that stays in the processor's cache
# The smallest ratio of final to initial squared error that a solve in float32 reliably attains.
MIN_FLOAT32_ERROR_RATIO = 1e-7
# Smaller blocks would only add Python overhead to `BandedCholesky.inverse_band`.
MIN_INVERSE_BLOCK_ROWS = 32

# Relative increases of the diagonal, tried in turn when rounding breaks a factorisation.
_JITTERS = (0.0, *RELATIVE_ROUNDING_ERROR * 10.0 ** np.arange(18))
_ROUNDING_JITTERS = _JITTERS[:3]  # too small to hide that a matrix is indefinite


def cholesky(matrix: np.ndarray) -> np.ndarray:
    """Return the lower Cholesky factor, adding jitter to the diagonal if rounding requires it."""
    potrf = lapack.spotrf if matrix.dtype == np.float32 else lapack.dpotrf
    for jitter in _JITTERS:
        jittered = matrix + np.diag(jitter * matrix.diagonal()) if jitter else matrix
        factor, info = potrf(jittered, lower=True)
        if info == 0:
            return factor
    raise FloatingPointError("A covariance matrix is not finite.")


def last_whitening_row(covariances: np.ndarray) -> np.ndarray:
    """Return the last row of ``L^-1`` for each matrix of a stack, from (n, k, k) to (n, k).

    Applied to the k variables, that row subtracts from the last one its regression on the
    others, and scales the residual to unit variance.
    """
    identity = np.eye(covariances.shape[-1])
    regularised = covariances * (1 + NUGGET * identity)
    precision_row = np.linalg.solve(regularised, identity[None, :, -1:])[..., 0]
    return precision_row / np.sqrt(np.abs(precision_row[:, -1:]))


def csr_from_rows(entries: np.ndarray, columns: np.ndarray, n_columns: int) -> sparse.csr_array:
    """Build a sparse matrix with the same number of entries in every row.

    `entries` has shape (n_rows, n_entries_per_row), and `columns` holds the column of each.
    """
    row_starts = np.arange(0, entries.size + 1, entries.shape[1], dtype=np.int32)
    indices = columns.astype(np.int32).ravel()
    return sparse.csr_array(
        (entries.flatten(), indices, row_starts), shape=(len(entries), n_columns)
    )


def to_band(matrix: sparse.sparray) -> np.ndarray:
    """Return a symmetric matrix in LAPACK's lower band storage, ``band[i - j, j] = A[i, j]``."""
    csr = matrix.tocsr()
    row = np.repeat(np.arange(matrix.shape[0]), np.diff(csr.indptr))
    is_lower = row >= csr.indices
    offset = (row - csr.indices)[is_lower]
    column = csr.indices[is_lower]
    band = np.zeros((offset.max(initial=0) + 1, matrix.shape[0]))
    band[offset, column] = csr.data[is_lower]
    return band


class BandedCholesky:
    """The Cholesky factorisation of a symmetric band matrix.

    Factorising costs O(n width**2), and a solve O(n width).

    Parameters
    ----------
    band : ndarray of shape (width, n)
        The matrix, stored as by `to_band`.
    repair : bool, default=True
        Whether to add as much jitter to the diagonal as it takes. If False, a matrix that is
        indefinite beyond rounding error raises FloatingPointError.

    Attributes
    ----------
    factor : ndarray of shape (width, n)
        L, in the same storage.
    """

    def __init__(self, band: np.ndarray, repair: bool = True) -> None:
        jitters = _JITTERS if repair else _ROUNDING_JITTERS
        for jitter in jitters:
            jittered = np.array(band, order="F")
            jittered[0] *= 1 + jitter
            self.factor, info = lapack.dpbtrf(jittered, lower=True, overwrite_ab=True)
            if info == 0:
                return
        raise FloatingPointError("A band matrix is not positive definite.")

    @property
    def log_pivots(self) -> np.ndarray:
        """Each row's term in the log determinant of A."""
        return 2 * np.log(self.factor[0])

    @property
    def log_det(self) -> float:
        """The log determinant of A."""
        return float(self.log_pivots.sum())

    def solve(self, rhs: np.ndarray) -> np.ndarray:
        """Return ``A^-1 rhs``."""
        return lapack.dpbtrs(self.factor, rhs.T, lower=True)[0].T

    def solve_factor(self, rhs: np.ndarray, transpose: bool = False) -> np.ndarray:
        """Return ``L^-1 rhs``, or ``L'^-1 rhs`` with `transpose`."""
        trans = "T" if transpose else "N"
        return lapack.dtbtrs(self.factor, rhs.T, uplo="L", trans=trans)[0].T

    def colour(self, white: np.ndarray) -> np.ndarray:
        """Return ``L white``, which turns white noise into noise of covariance A."""
        n = white.shape[-1]
        result = np.zeros(white.shape)
        for offset, diagonal in enumerate(self.factor[:n]):
            result[..., offset:] += (diagonal * white)[..., : n - offset]
        return result

    def inverse_diagonal(self) -> np.ndarray:
        """Return the diagonal of ``A^-1``."""
        return self.inverse_band(1)[0]

    def inverse_band(self, n_diagonals: int) -> np.ndarray:
        """Return the first diagonals of ``Z = A^-1``, stored as by `to_band`.

        This is Takahashi's recursion, on blocks at least as wide as the band. It costs
        O(n width**2). From the last block i to the first, with j the block after it::

            G = L_ji L_ii^-1
            Z_ji = -Z_jj G
            Z_ii = L_ii'^-1 L_ii^-1 - G' Z_ji

        `n_diagonals` must not exceed the block size, ``max(width, MIN_INVERSE_BLOCK_ROWS)``.
        """
        width, n = self.factor.shape
        block_size = max(width, MIN_INVERSE_BLOCK_ROWS)
        columns = self._padded_columns(block_size)
        n_coupled = max(width, n_diagonals)  # rows of block j that matter to block i

        # A strip is a dense copy of block (i, i), above the first rows of block (j, i).
        factor_strip, inverse_strip = np.zeros((2, block_size + n_coupled, block_size))
        column, offset = np.ogrid[:block_size, :n_coupled]
        index_in_strip = (column + offset) * block_size + column
        factor_index = np.ascontiguousarray(index_in_strip[:, :width])
        inverse_index = np.ascontiguousarray(index_in_strip[:, :n_diagonals])

        band = np.empty((len(columns), n_diagonals))
        next_inverse = np.zeros((n_coupled, n_coupled))  # Z_jj
        for start in reversed(range(0, n, block_size)):
            block = slice(start, start + block_size)
            factor_strip.ravel()[factor_index] = columns[block]
            inverse_factor = lapack.dtrtri(factor_strip[:block_size], lower=True)[0]
            coupling = factor_strip[block_size:] @ inverse_factor  # G
            off_diagonal = -next_inverse @ coupling  # Z_ji
            inverse_strip[block_size:] = off_diagonal
            inverse_strip[:block_size] = (
                inverse_factor.T @ inverse_factor - coupling.T @ off_diagonal
            )
            band[block] = inverse_strip.take(inverse_index)
            next_inverse = inverse_strip[:n_coupled, :n_coupled]
        return band[:n].T

    def _padded_columns(self, block_size: int) -> np.ndarray:
        """Return ``factor.T``, extended by an identity matrix to a whole number of blocks."""
        width, n = self.factor.shape
        n_blocks = (n + block_size - 1) // block_size
        columns = np.zeros((n_blocks * block_size, width))
        columns[:n] = self.factor.T
        columns[n:, 0] = 1
        # The last columns of band storage run past the end of the matrix. Clear those entries.
        is_inside = np.arange(n)[-width:, None] + np.arange(width) < n
        columns[:n][-width:] *= is_inside
        return columns


class DenseCholesky:
    """The Cholesky factorisation of a dense matrix, which may have size 0.

    Attributes
    ----------
    factor : ndarray of shape (n, n)
        L.
    log_det : float
        The log determinant of A.
    """

    def __init__(self, matrix: np.ndarray) -> None:
        self.factor = cholesky(matrix) if matrix.size else matrix
        self.log_det = 2 * float(np.log(self.factor.diagonal()).sum())

    def solve(self, rhs: np.ndarray) -> np.ndarray:
        """Return ``A^-1 rhs``."""
        if not rhs.size:
            return rhs
        return lapack.dpotrs(self.factor, rhs.T, lower=True)[0].T

    def whiten(self, values: np.ndarray) -> np.ndarray:
        """Return ``L^-1 values``, which turns noise of covariance A into white noise."""
        if not values.size:
            return values
        return lapack.dtrtrs(self.factor, values.T, lower=True)[0].T

    def colour(self, white: np.ndarray) -> np.ndarray:
        """Return ``L white``, which turns white noise into noise of covariance A."""
        return white @ self.factor.T

    def inverse_factor(self) -> np.ndarray:
        """Return ``L^-1``."""
        if not self.factor.size:
            return self.factor
        return lapack.dtrtri(self.factor, lower=True)[0]


class SparseInverseCholesky:
    """A matrix A given by a sparse factor of its inverse, ``A^-1 = U' U``.

    Parameters
    ----------
    root : sparse array of shape (n, n)
        U.
    order : ndarray of shape (n,), optional
        The permutation of rows and columns that makes U lower triangular, if it needs one.
    """

    def __init__(self, root: sparse.csr_array, order: np.ndarray | None = None) -> None:
        self.root = root
        self._order = np.arange(root.shape[0]) if order is None else order

    @property
    def log_det(self) -> float:
        """The log determinant of A."""
        return -2 * float(np.log(np.abs(self.root.diagonal())).sum())

    def solve(self, rhs: np.ndarray) -> np.ndarray:
        """Return ``A^-1 rhs``."""
        return (self.root.T @ (self.root @ rhs.T)).T

    def colour(self, white: np.ndarray) -> np.ndarray:
        """Turn white noise into noise of covariance A, by a triangular solve with U."""
        lower = sparse.csr_matrix(self.root[self._order][:, self._order])
        return spsolve_triangular(lower, white.T)[np.argsort(self._order)].T

    def inverse_diagonal(self) -> np.ndarray:
        """Return the diagonal of ``A^-1``."""
        return self.root.power(2).sum(axis=0)


class Solution(NamedTuple):
    """The result of `conjugate_gradients`.

    Attributes
    ----------
    x : ndarray of shape (n_systems, n)
        The solutions.
    converged : bool
        Whether every system met the tolerance, with a finite solution.
    alphas, betas : list of list of float
        For each system and step, the step length, and the weight of the previous search
        direction in the next.
    """

    x: np.ndarray
    converged: bool
    alphas: list[list[float]]
    betas: list[list[float]]

    def quadrature(self, system: int) -> tuple[np.ndarray, np.ndarray]:
        """Return the nodes and weights of the Lanczos quadrature that one system provides.

        The step coefficients define the Lanczos tridiagonal matrix of the preconditioned matrix.
        Its eigenvalues are the nodes, and the squared first components of its eigenvectors the
        weights. For a random right-hand side, ``weights @ f(nodes)`` estimates the mean of f over
        the eigenvalues of the preconditioned matrix.
        """
        alpha = np.array(self.alphas[system])
        beta = np.array(self.betas[system][:-1])
        diagonal = 1 / alpha
        diagonal[1:] += beta / alpha[:-1]
        off_diagonal = np.sqrt(beta) / alpha[:-1]
        nodes, vectors = eigh_tridiagonal(diagonal, off_diagonal, lapack_driver="stev")
        positive_nodes = np.maximum(nodes, np.finfo(float).eps * nodes[-1])
        return positive_nodes, vectors[0] ** 2


def conjugate_gradients(
    matrix: MatrixProduct,
    precondition: MatrixProduct,
    b: np.ndarray,
    tolerance: float,
    max_steps: int,
) -> Solution:
    """Solve ``A x = b`` for each row of b by preconditioned conjugate gradients, from x = 0.

    SciPy's `cg` has neither the stopping rule below, nor several right-hand sides, nor the step
    coefficients that give the log determinant.

    Parameters
    ----------
    matrix : callable
        Multiplies by A.
    precondition : callable
        Multiplies by ``M^-1``, an approximation of ``A^-1``.
    b : ndarray of shape (n_systems, n)
        The right-hand sides.
    tolerance : float
        A system stops when its squared error in the norm of A, ``r' A^-1 r`` for the residual r,
        is below this. The error is estimated from ``r' M^-1 r``.
    max_steps : int
        Iteration limit.
    """
    x = np.zeros_like(b)
    alphas: list[list[float]] = [[] for _ in b]
    betas: list[list[float]] = [[] for _ in b]
    longest_step = np.ones(len(b))

    # These arrays hold only the systems that have not converged, whose indices are `systems`.
    systems = np.arange(len(b))
    residual = b.copy()
    direction = precondition(residual)
    squared_error = _rowwise_dot(residual, direction)
    # Rounding limits the factor by which the error can fall, whatever the tolerance.
    attainable_ratio = MIN_FLOAT32_ERROR_RATIO if b.dtype == np.float32 else NUGGET**2
    target_error = np.maximum(tolerance, attainable_ratio * squared_error)
    is_active = squared_error > 0

    for _ in range(max_steps):
        if not is_active.any():
            break
        if not is_active.all():
            systems = systems[is_active]
            residual = residual[is_active]
            direction = direction[is_active]
            squared_error = squared_error[is_active]
            target_error = target_error[is_active]

        matrix_direction = matrix(direction)
        alpha = squared_error / _rowwise_dot(direction, matrix_direction)
        if len(systems) < len(x):
            x[systems] += alpha[:, None] * direction
        else:  # avoids the copy that an index array makes
            x += alpha[:, None] * direction
        residual -= alpha[:, None] * matrix_direction

        preconditioned = precondition(residual)
        previous_error = squared_error
        squared_error = _rowwise_dot(residual, preconditioned)
        beta = squared_error / previous_error
        direction = preconditioned + beta[:, None] * direction

        for i, system in enumerate(systems):
            alphas[system].append(alpha[i])
            betas[system].append(beta[i])
        # A step longer than 1 shows that M^-1 understates the error by about that factor.
        longest_step[systems] = np.maximum(longest_step[systems], alpha)
        is_active = squared_error * longest_step[systems] > target_error

    converged = bool(not is_active.any() and np.isfinite(x).all())
    return Solution(x, converged, alphas, betas)


def _rowwise_dot(u: np.ndarray, v: np.ndarray) -> np.ndarray:
    return np.einsum("ij,ij->i", u, v)
