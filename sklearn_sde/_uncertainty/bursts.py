"""How the errors within one gap go together, in a series that comes in bursts.

A storm that a gap hides raises all of its errors at once, in size and in one direction. A Gaussian
process knows nothing of that, so its totals would be too certain. Nothing here changes the
distribution of a single value.
"""

from typing import NamedTuple

import numpy as np

from .._utils.sampling import Sampler

# The part of each error's variance that its whole gap has in common, beyond what the spectrum
# implies. It gives the totals of real, heavy-tailed records about their stated coverage.
COMMON_VARIANCE_FRACTION = 0.08


class Scores(NamedTuple):
    """The randomness of joint draws. Both arrays have an entry for each draw and each cell."""

    gaussian: np.ndarray  # of mean 0 and variance 1
    tail_levels: np.ndarray  # uniform numbers that set the scale of Student's t, one for each gap


def scores_with_bursts(
    gaussian: np.ndarray, where: np.ndarray, has_bursts: np.ndarray, sampler: Sampler
) -> Scores:
    """Add what each gap has in common to standardised draws of a stack of series.

    `where` marks the gaps, and `has_bursts` the columns. Gaps of related columns that start
    together share their scale, and get no common part, which would drive those columns apart.
    """
    n_records, n_rows = where.shape
    first_rows = np.maximum.accumulate(np.where(where, 0, np.arange(n_rows) + 1), axis=1)
    sets = np.arange(n_records)[:, None] // len(has_bursts)
    gaps = np.zeros(where.shape, int)
    gaps[where] = np.unique((sets * n_rows + first_rows)[where], return_inverse=True)[1]
    n_gaps = gaps.max() + 1

    is_first = where & (first_rows == np.arange(n_rows))
    is_alone = np.bincount(gaps[is_first], minlength=n_gaps)[gaps] == 1
    fraction = COMMON_VARIANCE_FRACTION * (is_alone & np.resize(has_bursts, n_records)[:, None])
    common = sampler.normal(n_gaps)[:, gaps]
    gaussian = np.sqrt(1 - fraction) * gaussian + np.sqrt(fraction) * common
    return Scores(gaussian, sampler.paired_uniform(n_gaps)[:, gaps])
