"""Estimate the coherence between the columns of a table, frequency by frequency.

Each column's Fourier modes are whitened by that column's spectrum. The covariance that remains
between the columns is their coherence: a complex correlation matrix, which is taken as constant
within each band of frequencies. The *edges* of the bands are the first mode of each, followed by
the end of the last.
"""

import numpy as np

from .._data.gridded import Observations
from .._gp.relations import Coherence, band_edges
from .._gp.solvers.select import joint_solver
from .._utils.fft import Grid
from .coherency_errors import estimation_errors

# Expectation maximisation (EM).
MIN_LOG_DET_DECREASE = 0.005  # per value and iteration; with less, the fill no longer changes
MAX_OVERRELAXATION = 2.0  # times the EM step; a longer step may diverge
# The squared error of a solve per unknown cell, far below the variance of a posterior draw.
SOLVE_TOLERANCE = 1e-3
MIN_EIGENVALUE = 1e-3  # keeps the coherence of duplicated columns invertible

# Shrinkage of each band toward averages over its neighbours.
SMOOTHING_WIDTHS = (np.inf, 8.0, 2.5, 0.7, 0.1)  # standard deviations of Gaussian weights, in bands
EVIDENCE_WIDTH_RATIO = 2  # the evidence for an average is gathered over so many of its widths

# The bands.
MIN_MODES_PER_BAND = 8  # and at least one for each series, so that a band's matrix has full rank
RELATIVE_BAND_WIDTH = 1 / 4  # of the band's frequency
MAX_BAND_WIDTH = 1 / 128  # cycles per sample; a lag of 32 samples turns the phase by 90° within it

N_FOLDS = 5  # one mode in so many is held out to score a coherence


def fit_coherence(
    data: Observations, spectra: np.ndarray, n_series: int, seed: int
) -> tuple[Coherence, bool]:
    """Estimate the coherence of series with gaps by over-relaxed expectation maximisation.

    The iteration always ends: each step must lower the log determinant of the covariance by a
    fixed amount, and `MIN_EIGENVALUE` bounds that from below.

    Parameters
    ----------
    data : Observations
        One or more independent sets of `n_series` standardised series, set after set.
    spectra : ndarray of shape (n_sets * n_series, n_modes)
        The spectrum of each series, which is held fixed.
    n_series : int
    seed : int

    Returns
    -------
    coherence : Coherence
    converged : bool
        Whether the linear solves of the last iteration converged.
    """
    grid = data.grid
    shape_by_set = (-1, n_series, *grid.half_shape)
    starts = band_starts(grid, n_series)
    edges = band_edges(starts, grid)
    # The number of modes in each band, over all sets. It is not reduced for the gaps, since those
    # shrink the random error of an EM step as they shrink the step itself.
    n_samples = np.diff(edges) * len(data.values) / n_series
    # An EM step covers only about the observed fraction of the way to the optimum.
    overrelaxation = min(data.values.size / data.n_observed, MAX_OVERRELAXATION)
    n_unknown = len(data.free)  # cells that are missing or have a standard error
    tolerance = SOLVE_TOLERANCE * n_unknown

    # Start from independent series.
    coherence = Coherence(starts, np.tile(np.eye(n_series, dtype=complex), (len(starts), 1, 1)))
    kernel = coherence.kernel(grid, spectra)
    solver = joint_solver(data, kernel, seed, tolerance)
    while True:
        # E step: the expected outer product is that of the mean, plus the posterior covariance.
        # The latter is estimated from posterior draws minus their mean.
        mean_modes = kernel.whiten_each(solver.mean).reshape(shape_by_set)
        deviation_modes = kernel.whiten_each(solver.probe_deviations()).reshape(shape_by_set)
        mean_products = _band_covariances(mean_modes, edges)
        posterior_covariances = _band_covariances(deviation_modes, edges)
        covariances = mean_products + posterior_covariances

        # M step: regularise these covariances, and move toward them with a lengthened step.
        target, averaging = _shrink_covariances(covariances, n_samples)
        previous = coherence
        coherence = Coherence(starts, _overrelax(coherence.matrices, target, overrelaxation))
        previous_log_det = kernel.log_det(n_series)
        kernel = coherence.kernel(grid, spectra)

        # This is twice the gain in log likelihood. A NaN also ends the iteration.
        decrease = previous_log_det - kernel.log_det(n_series)
        if not decrease > MIN_LOG_DET_DECREASE * overrelaxation * data.n_observed:
            information = _pairwise_information(data, n_series)
            step = _to_correlation(covariances) - previous.matrices
            unsmoothed = previous.matrices + step / information
            n_effective = information / (averaging**2 @ (1 / n_samples))[:, None, None]
            errors = estimation_errors(coherence.matrices, unsmoothed, n_effective)
            return coherence._replace(errors=errors), solver.converged
        solver = joint_solver(data, kernel, seed, tolerance, solver)


