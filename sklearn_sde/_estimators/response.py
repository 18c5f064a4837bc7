"""`Response`, the linear map from a field to the data that measure it, and its validation."""

from collections.abc import Sequence
from datetime import UTC, date, timedelta
from functools import partial, reduce
from math import prod
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.sparse.linalg import LinearOperator

from .._utils import validation as check
from .._utils.fft import two_point_matrix
from .._utils.linalg import csr_from_rows
from .._utils.operators import Blur, blur_matrix

# How far outside its axis a point may lie, in cells. This allows for rounding in the coordinates.
EDGE_TOLERANCE = 1e-9
# The largest discrepancy in an operator's adjoint test, relative to the norm of `matvec`'s result.
ADJOINT_TOLERANCE = 1e-4


class Response:
    """A linear measurement of a field: ``data = matrix @ field.ravel() + noise``.

    Give it to an estimator as ``response=``. X is then the data, and ``predict`` and
    ``sample`` return fields. Read more in the :ref:`user guide <response>`.

    Parameters
    ----------
    shape : int or tuple of int
        The shape of the field, with time on axis 0.
    matrix : sparse matrix, array-like or LinearOperator
        One row for each value of the data, and one column for each cell of the field.
        An operator needs `matvec` and `rmatvec`.

    Attributes
    ----------
    shape : tuple of int
        As given.
    matrix : scipy.sparse.csr_array, ndarray or LinearOperator
        A copy of the matrix, or the operator itself.
    data_shape : tuple of int or None
        The natural shape of the data, such as that of a blurred image. X may have this shape,
        or be a vector. With None, X may have any shape of the right size.
    spacing : tuple of float or None
        The distance between the cells along each axis, for a response made by :meth:`points`.

    Examples
    --------
    >>> import numpy as np
    >>> from sklearn_sde import Response, SpectralDensityEstimator
    >>> weekly = np.sin(np.arange(700) / 20).reshape(100, 7).mean(axis=1)
    >>> response = Response.average(700, 7)
    >>> estimator = SpectralDensityEstimator(response=response, noise_variance=0)
    >>> daily = estimator.fit(weekly).predict(weekly)
    >>> daily.shape, np.allclose(response.matrix @ daily, weekly)
    ((700,), True)
    """

    def __init__(self, shape: int | Sequence[int], matrix: Any) -> None:
        self.shape = _checked_shape(shape)
        self.matrix = _checked_matrix(matrix, self.shape)
        self.data_shape: tuple[int, ...] | None = None
        self.spacing: tuple[float, ...] | None = None

    @classmethod
    def average(cls, shape: int | Sequence[int], block: int | Sequence[Any]) -> Self:
        """Return the means over blocks of cells.

        Parameters
        ----------
        shape : int or tuple of int
            The shape of the field.
        block : int or sequence
            The length of the blocks, or one length for each axis; the last block may be shorter.
            For blocks of unequal length along an axis, give a list of all their lengths, such as
            the number of days in each month.

        Returns
        -------
        response : Response
            Its data have one value for each block.
        """
        shape = _checked_shape(shape)
        per_axis = list(block) if np.iterable(block) else [block] * len(shape)
        if len(shape) == 1 and len(per_axis) != 1:  # with one axis, this lists the block lengths
            per_axis = [per_axis]
        expected = f"one length, or one for each axis of shape={shape}"
        check.require(len(per_axis) == len(shape), "block", block, expected)
        # Averaging is separable, so the matrix is the Kronecker product of one for each axis.
        factors = [
            _averaging_matrix(n_cells, lengths)
            for n_cells, lengths in zip(shape, per_axis, strict=True)
        ]
        response = cls(shape, reduce(partial(sparse.kron, format="csr"), factors))
        response.data_shape = tuple(factor.shape[0] for factor in factors)
        return response

    @classmethod
    def blur(cls, shape: int | Sequence[int], kernel: ArrayLike) -> Self:
        """Return the convolution ``scipy.ndimage.convolve(field, kernel, mode="nearest")``.

        Parameters
        ----------
        shape : int or tuple of int
            The shape of the field.
        kernel : array-like with as many axes as the field
            The weights. They are not normalised, so divide them by their sum for a mean.

        Returns
        -------
        response : Response
            Its data have the shape of the field.
        """
        shape = _checked_shape(shape)
        weights = _as_finite_floats("kernel", kernel)
        if weights.ndim != len(shape) or not weights.any():
            raise ValueError(
                f"kernel must have {len(shape)} axes, as shape={shape} has, and a weight other "
                f"than 0; got one of shape {weights.shape}. Give it length 1 along an axis "
                "that is not blurred."
            )
        response = cls(shape, blur_matrix(shape, weights))
        response.data_shape = shape
        return response

    @classmethod
    def points(cls, axes: Sequence[ArrayLike], coordinates: ArrayLike) -> Self:
        """Return samples of the field between its cells, by multilinear interpolation.

        Parameters
        ----------
        axes : sequence of array-like
            The ascending or descending coordinates of the cells along each axis, as numbers
            or dates. The model treats the cells as equally far apart, so space them evenly.
        coordinates : array-like of shape (n_points, n_axes)
            The locations of the samples, within the range of the axes. With a single axis, a
            vector is accepted too.

        Returns
        -------
        response : Response
            Its data have one value for each point.
        """
        check.require(np.iterable(axes) and len(axes) > 0, "axes", axes, "a list of arrays")
        # The coordinates of a single axis may be given without a list around them.
        is_single_axis = np.ndim(next(iter(axes))) == 0
        grid_axes: Sequence[Any] = [axes] if is_single_axis else axes
        n_axes = len(grid_axes)
        points = np.asarray(coordinates)
        if points.ndim == 1:
            points = points[:, None]
        if points.ndim != 2 or points.shape[1] != n_axes or len(points) == 0:
            raise ValueError(
                f"coordinates has shape {np.shape(coordinates)}, but there are {n_axes} "
                f"axes. Give it one row for each point, as (n_points, {n_axes})."
            )
        shape = _checked_shape([np.size(axis) for axis in grid_axes])
        located = [_locate_on_axis(grid_axes[i], points[:, i], i) for i in range(n_axes)]
        positions, spacing = zip(*located, strict=True)
        response = cls(shape, _interpolation_matrix(shape, positions))
        response.data_shape = (len(points),)
        response.spacing = spacing
        return response

    def __repr__(self) -> str:
        rows, columns = self.matrix.shape
        return f"Response({self.shape}, <{rows} x {columns} {type(self.matrix).__name__}>)"

    def __getstate__(self) -> dict[str, Any]:
        """Store a sparse matrix or a blur as arrays, so that the pickle names neither class."""
        state = dict(vars(self))
        matrix = self.matrix
        if sparse.issparse(matrix):
            state["matrix"] = matrix.data, matrix.indices, matrix.indptr
        elif isinstance(matrix, Blur):
            state["matrix"] = {"shape": matrix.field_shape, "kernel": matrix.kernel}
        return state

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        if isinstance(self.matrix, tuple):  # the arrays of a CSR matrix
            _, _, indptr = self.matrix
            shape = (len(indptr) - 1, prod(self.shape))
            self.matrix = sparse.csr_array(self.matrix, shape=shape)
        elif isinstance(self.matrix, dict):  # the arguments of a blur
            self.matrix = Blur(**self.matrix)


