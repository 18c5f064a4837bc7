"""Means from few draws, in which like cells lend each other theirs."""

import numpy as np

CLASS_WIDTH = 0.2  # in the logarithm of the depth


def pooled_means(
    samples: np.ndarray, controls: np.ndarray, depth: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Estimate the mean of each column of `samples`, which has a row for each draw.

    `controls` have the same shape and a mean of 0; what they explain is taken out. Columns of
    about the same `depth` form a class, and are shrunk to its mean by empirical Bayes.

    Also return two parts of the squared error: the column's own, and that of its class's mean.
    """
    labels = np.floor(np.log(depth / depth.min()) / CLASS_WIDTH).astype(np.intp)
    n, sizes = len(samples), np.maximum(np.bincount(labels), 1)

    def by_class(rows: np.ndarray) -> np.ndarray:
        return np.array([np.bincount(labels, row) / sizes for row in rows])

    # Each draw takes the slope of the others, since its own would bias the result.
    moments = map(by_class, (controls, samples, controls**2, controls * samples))
    x, y, xx, xy = ((each.sum(axis=0) - each) / (n - 1) for each in moments)
    slopes = (xy - x * y) / np.maximum(xx - x**2, 1e-300)
    samples = samples - slopes.astype(samples.dtype)[:, labels] * controls

    means = by_class(samples)
    offsets = samples - means.astype(samples.dtype)[:, labels]
    own = offsets.mean(axis=0, dtype=float)
    scatter, noise = by_class(np.array([own**2, offsets.var(axis=0, ddof=1) / n]))[:, labels]
    trust = np.maximum(1 - noise / (scatter + 1e-300), 0)
    common = means.var(axis=0, ddof=1) / n
    return means.mean(axis=0)[labels] + trust * own, trust * noise, common[labels]
