"""Responses that are too full to be sparse matrices, and the form in which solvers take any."""

from math import prod
from typing import Any

import numpy as np
from scipy import signal, sparse
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from .linalg import ROUNDING, equal_rows

MAX_ENTRIES = 2**25  # of a sparse matrix that is built, or of an operator that is written out
MAX_DENSITY = 0.2  # above it, BLAS multiplies faster than a sparse matrix


def for_solvers(matrix: Any) -> Any:
    """Return a CSR array wherever that is affordable, and else a LinearOperator."""
    if sparse.issparse(matrix):
        return matrix
    if isinstance(matrix, LinearOperator):
        if prod(matrix.shape) > MAX_ENTRIES:
            return _on_vectors(matrix)
        matrix = _written_out(matrix)
    is_sparse = np.count_nonzero(matrix) <= MAX_DENSITY * matrix.size
    return sparse.csr_array(matrix) if is_sparse else aslinearoperator(matrix)


def blurring(shape: tuple[int, ...], kernel: np.ndarray) -> Any:
    """Return the convolution of a field whose edges are repeated outward."""
    size = prod(shape)
    if size * np.count_nonzero(kernel) > MAX_ENTRIES:
        return Blur(shape, kernel)
    windows = np.lib.stride_tricks.sliding_window_view(_extended(shape, kernel), kernel.shape)
    flipped = np.flip(kernel)
    columns = windows[..., flipped != 0]
    return equal_rows(np.tile(flipped[flipped != 0], (size, 1)), columns, size)


class Blur(LinearOperator):
    """The same by FFT."""

    def __init__(self, shape: tuple[int, ...], kernel: np.ndarray) -> None:
        super().__init__(float, (prod(shape), prod(shape)))
        self.field_shape, self.kernel = shape, kernel

    def _matvec(self, x: np.ndarray) -> np.ndarray:
        extended = x.take(_extended(self.field_shape, self.kernel))
        return signal.fftconvolve(extended, self.kernel, "valid").ravel()

    def _rmatvec(self, y: np.ndarray) -> np.ndarray:
        cells = _extended(self.field_shape, self.kernel)
        spread = signal.fftconvolve(y.reshape(self.field_shape), np.flip(self.kernel))
        return np.bincount(cells.ravel(), spread.ravel())


def _extended(shape: tuple[int, ...], kernel: np.ndarray) -> np.ndarray:
    """Return the flat index of the nearest cell, as far out as the kernel reaches."""
    cells = np.arange(prod(shape), dtype=np.int32).reshape(shape)
    return np.pad(cells, [((n - 1) // 2, n // 2) for n in kernel.shape], "edge")


def _on_vectors(operator: LinearOperator) -> LinearOperator:
    """Spare an operator the columns of shape (n, 1) that SciPy would hand it."""
    return LinearOperator(
        operator.shape,
        matvec=lambda x: operator.matvec(x.flatten()),
        rmatvec=lambda y: operator.rmatvec(y.flatten()),
        dtype=float,
    )


def _written_out(operator: LinearOperator) -> np.ndarray:
    """Return the entries, by one product for each row or each column, whichever are fewer."""
    is_wide, count = operator.shape[0] < operator.shape[1], min(operator.shape)
    product = operator.rmatvec if is_wide else operator.matvec
    lines = np.array([product(1.0 * (np.arange(count) == i)) for i in range(count)], float)
    lines[np.abs(lines) < ROUNDING * np.abs(lines).max(axis=1, keepdims=True)] = 0
    return lines if is_wide else lines.T
