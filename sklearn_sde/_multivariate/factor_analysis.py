"""Static factor analysis, which treats the rows of a table as independent.

It finds the number of factors and their loadings, both for the start of the spectral factor model
in `factors` and within each of its iterations.
"""

from typing import NamedTuple

import numpy as np

from .._utils.linalg import TINY

MAX_RANK = 32  # the cost of a solve grows with the square of the rank
MAX_INITIAL_RANK = 8  # before the autocorrelation of the series is known
MIN_SERIES_PER_FACTOR = 3
MIN_ROWS_PER_FACTOR = 4

N_SUBSPACE_ITERATIONS = 15  # each also updates the rank and the noise
N_EXTRA_DIRECTIONS = 2  # that the subspace iteration tracks beyond the maximum rank
EIGENVALUE_MARGIN = 1.15  # a factor must exceed the largest eigenvalue of pure noise by this ratio
MAX_SOLVED_LEVERAGE = 0.75  # dividing by 1 - leverage is unstable beyond it
MIN_NOISE_FRACTION = 1e-6  # of a series' variance; keeps duplicated series solvable
NEGLIGIBLE_LOADING = 1e-6  # of the placeholder factor, if there is no real one

PREWHITENING_ORDER = 2  # an autoregression of this order whitens a smooth trend
N_INITIAL_ITERATIONS = 4
# A row has no score if its observed fraction is below this multiple of the table's.
MIN_RELATIVE_ROW_COVERAGE = 1 / 4


class Components(NamedTuple):
    """The principal components of series that are each scaled to a noise variance of 1.

    Attributes
    ----------
    directions : ndarray of shape (n_series, rank)
        Orthonormal columns. If no component is significant, there is one negligible column.
    eigenvalues : ndarray of shape (rank,)
        The mean square of each component, in descending order.
    noise : ndarray of shape (n_series, 1)
        The noise variance of each series, before the scaling.
    """

    directions: np.ndarray
    eigenvalues: np.ndarray
    noise: np.ndarray


class InitialFactors(NamedTuple):
    """The decomposition ``values = level + loadings @ scores + residuals``.

    Attributes
    ----------
    level : ndarray of shape (n_series, 1)
        The intercept of each series.
    loadings : ndarray of shape (n_series, rank)
    scores : ndarray of shape (n_sets, rank, n_times)
        NaN in the rows in which too few series are observed.
    residuals : ndarray of shape (n_sets, n_series, n_times)
        NaN in the gaps.
    """

    level: np.ndarray
    loadings: np.ndarray
    scores: np.ndarray
    residuals: np.ndarray


