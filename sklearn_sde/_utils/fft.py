"""The periodic grid that holds the data, and FFTs on it.

A *mode* is one Fourier component of the grid. Mode number k along an axis of n cells has the
frequency k / n, in cycles per cell. A stationary covariance on a periodic grid is a circulant
matrix, and its *spectrum* is the array of its eigenvalues, one per mode.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from math import ceil, prod, sqrt

import numpy as np
from scipy import fft, sparse

from .linalg import csr_from_rows

# Padding of an axis of n cells. It grows as sqrt(n) on a long axis, whose correlations span only
# a part of it.
SERIES_PADDING_PER_SQRT_CELLS = 24
FIELD_PADDING_PER_SQRT_CELLS = 3
MIN_SERIES_PADDING_CELLS = 8
MAX_SERIES_PADDING_CELLS = 4096
MIN_FIELD_PADDING_CELLS = 2

# Search for a grid size that puts spectral lines on modes.
MAX_CANDIDATE_SIZES = 64
MIN_CELLS_FOR_FAST_SIZES = 1000  # a shorter FFT is cheap at any size, so that all sizes are tried
# The cost of a line's leakage is linear up to about this height, and logarithmic beyond it.
LEAKAGE_COST_SCALE = 10


@dataclass(frozen=True)
class Grid:
    """A periodic grid on the last axes of an array. Any leading axes are batch axes.

    Spectra and Fourier coefficients have the shape `half_shape`: as in the real FFT, the last
    axis holds only the non-negative frequencies.

    Attributes
    ----------
    shape : tuple of int
        Cells along each axis, padding included.
    """

    shape: tuple[int, ...]

    @classmethod
    def around(cls, shape: Sequence[int], periodic: Sequence[bool]) -> "Grid":
        """Return the default grid for data of this shape.

        Each non-periodic axis is padded, so that its end is not correlated with its start, and
        is rounded up to a fast FFT size.
        """
        sizes = []
        for n_cells, is_periodic in zip(shape, periodic, strict=True):
            if is_periodic and n_cells > 1:
                sizes.append(n_cells)
            else:
                padded = n_cells + _padding_cells(n_cells, len(shape))
                sizes.append(fft.next_fast_len(padded, real=True))
        return cls(tuple(sizes))

    def aligned(self, slack: int, frequencies: np.ndarray, heights: np.ndarray) -> "Grid":
        """Lengthen a 1-D grid to the size at which some spectral lines leak least.

        A line of frequency f on n cells leaks to other modes in proportion to ``sin(pi n f)**2``,
        which is 0 if the grid holds a whole number of its cycles.

        Parameters
        ----------
        slack : int
            About the most cells to add.
        frequencies : ndarray of shape (n_lines,)
            In cycles per cell.
        heights : ndarray of shape (n_lines,)
            Strength of each line, which weights its leakage.
        """
        sizes = [self.size]
        while len(sizes) < MAX_CANDIDATE_SIZES and sizes[-1] < self.size + slack:
            if self.size < MIN_CELLS_FOR_FAST_SIZES:
                sizes.append(sizes[-1] + 1)
            else:
                sizes.append(fft.next_fast_len(sizes[-1] + 1))
        leakage = heights * np.sin(np.pi * np.outer(sizes, frequencies)) ** 2
        best = np.log1p(leakage / LEAKAGE_COST_SCALE).sum(axis=1).argmin()
        return Grid((sizes[best],))

    @property
    def ndim(self) -> int:
        return len(self.shape)

    @property
    def size(self) -> int:
        return prod(self.shape)

    @property
    def axes(self) -> tuple[int, ...]:
        """The grid's axes in an array, as negative indices."""
        return tuple(range(-self.ndim, 0))

    @property
    def half_shape(self) -> tuple[int, ...]:
        """The shape of the real FFT of an array on this grid."""
        return (*self.shape[:-1], self.shape[-1] // 2 + 1)

    @cached_property
    def multiplicity(self) -> np.ndarray:
        """The number of modes that each entry along the halved axis stands for.

        It is 2, for k and -k, except at frequency 0 and at the Nyquist frequency.
        """
        count = np.full(self.half_shape[-1], 2.0)
        count[0] = 1
        has_nyquist = self.shape[-1] % 2 == 0
        count[-1] = 1 if has_nyquist else 2
        return count

    def modes(self, axis: int) -> np.ndarray:
        """Return the signed mode numbers along an axis, as floats, in the order of `forward`."""
        n = self.shape[axis]
        if axis == self.ndim - 1:
            return np.arange(n // 2 + 1.0)
        return fft.ifftshift(np.arange(n, dtype=float) - n // 2)

    def forward(self, values: np.ndarray) -> np.ndarray:
        """Return the unitary real FFT, from (..., *shape) to (..., *half_shape)."""
        if self.ndim == 1:  # a third faster than rfftn on a short series
            return fft.rfft(values, norm="ortho")
        return fft.rfftn(values, axes=self.axes, norm="ortho")

    def inverse(self, coefficients: np.ndarray) -> np.ndarray:
        """Invert `forward`."""
        if self.ndim == 1:
            return fft.irfft(coefficients, self.size, norm="ortho")
        return fft.irfftn(coefficients, self.shape, axes=self.axes, norm="ortho")

    def filter(self, values: np.ndarray, spectrum: np.ndarray) -> np.ndarray:
        """Multiply by the circulant matrix that has this spectrum."""
        coefficients = self.forward(values)
        coefficients *= spectrum
        return self.inverse(coefficients)

    def kernel(self, spectrum: np.ndarray) -> np.ndarray:
        """Return the entry of the circulant matrix at every lag: a spectrum's autocovariance."""
        return fft.irfftn(spectrum, self.shape, axes=self.axes)

    def total(self, spectrum: np.ndarray) -> np.ndarray:
        """Sum over all modes, including the negative frequencies that are not stored."""
        return np.sum(spectrum * self.multiplicity, axis=self.axes)

    def lags(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """Return the flat index into `kernel` for every pair of flat cell indices.

        `rows` has shape (..., n_rows) and `columns` (..., n_columns). The result has shape
        (..., n_rows, n_columns), and ``kernel.take(result)`` is that block of the matrix.
        """
        flat_lag = np.zeros((), np.intp)
        stride = self.size
        for n in self.shape:
            stride //= n
            lag = (rows // stride % n)[..., None] - (columns // stride % n)[..., None, :]
            lag += n * (lag < 0)  # lag % n, without a division for each pair
            flat_lag = flat_lag * n + lag
        return flat_lag

    def unfold(self, spectrum: np.ndarray) -> np.ndarray:
        """Extend a spectrum from `half_shape` to all modes, in FFT order, by ``P(-k) = P(k)``."""
        mirror = spectrum[..., (self.shape[-1] - 1) // 2 : 0 : -1]
        other_axes = self.axes[:-1]
        if other_axes:
            mirror = negate_frequencies(mirror, other_axes)
        return np.concatenate([spectrum, mirror], axis=-1)

    def fold(self, spectrum: np.ndarray) -> np.ndarray:
        """Cut a spectrum on all modes back to `half_shape`."""
        return spectrum[..., : self.half_shape[-1]]

    def resample(self, spectrum: np.ndarray, target: "Grid") -> np.ndarray:
        """Move a spectrum to a grid with another length along axis 0.

        Each mode's power is divided among the neighbouring new modes. Sampling the spectrum
        instead could miss a narrow line, and so change the covariance.
        """
        if target == self:
            return spectrum
        n_old, n_new = self.shape[0], target.shape[0]
        if n_new > n_old:
            weights = _circular_interpolation(n_new, n_old)
        else:
            weights = _circular_interpolation(n_old, n_new).T
        averaging = sparse.diags_array(1 / weights.sum(axis=1)) @ weights
        return target.fold(matmul_along_axis(averaging, self.unfold(spectrum), -self.ndim))


def negate_frequencies(values: np.ndarray, axes: tuple[int, ...]) -> np.ndarray:
    """Swap the entries of k and -k along some axes, which are in FFT order."""
    return np.roll(np.flip(values, axes), 1, axes)


def matmul_along_axis(matrix: sparse.sparray, values: np.ndarray, axis: int) -> np.ndarray:
    """Multiply every 1-D slice of an array along one axis by a sparse matrix."""
    if values.ndim == 1:
        return matrix @ values
    slices = np.moveaxis(values, axis, 0)
    result = matrix @ slices.reshape(len(slices), -1)
    return np.moveaxis(result.reshape(-1, *slices.shape[1:]), 0, axis)


def power(z: np.ndarray) -> np.ndarray:
    """Return the squared modulus, without the square root that `abs` takes."""
    return z.real**2 + z.imag**2


def neighbourhood_maximum(values: np.ndarray) -> np.ndarray:
    """Return the maximum of each entry of a vector and its two neighbours.

    This is several times as fast as SciPy's general `maximum_filter1d`.
    """
    result = values.copy()
    np.maximum(result[1:], values[:-1], out=result[1:])
    np.maximum(result[:-1], values[1:], out=result[:-1])
    return result


def two_point_matrix(
    left: np.ndarray, right: np.ndarray, weight: np.ndarray, n_columns: int
) -> sparse.csr_array:
    """Return the matrix that maps v to ``(1 - weight) v[left] + weight v[right]``."""
    entries, columns = np.column_stack([1 - weight, weight]), np.column_stack([left, right])
    return csr_from_rows(entries, columns, n_columns)


def _padding_cells(n_cells: int, ndim: int) -> int:
    """Return the default padding of a non-periodic axis, in a grid of `ndim` axes."""
    # A short axis may be correlated from end to end, so its padding is proportional to its length.
    if ndim == 1:
        for_long_axis = ceil(SERIES_PADDING_PER_SQRT_CELLS * sqrt(n_cells))
        return max(MIN_SERIES_PADDING_CELLS, min(n_cells, for_long_axis, MAX_SERIES_PADDING_CELLS))
    padding = min(n_cells / 2, FIELD_PADDING_PER_SQRT_CELLS * sqrt(n_cells))
    return max(MIN_FIELD_PADDING_CELLS, ceil(padding / (ndim - 1)))


def _circular_interpolation(n_fine: int, n_coarse: int) -> sparse.csr_array:
    """Return the (n_fine, n_coarse) matrix of linear interpolation between points on a circle."""
    position = np.arange(n_fine) * (n_coarse / n_fine)
    left = position.astype(np.intp)
    return two_point_matrix(left, (left + 1) % n_coarse, position - left, n_coarse)
