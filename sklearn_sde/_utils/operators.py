"""Response matrices: the choice between sparse and matrix-free forms, and convolutions."""

from math import prod

import numpy as np
from scipy import signal, sparse
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from .linalg import RELATIVE_ROUNDING_ERROR, csr_from_rows

MAX_ENTRIES = 2**25  # bounds the memory of any matrix that this module builds
MAX_SPARSE_DENSITY = 0.2  # with a larger fraction of nonzeros, a dense product is faster


def as_solver_matrix(
    matrix: np.ndarray | sparse.csr_array | LinearOperator,
) -> sparse.csr_array | LinearOperator:
    """Return a matrix as a CSR array where that is affordable, and else as a LinearOperator."""
    if sparse.issparse(matrix):
        return matrix
    if isinstance(matrix, LinearOperator):
        if prod(matrix.shape) > MAX_ENTRIES:
            return _with_flat_inputs(matrix)
        matrix = _to_dense(matrix)
    if np.count_nonzero(matrix) <= MAX_SPARSE_DENSITY * matrix.size:
        return sparse.csr_array(matrix)
    return aslinearoperator(matrix)


def blur_matrix(shape: tuple[int, ...], kernel: np.ndarray) -> sparse.csr_array | LinearOperator:
    """Return the matrix that convolves a flattened field of this shape with a kernel.

    The field's edge values are repeated outward. The matrix is sparse, or a `Blur` if it would
    have too many entries.
    """
    n_cells = prod(shape)
    if n_cells * np.count_nonzero(kernel) > MAX_ENTRIES:
        return Blur(shape, kernel)
    cells = _edge_padded_cells(shape, kernel)
    windows = np.lib.stride_tricks.sliding_window_view(cells, kernel.shape)
    flipped = np.flip(kernel)
    is_nonzero = flipped != 0
    entries = np.tile(flipped[is_nonzero], (n_cells, 1))
    return csr_from_rows(entries, windows[..., is_nonzero], n_cells)


class Blur(LinearOperator):
    """Convolution of a flattened field with a kernel by FFT, with the edges repeated outward."""

    def __init__(self, shape: tuple[int, ...], kernel: np.ndarray) -> None:
        super().__init__(float, (prod(shape), prod(shape)))
        self.field_shape = shape
        self.kernel = kernel

    def _matvec(self, x: np.ndarray) -> np.ndarray:
        padded = x.take(_edge_padded_cells(self.field_shape, self.kernel))
        return signal.fftconvolve(padded, self.kernel, "valid").ravel()

    def _rmatvec(self, y: np.ndarray) -> np.ndarray:
        """Correlate with the kernel, and add what lands in the padding to the edge cells."""
        cells = _edge_padded_cells(self.field_shape, self.kernel)
        padded = signal.fftconvolve(y.reshape(self.field_shape), np.flip(self.kernel))
        return np.bincount(cells.ravel(), padded.ravel())


def _edge_padded_cells(shape: tuple[int, ...], kernel: np.ndarray) -> np.ndarray:
    """Return a field's flat cell indices, with the edges repeated out to the kernel's radius."""
    cells = np.arange(prod(shape), dtype=np.int32).reshape(shape)
    return np.pad(cells, [((n - 1) // 2, n // 2) for n in kernel.shape], "edge")


def _with_flat_inputs(operator: LinearOperator) -> LinearOperator:
    """Wrap a user's operator, so that it gets 1-D vectors where SciPy would pass shape (n, 1)."""
    return LinearOperator(
        operator.shape,
        matvec=lambda x: operator.matvec(x.flatten()),
        rmatvec=lambda y: operator.rmatvec(y.flatten()),
        dtype=float,
    )


def _to_dense(operator: LinearOperator) -> np.ndarray:
    """Return an operator's entries, by one product per row or per column, whichever are fewer.

    Entries that are only rounding error become 0, so that a sparse operator is recognised.
    """
    is_wide = operator.shape[0] < operator.shape[1]
    multiply = operator.rmatvec if is_wide else operator.matvec
    n_products = min(operator.shape)
    unit_vectors = ((np.arange(n_products) == i).astype(float) for i in range(n_products))
    products = np.array([multiply(vector) for vector in unit_vectors], float)
    largest = np.abs(products).max(axis=1, keepdims=True)
    products[np.abs(products) < RELATIVE_ROUNDING_ERROR * largest] = 0
    return products if is_wide else products.T