def _checked_shape(shape: Any) -> tuple[int, ...]:
    """Validate the shape of a field, and return it as a tuple of ints."""
    lengths = tuple(shape) if np.iterable(shape) else (shape,)
    valid = len(lengths) > 0 and all(check.is_integer(n) and n > 0 for n in lengths)
    check.require(valid, "shape", shape, "a positive integer, or a tuple of these")
    lengths = tuple(map(int, lengths))
    check.check_size(lengths, "The field")
    return lengths


def _checked_matrix(matrix: Any, shape: tuple[int, ...]) -> Any:
    """Validate a response to fields of this shape.

    Return an operator as it is, and a dense or sparse matrix as a copy in floats.
    """
    if not sparse.issparse(matrix) and not isinstance(matrix, LinearOperator):
        matrix = _as_finite_floats("matrix", matrix)
    if len(matrix.shape) != 2 or matrix.shape[1] != prod(shape) or not matrix.shape[0]:
        raise ValueError(
            f"matrix has shape {matrix.shape}, but a field of shape={shape} has {prod(shape)} "
            f"cells. Give it one row for each value of the data, as (n_values, {prod(shape)})."
        )
    if isinstance(matrix, LinearOperator):
        _check_operator(matrix)
        return matrix
    if sparse.issparse(matrix):
        matrix = sparse.csr_array(matrix, copy=True)
        matrix.data = _as_finite_floats("matrix", matrix.data)
        matrix.sum_duplicates()
        matrix.eliminate_zeros()
    if not abs(matrix).max():
        raise ValueError("matrix is 0 everywhere, so the data would say nothing of the field.")
    return matrix