def _pairwise_information(data: Observations, n_series: int) -> np.ndarray:
    """Return the information on each pair's coherency, relative to that of a complete grid.

    An EM step covers this fraction of the way to the optimum. It is the fraction of cells in which
    both series are observed. Within the record that counts twice, since gaps also mix the modes.
    """
    observed = data.observed.reshape(-1, n_series, data.grid.size).astype(np.float32)
    n_common = np.maximum(np.mean(observed @ observed.swapaxes(1, 2), axis=0), 1)
    return n_common**2 / (data.grid.size * data.window_shape[0])


def held_out_gain(grid: Grid, modes: np.ndarray) -> float:
    """Return the log likelihood per value that a coherence gains over independent series.

    `modes` has shape (n_series, n_sets, n_modes), and holds Fourier coefficients divided by the
    square root of their spectrum. The coherence is scored on one mode in `N_FOLDS`, and estimated
    from the others.
    """
    edges = band_edges(band_starts(grid, len(modes)), grid)
    by_set = modes.swapaxes(0, 1)
    is_training = np.arange(grid.half_shape[0]) % N_FOLDS > 0
    n_samples = np.diff(edges) * len(by_set) * (1 - 1 / N_FOLDS)
    covariances = _band_covariances(np.where(is_training, by_set, 0), edges)
    matrices, _ = _shrink_covariances(covariances, n_samples)

    gain = 0.0
    bands = np.split(by_set, edges[1:-1], axis=-1)
    for matrix, band, first_mode in zip(matrices, bands, edges[:-1], strict=True):
        first_held_out = -first_mode % N_FOLDS  # counted from the start of the band
        held_out = np.concatenate(band[..., first_held_out::N_FOLDS], axis=1)
        # A complex Gaussian z with covariance C has the log density -z' C⁻¹ z - log det C, plus a
        # constant. Subtract that of independent series, for which C is the identity.
        extra_misfit = np.vdot(held_out, np.linalg.solve(matrix, held_out) - held_out).real
        gain -= extra_misfit + held_out.shape[1] * np.linalg.slogdet(matrix)[1]
    n_values = 2 * by_set[..., ::N_FOLDS].size  # a complex mode holds two real values
    return gain / n_values


def band_starts(grid: Grid, n_series: int) -> np.ndarray:
    """Return the lowest frequency of each band, in cycles per sample.

    The bands are evenly spaced in log frequency, but wide enough to estimate a matrix, and where
    possible narrow enough to follow the phase of a lag.
    """
    min_width = max(MIN_MODES_PER_BAND, n_series)
    max_width = MAX_BAND_WIDTH * grid.size
    starts = [0.0]  # in modes
    while True:
        width = max(min_width, min(RELATIVE_BAND_WIDTH * starts[-1], max_width))
        start = starts[-1] + width
        if start >= (grid.size - min_width) / 2:  # too few modes are left for another band
            return np.array(starts) / grid.size
        starts.append(start)


