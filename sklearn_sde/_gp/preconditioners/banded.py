"""Preconditioners for series: the banded precision matrix of an autoregression.

An autoregression of order p has a precision matrix with p diagonals on either side. That stays
banded when it is restricted to the free cells, so its Cholesky factor costs p**2 per free cell.
The autoregression is fitted to a smoothed version of the spectrum S.
"""

import numpy as np
from scipy import fft
from sklearn.utils import gen_batches

from ..._data.gridded import Observations
from ..._utils.fft import two_point_matrix
from ..._utils.linalg import MAX_ENTRIES_IN_CACHE, RELATIVE_ROUNDING_ERROR, BandedCholesky
from ..kernels import CoherentKernel, FactorKernel, Kernel

DEFAULT_ORDER = 16
# The band of a vector autoregression is its order times the number of series, so it is shorter.
JOINT_ORDER = 4
# Limits of the long autoregression that is tried when the default one converges slowly.
MAX_ORDER = 256
MAX_BAND_ENTRIES = 2**20  # per record

# Smoothing of the spectrum.
N_LOG_BINS = 40
LINEAR_BINS_PER_LAG = 4
MAX_FFT_SIZE = 2**14  # points from which the first lags of the autocovariance are computed
# The lowest modes are averaged for a joint autoregression, which would ring at any one of them.
N_AVERAGED_LOW_MODES = 4

# A factor counts as unobserved at times when the observed series hold less than this fraction of
# the information that all series would give on it.
MIN_INFORMATION_FRACTION = 0.2


