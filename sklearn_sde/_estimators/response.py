"""How data depend on the field: any linear response."""

from collections.abc import Sequence
from datetime import UTC, date, timedelta
from functools import reduce
from math import prod
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.sparse.linalg import LinearOperator

from .._utils import validation as check
from .._utils.fft import two_point_matrix
from .._utils.linalg import equal_rows
from .._utils.operators import Blur, blurring

EDGE = 1e-9  # cells by which rounding may put a point outside the grid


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
        The shape that the data have by nature, such as a blurred image's. X may have it
        in place of being a vector. With None, X may have any shape of the right size.
    spacing : tuple of float or None
        The distance between the cells along each axis, if :meth:`points` was told.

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
            The length of the blocks, or one for each axis; the last block may be shorter.
            In place of an axis' length, list that of each block, such as the days of each month.

        Returns
        -------
        response : Response
            Its data have one value for each block.
        """
        shape = _checked_shape(shape)
        listed = list(block) if np.iterable(block) else [block] * len(shape)
        if len(shape) == 1 and len(listed) != 1:
            listed = [listed]
        expected = f"one length, or one for each axis of shape={shape}"
        check.require(len(listed) == len(shape), "block", block, expected)
        factors = [_means(n, lengths) for n, lengths in zip(shape, listed, strict=True)]
        response = cls(shape, reduce(lambda a, b: sparse.kron(a, b, format="csr"), factors))
        response.data_shape = tuple(factor.shape[0] for factor in factors)
        return response

    @classmethod
    def blur(cls, shape: int | Sequence[int], kernel: ArrayLike) -> Self:
        """Return the convolution ``scipy.ndimage.convolve(field, kernel, mode="nearest")``.

        Parameters
        ----------
        shape : int or tuple of int
            The shape of the field.
        kernel : array-like with as many axes
            The weights. They are used as they are, so divide them by their sum for a mean.

        Returns
        -------
        response : Response
            Its data have the shape of the field.
        """
        shape, weights = _checked_shape(shape), _finite("kernel", kernel)
        if weights.ndim != len(shape) or not weights.any():
            raise ValueError(
                f"kernel must have {len(shape)} axes, as shape={shape} has, and a weight other "
                f"than 0; got one of shape {weights.shape}. Give it length 1 along an axis "
                "that is not blurred."
            )
        response = cls(shape, blurring(shape, weights))
        response.data_shape = shape
        return response

    @classmethod
    def points(cls, axes: Sequence[ArrayLike], coordinates: ArrayLike) -> Self:
        """Return samples of the field between its cells, by multilinear interpolation.

        Parameters
        ----------
        axes : sequence of array-like
            The ascending or descending coordinates of the cells along each axis, as numbers
            or dates. The field is stationary from cell to cell, so space them evenly.
        coordinates : array-like of shape (n_points, n_axes)
            Where the samples are, within the axes. One axis takes a vector too.

        Returns
        -------
        response : Response
            Its data have one value for each point.
        """
        check.require(np.iterable(axes) and len(axes) > 0, "axes", axes, "a list of arrays")
        listed: Any = axes if np.ndim(next(iter(axes))) else [axes]
        table = np.asarray(coordinates)
        table = table[:, None] if table.ndim == 1 else table
        if table.ndim != 2 or table.shape[1] != len(listed) or not len(table):
            raise ValueError(
                f"coordinates has shape {np.shape(coordinates)}, but there are {len(listed)} "
                f"axes. Give it one row for each point, as (n_points, {len(listed)})."
            )
        shape = _checked_shape([np.size(axis) for axis in listed])
        cells, weights, spacing = np.zeros((len(table), 1), np.intp), np.ones((len(table), 1)), []
        for i, n in enumerate(shape):
            position, step = _locate(listed[i], table[:, i], i)
            left = position.astype(np.intp)
            hats = two_point_matrix(left, np.minimum(left + 1, n - 1), position - left, n)
            cells = (n * cells[..., None] + hats.indices.reshape(-1, 1, 2)).reshape(len(table), -1)
            weights = (weights[..., None] * hats.data.reshape(-1, 1, 2)).reshape(len(table), -1)
            spacing.append(step)
        response = cls(shape, equal_rows(weights, cells, prod(shape)))
        response.data_shape, response.spacing = (len(table),), tuple(spacing)
        return response

    def __repr__(self) -> str:
        rows, columns = self.matrix.shape
        return f"Response({self.shape}, <{rows} x {columns} {type(self.matrix).__name__}>)"

    def __getstate__(self) -> dict[str, Any]:
        state, matrix = dict(vars(self)), self.matrix
        if sparse.issparse(matrix):
            state["matrix"] = matrix.data, matrix.indices, matrix.indptr
        elif isinstance(matrix, Blur):
            state["matrix"] = {"shape": matrix.field_shape, "kernel": matrix.kernel}
        return state

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        if isinstance(self.matrix, tuple):
            shape = len(self.matrix[2]) - 1, prod(self.shape)
            self.matrix = sparse.csr_array(self.matrix, shape=shape)
        elif isinstance(self.matrix, dict):
            self.matrix = Blur(**self.matrix)


def _checked_shape(shape: Any) -> tuple[int, ...]:
    lengths = tuple(shape) if np.iterable(shape) else (shape,)
    valid = len(lengths) > 0 and all(check.is_integer(n) and n > 0 for n in lengths)
    check.require(valid, "shape", shape, "a positive integer, or a tuple of these")
    lengths = tuple(map(int, lengths))
    check.check_size(lengths, "The field")
    return lengths


def _checked_matrix(matrix: Any, shape: tuple[int, ...]) -> Any:
    if not sparse.issparse(matrix) and not isinstance(matrix, LinearOperator):
        matrix = _finite("matrix", matrix)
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
        matrix.data = _finite("matrix", matrix.data)
        matrix.sum_duplicates()
        matrix.eliminate_zeros()
    if not abs(matrix).max():
        raise ValueError("matrix is 0 everywhere, so the data would say nothing of the field.")
    return matrix


def _check_operator(operator: LinearOperator) -> None:
    """Try both products, since a wrong transpose would give a wrong field without a sign."""
    rng = np.random.default_rng(0)
    weights, field = (rng.standard_normal(n) for n in operator.shape)
    image = _finite("matrix", operator.matvec(field))
    try:
        back = _finite("matrix", operator.rmatvec(weights))
    except NotImplementedError:
        raise ValueError(
            "matrix is a LinearOperator without rmatvec. Give it that product with its transpose."
        ) from None
    there, and_back = weights @ image, back @ field
    if not abs(there - and_back) < 1e-4 * np.linalg.norm(image):
        raise ValueError(
            f"The rmatvec of matrix is not the transpose of a matvec other than 0: y @ matvec(x) "
            f"is {there:.6g}, and rmatvec(y) @ x is {and_back:.6g}. Check how both treat the edges."
        )


def _finite(name: str, value: Any) -> np.ndarray:
    """Return a copy as floats."""
    array = np.asarray(value)
    if array.dtype.kind not in "fiub":
        raise ValueError(f"{name} must hold real numbers; got values of type {array.dtype}.")
    if not np.isfinite(array).all():
        bad = array[~np.isfinite(array)].flat[0]
        raise ValueError(f"{name} holds {bad}. Give it finite numbers; only X may have gaps.")
    return array.astype(float)


def _means(n: int, block: Any) -> sparse.csr_array:
    """Return the means along one axis."""
    lengths = np.asarray(block)
    valid = lengths.dtype.kind in "iu" and lengths.ndim < 2 and np.all(lengths > 0)
    check.require(valid, "block", block, "positive integers")
    if lengths.ndim and lengths.sum() != n:
        raise ValueError(
            f"block lists lengths that add up to {lengths.sum()}, but shape has {n} cells along "
            "that axis. Make them equal."
        )
    edges = np.append(0, lengths.cumsum()) if lengths.ndim else np.append(np.arange(0, n, block), n)
    counts = np.diff(edges := edges.astype(np.intp))
    return sparse.csr_array((np.repeat(1 / counts, counts), np.arange(n), edges))


def _native_times(array: np.ndarray) -> np.ndarray:
    """Return dates or time spans that are Python objects as NumPy's, in UTC if they have a zone."""
    if array.dtype != object:
        return array
    if _has_zone(array):
        array = np.array([t.astimezone(UTC).replace(tzinfo=None) for t in array.flat])
    for kinds, dtype in ((date | np.datetime64, "M8[us]"), (timedelta | np.timedelta64, "m8[us]")):
        if all(isinstance(t, kinds) for t in array.flat):
            return array.astype(dtype)
    return array


