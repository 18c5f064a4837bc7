"""The preconditioner for series: the banded precision of an autoregression."""

import numpy as np
from scipy import fft
from scipy.linalg import cho_solve, toeplitz

from ..data import Data
from ..linalg import BandedCholesky, cholesky

ORDER = 16


def autoregressive_preconditioner(data: Data, precisions: np.ndarray) -> BandedCholesky:
    """Factor A as it would be if each record were an autoregression.

    `precisions` holds 1 / S for each record, or once for all of them.
    """
    n = data.grid.size
    order = min(ORDER, n // 2)
    kernels = np.zeros((len(precisions), order + 2))  # ends in 0, for all longer lags
    kernels[:, :-1] = [_precision_kernel(row, n, order) for row in precisions]
    record = data.free // n
    position = data.free + record * order  # keeps the records out of each other's reach
    position = np.append(position, np.full(order, position[-1] + order + 1))
    lags = np.lib.stride_tricks.sliding_window_view(position, order + 1)
    lags = np.minimum(lags - lags[:, :1], order + 1)
    if len(kernels) > 1:
        lags += record[:, None] * (order + 2)
    band = kernels.ravel().take(lags).T
    band[0] += data.weight
    return BandedCholesky(band)


def _precision_kernel(precision: np.ndarray, n: int, order: int) -> np.ndarray:
    """Fit an autoregression to a spectrum, and return its precision at each lag."""
    # Averaging 1 / S removes the lines, which a short autoregression would turn into
    # broad peaks. Narrower bins near zero keep the red continuum that long gaps need.
    edges = np.concatenate([np.geomspace(1, n / 2, 40), np.linspace(0, n / 2, 64)])
    starts = np.unique(edges.astype(int).clip(max=len(precision) - 1))
    counts = np.diff(starts, append=len(precision))
    log_smooth = -np.log(np.add.reduceat(precision, starts) / counts)
    size = min(n, 2**14)
    modes = np.arange(size // 2 + 1) * (n / size)
    smooth = np.interp(np.log1p(modes), np.log1p(starts + (counts - 1) / 2), log_smooth)
    covariance = fft.irfft(np.exp(smooth), size)[: order + 1]
    row = cho_solve((cholesky(toeplitz(covariance)), True), np.eye(order + 1)[0])
    return np.correlate(row, row, "full")[order:] / row[0]