def principal_factors(
    table: np.ndarray, n_rows: int, rng: np.random.Generator, max_rank: int = MAX_RANK
) -> Components:
    """Find the principal components that stand out from the noise, and each series' noise.

    A component is kept if its eigenvalue lies above the Marchenko-Pastur edge, the largest
    eigenvalue that pure noise would give. The noise starts at the whole variance and comes down
    from there, so that no single series becomes a factor.

    Parameters
    ----------
    table : ndarray of shape (n_series, n_entries)
        Series without gaps, whose covariance is ``table @ table.T / n_rows``.
    n_rows : int
        The number of samples. It is less than n_entries if further entries are appended to add
        the posterior covariance of filled gaps.
    rng : Generator
    max_rank : int
    """
    n_series = len(table)
    max_rank = min(max_rank, n_series // MIN_SERIES_PER_FACTOR, n_rows // MIN_ROWS_PER_FACTOR)
    max_rank = max(1, max_rank)
    marchenko_pastur_edge = (1 + np.sqrt(n_series / n_rows)) ** 2
    threshold = EIGENVALUE_MARGIN * marchenko_pastur_edge
    variance = np.sum(table**2, axis=1, keepdims=True) / n_rows + TINY
    noise = variance
    scores = rng.standard_normal((max_rank + N_EXTRA_DIRECTIONS, table.shape[1]))
    for _ in range(N_SUBSPACE_ITERATIONS):
        # One step of subspace iteration, whose cost is linear in the number of series.
        noise_std = np.sqrt(noise)
        basis = np.linalg.qr(table @ scores.T / noise_std)[0]
        scores = (basis / noise_std).T @ table
        eigenvalues, rotation = np.linalg.eigh(scores @ scores.T / n_rows)
        rank = min(max_rank, int(np.sum(eigenvalues > threshold)))
        directions = basis @ rotation[:, ::-1][:, :rank]
        eigenvalues = eigenvalues[::-1][:rank]

        # The variance that a regression on the components leaves in each series, corrected for
        # the `rank` degrees of freedom that it uses.
        component_scores = directions.T @ basis @ scores
        explained = (table @ component_scores.T / n_rows) ** 2 @ (1 / eigenvalues)
        unexplained = (variance - explained[:, None]) / (1 - rank / n_rows)

        # The components absorb a fraction of each series' noise, its leverage. So solve
        # noise = unexplained + leverage * noise for the noise. That is unstable for a leverage
        # near 1, so the part above MAX_SOLVED_LEVERAGE multiplies the previous noise instead.
        leverage = np.sum(directions**2, axis=1, keepdims=True)
        solved = np.minimum(leverage, MAX_SOLVED_LEVERAGE)
        noise = (unexplained + (leverage - solved) * noise) / (1 - solved)
        noise = np.clip(noise, MIN_NOISE_FRACTION * variance, variance)
    if rank == 0:  # no component is significant, but the model needs at least one factor
        placeholder = np.full((n_series, 1), NEGLIGIBLE_LOADING)
        return Components(placeholder, np.array([threshold]), variance)
    # Express the directions in units of the final noise.
    directions = np.linalg.qr(directions * noise_std / np.sqrt(noise))[0]
    return Components(directions, eigenvalues, noise)


def innovation_rank(values: np.ndarray, filled: np.ndarray, rng: np.random.Generator) -> int:
    """Count the factors, at least 1, in the prediction errors of a short autoregression.

    One autoregression is fitted to all series, and its errors are called the innovations.
    The values themselves would show too many, since even unrelated smooth series have a few
    patterns in common. `values` has gaps, and `filled` is the same with the gaps interpolated.
    Both have shape (n_sets, n_series, n_times).
    """
    windows = np.lib.stride_tricks.sliding_window_view(filled, PREWHITENING_ORDER + 1, axis=-1)
    samples = windows.reshape(-1, PREWHITENING_ORDER + 1)
    gram = samples.T @ samples
    coefficients = np.linalg.lstsq(gram[:-1, :-1], gram[:-1, -1], rcond=None)[0]
    error_filter = np.append(-coefficients, 1)
    is_missing = np.isnan(values[..., PREWHITENING_ORDER:])
    innovations = np.concatenate(np.where(is_missing, 0, windows @ error_filter), axis=1)
    return len(principal_factors(innovations, innovations.shape[1], rng).eigenvalues)


def initial_factors(
    values: np.ndarray, center: bool, rng: np.random.Generator, max_rank: int
) -> InitialFactors:
    """Fit static factors to standardised series (n_sets, n_series, n_times) with gaps.

    Each iteration takes the components of the filled table, regresses the scores and then the
    loadings, and fills the gaps anew with the fit plus noise. Both regressions use only observed
    cells, so that a series that was observed only briefly still gets the right loadings. Without
    `center`, the intercepts (`level`) are 0.
    """
    n_sets = len(values)
    table = np.concatenate(values, axis=1)
    n_series, n_rows = table.shape
    observed = ~np.isnan(table)
    white_noise = rng.standard_normal(table.shape)
    zero_filled = np.where(observed, table, 0)
    intercept = np.full(n_rows, 1.0 if center else 0.0)

    filled = zero_filled
    level = np.zeros((n_series, 1))
    for _ in range(N_INITIAL_ITERATIONS):
        directions, eigenvalues, noise = principal_factors(
            filled - level, n_rows, rng, min(max_rank, MAX_INITIAL_RANK)
        )
        # Each eigenvalue is the variance of a factor plus that of the noise, which is scaled to 1.
        loadings = directions * np.sqrt((eigenvalues - 1) * noise)
        precision = observed / noise
        scores, score_covariance = _ridge_regression(
            loadings, (zero_filled - level).T, precision.T, prior_precision=1.0
        )

        # The mean square of all series' loadings is the prior variance of each series' loading.
        # The intercept has a prior variance of 1, and its regressor has no uncertainty.
        loading_variance = np.maximum(np.mean(loadings**2, axis=0), MIN_NOISE_FRACTION)
        regressors = np.column_stack([scores, intercept])
        coefficients, _ = _ridge_regression(
            regressors,
            zero_filled,
            precision,
            prior_precision=np.append(1 / loading_variance, 1),
            design_covariance=np.pad(score_covariance, [(0, 0), (0, 1), (0, 1)]),
        )
        loadings = coefficients[:, :-1]
        level = coefficients[:, -1:]
        fitted = coefficients @ regressors.T
        filled = np.where(observed, table, fitted + np.sqrt(noise) * white_noise)

    is_sparse_row = np.mean(observed, axis=0) < MIN_RELATIVE_ROW_COVERAGE * np.mean(observed)
    scores[is_sparse_row] = np.nan
    return InitialFactors(
        level,
        loadings,
        scores=np.stack(np.split(scores.T, n_sets, axis=1)),
        residuals=np.stack(np.split(table - fitted, n_sets, axis=1)),
    )


def _ridge_regression(
    design: np.ndarray,
    targets: np.ndarray,
    weights: np.ndarray,
    prior_precision: np.ndarray | float,
    design_covariance: np.ndarray | float = 0.0,
) -> tuple[np.ndarray, np.ndarray]:
    """Regress each row of `targets` on one design, with separate sample weights for each.

    Parameters
    ----------
    design : ndarray of shape (n_samples, n_features)
    targets : ndarray of shape (n_targets, n_samples)
    weights : ndarray of shape (n_targets, n_samples)
        The inverse noise variances, with 0 for missing targets.
    prior_precision : float or ndarray of shape (n_features,)
    design_covariance : float or ndarray of shape (n_samples, n_features, n_features)
        The uncertainty of each row of the design.

    Returns
    -------
    coefficients : ndarray of shape (n_targets, n_features)
    covariance : ndarray of shape (n_targets, n_features, n_features)
    """
    n_samples, n_features = design.shape
    outer_products = design[:, :, None] * design[:, None, :] + design_covariance
    gram = (weights @ outer_products.reshape(n_samples, -1)).reshape(-1, n_features, n_features)
    covariance = np.linalg.inv(gram + prior_precision * np.eye(n_features))
    projections = (weights * targets) @ design
    return (covariance @ projections[..., None])[..., 0], covariance
