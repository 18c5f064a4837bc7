"""Peaks in a periodogram that has been divided by its continuum.

Where the continuum is all there is, that *ratio* is exponential with mean 1.
"""

from typing import NamedTuple

import numpy as np

SHARPNESS = 12  # a line's frequency over its width, at least; the smooth prior fits the rest
# Running medians span this share of their frequency on each side, which a line cannot
# fill, and at least this many modes, which keeps their scatter near 20%.
MEDIAN_REACH, LEAST_REACH = 0.3, 24
MEDIAN_SAMPLE = 399  # modes from which each is taken, so that long series cost no more


class Peak(NamedTuple):
    """A window of modes that stands above the continuum."""

    gain: float  # log likelihood ratio of a raised window to none
    mode: int
    width: int
    height: float  # the mean ratio in the window


def baseline(values: np.ndarray, n_records: int) -> np.ndarray:
    """Return the running mean of a periodogram without its lines, from running medians."""
    last = len(values) - 1
    spaced = [0.0]
    while spaced[-1] < last:
        spaced.append(spaced[-1] + max(LEAST_REACH, MEDIAN_REACH * spaced[-1]) / 2)
    centres = np.minimum(spaced, last)
    reach = np.maximum(LEAST_REACH, MEDIAN_REACH * centres)
    low, high = np.maximum(centres - reach, 0), np.minimum(centres + reach, last)
    modes = low[:, None] + np.outer(high - low, np.linspace(0, 1, MEDIAN_SAMPLE))
    middle = MEDIAN_SAMPLE // 2
    median = np.partition(values.take(modes.astype(int)), middle, axis=1)[:, middle]
    # The median of a mean of exponentials, by Wilson and Hilferty's approximation.
    median_over_mean = (1 - 1 / (9 * n_records)) ** 3
    return np.interp(np.arange(last + 1), centres, np.maximum(median / median_over_mean, 1e-12))


def scan(
    ratio: np.ndarray, n_records: int, share: float, threshold: float, widest: int, most: int
) -> list[Peak]:
    """Scan windows of 1, 2, 4, ... modes. Return distinct peaks, strongest first.

    Each mode holds `share` independent values. A peak gains more than `threshold`
    nats, and each width gives the `most` strongest.
    """
    peaks = []
    heights, width, stride = ratio, 1, 1
    while width <= max(widest, 1):
        samples = max(n_records, width * share)
        # Two bounds on h - 1 - log(h) spare most windows the logarithm.
        least = threshold / samples
        hits = np.flatnonzero(heights > 1 + max(least, np.sqrt(2 * least)))
        hits = hits[hits * stride >= (width - 1) * SHARPNESS]
        gains = samples * (heights[hits] - 1 - np.log(heights[hits]))
        for i in np.argsort(-gains)[: min(most, np.sum(gains > threshold))]:
            centre = _centre(ratio, hits[i] * stride, width)
            peaks.append(Peak(gains[i], centre, width, heights[hits[i]]))
        if width == 1:
            heights = (heights[:-1] + heights[1:]) / 2
        else:  # neighbouring windows overlap by half
            heights, stride = (heights[:-2:2] + heights[2::2]) / 2, 2 * stride
        width *= 2
    return _distinct(peaks, len(ratio))


def _centre(ratio: np.ndarray, start: int, width: int) -> int:
    """Return a window's median mode; squares favour the peak over the continuum."""
    mass = np.cumsum(ratio[start : start + width] ** 2)
    return int(start + np.searchsorted(mass, mass[-1] / 2))


def _distinct(peaks: list[Peak], n_modes: int) -> list[Peak]:
    """Drop each peak that overlaps a stronger one."""
    distinct, covered = [], np.zeros(n_modes, bool)
    for peak in sorted(peaks, reverse=True):
        window = covered[max(0, peak.mode - peak.width) : peak.mode + peak.width + 1]
        if not window.any():
            distinct.append(peak)
            window[:] = True
    return distinct
