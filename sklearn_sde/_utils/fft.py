"""The periodic grid that holds the data, and its Fourier modes."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from math import ceil, prod, sqrt

import numpy as np
from scipy import fft, sparse

from .linalg import equal_rows


@dataclass(frozen=True)
class Grid:
    """A periodic grid on the last axes of an array.

    Spectra live on the half of the modes that the real FFT keeps.
    """

    shape: tuple[int, ...]

    @classmethod
    def around(cls, shape: Sequence[int], periodic: Sequence[bool]) -> "Grid":
        """Pad each non-periodic axis, so that its end does not meet its start."""
        return cls(
            tuple(
                n if wraps and n > 1 else fft.next_fast_len(n + _padding(n, len(shape)), True)
                for n, wraps in zip(shape, periodic, strict=True)
            )
        )

    def aligned(self, slack: int, frequencies: np.ndarray, heights: np.ndarray) -> "Grid":
        """Pad a series by up to about `slack` more cells, to put these lines on modes."""
        n = self.size
        sizes = [n]
        while len(sizes) < 64 and sizes[-1] < n + slack:
            sizes.append(sizes[-1] + 1 if n < 1000 else fft.next_fast_len(sizes[-1] + 1))
        spread = np.log1p(heights * np.sin(np.pi * np.outer(sizes, frequencies)) ** 2 / 10)
        return Grid((sizes[spread.sum(axis=1).argmin()],))

    @property
    def ndim(self) -> int:
        return len(self.shape)

    @property
    def size(self) -> int:
        return prod(self.shape)

    @property
    def axes(self) -> tuple[int, ...]:
        return tuple(range(-self.ndim, 0))

    @property
    def half_shape(self) -> tuple[int, ...]:
        return (*self.shape[:-1], self.shape[-1] // 2 + 1)

    @cached_property
    def multiplicity(self) -> np.ndarray:
        """How many modes, 1 or 2, each entry along the halved axis stands for."""
        count = np.full(self.half_shape[-1], 2.0)
        count[0] = 1
        count[-1] = 1 + self.shape[-1] % 2
        return count

    def modes(self, axis: int) -> np.ndarray:
        """Return the mode numbers along an axis, in the order of `forward`."""
        n = self.shape[axis]
        if axis == self.ndim - 1:
            return np.arange(n // 2 + 1.0)
        return fft.ifftshift(np.arange(n, dtype=float) - n // 2)

    def forward(self, x: np.ndarray) -> np.ndarray:
        if self.ndim == 1:  # a third faster on a short series
            return fft.rfft(x, norm="ortho")
        return fft.rfftn(x, axes=self.axes, norm="ortho")

    def inverse(self, z: np.ndarray) -> np.ndarray:
        if self.ndim == 1:
            return fft.irfft(z, self.size, norm="ortho")
        return fft.irfftn(z, self.shape, axes=self.axes, norm="ortho")

    def filter(self, x: np.ndarray, spectrum: np.ndarray) -> np.ndarray:
        """Multiply by the circulant matrix that has this spectrum."""
        z = self.forward(x)
        z *= spectrum
        return self.inverse(z)

    def kernel(self, spectrum: np.ndarray) -> np.ndarray:
        """Return the entry of the circulant matrix at every lag."""
        return fft.irfftn(spectrum, self.shape, axes=self.axes)

    def total(self, spectrum: np.ndarray) -> np.ndarray:
        """Sum over all modes, k and -k alike."""
        return np.sum(spectrum * self.multiplicity, axis=self.axes)

    def lags(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """Return the flat index into `kernel` for every pair of flat cell indices."""
        lag = np.zeros((), np.intp)
        stride = self.size
        for n in self.shape:
            stride //= n
            step = (rows // stride % n)[..., None] - (columns // stride % n)[..., None, :]
            step += n * (step < 0)
            lag = lag * n + step
        return lag

    def unfold(self, spectrum: np.ndarray) -> np.ndarray:
        """Extend a spectrum from the kept half to all modes, in FFT order."""
        mirror = spectrum[..., (self.shape[-1] - 1) // 2 : 0 : -1]
        others = self.axes[:-1]
        if others:
            mirror = np.roll(np.flip(mirror, others), 1, others)
        return np.concatenate([spectrum, mirror], axis=-1)

    def fold(self, spectrum: np.ndarray) -> np.ndarray:
        """Undo `unfold`."""
        return spectrum[..., : self.half_shape[-1]]

    def resample(self, spectrum: np.ndarray, target: "Grid") -> np.ndarray:
        """Move a spectrum to a grid with another length along axis 0.

        Power is shared between neighbouring modes, never sampled, so the variance
        of every line, and with it the covariance, carries over.
        """
        if target == self:
            return spectrum
        old, new = self.shape[0], target.shape[0]
        matrix = _circular_hats(new, old) if new > old else _circular_hats(old, new).T
        matrix = sparse.diags_array(1 / matrix.sum(axis=1)) @ matrix
        return target.fold(along_axis(matrix, self.unfold(spectrum), -self.ndim))


def along_axis(matrix: sparse.sparray, values: np.ndarray, axis: int) -> np.ndarray:
    """Multiply every line of an array along one axis by a sparse matrix."""
    if values.ndim == 1:
        return matrix @ values
    lines = np.moveaxis(values, axis, 0)
    result = matrix @ lines.reshape(len(lines), -1)
    return np.moveaxis(result.reshape(-1, *lines.shape[1:]), 0, axis)


def power(z: np.ndarray) -> np.ndarray:
    """Return the squared modulus, without the square root that `abs` takes."""
    return z.real**2 + z.imag**2


def _padding(n: int, ndim: int) -> int:
    # Short axes are correlated from end to end; long ones have room to forget.
    if ndim == 1:
        return max(8, min(n, ceil(24 * sqrt(n)), 4096))
    return max(2, ceil(min(n / 2, 3 * sqrt(n)) / (ndim - 1)))


def _circular_hats(fine: int, coarse: int) -> sparse.csr_array:
    """Interpolate linearly from few to many points spread evenly round a circle."""
    position = np.arange(fine) * (coarse / fine)
    left = position.astype(np.intp)
    return two_point_matrix(left, (left + 1) % coarse, position - left, coarse)


def two_point_matrix(
    left: np.ndarray, right: np.ndarray, weight: np.ndarray, n_columns: int
) -> sparse.csr_array:
    """Return the matrix that maps v to ``(1 - weight) v[left] + weight v[right]``."""
    return equal_rows(np.c_[1 - weight, weight], np.c_[left, right], n_columns)