def _check_operator(operator: LinearOperator) -> None:
    """Check that `rmatvec` is the transpose of `matvec`, with random vectors x and y.

    A wrong transpose would silently give a wrong field. The test is ``y @ (A x) == (A' y) @ x``.
    """
    rng = np.random.default_rng(0)
    n_rows, n_cells = operator.shape
    y = rng.standard_normal(n_rows)
    x = rng.standard_normal(n_cells)
    forward = _as_finite_floats("matrix", operator.matvec(x))
    try:
        adjoint = _as_finite_floats("matrix", operator.rmatvec(y))
    except NotImplementedError:
        raise ValueError(
            "matrix is a LinearOperator without rmatvec. Give it that product with its transpose."
        ) from None
    forward_product = y @ forward
    adjoint_product = adjoint @ x
    # The strict inequality also rejects an operator that is zero.
    if not abs(forward_product - adjoint_product) < ADJOINT_TOLERANCE * np.linalg.norm(forward):
        raise ValueError(
            f"The rmatvec of matrix is not the transpose of a matvec other than 0: y @ matvec(x) "
            f"is {forward_product:.6g}, and rmatvec(y) @ x is {adjoint_product:.6g}. Check how "
            "both treat the edges."
        )


def _as_finite_floats(name: str, value: ArrayLike) -> np.ndarray:
    """Return a copy of the argument `name` as floats; raise unless it is real and finite."""
    array = np.asarray(value)
    if array.dtype.kind not in "fiub":
        raise ValueError(f"{name} must hold real numbers; got values of type {array.dtype}.")
    if not np.isfinite(array).all():
        bad = array[~np.isfinite(array)].flat[0]
        raise ValueError(f"{name} holds {bad}. Give it finite numbers; only X may have gaps.")
    return array.astype(float)


def _averaging_matrix(n_cells: int, block: Any) -> sparse.csr_array:
    """Return the (n_blocks, n_cells) matrix of the means over consecutive blocks of one axis.

    `block` is the length of all blocks, or a sequence with the length of each.
    """
    lengths = np.asarray(block)
    valid = lengths.dtype.kind in "iu" and lengths.ndim < 2 and np.all(lengths > 0)
    check.require(valid, "block", block, "positive integers")
    if lengths.ndim == 0:
        edges = np.append(np.arange(0, n_cells, block), n_cells)
    elif lengths.sum() == n_cells:
        edges = np.append(0, lengths.cumsum())
    else:
        raise ValueError(
            f"block lists lengths that add up to {lengths.sum()}, but shape has {n_cells} cells "
            "along that axis. Make them equal."
        )
    edges = edges.astype(np.intp)
    counts = np.diff(edges)
    return sparse.csr_array((np.repeat(1 / counts, counts), np.arange(n_cells), edges))


def _interpolation_matrix(
    shape: tuple[int, ...], positions: Sequence[np.ndarray]
) -> sparse.csr_array:
    """Return the (n_points, n_cells) matrix that interpolates a flattened field multilinearly.

    `positions` holds, for each axis, the fractional cell index of every point.
    """
    n_points = len(positions[0])
    # The flat indices and weights of the cells around each point. Each axis doubles their number.
    cells = np.zeros((n_points, 1), np.intp)
    weights = np.ones((n_points, 1))
    for length, position in zip(shape, positions, strict=True):
        left = position.astype(np.intp)
        right = np.minimum(left + 1, length - 1)
        # Linear interpolation along this axis, with exactly two stored entries for each point.
        along_axis = two_point_matrix(left, right, position - left, length)
        axis_cells = along_axis.indices.reshape(-1, 1, 2)
        axis_weights = along_axis.data.reshape(-1, 1, 2)
        cells = (length * cells[..., None] + axis_cells).reshape(n_points, -1)
        weights = (weights[..., None] * axis_weights).reshape(n_points, -1)
    return csr_from_rows(weights, cells, prod(shape))