def _has_zone(array: np.ndarray) -> bool:
    return all(getattr(t, "tzinfo", None) for t in array.flat)


def _locate(axis: ArrayLike, values: np.ndarray, index: int) -> tuple[np.ndarray, float]:
    """Return the places of points along an axis, in cells, and the axis' mean step."""
    given = np.asarray(axis)
    knots, points = _native_times(given), _native_times(values)
    if knots.dtype.kind in "mM":
        if points.dtype.kind != knots.dtype.kind:
            raise ValueError(
                f"axes[{index}] holds times, but coordinates has {values.dtype}. Give times too."
            )
        if _has_zone(given) != _has_zone(values):
            raise ValueError(
                f"axes[{index}] begins at {given.flat[0]}, and coordinates at {values[0]}. Give "
                "both a time zone, or neither."
            )
        # Months and years have no length in seconds until they are dates in a finer unit.
        origin = knots.flat[0] + np.timedelta64(0, "s")
        knots, points = ((t - origin) / np.timedelta64(1, "s") for t in (knots, points))
    elif points.dtype == object and all(map(check.is_number, points)):
        points = points.astype(float)
    knots, points = _finite(f"axes[{index}]", knots), _finite("coordinates", points)
    steps = np.diff(knots.ravel())
    if knots.ndim != 1 or not (np.all(steps > 0) or np.all(steps < 0)):
        raise ValueError(
            f"axes[{index}] must be a vector that ascends or descends, without repeats; got "
            f"{np.array2string(given, threshold=6)}."
        )
    step = float(np.abs(steps).mean()) if len(steps) else 1.0
    outside = (points < knots.min() - EDGE * step) | (points > knots.max() + EDGE * step)
    if outside.any():
        row = int(outside.argmax())
        raise ValueError(
            f"coordinates has {values[row]} in row {row}, outside axes[{index}], which runs from "
            f"{given[0]} to {given[-1]}. Extend the axis, or leave that point out."
        )
    order = np.argsort(knots)
    return np.interp(points, knots[order], order), step
