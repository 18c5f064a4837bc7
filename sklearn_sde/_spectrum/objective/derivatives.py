"""Sparse matrices that differentiate a function given at the knots of one axis.

For n unevenly spaced knots, each matrix has shape (n - 2, n): it maps the values at all knots to
the derivative at the inner ones. The smoothness priors are built from `log_derivatives`.
"""

from typing import NamedTuple

import numpy as np
from scipy import fft, sparse


class Derivatives(NamedTuple):
    """The matrices of ``d/dk`` and ``d2/dk2``."""

    first: sparse.csr_array
    second: sparse.csr_array


class LogDerivatives(NamedTuple):
    """The matrices of ``d/dlog x``, ``d2/(dlog x)2`` and ``d2/dk2``."""

    log_first: sparse.csr_array
    log_second: sparse.csr_array
    second: sparse.csr_array


def log_derivatives(
    k: np.ndarray, offsets: np.ndarray, derivative: str = "finite_difference"
) -> LogDerivatives:
    """Return the derivatives with respect to the logarithm of ``x = offsets``.

    They follow from the chain rule, which needs no logarithm and so also holds for x <= 0::

        df/dlog x      = x df/dk
        d2f/(dlog x)2  = x**2 d2f/dk2 + x df/dk

    The second vanishes for ``f = log|x|``, and thus for the log of any power law.

    Parameters
    ----------
    k : ndarray of shape (n,)
        The knots, ascending.
    offsets : ndarray of shape (n,)
        Signed distance of each knot from its origin: k itself, or k less the nearest line.
    derivative : {"finite_difference", "fourier"}
        How to differentiate with respect to k.
    """
    first, second = DERIVATIVES[derivative](k)
    x = offsets[1:-1]
    log_first = scale_rows(first, x)
    log_second = scale_rows(second, x**2) + log_first
    return LogDerivatives(log_first, log_second, second)


def finite_difference(k: np.ndarray) -> Derivatives:
    """Differentiate the parabola through each knot and its two neighbours.

    Each row has three entries. With the distances l and r to the neighbours, the second
    derivative weighs the three values by ``2 / (l (l + r)), -2 / (l r), 2 / (r (l + r))``.
    """
    left = k[1:-1] - k[:-2]
    right = k[2:] - k[1:-1]
    span = left + right
    second = 2 / np.column_stack([left * span, -left * right, right * span])
    first = second * np.column_stack([-right, left - right, left]) / 2

    n_inner = len(span)
    columns = (np.arange(n_inner)[:, None] + np.arange(3)).ravel()
    row_starts = np.arange(0, len(columns) + 1, 3)
    shape = (n_inner, len(k))
    return Derivatives(
        sparse.csr_array((first.ravel(), columns, row_starts), shape=shape),
        sparse.csr_array((second.ravel(), columns, row_starts), shape=shape),
    )


def fourier(k: np.ndarray) -> Derivatives:
    """Differentiate by FFT with respect to the knot's index i, then change the variable to k.

    With primes for ``d/di``, ``df/dk = f' / k'`` and ``d2f/dk2 = (f'' - k'' df/dk) / k'**2``.
    The matrices come from differentiating each column of the identity, and are dense.
    """
    n = len(k) - 1
    # A function becomes smoothly periodic once the line through its ends is subtracted, and the
    # remainder is continued as an odd function.
    identity = np.eye(n + 1)
    slope = (identity[-1] - identity[0]) / n
    detrended = identity - identity[0] - np.arange(n + 1)[:, None] * slope
    modes = fft.rfft(np.concatenate([detrended, -detrended[-2:0:-1]]), axis=0)
    i_omega = 2j * np.pi * fft.rfftfreq(2 * n)[:, None]
    first = fft.irfft(i_omega * modes, axis=0)[1:n] + slope
    second = fft.irfft(i_omega**2 * modes, axis=0)[1:n]

    # This is k'. Half of its central difference is a lower bound that keeps it positive.
    spacing = np.maximum(first @ k, (k[2:] - k[:-2]) / 4)[:, None]
    first /= spacing
    second = (second - (second @ k)[:, None] * first) / spacing**2
    return Derivatives(sparse.csr_array(first), sparse.csr_array(second))


# By the value of the estimator's parameter `derivative`.
DERIVATIVES = {"finite_difference": finite_difference, "fourier": fourier}


def scale_rows(matrix: sparse.csr_array, factors: np.ndarray) -> sparse.csr_array:
    """Return ``diag(factors) @ matrix``, without the cost of a sparse product."""
    values = matrix.data * np.repeat(factors, np.diff(matrix.indptr))
    return sparse.csr_array((values, matrix.indices, matrix.indptr), shape=matrix.shape)