def _band_covariances(modes: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """Average the outer products of modes (n_draws, n_series, n_modes) within each band.

    The result has shape (n_bands, n_series, n_series).
    """
    bands = np.split(modes, edges[1:-1], axis=-1)
    return np.array([np.mean(band @ _adjoint(band), axis=0) / band.shape[-1] for band in bands])


def _shrink_covariances(
    covariances: np.ndarray, n_samples: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Turn the sample covariance of each band into a regularised correlation matrix.

    The estimate starts as the identity. It then moves toward ever narrower averages over
    neighbouring bands, each time only as far as the change exceeds its sampling error.
    `n_samples` holds the number of modes behind each band's covariance.

    Also return the weight of each band (column) in the estimate for each band (row).
    """
    n_bands, n_series, _ = covariances.shape
    identity = np.eye(n_series)
    band_distances = np.subtract.outer(np.arange(n_bands), np.arange(n_bands))
    estimate = np.broadcast_to(identity, covariances.shape)
    averaging = np.zeros((n_bands, n_bands))
    for width in SMOOTHING_WIDTHS:
        gaussian = np.exp(-0.5 * (band_distances / width) ** 2)
        weights = gaussian * n_samples / (gaussian @ n_samples)[:, None]
        average = _to_correlation(np.tensordot(weights, covariances, 1))

        # The squared change, in the metric of the present estimate, over its expectation by chance.
        # Each of the n_series * (n_series - 1) off-diagonal entries adds its sampling variance.
        change = np.linalg.solve(estimate, average) - identity
        squared_change = np.einsum("bij,bji->b", change, change).real
        entry_variance = weights**2 @ (1 / n_samples)
        f_ratio = squared_change / (n_series * (n_series - 1) * entry_variance)
        # Among many bands one stands out by chance, so its neighbours must confirm the change.
        nearby = np.exp(-0.5 * (band_distances / (EVIDENCE_WIDTH_RATIO * max(width, 1))) ** 2)
        f_ratio = np.minimum(f_ratio, nearby @ f_ratio / nearby.sum(axis=1))

        # The James-Stein rule is 1 - 1 / F. F is squared here, because even a trace of the wider
        # average would swamp the small eigenvalues of a strong coherence, and inflate the
        # standard errors of the fill.
        step = 1 - 1 / np.maximum(f_ratio, 1) ** 2
        estimate = estimate + step[:, None, None] * (average - estimate)
        averaging += step[:, None] * (weights - averaging)
    return estimate, averaging + np.finfo(float).eps


def _overrelax(old: np.ndarray, new: np.ndarray, length: float) -> np.ndarray:
    """Take `length` times the step from one stack of correlation matrices to another.

    With ``old = L L'``, the result is ``L (L⁻¹ new L⁻¹')^length L'`` with its diagonal scaled to
    1. Unlike a linear extrapolation, this stays positive definite.
    """
    cholesky = np.linalg.cholesky(old)
    inverse = np.linalg.inv(cholesky)
    eigenvalues, eigenvectors = np.linalg.eigh(inverse @ new @ _adjoint(inverse))
    root = cholesky @ eigenvectors * eigenvalues[:, None] ** (length / 2)
    return _to_correlation(root @ _adjoint(root))


def _to_correlation(covariances: np.ndarray) -> np.ndarray:
    """Scale a stack of matrices to a unit diagonal, and keep them invertible."""
    std = np.sqrt(np.einsum("bii->bi", covariances).real)
    correlations = covariances / (std[:, :, None] * std[:, None, :])
    return (1 - MIN_EIGENVALUE) * correlations + MIN_EIGENVALUE * np.eye(std.shape[1])


def _adjoint(matrices: np.ndarray) -> np.ndarray:
    """Return the conjugate transpose of each matrix in a stack."""
    return matrices.conj().swapaxes(1, 2)
