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

    def by_class(values: np.ndarray) -> np.ndarray:
        return (np.bincount(labels, values) / sizes)[labels]

    centred = controls - by_class(controls.mean(axis=0))
    covariance, variance = (by_class(np.mean(centred * x, axis=0)) for x in (samples, centred))
    samples = samples - covariance / (variance + 1e-300) * controls

    draws = np.array([np.bincount(labels, row) / sizes for row in samples])
    offsets = samples - draws[:, labels]
    own, noise = offsets.mean(axis=0), by_class(offsets.var(axis=0, ddof=1)) / n
    spread = np.maximum(by_class(own**2) - noise, 0)
    trust = spread / (spread + noise + 1e-300)
    common = draws.var(axis=0, ddof=1) / n
    return draws.mean(axis=0)[labels] + trust * own, trust * noise, common[labels]
