"""Cholesky factors and conjugate gradients."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import eigh_tridiagonal, lapack
from scipy.sparse.linalg import spsolve_triangular

Operator = Callable[[np.ndarray], np.ndarray]

TINY = 1e-300  # keeps a quotient or a logarithm finite
ROUNDING = 1e-14  # of the largest term, below which double precision resolves nothing
NUGGET = 1e-12  # of a variance: the least that is safely above rounding error
IN_CACHE = 2**17  # entries that stay in the processor's cache

# Relative lifts of the diagonal, tried in turn when rounding breaks a factorisation.
_JITTERS = (0.0, *ROUNDING * 10.0 ** np.arange(18))
SINGLE_GAIN = 1e-7  # by which a solve in single precision can be trusted to cut the squared error
BLOCK = 32  # least rows that a step of a band's inversion takes


def cholesky(matrix: np.ndarray) -> np.ndarray:
    """Return the lower factor of a matrix that is positive definite but for rounding."""
    potrf = lapack.spotrf if matrix.dtype == np.float32 else lapack.dpotrf
    for jitter in _JITTERS:
        lifted = matrix + np.diag(jitter * matrix.diagonal()) if jitter else matrix
        factor, info = potrf(lifted, lower=True)
        if info == 0:
            return factor
    raise FloatingPointError("A covariance matrix is not finite.")


def whiten_last(covariances: np.ndarray) -> np.ndarray:
    """Return the last row of the inverse Cholesky factor of each matrix of a stack.

    It takes from the last variable its regression on the others, and scales the rest to 1.
    """
    identity = np.eye(covariances.shape[-1])
    solved = np.linalg.solve(covariances * (1 + NUGGET * identity), identity[None, :, -1:])[..., 0]
    return solved / np.sqrt(np.abs(solved[:, -1:]))


def equal_rows(entries: np.ndarray, columns: np.ndarray, n_columns: int) -> sparse.csr_array:
    """Return the sparse matrix that has these entries, as many in each row, in these columns."""
    pointer = np.arange(0, entries.size + 1, entries.shape[1], dtype=np.int32)
    parts = entries.flatten(), columns.astype(np.int32).ravel(), pointer
    return sparse.csr_array(parts, shape=(len(entries), n_columns))


def to_band(matrix: sparse.sparray) -> np.ndarray:
    """Store a symmetric matrix as ``band[i - j, j]``."""
    entries = matrix.tocsr()
    row = np.repeat(np.arange(matrix.shape[0]), np.diff(entries.indptr))
    lower = row >= entries.indices
    offset, column = (row - entries.indices)[lower], entries.indices[lower]
    band = np.zeros((offset.max(initial=0) + 1, matrix.shape[0]))
    band[offset, column] = entries.data[lower]
    return band


class BandedCholesky:
    """The factor ``L L'`` of a symmetric band matrix, stored as by `to_band`.

    Vectors lie along the last axis. The factor costs n width**2, a solve n width.
    """

    def __init__(self, band: np.ndarray, repair: bool = True) -> None:
        for jitter in _JITTERS if repair else _JITTERS[:3]:
            lifted = np.array(band, order="F")
            lifted[0] *= 1 + jitter
            self.factor, info = lapack.dpbtrf(lifted, lower=True, overwrite_ab=True)
            if info == 0:
                return
        raise FloatingPointError("A band matrix is not positive definite.")

    @property
    def log_pivots(self) -> np.ndarray:
        """Each row's share of the log determinant."""
        return 2 * np.log(self.factor[0])

    @property
    def log_det(self) -> float:
        return float(self.log_pivots.sum())

    def solve(self, b: np.ndarray) -> np.ndarray:
        return lapack.dpbtrs(self.factor, b.T, lower=True)[0].T

    def solve_factor(self, b: np.ndarray, transpose: bool = False) -> np.ndarray:
        """Solve with L alone, or with its transpose."""
        trans = "T" if transpose else "N"
        return lapack.dtbtrs(self.factor, b.T, uplo="L", trans=trans)[0].T

    def colour(self, w: np.ndarray) -> np.ndarray:
        """Multiply by L, which gives white noise the matrix as its covariance."""
        n = w.shape[-1]
        result = np.zeros(w.shape)
        for offset, diagonal in enumerate(self.factor[:n]):
            result[..., offset:] += (diagonal * w)[..., : n - offset]
        return result

    def inverse_diagonal(self) -> np.ndarray:
        return self.inverse_band(1)[0]

    def inverse_band(self, count: int) -> np.ndarray:
        """Return the first diagonals of the inverse, stored as by `to_band`; at most a block's.

        Takahashi's recursion on blocks as wide as the band costs n width**2.
        """
        width, n = self.factor.shape
        size = max(width, BLOCK)
        padded = np.zeros((-(-n // size) * size, width))
        padded[:n], padded[n:, 0] = self.factor.T, 1
        padded[:n][-width:] *= np.arange(n)[-width:, None] + np.arange(width) < n
        reach = max(width, count)  # rows of the next block that matter
        column, offset = np.ogrid[:size, : max(width, count)]
        strip, inverse = np.zeros((2, size + reach, size))
        into, out_of = ((column + offset[:, :k]) * size + column for k in (width, count))
        band, later = np.empty((len(padded), count)), np.zeros((reach, reach))
        for start in reversed(range(0, n, size)):
            strip.ravel()[into] = padded[start : start + size]
            root = lapack.dtrtri(strip[:size], lower=True)[0]
            coupling = strip[size:] @ root
            inverse[size:] = cross = -later @ coupling
            inverse[:size] = root.T @ root - coupling.T @ cross
            band[start : start + size], later = inverse.take(out_of), inverse[:reach, :reach]
        return band[:n].T


class DenseCholesky:
    """The same for a full matrix, which may be empty."""

    def __init__(self, matrix: np.ndarray) -> None:
        self.factor = cholesky(matrix) if matrix.size else matrix
        self.log_det = 2 * float(np.log(self.factor.diagonal()).sum())

    def solve(self, b: np.ndarray) -> np.ndarray:
        return lapack.dpotrs(self.factor, b.T, lower=True)[0].T if b.size else b

    def whiten(self, b: np.ndarray) -> np.ndarray:
        return lapack.dtrtrs(self.factor, b.T, lower=True)[0].T if b.size else b

    def colour(self, w: np.ndarray) -> np.ndarray:
        return w @ self.factor.T

    def inverse_factor(self) -> np.ndarray:
        return lapack.dtrtri(self.factor, lower=True)[0] if self.factor.size else self.factor


class Whitener:
    """A matrix given by a sparse U, for which ``U' U`` is its inverse.

    U is lower triangular in some `order` of the rows.
    """

    def __init__(self, root: sparse.csr_array, order: np.ndarray | None = None) -> None:
        self.root, self._order = root, np.arange(root.shape[0]) if order is None else order

    @property
    def log_det(self) -> float:
        return -2 * float(np.log(np.abs(self.root.diagonal())).sum())

    def solve(self, b: np.ndarray) -> np.ndarray:
        return (self.root.T @ (self.root @ b.T)).T

    def colour(self, w: np.ndarray) -> np.ndarray:
        lower = sparse.csr_matrix(self.root[self._order][:, self._order])
        return spsolve_triangular(lower, w.T)[np.argsort(self._order)].T

    def inverse_diagonal(self) -> np.ndarray:
        return self.root.power(2).sum(axis=0)


class Solution(NamedTuple):
    """The result of conjugate gradients, with each system's step coefficients."""

    x: np.ndarray
    converged: bool
    alphas: list[list[float]]
    betas: list[list[float]]

    def quadrature(self, system: int) -> tuple[np.ndarray, np.ndarray]:
        """Return Gauss nodes and weights for the preconditioned eigenvalues."""
        alpha = np.array(self.alphas[system])
        beta = np.array(self.betas[system][:-1])
        diagonal = 1 / alpha
        diagonal[1:] += beta / alpha[:-1]
        nodes, vectors = eigh_tridiagonal(
            diagonal, np.sqrt(beta) / alpha[:-1], lapack_driver="stev"
        )
        return np.maximum(nodes, np.finfo(float).eps * nodes[-1]), vectors[0] ** 2


def conjugate_gradients(
    matrix: Operator, precondition: Operator, b: np.ndarray, tolerance: float, max_steps: int
) -> Solution:
    """Solve one positive definite system for each row of b, starting from zero.

    A row stops when its squared error in the matrix's norm, as the preconditioner
    estimates it, is below `tolerance`. SciPy's `cg` has neither this test, nor several
    right-hand sides, nor the coefficients that give the log determinant.
    """
    x = np.zeros_like(b)
    alphas: list[list[float]] = [[] for _ in b]
    betas: list[list[float]] = [[] for _ in b]
    rows, residual = np.arange(len(b)), b.copy()
    direction = precondition(residual)
    energy = _dot(residual, direction)
    goal = np.maximum(tolerance, (SINGLE_GAIN if b.dtype == np.float32 else NUGGET**2) * energy)
    active, longest = energy > 0, np.ones(len(b))
    for _ in range(max_steps):
        if not active.any():
            break
        if not active.all():
            rows, residual, direction, energy, goal = (
                v[active] for v in (rows, residual, direction, energy, goal)
            )
        image = matrix(direction)
        alpha = energy / _dot(direction, image)
        x[rows if len(rows) < len(x) else slice(None)] += alpha[:, None] * direction
        residual -= alpha[:, None] * image
        smoothed = precondition(residual)
        previous, energy = energy, _dot(residual, smoothed)
        beta = energy / previous
        direction = smoothed + beta[:, None] * direction
        for i, row in enumerate(rows):
            alphas[row].append(alpha[i])
            betas[row].append(beta[i])
        # A long step shows that the preconditioner understates the error, and may do so again.
        longest[rows] = np.maximum(longest[rows], alpha)
        active = energy * longest[rows] > goal
    return Solution(x, bool(not active.any() and np.isfinite(x).all()), alphas, betas)


def _dot(u: np.ndarray, v: np.ndarray) -> np.ndarray:
    return np.einsum("ij,ij->i", u, v)
