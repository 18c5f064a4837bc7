"""Means from few draws, in which like cells lend each other theirs."""

from typing import NamedTuple

import numpy as np

CLASS_WIDTH = 0.2  # in the logarithm of the depth
LEAST_VARIANCE = 0.1  # of the controls; a few that lie closer by chance would give a wild slope


class Pooled(NamedTuple):
    """Each column's estimate, and squared errors."""

    mean: np.ndarray
    own: np.ndarray  # of its offset from its class
    common: np.ndarray  # of the mean of its class
    unpooled: np.ndarray  # that the offset would have had without the class


def pooled_means(samples: np.ndarray, controls: np.ndarray, depth: np.ndarray) -> Pooled:
    """Estimate the mean of each column of `samples`, which has a row for each draw.

    `controls` have the same shape, a mean of 0 and a variance of about 1; what they explain is
    taken out. Columns of like `depth` form a class, and are shrunk to its mean by empirical Bayes.
    """
    labels = np.floor(np.log(depth / depth.min()) / CLASS_WIDTH).astype(np.intp)
    n, sizes = len(samples), np.maximum(np.bincount(labels), 1)

    def by_class(rows: np.ndarray) -> np.ndarray:
        return np.array([np.bincount(labels, row) / sizes for row in rows])

    # Each draw takes the slope of the others, since its own would bias the result.
    moments = map(by_class, (controls, samples, controls**2, controls * samples))
    x, y, xx, xy = ((each.sum(axis=0) - each) / (n - 1) for each in moments)
    slopes = (xy - x * y) / np.maximum(xx - x**2, LEAST_VARIANCE)
    samples = samples - slopes.astype(samples.dtype)[:, labels] * controls

    means = by_class(samples)
    offsets = samples - means.astype(samples.dtype)[:, labels]
    own = offsets.mean(axis=0, dtype=float)
    scatter, noise = by_class(np.array([own**2, offsets.var(axis=0, ddof=1) / n]))[:, labels]
    trust = np.maximum(1 - noise / (scatter + 1e-300), 0)
    mean, common = means.mean(axis=0)[labels] + trust * own, means.var(axis=0, ddof=1)[labels] / n
    # In an uneven class, the large members have most of its error.
    part = mean**2 / (by_class(mean[None] ** 2)[0, labels] + 1e-300)
    return Pooled(mean, part * trust * noise, part * common, noise)
