"""Matrices of the first and second derivative at the inner knots of one axis."""

import numpy as np
from scipy import fft, sparse

Derivatives = tuple[sparse.csr_array, sparse.csr_array]


def finite_difference(k: np.ndarray) -> Derivatives:
    """Differentiate the parabola through each knot and its two neighbours."""
    left, right = k[1:-1] - k[:-2], k[2:] - k[1:-1]
    span = left + right
    second = 2 / np.column_stack([left * span, -left * right, right * span])
    first = second * np.column_stack([-right, left - right, left]) / 2
    columns = (np.arange(len(span))[:, None] + np.arange(3)).ravel()
    pointer = np.arange(0, len(columns) + 1, 3)
    shape = (len(span), len(k))
    return (
        sparse.csr_array((first.ravel(), columns, pointer), shape=shape),
        sparse.csr_array((second.ravel(), columns, pointer), shape=shape),
    )


def fourier(k: np.ndarray) -> Derivatives:
    """Differentiate by FFT in the knot's number, then change the variable to k."""
    n = len(k) - 1
    # Less the line through its ends, and mirrored, a function is smoothly periodic.
    basis = np.eye(n + 1)
    slope = (basis[-1] - basis[0]) / n
    rest = basis - basis[0] - np.arange(n + 1)[:, None] * slope
    modes = fft.rfft(np.concatenate([rest, -rest[-2:0:-1]]), axis=0)
    factor = 2j * np.pi * fft.rfftfreq(2 * n)[:, None]
    first = fft.irfft(factor * modes, axis=0)[1:n] + slope
    second = fft.irfft(factor**2 * modes, axis=0)[1:n]
    spacing = np.maximum(first @ k, (k[2:] - k[:-2]) / 4)[:, None]
    first /= spacing
    second = (second - (second @ k)[:, None] * first) / spacing**2
    return sparse.csr_array(first), sparse.csr_array(second)


DERIVATIVES = {"finite_difference": finite_difference, "fourier": fourier}