def autoregression(
    free: np.ndarray,
    data_precision: np.ndarray,
    precision_spectra: np.ndarray,
    n_cells: int,
    order: int = DEFAULT_ORDER,
) -> BandedCholesky:
    """Factor the posterior precision as it would be if each record were an autoregression.

    Parameters
    ----------
    free : ndarray of shape (n_free,)
        The unknown cells, as ascending flat indices into (n_records, n_cells).
    data_precision : ndarray of shape (n_diagonals, n_free)
        The precision that the observations add to those cells, in band storage.
    precision_spectra : ndarray of shape (n_records, n_modes) or (1, n_modes)
        ``1 / S`` for each record, or once for all of them.
    n_cells : int
        The length of a record, including its padding.
    order : int
        The order of the autoregression.
    """
    order = min(order, n_cells // 2)
    continuum = _continuum(precision_spectra, n_cells, order)
    autocovariance = fft.irfft(continuum, min(n_cells, MAX_FFT_SIZE))
    precision_by_lag = _yule_walker_precision(autocovariance[:, : order + 1, None, None])[..., 0, 0]
    record = free // n_cells
    position = free + record * order  # the spacing keeps different records uncoupled
    return _factor_band(precision_by_lag, record % len(precision_spectra), position, data_precision)


def separate_autoregressions(
    data: Observations, kernel: Kernel, order: int = DEFAULT_ORDER
) -> BandedCholesky:
    """Return a preconditioner for series with gaps that ignores the coupling between series.

    ``data.free`` lists the unknown cells, and ``data.weight`` is the precision of the observation
    in each, or 0 in a gap.
    """
    return autoregression(
        data.free, data.weight[None], kernel.diagonal_precision, data.grid.size, order
    )


def longest_order(n_free: float) -> int:
    """Return the highest order that is affordable for a record with this many unknown cells.

    Unlike the default order, a high one also approximates dominant spectral lines.
    """
    return int(np.clip(MAX_BAND_ENTRIES / (n_free + 1), DEFAULT_ORDER, MAX_ORDER))


class PermutedBand:
    """A preconditioner that is banded once the unknowns are permuted.

    Attributes
    ----------
    cholesky : BandedCholesky
        The factor of the permuted matrix, whose row i belongs to the unknown ``order[i]``.
    rank : ndarray of shape (n_unknowns,)
        The inverse permutation: the row of the factor that belongs to each unknown.
    """

    def __init__(self, cholesky: BandedCholesky, order: np.ndarray) -> None:
        self.cholesky = cholesky
        self.log_det = cholesky.log_det
        self.rank = np.argsort(order, kind="stable")
        self._order = order

    def solve(self, b: np.ndarray) -> np.ndarray:
        """Return ``M^-1 b`` for each row of b."""
        return self.cholesky.solve(b.take(self._order, -1)).take(self.rank, -1)

    def colour(self, w: np.ndarray) -> np.ndarray:
        """Turn rows of white noise into noise with covariance M."""
        return self.cholesky.colour(w).take(self.rank, -1)

    def inverse_diagonal(self) -> np.ndarray:
        """Return the diagonal of ``M^-1``."""
        return self.cholesky.inverse_diagonal()[self.rank]


def joint_autoregression(data: Observations, kernel: CoherentKernel | FactorKernel) -> PermutedBand:
    """Return a preconditioner for related series with gaps, from a vector autoregression.

    Its precision is banded once the unknown cells are sorted by time, and then by series. With a
    separate autoregression for each series, a few closely related sensors take about ten times as
    long.
    """
    n_cells, n_series = data.grid.size, kernel.n_series
    fft_size = min(n_cells, MAX_FFT_SIZE)
    cross_covariance = fft.irfft(_smooth_cross_spectrum(kernel, n_cells), fft_size, axis=0)
    n_lags = min(JOINT_ORDER, n_cells // 2) + 1
    blocks = _yule_walker_precision(cross_covariance[None, :n_lags]).reshape(-1, n_series)
    # Row j holds the precision between a cell of series j and the cells that follow it.
    precision_by_lag = np.array([np.pad(blocks[j:, j], (0, j)) for j in range(n_series)])

    record, time = np.divmod(data.free, n_cells)
    set_index, series = np.divmod(record, n_series)
    # The independent sets follow each other in time, far enough apart to be uncoupled.
    time = time + set_index * (n_cells + JOINT_ORDER)
    order = np.argsort(time, kind="stable")
    position = (time * n_series + series)[order]
    factor = _factor_band(precision_by_lag, position % n_series, position, data.weight[None, order])
    return PermutedBand(factor, order)


def _smooth_cross_spectrum(kernel: CoherentKernel | FactorKernel, n_cells: int) -> np.ndarray:
    """Return the cross-spectrum without its lines, with shape (n_modes, n_series, n_series).

    The modes are those of `_continuum`. The first set of series stands for all sets.
    """

    def smoothed(spectra: np.ndarray) -> np.ndarray:
        """Smooth (n_spectra, n_grid_modes) to (n_modes, 1, n_spectra)."""
        precisions = 1 / spectra
        lowest = precisions[:, :N_AVERAGED_LOW_MODES]
        lowest[:] = lowest.mean(axis=1, keepdims=True)
        return _continuum(precisions, n_cells, DEFAULT_ORDER).T[:, None]

    spectra = smoothed(kernel.spectrum[: kernel.n_series])
    if isinstance(kernel, FactorKernel):
        common = kernel.loadings * smoothed(kernel.factor_spectra) @ kernel.loadings.T
        return common + spectra * np.eye(kernel.n_series)
    grid_modes = np.arange(len(spectra)) * (n_cells / min(n_cells, MAX_FFT_SIZE))
    coherence = kernel.coherence_at(np.maximum(grid_modes, 1))
    return coherence * np.sqrt(spectra * spectra.swapaxes(1, 2))


class TwoLevelPreconditioner:
    """A preconditioner for a factor model that has too many series for a joint band.

    ``M^-1`` is the sum of two solves. The first treats each series separately. It misses that all
    series can move together at times when most of them are missing. The second adds that motion, by
    an autoregression for each factor over the times at which the factor is unobserved. Without it,
    sensors with shared outages take over ten times as long, and their intervals are too narrow.
    """

    def __init__(self, data: Observations, kernel: FactorKernel) -> None:
        self.kernel = kernel
        self.separate = separate_autoregressions(data, kernel)
        self._data = data

        # The Fisher information that complete series give on each factor, by set and mode.
        grid, n_series = data.grid, kernel.n_series
        residual_spectra = kernel.spectrum.reshape(-1, n_series, grid.half_shape[0])
        information = kernel.loadings.T**2 @ (1 / residual_spectra)

        # The fraction of it that the observed series give, as (n_sets * rank, n_times).
        weights = kernel.loadings.T**2 * np.mean(1 / residual_spectra, axis=(0, 2))
        observed = data.observed.reshape(-1, n_series, grid.size)
        fraction = (weights @ observed / weights.sum(axis=1, keepdims=True)).reshape(-1, grid.size)

        self._factor_gaps = np.flatnonzero(fraction < MIN_INFORMATION_FRACTION)
        self._factor_solver: BandedCholesky | None = None
        if len(self._factor_gaps):
            # The few series that are observed in a factor's gap act as a noisy observation of it.
            precision = fraction * information.mean(axis=-1).reshape(-1, 1)
            # A factor as estimated from all series has its own spectrum plus that of the error.
            spectra = (kernel.factor_spectra + 1 / information).reshape(len(fraction), -1)
            self._factor_solver = autoregression(
                self._factor_gaps, precision.take(self._factor_gaps[None]), 1 / spectra, grid.size
            )

    def solve(self, b: np.ndarray) -> np.ndarray:
        """Return ``M^-1 b`` for each row of b."""
        x = self.separate.solve(b)
        if self._factor_solver is None:
            return x
        data, loadings = self._data, self.kernel.loadings
        for solution, rhs in zip(x, b, strict=True):
            on_grid = np.zeros(data.values.size)
            on_grid[data.free] = rhs
            factor_rhs = loadings.T @ on_grid.reshape(-1, len(loadings), data.grid.size)
            factor_solution = self._factor_solver.solve(factor_rhs.take(self._factor_gaps))
            solution += self._factors_to_series(loadings, factor_solution)
        return x

    def inverse_diagonal(self) -> np.ndarray:
        """Return the diagonal of ``M^-1``.

        It serves as a control variate for the posterior variance. Without it, the variance in an
        outage of all series would take hundreds of draws.
        """
        diagonal = self.separate.inverse_diagonal()
        if self._factor_solver is None:
            return diagonal
        factor_variance = self._factor_solver.inverse_diagonal()
        return diagonal + self._factors_to_series(self.kernel.loadings**2, factor_variance)

    def _factors_to_series(self, weights: np.ndarray, values: np.ndarray) -> np.ndarray:
        """Map values in the factors' gaps to the unknown cells, by weights (n_series, rank)."""
        n_series, rank = weights.shape
        factors = np.zeros((len(self._data.values) // n_series, rank, self._data.grid.size))
        factors.ravel()[self._factor_gaps] = values
        return (weights @ factors).take(self._data.free)


def _yule_walker_precision(autocovariance: np.ndarray) -> np.ndarray:
    """Fit vector autoregressions by the Yule-Walker equations, and return their precision by lag.

    Both arrays have the axes (model, lag, later series, earlier series). The lags run from 0 to
    the order of the autoregression.
    """
    n_models, n_lags, n_series, _ = autocovariance.shape
    negative_lags = autocovariance[:, :0:-1].swapaxes(2, 3)
    two_sided = np.concatenate([autocovariance, negative_lags], axis=1)
    # The block Toeplitz covariance of n_lags consecutive times, latest first.
    blocks = two_sided[:, np.arange(n_lags) - np.arange(n_lags)[:, None]]
    toeplitz = blocks.swapaxes(2, 3).reshape(n_models, n_lags * n_series, -1)
    np.einsum("sii->si", toeplitz)[:] *= 1 + RELATIVE_ROUNDING_ERROR * n_lags

    # The first block column of its inverse is the prediction-error filter, times the precision of
    # the innovations. The precision of the process is the autocorrelation of that filter.
    first_columns = np.eye(n_lags * n_series, n_series)[None]
    weighted_filter = np.linalg.solve(toeplitz, first_columns).reshape(autocovariance.shape)
    error_filter = weighted_filter @ np.linalg.inv(weighted_filter[:, :1])
    by_lag = [
        np.einsum("skij,sklj->sil", error_filter[:, : n_lags - lag], weighted_filter[:, lag:])
        for lag in range(n_lags)
    ]
    return np.stack(by_lag, axis=1)


def _factor_band(
    precision_by_lag: np.ndarray,
    model_of_cell: np.ndarray,
    position: np.ndarray,
    data_precision: np.ndarray,
) -> BandedCholesky:
    """Assemble the banded posterior precision of the free cells, and factor it.

    The free cells are the unknowns: gaps, padding, and observations with a standard error.

    Parameters
    ----------
    precision_by_lag : ndarray of shape (n_models, n_lags)
        The prior precision between a cell and one that lies 0, 1, ... positions later.
    model_of_cell : ndarray of shape (n_free,)
        The row of `precision_by_lag` that applies to each cell.
    position : ndarray of shape (n_free,)
        The ascending positions of the cells.
    data_precision : ndarray of shape (n_diagonals, n_free)
        The precision that the observations add, in band storage.
    """
    n_lags = precision_by_lag.shape[1]
    n_diagonals = max(n_lags, len(data_precision))
    # A column of zeros serves all lags that are too long, and the cells beyond the last one.
    table = np.pad(precision_by_lag, [(0, 0), (0, 1)])
    extended = np.append(position, np.full(n_diagonals - 1, position[-1] + n_lags))
    later_positions = np.lib.stride_tricks.sliding_window_view(extended, n_diagonals)
    band = np.empty(later_positions.shape)
    for cells in gen_batches(len(position), MAX_ENTRIES_IN_CACHE // n_diagonals):
        # The lag from each cell to the next ones, which becomes a flat index into the table.
        index = later_positions[cells] - position[cells, None]
        np.minimum(index, n_lags, out=index)
        index += model_of_cell[cells, None] * (n_lags + 1)
        table.take(index, out=band[cells], mode="clip")
    band.T[: len(data_precision)] += data_precision
    return BandedCholesky(band.T)


def _continuum(precision_spectra: np.ndarray, n_cells: int, order: int) -> np.ndarray:
    """Return the spectra without their lines, which a short autoregression would broaden.

    ``1 / S`` is averaged in bins of frequency, to which a line adds almost nothing, and then
    interpolated on logarithmic axes. The result is S, not its inverse, on the modes of a grid of
    ``min(n_cells, MAX_FFT_SIZE)`` cells.
    """
    n_modes = precision_spectra.shape[1]
    # Logarithmic bins resolve the lowest frequencies, on which long gaps depend.
    log_edges = np.geomspace(1, n_cells / 2, N_LOG_BINS)
    linear_edges = np.linspace(0, n_cells / 2, LINEAR_BINS_PER_LAG * order)
    starts = np.unique(np.append(log_edges, linear_edges).astype(int).clip(max=n_modes - 1))
    counts = np.diff(starts, append=n_modes)
    mean_precisions = np.add.reduceat(precision_spectra, starts, axis=1) / counts

    fft_size = min(n_cells, MAX_FFT_SIZE)
    modes = np.arange(fft_size // 2 + 1) * (n_cells / fft_size)
    centres = starts + (counts - 1) / 2
    fractional_bin = np.interp(np.log1p(modes), np.log1p(centres), np.arange(len(starts)))
    left = fractional_bin.astype(int)
    right = np.minimum(left + 1, len(starts) - 1)
    interpolate = two_point_matrix(left, right, fractional_bin - left, len(starts))
    return np.exp(interpolate @ -np.log(mean_precisions.T)).T
