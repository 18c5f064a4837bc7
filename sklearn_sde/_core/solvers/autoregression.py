"""The preconditioner for series: the banded precision of an autoregression."""

import numpy as np
from scipy import fft
from scipy.linalg import cho_solve, toeplitz

from ..data import Data
from ..linalg import BandedCholesky, cholesky

ORDER = 16  # the factor costs its square for each free cell
LOG_BINS, EVEN_BINS = 40, 4  # of the smoothed spectrum: in all, and for each lag of the filter
MAX_FFT = 2**14  # points from which its first lags are computed


def autoregressive_preconditioner(
    data: Data, precisions: np.ndarray, order: int = ORDER
) -> BandedCholesky:
    """Factor A as it would be if each record were an autoregression.

    `precisions` holds 1 / S for each record, or once for all of them.
    """
    n = data.grid.size
    order = min(order, n // 2)
    kernels = np.zeros((len(precisions), order + 2))  # ends in 0, for all longer lags
    kernels[:, :-1] = [precision_kernel(row, n, order) for row in precisions]
    record = data.free // n
    position = data.free + record * order  # keeps the records out of each other's reach
    position = np.append(position, np.full(order, position[-1] + order + 1))
    following = np.lib.stride_tricks.sliding_window_view(position, order + 1)
    lags = np.minimum(following - following[:, :1], order + 1)
    kernel_start = record[:, None] * (order + 2) if len(kernels) > 1 else 0
    band = kernels.ravel().take(kernel_start + lags).T
    band[0] += data.weight
    return BandedCholesky(band)


def precision_kernel(precision: np.ndarray, n: int, order: int = ORDER) -> np.ndarray:
    """Fit an autoregression to a spectrum, and return its precision at each lag."""
    order, size = min(order, n // 2), min(n, MAX_FFT)
    spectrum = _continuum(precision, n, np.arange(size // 2 + 1) * (n / size), order)
    covariance = fft.irfft(spectrum, size)[: order + 1]
    # Yule and Walker's equations: this is the whitening filter over its residual variance.
    row = cho_solve((cholesky(toeplitz(covariance)), True), np.eye(order + 1)[0])
    return np.correlate(row, row, "full")[order:] / row[0]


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
    _, centres, means = in_bins(precision, n, order)
    log_level = -np.log(means)
    return np.exp(np.interp(np.log1p(modes), np.log1p(centres), log_level))
