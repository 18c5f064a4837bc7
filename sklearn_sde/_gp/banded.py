"""The preconditioner for series: the banded precision of an autoregression."""

import numpy as np
from scipy import fft
from scipy.linalg import lapack, toeplitz

from .._numerics.fft import two_point_matrix
from .._numerics.linalg import BandedCholesky, cholesky
from .observations import Observations

ORDER = 16  # the factor costs its square for each free cell
LOG_BINS, EVEN_BINS = 40, 4  # of the smoothed spectrum: in all, and for each lag of the filter
MAX_FFT = 2**14  # points from which its first lags are computed


def autoregressive_preconditioner(
    data: Observations, precisions: np.ndarray, order: int = ORDER
) -> BandedCholesky:
    """Factor A as it would be if each record were an autoregression.

    `precisions` holds 1 / S for each record, or once for all of them.
    """
    n = data.grid.size
    order = min(order, n // 2)
    kernels = np.zeros((len(precisions), order + 2))  # ends in 0, for all longer lags
    kernels[:, :-1] = precision_kernel(precisions, n, order)
    record = data.free // n
    position = data.free + record * order  # keeps the records out of each other's reach
    position = np.append(position, np.full(order, position[-1] + order + 1))
    following = np.lib.stride_tricks.sliding_window_view(position, order + 1)
    lags = following - following[:, :1]
    np.minimum(lags, order + 1, out=lags)
    if len(kernels) > 1:
        lags += record[:, None] * (order + 2)
    band = kernels.take(lags).T
    band[0] += data.weight
    return BandedCholesky(band)


def precision_kernel(precision: np.ndarray, n: int, order: int = ORDER) -> np.ndarray:
    """Fit an autoregression to each spectrum, and return its precision at each lag."""
    order, size = min(order, n // 2), min(n, MAX_FFT)
    spectrum = _continuum(precision, n, np.arange(size // 2 + 1) * (n / size), order)
    covariances = fft.irfft(spectrum, size)[..., : order + 1]
    lags, first = toeplitz(np.arange(order + 1)), np.eye(order + 1)[0]
    # Yule and Walker's equations: this is the whitening filter over its residual variance.
    rows = (
        lapack.dpotrs(cholesky(c[lags]), first, lower=True)[0] for c in np.atleast_2d(covariances)
    )
    return np.reshape(
        [np.correlate(row, row, "full")[order:] / row[0] for row in rows], covariances.shape
    )


def in_bins(
    precision: np.ndarray, n: int, order: int = ORDER
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Average 1 / S along axis 0, to which a line adds next to nothing.

    Return each bin's first mode, its centre and its mean.
    """
    # Narrower bins near zero keep the red continuum that long gaps need.
    even = np.linspace(0, n / 2, EVEN_BINS * order)
    edges = np.concatenate([np.geomspace(1, n / 2, LOG_BINS), even])
    starts = np.unique(edges.astype(int).clip(max=len(precision) - 1))
    counts = np.diff(starts, append=len(precision))
    return starts, starts + (counts - 1) / 2, (np.add.reduceat(precision, starts).T / counts).T


def _continuum(precision: np.ndarray, n: int, modes: np.ndarray, order: int) -> np.ndarray:
    """Return the spectrum without its lines, which a short filter would make broad peaks."""
    _, centres, means = in_bins(precision.T, n, order)
    place = np.interp(np.log1p(modes), np.log1p(centres), np.arange(len(centres)))
    left = place.astype(int)
    between = two_point_matrix(
        left, np.minimum(left + 1, len(centres) - 1), place - left, len(centres)
    )
    return np.exp(between @ -np.log(means)).T
