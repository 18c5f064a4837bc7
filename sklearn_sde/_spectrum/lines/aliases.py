"""Frequencies that the observation times of a series make hard to tell apart.

The *spectral window* is the periodogram of the mask of observed cells. If the series is observed at
every k-th cell, in bursts or only by night, the window has peaks away from zero, and a line then
reappears at each such offset. These copies are its *aliases*, and the true line is their *source*.

The *similarity* of two frequencies is the squared correlation of their cycles on the observed
cells, which is the window at their difference over the window at zero.
"""

from typing import NamedTuple

import numpy as np
from scipy import fft

from ..._data.gridded import Observations
from ..._utils.fft import neighbourhood_maximum, power
from ..._utils.linalg import TINY
from ..objective.sampling import ATYPICAL_STEP_FRACTION, MAX_MASK_RECORDS

MIN_ALIAS_SIMILARITY = 0.3  # from which two frequencies are aliases
MIN_IDENTICAL_SIMILARITY = 0.95  # from which the data cannot distinguish them at all
MIN_GAIN_OVER_LOWER_ALIAS = 4.0  # nats by which a frequency must beat a lower one to be the source
OVERSAMPLING = 8  # *fine* frequencies per mode, at which sinusoids are fitted
BACKGROUND_RADIUS = 24  # modes on either side of a peak, from which the background is estimated


class _Sinusoids(NamedTuple):
    """Least-squares fits of one sinusoid at each of some frequencies."""

    amplitudes: np.ndarray  # complex, with a first axis for the records
    explained: np.ndarray  # Lomb's periodogram, summed over the records


class _Source(NamedTuple):
    """A sinusoid ``amplitude exp(i omega t)`` plus its complex conjugate."""

    fine_frequency: int
    amplitude: np.ndarray  # one for each record


