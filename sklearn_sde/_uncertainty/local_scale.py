"""The variance that a record itself shows around each cell, whatever the training data showed.

The mean square of the residuals is taken over ever smaller neighbourhoods. Each replaces the
estimate from the larger ones as far as the evidence says that it differs. So the result stays near
1 for data that follow the model, and still reaches the middle of a long gap in a lasting spell.
"""

import numpy as np
from scipy import special

from .residuals import Scatter
from .smoothing import sum_around

NEIGHBOURHOOD_CELLS = (4096, 512, 64, 8)  # the total weight of each, if no value is missing
# The gain in log likelihood at which a neighbourhood's own variance counts half.
EVEN_ODDS_GAIN = 4.0
# A square counts as at most so many times the variance so far. One odd value then affects only
# the smallest neighbourhood, while a lasting change adds up over the scales.
MAX_SQUARE_RATIO = 25.0


def local_variance_ratio(scatter: Scatter, causal: bool) -> np.ndarray:
    """Return the variance at each cell of a stack, as a multiple of the model's.

    If `causal`, it depends only on earlier rows.
    """
    squares, expected = scatter.stacked().astype(np.float32)
    n_axes = squares.ndim - 1
    variance = np.ones(squares.shape, np.float32)
    for n_cells in NEIGHBOURHOOD_CELLS:
        memory = n_cells ** (1 / n_axes) / 2
        limited = np.minimum(squares, MAX_SQUARE_RATIO * variance)
        total = sum_around(limited, memory, causal)
        count = sum_around(expected, memory, causal)
        # One further residual of the size expected so far keeps the ratio finite in a long gap.
        ratio = (total / variance + 1) / (count + 1)
        log_likelihood_gain = count * (ratio - 1 - np.log(ratio)) / 2
        weight = special.expit(log_likelihood_gain - EVEN_ODDS_GAIN)
        variance *= 1 + weight * (ratio - 1)
    return variance.astype(float)
