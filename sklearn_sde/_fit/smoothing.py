"""A quick estimate of many spectra at once, where a full fit of each would cost too much."""

import numpy as np
from scipy import ndimage

FINER = 4  # by which each average is narrower than the last
CHANCE = 4.0  # squared standard errors within which a finer average is taken for noise


def smooth_power(periodograms: np.ndarray, guess: np.ndarray, samples: float) -> np.ndarray:
    """Correct a guess by ever finer averages of the periodograms, each where it beats noise.

    Modes lie along the last axis, and each is the mean of so many `samples`.
    """
    periodograms = periodograms + 1e-30
    estimate = guess * np.mean(periodograms / guess, axis=-1, keepdims=True)
    width = periodograms.shape[-1]
    while width > 1:
        width = width // FINER | 1
        ratio = periodograms / estimate
        for _ in range(2 * (width > 1)):
            ratio = ndimage.uniform_filter1d(ratio, width, mode="mirror")
        # A running sum loses what lies far below its largest term.
        ratio = np.maximum(ratio, 1e-12 * ratio.max(axis=-1, keepdims=True))
        # Twice the log likelihood ratio; a low value of few samples is weak evidence.
        log_ratio, count = np.log(ratio), samples * (1.5 * width - 0.5)
        evidence = 2 * count * (ratio - 1 - log_ratio)
        trust = 1 - CHANCE * (1 + (ratio < 1) / count) / np.maximum(evidence, 1e-300)
        estimate = estimate * (1 + np.maximum(trust, 0) * (ratio - 1))
    return estimate
