"""What gaps that follow a rule hide: the frequencies that they cannot tell apart.

If every k-th cell is observed, cycles whose frequencies differ by a multiple of 1 / k
take the same values. Bursts, months and stray readings make that nearly so.
"""

import numpy as np
from scipy import fft, ndimage

from .._gp.observations import Indirect, Observations
from .._numerics.fft import power
from .sampling import MASK_RECORDS, intervals, observed_span
from .scan import baseline

FEWEST_REPEATS = 3  # of a gap in a rule; one or two long gaps only give a line fringes
LEAST_SPACING = 1.5  # cells per reading; denser data leave no two frequencies alike

# The likeness of two frequencies is the squared correlation of their cycles on the mask.
ALIKE = 0.5  # below it, a line stands out from its echo on any mode
IDENTICAL = 0.98  # above it, a few readings would decide
OVERSAMPLING = 8  # loses at most 1.3% of a peak between two frequencies
LEAST_ON_MODES = 0.4  # of a peak's height, without oversampling
POINT_WIDTH = 2.0  # cells, over which a sample between two of them is spread at most
ALIAS_EVIDENCE = 4.0  # nats by which a frequency must beat a lower one like it


class Aliases:
    """Decides which of the frequencies that look alike in a series may hold a line."""

    def __init__(self, data: Observations) -> None:
        self._n = data.grid.size
        observed = data.observed[:MASK_RECORDS]
        # A line shows again at each offset at which the pattern of the gaps has power.
        self._window = power(data.grid.forward(observed.astype(float))).sum(axis=0)
        self._window /= self._window[0]
        self._offsets = self._likeness = np.empty(0)

        # Means over wide blocks damp the faster cycles, which their sketch does not show.
        width = data.width if isinstance(data, Indirect) else 1.0
        self._passed = self._n / (2 * width) if width > POINT_WIDTH else np.inf

        if observed_span(data) * len(data.values) < LEAST_SPACING * data.n_observed:
            return
        distances = intervals(observed)
        if len(distances) < FEWEST_REPEATS:
            return
        longest = np.partition(distances, -FEWEST_REPEATS)[-FEWEST_REPEATS]
        least_offset = int(self._n / (2 * longest)) + 1
        weights = np.array([_time_covered(row, longest) for row in observed])
        on_modes = power(data.grid.forward(weights)).sum(axis=0)
        if on_modes[least_offset:].max(initial=0) < ALIKE * LEAST_ON_MODES * on_modes[0]:
            return

        pattern = self._oversampled(weights)
        likeness = power(pattern).sum(axis=0)
        likeness /= likeness[0]
        is_peak = (likeness == ndimage.maximum_filter1d(likeness, 3)) & (likeness > ALIKE)
        is_peak[: least_offset * OVERSAMPLING] = False
        self._offsets, self._likeness = np.flatnonzero(is_peak) / OVERSAMPLING, likeness[is_peak]
        # Interpolation would favour low frequencies, so the gaps hold zeros.
        values = self._oversampled(weights * data.values[:MASK_RECORDS])
        periodogram = _least_squares(values, pattern)
        self._height = ndimage.maximum_filter1d(periodogram, OVERSAMPLING + 1)
        self._continuum = baseline(periodogram[::OVERSAMPLING], len(observed)) / len(observed)

    def echo(self, source: int, k: int) -> float:
        """Return the share of a line's height that the gaps repeat at mode k."""
        # Either frequency is known only to the nearest mode.
        offsets = np.add.outer(self._fold(np.array([source - k, source + k])), [-1, 0, 1])
        return float(self._window.take(offsets, mode="clip").max())

    def is_alias(self, k: int) -> bool:
        """Tell whether mode k loses to one like it: the lower wins, unless the data object."""
        if not len(self._offsets):
            return False
        rivals = self._fold(k + np.concatenate([-self._offsets, self._offsets]))
        likeness = np.tile(self._likeness, 2)
        own = self._height[k * OVERSAMPLING]
        other = self._height[np.rint(rivals * OVERSAMPLING).astype(int)]
        # A line leads its echo by 1 - likeness of its height. Ask for half, and beyond chance.
        expected = (1 - likeness) * np.maximum(own, other)
        lead = np.maximum(expected / 2, ALIAS_EVIDENCE * self._continuum[k])
        lead[(likeness > IDENTICAL) | (np.maximum(rivals, k) > self._passed)] = np.inf
        loses = np.where(rivals < k, own - other < lead, other - own > lead)
        return bool(np.any(loses & (np.abs(rivals - k) > 1)))

    def _fold(self, k: np.ndarray) -> np.ndarray:
        """Return the mode, from 0 to n / 2, that takes the same values on the whole grid."""
        return np.minimum(k % self._n, -k % self._n)

    def _oversampled(self, values: np.ndarray) -> np.ndarray:
        return fft.rfft(values, OVERSAMPLING * self._n)


def _time_covered(observed: np.ndarray, longest: int) -> np.ndarray:
    """Weigh each reading by the time round it, so that a dense spell outvotes no sparse one."""
    weights = np.zeros(len(observed))
    distances = np.minimum(intervals(observed), longest)
    if len(distances):
        distances = np.pad(distances, 1, "edge")
        weights[observed] = (distances[1:] + distances[:-1]) / 2
    return weights


def _least_squares(values: np.ndarray, pattern: np.ndarray) -> np.ndarray:
    """Return Lomb's periodogram, from the transforms of the zero-filled records and masks.

    Unlike the plain one, it is highest at a cycle's own frequency on any mask.
    """
    count = np.maximum(pattern[:, :1].real, 1)
    # The mask's transform at twice the frequency couples the sine and the cosine.
    whole = np.hstack([pattern, pattern[:, -2::-1].conj()])
    coupling = IDENTICAL * whole[:, ::2] / count
    explained = power(values) - (coupling.conj() * values**2).real
    return np.sum(explained / (1 - power(coupling)) / count, axis=0)
