"""Build and inspect response matrices.

A response R has a row for each observation and a column for each cell of the flattened field.
It is either a sparse matrix, or an operator of which only products are available.
"""

from typing import NamedTuple, TypeAlias

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from .._utils.linalg import csr_from_rows

ResponseMatrix: TypeAlias = sparse.csr_array | LinearOperator

# A row sum below this fraction of the row's norm counts as 0. In single precision, the weights
# of a difference may fail to cancel by this much.
ZERO_SUM_TOLERANCE = 1e-6
N_NORM_PROBES = 16  # random vectors, which give an operator's row norms to about 20%

# A row is local if it averages the field around one place. Its responses to the slowest wave and
# to a constant must then agree in size to this fraction.
LOCAL_GAIN_TOLERANCE = 0.1
# Its sum must also be at least this fraction of its norm, which rules out differences.
MIN_LOCAL_SUM_TO_NORM = 0.5
MIN_WAVE_PERIOD = 16  # cells; a shorter wave would make rows on a very short axis seem nonlocal
CENTRE_WRAP_MARGIN = 0.25  # cells before cell 0, within which a centre does not wrap to the far end


class Footprints(NamedTuple):
    """The location of each row of a response on the grid.

    Attributes
    ----------
    sums : ndarray of shape (n_rows,)
        The response to a field that is 1 everywhere.
    centres : ndarray of shape (n_rows, ndim)
        The centre of each row, in cells. It has a meaning only for local rows.
    is_local : ndarray of shape (n_rows,)
        Whether the row is approximately a multiple of the field's mean around its centre.
    """

    sums: np.ndarray
    centres: np.ndarray
    is_local: np.ndarray


def selection_matrix(mask: np.ndarray) -> sparse.csr_array:
    """Return the matrix that maps ``x.ravel()`` to ``x[mask]``."""
    columns = np.flatnonzero(mask)
    return csr_from_rows(np.ones((len(columns), 1)), columns, mask.size)


def select_rows(matrix: ResponseMatrix, mask: np.ndarray) -> ResponseMatrix:
    """Return the rows of a sparse matrix or an operator at which `mask` is True."""
    if sparse.issparse(matrix):
        return matrix[np.flatnonzero(mask)]
    return aslinearoperator(selection_matrix(mask)) @ matrix


def row_sums(matrix: ResponseMatrix, norms: np.ndarray) -> np.ndarray:
    """Return the sum of each row, or exactly 0 where that is negligible beside the row's norm."""
    sums = matrix @ np.ones(matrix.shape[1])
    return np.where(np.abs(sums) > ZERO_SUM_TOLERANCE * norms, sums, 0)


def row_span(matrix: sparse.csr_array) -> int:
    """Return the largest number of columns from a row's first entry to its last, inclusive."""
    is_nonempty = np.diff(matrix.indptr) > 0
    row_starts = matrix.indptr[:-1][is_nonempty]
    if not len(row_starts):
        return 1
    first_columns = np.minimum.reduceat(matrix.indices, row_starts)
    last_columns = np.maximum.reduceat(matrix.indices, row_starts)
    return int(np.max(last_columns - first_columns)) + 1


def row_norms(matrix: ResponseMatrix) -> np.ndarray:
    """Return the Euclidean norm of each row. For an operator, estimate it from random signs.

    The expected square of a row times a vector of random signs is the row's squared norm.
    """
    if sparse.issparse(matrix):
        return np.sqrt(matrix.power(2) @ np.ones(matrix.shape[1]))
    signs = np.random.default_rng(0).choice([-1.0, 1.0], (matrix.shape[1], N_NORM_PROBES))
    return np.sqrt(np.mean((matrix @ signs) ** 2, axis=1))


def typical_gain(matrix: ResponseMatrix) -> float:
    """Estimate the factor by which the response R scales the variance of a white field.

    This is the number g for which ``R R'`` is closest to g times a projection, namely
    ``trace((R R')²) / trace(R R')``. Both traces are estimated from one vector of random signs.
    A mask has a gain of 1, and means over separate blocks of w cells have 1 / w.
    """
    signs = np.random.default_rng(0).choice([-1.0, 1.0], matrix.shape[0])
    projected = matrix.T @ signs
    if not projected.any():
        return 1.0
    return float(np.sum((matrix @ projected) ** 2) / np.sum(projected**2))


def locate_rows(matrix: ResponseMatrix, window: tuple[int, ...], norms: np.ndarray) -> Footprints:
    """Locate each row from its response to the slowest wave along each axis of the field.

    A local average around x responds to ``exp(i k t)`` with about its sum times ``exp(i k x)``.
    So the phase gives the centre, and the modulus tests whether the row is local. This needs only
    products with the matrix. `window` is the shape of the field, and `norms` are the row norms.
    """
    sums = row_sums(matrix, norms)
    is_local = np.abs(sums) > MIN_LOCAL_SUM_TO_NORM * norms
    divisor = np.where(is_local, sums, 1)
    coordinates = np.indices(window).reshape(len(window), -1)
    centres = []
    for length, coordinate in zip(window, coordinates, strict=True):
        period = max(length, MIN_WAVE_PERIOD)
        phase = 2 * np.pi / period * coordinate
        cosine = matrix @ np.cos(phase) / divisor
        sine = matrix @ np.sin(phase) / divisor
        is_local &= np.abs(np.hypot(cosine, sine) - 1) < LOCAL_GAIN_TOLERANCE
        centre = np.arctan2(sine, cosine) * period / (2 * np.pi)
        centres.append((centre + CENTRE_WRAP_MARGIN) % period - CENTRE_WRAP_MARGIN)
    return Footprints(sums, np.column_stack(centres), is_local)
