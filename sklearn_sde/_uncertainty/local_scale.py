"""The variance that a record itself shows around each cell, whatever the training data showed.

The mean square of the residuals is taken over ever smaller neighbourhoods. Each replaces the
estimate from the larger ones as far as the evidence says that it differs. So data that follow the
model nearly always keep their error bars, while a lasting change reaches the middle of a long gap.
"""

from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy import special

from .._utils.linalg import TINY
from .residuals import Scatter
from .smoothing import sum_around

NEIGHBOURHOOD_CELLS = (4096, 512, 64, 8)  # the total weight of each, if no value is missing
# The gains in log likelihood from which a neighbourhood's own variance counts at all, and in full.
GAIN_RANGE = (3.0, 8.0)
# A square counts as at most so many times the variance so far. One odd value then affects only
# the smallest neighbourhood, while a lasting change adds up over the scales.
MAX_SQUARE_RATIO = 25.0

# Residuals measure the scatter from one row to the next, which says ever less deep in a gap. A gap
# is *shallow* up to this multiple of the variance of a single missing cell.
MAX_SHALLOW_VARIANCE_RATIO = 8.0
BURST_FADING_EXPONENT = 0.5  # beyond that, the logarithm of a burst fades with this power
MIN_VARIANCE_RATIO = 0.05  # to which calm surroundings can narrow a gap's variance


@dataclass(frozen=True)
class LocalScale:
    """How the residuals around each target rescale its variance. Arrays have shape (n_targets,).

    Attributes
    ----------
    lasting : ndarray
        The factor from `local_variance_ratio`.
    burst : ndarray or 1
        The further factor from a `Volatility` model, which changes within a few rows.
    isolated_variance : float
        The variance of a single missing cell, given all other rows of its column.
    unexplained_fraction : float
        The part of that which remains, given the related columns too.
    """

    lasting: np.ndarray
    burst: np.ndarray | float
    isolated_variance: float
    unexplained_fraction: float

    def inflation(self, std: np.ndarray) -> np.ndarray:
        """Return the factor on the posterior std of each target.

        A lasting, wider scatter counts in full. Small residuals may only mean that the record is
        smooth, or that its columns agree, so they narrow only the shallow part of a gap's variance.
        """
        shallow_ratio = MAX_SHALLOW_VARIANCE_RATIO * self.isolated_variance / (std**2 + TINY)
        shallow_fraction = np.minimum(self.unexplained_fraction * shallow_ratio, 1)
        narrowed = 1 - shallow_fraction * (1 - np.maximum(self.lasting, MIN_VARIANCE_RATIO))
        burst = self.burst ** (np.minimum(shallow_ratio, 1) ** BURST_FADING_EXPONENT)
        return np.sqrt(np.maximum(self.lasting, narrowed) * burst)


def local_variance_ratio(scatter: Scatter, causal: bool) -> np.ndarray:
    """Return the variance at each cell of a stack, as a multiple of the model's.

    If `causal`, it depends only on earlier rows.
    """
    squares, expected = scatter.stacked().astype(np.float32)
    n_axes = squares.ndim - 1
    variance = np.ones(squares.shape, np.float32)
    least_gain, full_gain = GAIN_RANGE
    for n_cells in NEIGHBOURHOOD_CELLS:
        memory = n_cells ** (1 / n_axes) / 2
        limited = np.minimum(squares, MAX_SQUARE_RATIO * variance)
        total = sum_around(limited, memory, causal)
        count = sum_around(expected, memory, causal)
        # One further residual of the size expected so far keeps the ratio finite in a long gap.
        ratio = (total / variance + 1) / (count + 1)
        ratio = ratio * np.interp(ratio, *_clipping_corrections()).astype(np.float32)
        log_likelihood_gain = count * (ratio - 1 - np.log(ratio)) / 2
        weight = np.clip((log_likelihood_gain - least_gain) / (full_gain - least_gain), 0, 1)
        variance *= 1 + weight * (ratio - 1)
    return variance.astype(float)


@cache
def _clipping_corrections() -> tuple[np.ndarray, np.ndarray]:
    """Tabulate the mean of clipped Gaussian squares, and the factor that undoes the clipping."""
    variances = np.geomspace(1, MAX_SQUARE_RATIO**2, 32)
    threshold = MAX_SQUARE_RATIO / variances
    below = variances * special.chdtr(3, threshold)
    clipped_means = below + MAX_SQUARE_RATIO * special.chdtrc(1, threshold)
    return clipped_means, variances / clipped_means
