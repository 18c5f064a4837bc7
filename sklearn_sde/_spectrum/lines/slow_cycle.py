"""The test for a cycle that repeats only two or three times in a record.

In a periodogram, such a peak is as wide as the frequencies below it, so there is no continuum to
compare it with. It counts as a line if the slow changes of the record repeat almost exactly.
"""

import numpy as np

from ..._data.gridded import Observations

CYCLE_RANGE = (1.8, 4.0)  # over the observed span; the periodogram reveals any faster line
COARSE_CYCLES = np.arange(0.5, 5, 0.1)  # among which the strongest is sought,
CYCLE_OFFSETS = np.linspace(-0.25, 0.25, 51)  # and the candidates around that
N_BLOCKS = 40  # whose means describe the slow changes
MIN_FILLED_BLOCKS = 30
HARMONICS = np.array([1, 2])
# Of the variance of the block means. Fewer than one random walk in a thousand repeats as closely.
MAX_UNEXPLAINED_FRACTION = 0.08


def find_slow_cycle(data: Observations, periodogram: np.ndarray) -> float | None:
    """Return the frequency, in modes, of a slow cycle that dominates one series, or None."""
    if len(data.values) > 1 or not data.has_locations:
        return None
    cells = np.flatnonzero(data.observed[0])
    span = cells[-1] - cells[0] + 1
    if periodogram.argmax() * span / data.grid.size > CYCLE_RANGE[1] + 1:
        return None

    times = (cells - cells[0]) / span
    blocks = (N_BLOCKS * times).astype(int)
    counts = np.bincount(blocks)
    is_filled = counts > 0
    if is_filled.sum() < MIN_FILLED_BLOCKS:
        return None
    block_times = np.bincount(blocks, times)[is_filled] / counts[is_filled]
    means = np.bincount(blocks, data.guess[0, cells])[is_filled] / counts[is_filled]
    means -= means.mean()

    peak = np.abs(np.exp(2j * np.pi * np.outer(COARSE_CYCLES, block_times)) @ means).argmax()
    candidates = COARSE_CYCLES[peak] + CYCLE_OFFSETS
    if candidates[-1] < CYCLE_RANGE[0]:
        return None

    # The basis has the shape (n_candidates, n_blocks, n_terms), and leaves out the level.
    phases = 2 * np.pi * candidates[:, None, None] * block_times[:, None] * HARMONICS
    basis = np.concatenate([np.cos(phases), np.sin(phases)], axis=-1)
    orthonormal, _ = np.linalg.qr(basis - basis.mean(axis=1, keepdims=True))
    explained = np.sum((means @ orthonormal) ** 2, axis=1)
    cycles = candidates[explained.argmax()]
    repeats = explained.max() > (1 - MAX_UNEXPLAINED_FRACTION) * (means @ means)
    if repeats and CYCLE_RANGE[0] <= cycles <= CYCLE_RANGE[1]:
        return float(cycles * data.grid.size / span)
    return None
