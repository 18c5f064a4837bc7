"""Which of the frequencies that uneven times make alike holds a line.

Nightly visits repeat each peak at every whole number of cycles a day. The source is the
highest of such a family, but for chance, and only once the stronger lines are taken out.
So the residuals decide, round by round.
"""

import numpy as np
from scipy import ndimage

from .._gp.observations import Observations
from .._numerics.fft import power
from .aliases import ALIAS_EVIDENCE, IDENTICAL
from .sampling import observed_span
from .scan import Peak

KIN, MAX_OFFSETS = 0.2, 64  # the likeness from which frequencies are rivals, and the most of them
KNOWN_SHARE = 0.6  # of a family's highest peak, with which a line or its harmonic wins
MAX_ORDER, DIVISORS = 12, (1, 2)  # of a harmonic; a line may be the second one itself
HEIGHT_ERROR = 0.04  # of a peak between two modes
N_FAMILIES = 8  # that are settled in a round; weaker peaks wait for a later one
_SHIFTS, _NEAR, _NONE = np.linspace(-1, 1, 41), np.arange(-2, 3), np.zeros(0, int)


class Echoes:
    """The offsets at which the times of a series' readings repeat a peak."""

    def __init__(self, data: Observations) -> None:
        self._n, filled = data.grid.size, observed_span(data) / data.grid.size
        self._n_values = data.n_observed
        shapes = np.abs(np.sinc((_NEAR - _SHIFTS[:, None]) * filled))
        self._norms = np.linalg.norm(shapes, axis=1)
        self._shapes = shapes / self._norms[:, None]
        window = power(data.grid.forward(data.observed * 1.0)).sum(axis=0)
        is_peak = (window == ndimage.maximum_filter1d(window, 3)) & (window > KIN / 2 * window[0])
        offsets = np.flatnonzero(is_peak)[1:]
        likeness = self._heights(window, offsets) / window[0]
        kept = np.argsort(-likeness)[: min(MAX_OFFSETS, np.sum(likeness > KIN))]
        self._offsets = np.r_[0, offsets[kept], -offsets[kept]]
        #: That of the readings with zeros between them, which has mean 1 for white noise.
        self.periodogram = power(data.grid.forward(data.values)).sum(axis=0)
        self.periodogram /= self.periodogram.mean()
        #: The mode above which all are the same as a lower one.
        self.top = np.min(offsets[likeness > IDENTICAL - HEIGHT_ERROR], initial=self._n) / 2

    def sources(
        self,
        peaks: list[Peak],
        ratio: np.ndarray,
        lines: np.ndarray = _NONE,
        anchors: np.ndarray = _NONE,
    ) -> list[Peak]:
        """Replace each family of peaks, which come strongest first, by its source.

        `ratio` has mean 1 where there is no line, and `anchors` are the strongest `lines`.
        """
        if len(self._offsets) == 1:
            return peaks
        found: list[Peak] = []
        while peaks and len(found) < N_FAMILIES:
            peak, family = peaks[0], self._fold(peaks[0].mode + self._offsets)
            # Either frequency is known only to the nearest mode.
            near = self._fold(family[:, None] + np.arange(-1, 2))
            family = near[np.arange(len(near)), ratio[near].argmax(axis=1)]
            found.append(peak._replace(mode=self._source(family, ratio, lines, anchors)))
            peaks = [p for p in peaks[1:] if np.abs(family - p.mode).min() > 1 + p.width]
        return found

    def _source(
        self, family: np.ndarray, ratio: np.ndarray, lines: np.ndarray, anchors: np.ndarray
    ) -> int:
        heights = self._heights(ratio, family)
        best = heights.max()
        # A line that has yet to grow is the likeliest source, and then a harmonic.
        is_line = np.any(np.abs(family[:, None] - lines) <= 2, axis=1)
        for is_known in (is_line, _is_harmonic(family, anchors)):
            if np.any(is_known := is_known & (heights > KNOWN_SHARE * best)):
                return int(family[np.argmax(heights * is_known)])
        # The lowest wins, unless the data object. They count for more, the less a cycle leaves.
        chance = ALIAS_EVIDENCE * (1 - 2 * best / self._n_values)
        # The source's own harmonic speaks for it; that of an echo is a much weaker echo.
        overtones = self._heights(ratio, 2 * family) * (4 * family < self._n)
        heights = heights + np.maximum(overtones - ALIAS_EVIDENCE, 0)
        return int(family[heights >= heights.max() - max(HEIGHT_ERROR * best, chance)].min())

    def _heights(self, values: np.ndarray, modes: np.ndarray) -> np.ndarray:
        """Return the summits of peaks, whose amplitude in the nearest modes is a sinc."""
        match = np.sqrt(values[self._fold(modes[:, None] + _NEAR)]) @ self._shapes.T
        return (match.max(axis=1) / self._norms[match.argmax(axis=1)]) ** 2

    def _fold(self, k: np.ndarray) -> np.ndarray:
        return np.minimum(k % self._n, -k % self._n)


def _is_harmonic(modes: np.ndarray, lines: np.ndarray) -> np.ndarray:
    orders = np.outer(np.arange(1, MAX_ORDER + 1), 1 / np.array(DIVISORS)).ravel()
    # A harmonic multiplies the half mode by which its line may be off.
    distance = np.abs(modes[:, None, None] - lines[:, None] * orders)
    return np.any((distance <= 1 + orders / 2) & (orders != 1), axis=(1, 2))