class Aliases:
    """Finds the aliases of a mode, and which of them is the source.

    Least squares decide. As in the CLEAN algorithm (Roberts, Lehár and Dreher, 1987), each source
    that is found is subtracted from the data, so the object remembers them.

    Attributes
    ----------
    weighted_values : ndarray of shape (n_records, n_cells)
        The observations times their weights, and 0 in the gaps.
    offsets : ndarray of int
        The signed modes at which the spectral window peaks, including 0.
    highest_distinct : float
        The mode above which every frequency is indistinguishable from a lower one.
    """

    def __init__(self, data: Observations) -> None:
        n = data.grid.size
        self._n_cells = n
        self._sources: list[_Source] = []
        weights = _time_weights(data.observed[:MAX_MASK_RECORDS])
        self.weighted_values = weights * data.values[:MAX_MASK_RECORDS]

        window = power(data.grid.forward(weights)).sum(axis=0)
        # Each frequency is known only to the nearest mode, so a mode takes its highest neighbour.
        widened = neighbourhood_maximum(window)
        peaks = np.flatnonzero((window == widened) & (window > MIN_ALIAS_SIMILARITY * window[0]))
        self.offsets = np.union1d(peaks, -peaks)
        sidelobes = 1 / (4 * np.arange(len(window)) ** 2 + 1)  # of a cycle between two modes
        # Two periods let `leakage` take any shift as a slice.
        self._leakage_by_offset = np.tile(data.grid.unfold(widened / window[0] + sidelobes), 2)

        self.highest_distinct = n / 2
        if self.exist:
            self._weights_fft, self._values_fft = fft.fft(
                [weights, self.weighted_values], OVERSAMPLING * n
            )
            fine_window = power(self._weights_fft).sum(axis=0)
            peak_heights = fine_window[_fine_frequencies_near(peaks)].max(axis=1)
            # The first peak is at 0. The next one of full height is the sampling frequency.
            repeats = peaks[peak_heights > MIN_IDENTICAL_SIMILARITY * peak_heights[0]][1:]
            self.highest_distinct = np.min(repeats, initial=n) / 2

    @property
    def exist(self) -> bool:
        """Whether the spectral window has any peak but that at zero."""
        return len(self.offsets) > 1

    def family(self, k: int) -> np.ndarray:
        """Return mode k and its aliases."""
        return self._fold(k + self.offsets)

    def leakage(self, k: int) -> np.ndarray:
        """Return the fraction of the height of a line at mode k that may leak to each mode."""
        n_modes = self._n_cells // 2 + 1
        from_minus_k = self._leakage_by_offset[k : k + n_modes]
        from_plus_k = self._leakage_by_offset[self._n_cells - k :][:n_modes]
        return np.maximum(from_minus_k, from_plus_k)

    def subtract_source(self, family: np.ndarray) -> int:
        """Find the true frequency among a family of aliases, subtract it, and return its mode.

        It is the lowest frequency that fits about as well as the best one.
        """
        candidates, heights = self._refine_peaks(family)

        # Subtract the best candidate for a moment, to measure the background next to it. The mean
        # background is worth one nat, and for an exponential distribution is the median / log(2).
        best = candidates[heights.argmax()]
        self._subtract(best)
        nearby = best + OVERSAMPLING * np.arange(-BACKGROUND_RADIUS, BACKGROUND_RADIUS)
        background = np.median(self._fit_sinusoids(nearby).explained)
        self._sources.pop()
        margin = MIN_GAIN_OVER_LOWER_ALIAS * background / np.log(2) / len(self.weighted_values)

        interpolation_error = OVERSAMPLING**-4.0  # relative, of the parabola's maximum
        min_height = heights.max() * (1 - interpolation_error) - margin
        source = np.abs(candidates[heights >= min_height]).min()
        self._subtract(source)
        return self._nearest_mode(source)

    def restore_source(self, k: int) -> None:
        """Undo the subtraction of the source at mode k, so that a later search can find it."""
        self._sources = [
            source for source in self._sources if self._nearest_mode(source.fine_frequency) != k
        ]

    def _refine_peaks(self, modes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the best frequency near each mode, in oversampled steps, and its peak's height.

        The height is the maximum of the parabola through the three nearest fine frequencies.
        """
        nearby = _fine_frequencies_near(modes)
        best = nearby[np.arange(len(nearby)), self._fit_sinusoids(nearby).explained.argmax(axis=1)]
        left, middle, right = self._fit_sinusoids(best + np.arange(-1, 2)[:, None]).explained
        # The lower bound keeps the parabola's maximum within half a step.
        curvature = np.maximum(2 * middle - left - right, np.abs(right - left)) + TINY
        return best, middle + (right - left) ** 2 / (8 * curvature)

    def _fit_sinusoids(self, fine_frequencies: np.ndarray) -> _Sinusoids:
        """Fit a sinusoid at each frequency separately, to the data less the known sources.

        With the transforms D of the weighted residuals and W of the weights, the normal equation
        for the complex amplitude c is ``D(f) = c W(0) + conj(c) W(2 f)``.
        """

        def window_at(frequencies: np.ndarray) -> np.ndarray:
            return self._weights_fft.take(frequencies, axis=1, mode="wrap")

        residuals = self._values_fft.take(fine_frequencies, axis=1, mode="wrap")
        for frequency, amplitude in self._sources:
            residuals -= (amplitude * window_at(fine_frequencies - frequency).T).T
            residuals -= (amplitude.conj() * window_at(fine_frequencies + frequency).T).T
        total_weight = np.maximum(window_at(np.zeros_like(fine_frequencies)).real, 1)
        # Adding 1 keeps the coupling below 1 where the sine or the cosine is never observed.
        coupling = window_at(2 * fine_frequencies) / (total_weight + 1)
        decoupled = (residuals - coupling * residuals.conj()) / (1 - power(coupling))
        amplitudes = decoupled / total_weight
        return _Sinusoids(amplitudes, (amplitudes * residuals.conj()).real.sum(axis=0))

    def _subtract(self, fine_frequency: int) -> None:
        """Fit a sinusoid at this frequency, and leave it out of all later fits."""
        amplitude = self._fit_sinusoids(np.array([fine_frequency])).amplitudes[:, 0]
        self._sources.append(_Source(fine_frequency, amplitude))

    def _nearest_mode(self, fine_frequency: int) -> int:
        return int(self._fold(round(fine_frequency / OVERSAMPLING)))

    def _fold(self, k: np.ndarray | int) -> np.ndarray:
        """Return the mode from 0 to n / 2 that is equivalent to k on the grid."""
        return np.minimum(k % self._n_cells, -k % self._n_cells)


def _time_weights(observed: np.ndarray) -> np.ndarray:
    """Weigh each observation by the time between its neighbours, with long gaps capped.

    A densely observed period then counts no more than a sparse one of the same duration.
    """
    cells = np.flatnonzero(observed)
    steps = np.diff(cells, prepend=cells[:1] - 1, append=cells[-1:] + 1)
    if len(steps):
        steps = np.minimum(steps, np.quantile(steps, 1 - ATYPICAL_STEP_FRACTION))
    weights = np.zeros(observed.shape)
    weights.flat[cells] = steps[1:] + steps[:-1]
    return weights


def _fine_frequencies_near(modes: np.ndarray) -> np.ndarray:
    """Return the fine frequencies within two modes of each of `modes`, one row for each.

    A fine frequency counts in steps of ``1 / OVERSAMPLING`` modes.
    """
    return OVERSAMPLING * modes[:, None] + np.arange(-2 * OVERSAMPLING, 2 * OVERSAMPLING + 1)