def _locate_on_axis(
    axis: ArrayLike, coordinates: np.ndarray, axis_number: int
) -> tuple[np.ndarray, float]:
    """Convert the coordinates of points along one axis to fractional cell indices.

    Parameters
    ----------
    axis : array-like of shape (n_cells,)
        The coordinates of the cells, as numbers or times.
    coordinates : ndarray of shape (n_points,)
        The coordinates of the points.
    axis_number : int
        Names the axis in error messages.

    Returns
    -------
    positions : ndarray of shape (n_points,)
        From 0 to ``n_cells - 1``.
    spacing : float
        The mean distance between the cells, in seconds for times.
    """
    name = f"axes[{axis_number}]"
    axis = np.asarray(axis)
    cells, points = _coordinates_as_floats(axis, coordinates, name)
    steps = np.diff(cells.ravel())
    if cells.ndim != 1 or not (np.all(steps > 0) or np.all(steps < 0)):
        raise ValueError(
            f"{name} must be a vector that ascends or descends, without repeats; got "
            f"{np.array2string(axis, threshold=6)}."
        )
    spacing = float(np.abs(steps).mean()) if len(steps) else 1.0
    margin = EDGE_TOLERANCE * spacing
    is_outside = (points < cells.min() - margin) | (points > cells.max() + margin)
    if is_outside.any():
        row = int(is_outside.argmax())
        raise ValueError(
            f"coordinates has {coordinates[row]} in row {row}, outside {name}, which runs from "
            f"{axis[0]} to {axis[-1]}. Extend the axis, or leave that point out."
        )
    order = np.argsort(cells)  # np.interp needs ascending coordinates
    return np.interp(points, cells[order], order), spacing


def _coordinates_as_floats(
    axis: np.ndarray, coordinates: np.ndarray, name: str
) -> tuple[np.ndarray, np.ndarray]:
    """Return the coordinates of the cells of the axis `name`, and of points on it, as floats.

    Times become seconds since the first cell.
    """
    cells = _as_numpy_times(axis)
    points = _as_numpy_times(coordinates)
    if cells.dtype.kind in "mM":
        if points.dtype.kind != cells.dtype.kind:
            raise ValueError(
                f"{name} holds times, but coordinates has {coordinates.dtype}. Give times too."
            )
        if _has_time_zone(axis) != _has_time_zone(coordinates):
            raise ValueError(
                f"{name} begins at {axis.flat[0]}, and coordinates at {coordinates[0]}. Give "
                "both a time zone, or neither."
            )
        # Months and years have no length in seconds until they are dates in a finer unit.
        origin = cells.flat[0] + np.timedelta64(0, "s")
        cells = (cells - origin) / np.timedelta64(1, "s")
        points = (points - origin) / np.timedelta64(1, "s")
    elif points.dtype == object and all(map(check.is_number, points)):
        # A table that mixes times and numbers holds all of them as objects.
        points = points.astype(float)
    return _as_finite_floats(name, cells), _as_finite_floats("coordinates", points)


def _as_numpy_times(array: np.ndarray) -> np.ndarray:
    """Convert Python dates or time spans to NumPy's, in UTC if they have a time zone.

    Any other array is returned unchanged.
    """
    if array.dtype != object:
        return array
    if _has_time_zone(array):
        array = np.array([time.astimezone(UTC).replace(tzinfo=None) for time in array.flat])
    if all(isinstance(time, date | np.datetime64) for time in array.flat):
        return array.astype("datetime64[us]")
    if all(isinstance(time, timedelta | np.timedelta64) for time in array.flat):
        return array.astype("timedelta64[us]")
    return array


def _has_time_zone(array: np.ndarray) -> bool:
    return all(getattr(time, "tzinfo", None) for time in array.flat)
