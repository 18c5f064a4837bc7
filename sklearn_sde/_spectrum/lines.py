"""The search for spectral lines: peaks of the residuals, their aliases and their harmonics.

A *ratio* is a periodogram over its continuum. Where there is no line, it is exponential with
mean 1, and a line that raises it to r gains ``r - 1 - log r`` nats.
"""

import numpy as np
from scipy import fft, ndimage

from .._data.observations import Observations
from .._utils.fft import power
from .._utils.linalg import TINY
from .objective.hamiltonian import Hamiltonian, Spectrum
from .objective.knots import MASK_RECORDS, STRAYS, Knots, observed_span
from .objective.optimize import descend
from .objective.prior import Prior

MAX_LINES = {"finite_difference": 400, "fourier": 12}  # the latter is dense in the knots
# In units of the record's resolution: a slower swing is continuum, and closer lines are one.
FEWEST_CYCLES, SEPARATION = 3, 2
# Running medians span this share of their frequency on each side, which a line cannot fill, and
# at least so many modes, which keeps their scatter near 20%.
MEDIAN_REACH, LEAST_REACH = 0.3, 24
MEDIAN_SAMPLE = 400  # modes from which each is taken, so that long series cost no more
LEAST_CONTINUUM = 0.1  # of the power that the fit expects
# Modes over which a resonance is sought, and its nats for there being fewer such windows to try.
WIDE, WIDE_BONUS = 4, 2
PARAMETERS = 6  # a line's frequency, amplitude and phase, and as many for a plain continuum
ECHO_MARGIN = 8.0  # times the height that stronger lines leak to it, which makes a peak a line

# The likeness of two frequencies is the squared correlation of their cycles on the mask.
ALIKE, IDENTICAL = 0.3, 0.95
ALIAS_EVIDENCE = 4.0  # nats by which a frequency must beat a lower one like it
OVERSAMPLING = 8

N_ANCHORS = 3  # strongest lines whose harmonics are sought
MAX_DIVISOR = 8  # the fundamental may be this far below such a line: a week below a day
HARMONIC_GAIN = 4.0  # of a typical harmonic over the continuum, and the most nats that one adds
# A line's true frequency may lie so many modes from its knot, which high harmonics multiply.
SHIFTS = np.linspace(-0.7, 0.7, 29)


def running_median(periodogram: np.ndarray, n_records: float) -> np.ndarray:
    """Return the mean of a periodogram without its lines.

    Each window is symmetric, so that its median is right on any slope.
    """
    last = len(periodogram) - 1
    centres = np.geomspace(1, last + 1, 8 * last.bit_length() + 1) - 1
    reach = np.maximum(np.minimum(centres, LEAST_REACH), MEDIAN_REACH * centres)
    modes = np.linspace(centres - reach, np.minimum(centres + reach, last), MEDIAN_SAMPLE)
    median = np.median(periodogram[np.rint(modes).astype(int)], axis=0)
    # The median of a mean of exponentials is about this share of its mean.
    median /= 1 - 0.3 / n_records
    return np.interp(np.arange(last + 1), centres, np.maximum(median, 1e-12))


class Aliases:
    """The frequencies that the times of a series' readings make alike.

    Readings at every k-th cell, in bursts or by night repeat a line at each offset at which the
    spectral window has a peak. Least squares tell which is the source. As in the CLEAN
    algorithm (Roberts, Lehár and Dreher, 1987), each source is then taken out of the data.
    """

    def __init__(self, data: Observations) -> None:
        self._n = n = data.grid.size
        # Each reading weighs as the time round it, so that a dense spell outvotes no sparse one.
        cells = np.flatnonzero(data.observed[:MASK_RECORDS])
        steps = np.diff(cells, prepend=cells[:1] - 1, append=cells[-1:] + 1)
        steps = np.minimum(steps, np.quantile(steps, 1 - STRAYS)) if len(steps) else steps
        weights = np.zeros(data.observed[:MASK_RECORDS].shape)
        weights.flat[cells] = steps[1:] + steps[:-1]
        self.values = weights * data.values[:MASK_RECORDS]
        window = power(data.grid.forward(weights)).sum(axis=0)
        # Either frequency is known only to the nearest mode.
        widened = ndimage.maximum_filter1d(window, 3)
        peaks = np.flatnonzero((window == widened) & (window > ALIKE * window[0]))
        self.offsets = np.union1d(peaks, -peaks)
        sidelobes = 1 / (4 * np.arange(len(window)) ** 2 + 1)  # of a cycle between two modes
        self._leakage = (widened / window[0] + sidelobes)[self._fold(np.arange(n))]
        #: The mode above which each is the same as a lower one.
        self.top = n / 2
        self._taken: list[tuple[int, np.ndarray]] = []  # each source's frequency and amplitude
        if len(self.offsets) > 1:
            self._mask, self._sums = fft.fft([weights, self.values], OVERSAMPLING * n)
            likeness = power(self._mask).sum(axis=0)[self._around(peaks)].max(axis=1)
            self.top = np.min(peaks[likeness > IDENTICAL * likeness[0]][1:], initial=n) / 2

    def family(self, k: int) -> np.ndarray:
        """Return the modes that are like mode k, which is one of them."""
        return self._fold(k + self.offsets)

    def leakage(self, k: int) -> np.ndarray:
        """Return the share of the height of a line at mode k that may show at each mode."""
        modes = np.arange(self._n // 2 + 1)
        return np.maximum(self._leakage[modes + k - self._n], self._leakage[modes - k])

    def source(self, modes: np.ndarray) -> int:
        """Return the likeliest of some modes that are alike, or the lowest that is as likely."""
        near = self._around(modes)
        near = near[np.arange(len(near)), self._sinusoids(near)[1].argmax(axis=1)]
        # Each summit lies on the parabola through the nearest three frequencies.
        left, middle, right = self._sinusoids(near + np.c_[-1:2])[1]
        bend = np.maximum(2 * middle - left - right, np.abs(right - left)) + TINY
        heights = middle + (right - left) ** 2 / (8 * bend)
        self._take_out(best := near[heights.argmax()])
        beside = self._sinusoids(best + OVERSAMPLING * np.arange(-LEAST_REACH, LEAST_REACH))[1]
        chance = ALIAS_EVIDENCE * np.median(beside) / np.log(2) / len(self.values)
        enough = heights.max() * (1 - OVERSAMPLING**-4.0) - chance  # with the parabola's error
        del self._taken[-2:]
        self._take_out(chosen := np.abs(near[heights >= enough]).min())
        return int(self._fold(round(chosen / OVERSAMPLING)))

    def put_back(self, k: int) -> None:
        """Put back the source at mode k, so that a later search can find it."""
        self._taken = [one for one in self._taken if self._fold(round(one[0] / OVERSAMPLING)) != k]

    def _sinusoids(self, at: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return each record's complex amplitude at these frequencies, and Lomb's periodogram."""
        values = self._sums.take(at, axis=1, mode="wrap")
        for source, amplitude in self._taken:
            values -= (amplitude * self._mask.take(at - source, axis=1, mode="wrap").T).T
        count = np.maximum(self._mask.take(0 * at, axis=1).real, 1)
        # The mask's transform at twice the frequency couples the sine and the cosine.
        coupling = self._mask.take(2 * at, axis=1, mode="wrap") / (count + 1)
        amplitudes = (values - coupling * values.conj()) / (1 - power(coupling)) / count
        return amplitudes, (amplitudes * values.conj()).real.sum(axis=0)

    def _take_out(self, at: int) -> None:
        amplitude = self._sinusoids(np.array([at]))[0][:, 0]
        self._taken += [(at, amplitude), (-at, amplitude.conj())]

    def _around(self, modes: np.ndarray) -> np.ndarray:
        return OVERSAMPLING * modes[:, None] + np.arange(-2 * OVERSAMPLING, 2 * OVERSAMPLING + 1)

    def _fold(self, k: np.ndarray | int) -> np.ndarray:
        """Return the mode, from 0 to n / 2, that takes the same values on the whole grid."""
        return np.minimum(k % self._n, -k % self._n)


class LineSearch:
    """Finds the lines of a series, first in its periodogram and then in each round's residuals."""

    def __init__(self, data: Observations, derivative: str = "finite_difference") -> None:
        self._data, self._limit = data, MAX_LINES[derivative]
        self._n_records = len(data.values)
        # The grid has this many modes within the resolution of the span that was observed.
        self._resolution = data.grid.size / observed_span(data)
        self._aliases = Aliases(data)
        self._tried: set[int] = set()
        # Few values give a line some nats for nothing, as in Hurvich and Tsai's AICc.
        self._overfit = PARAMETERS * (PARAMETERS + 1) / max(data.n_observed - PARAMETERS - 1, 1)
        #: The nats that a peak of pure noise may gain at each mode, if all octaves are alike.
        cycles = data.grid.modes(0) / self._resolution + 1
        self.chance = np.log(cycles * np.log(cycles[-1] + 1))

    def first_look(self, threshold: np.ndarray | float) -> tuple[np.ndarray, np.ndarray]:
        """Return the lines that gain so many nats without any fit, and the ratio at all modes."""
        # Straight lines across the gaps keep a slope from leaking, but hide the faster aliases.
        has_aliases = len(self._aliases.offsets) > 1
        values = self._aliases.values if has_aliases else self._data.guess
        periodogram = power(self._data.grid.forward(values)).mean(axis=0)
        ratio = periodogram / running_median(periodogram, self._n_records)
        lines: list[int] = []
        self._scan(periodogram, ratio, threshold, lines)
        return np.array(lines, int), ratio

    def update(
        self, spectrum: Spectrum, periodogram: np.ndarray, q: np.ndarray, tolerance: float
    ) -> tuple[Spectrum, float]:
        """Refit to ``periodogram / q`` with knots at any new lines. Also return the nats gained."""
        old = spectrum.knots
        # Probes make q noisy, so the continuum is that of the residuals themselves. But where the
        # noise rests on its floor, what lies far below that is no line.
        a, q_smooth = periodogram / spectrum.total, ndimage.uniform_filter1d(q, LEAST_REACH + 1)
        ratio = a / np.maximum(running_median(a, self._n_records), LEAST_CONTINUUM * q_smooth)
        lines = old.lines[np.argsort(-periodogram[old.lines])].tolist()
        is_echo = self._scan(a / q_smooth, ratio, self.chance + 2 + self._overfit, lines)
        for k in self._harmonics(np.where(is_echo, np.minimum(ratio, 1), ratio), lines):
            self._admit(k, self._aliases.family(k), lines)
        # A line that a baseline has replaced does not come back.
        lines = [k for k in lines if k in old.lines or k not in self._tried]
        self._tried.update(lines)
        if len(lines) == len(old.lines):
            return spectrum, 0.0
        prior = Prior(Knots(old.grid, lines, sampling=old.sampling), spectrum.prior.derivative)
        # Near a line tau does the work, and takes over what delta had done.
        start = spectrum.on(prior).without_delta()
        hamiltonian = Hamiltonian.tangent(start, periodogram / start.total, q)
        spectrum = descend(hamiltonian, start, tolerance)[0]
        return spectrum, abs(hamiltonian.misfit(start) - hamiltonian.misfit(spectrum))

    def _scan(
        self,
        periodogram: np.ndarray,
        ratio: np.ndarray,
        threshold: np.ndarray | float,
        lines: list[int],
    ) -> np.ndarray:
        """Add to `lines` the sources of the peaks that gain so many nats, strongest first.

        Return the modes at which these peaks may explain the periodogram.
        """
        summits, heights = ndimage.maximum_filter1d([ratio, periodogram], 3)
        # A resonance raises several modes, each of which holds a share of a value.
        raised = np.maximum([summits, ndimage.uniform_filter1d(ratio, WIDE)], 1)
        counts = self._n_records, WIDE * self._data.n_observed / self._data.grid.size
        gains = np.max((raised - 1 - np.log(raised)).T * counts + [0, WIDE_BONUS], axis=1)
        is_high = gains > threshold
        peaks = np.flatnonzero((ratio == summits) & is_high)
        echoes = np.zeros(len(ratio))
        for peak in peaks[np.argsort(-periodogram[peaks])][: self._limit]:
            if periodogram[peak] < echoes[peak]:
                continue
            k, family = peak, self._aliases.family(peak)
            family = family[heights[family] >= ALIKE * heights[peak]]
            known = heights[family] * self._is_known(family, lines)
            if known.max() > heights[peak] / 2:
                k = family[known.argmax()]
            elif len(family) > 1:
                k = self._aliases.source(family)
            # The source may be no line, but the slow end of the continuum.
            if is_high[k]:
                self._admit(k, np.array([k]), lines)
            elif gains[k] > self.chance[k]:  # or it may yet become one
                self._aliases.put_back(k)
            echoes += ECHO_MARGIN * periodogram[peak] * self._aliases.leakage(peak)
        return periodogram < echoes

    def _is_known(self, modes: np.ndarray, lines: list[int]) -> np.ndarray:
        """Mark the modes that are a line, or a harmonic of one that may be the second itself."""
        orders = np.arange(1, 3 * MAX_DIVISOR + 1) / 2
        distances = np.abs(modes[:, None, None] - np.outer(lines[:N_ANCHORS], orders))
        # A harmonic multiplies the half mode by which its line may be off. One that is an alias of
        # frequency 0 is rather the continuum's echo.
        reach = 1 + orders / 2
        is_harmonic = np.any((distances <= reach) & (modes.min() > reach), axis=(1, 2))
        is_harmonic &= modes <= self._aliases.top
        return is_harmonic | np.any(np.abs(modes[:, None] - lines) <= SEPARATION, axis=1)

    def _admit(self, k: int, family: np.ndarray, lines: list[int]) -> None:
        """Add mode k to the `lines`, unless one of them is as good as a mode of its `family`."""
        is_new = np.all(np.abs(family[:, None] - lines) > SEPARATION * self._resolution)
        if is_new and k >= FEWEST_CYCLES * self._resolution and len(lines) < self._limit:
            lines.append(int(k))

    def _harmonics(self, ratio: np.ndarray, lines: list[int]) -> list[int]:
        """Return the harmonics that are too weak one by one but plain together, highest first."""
        n = self._n_records
        if_raised = n * (ratio * HARMONIC_GAIN / (1 + HARMONIC_GAIN) - np.log1p(HARMONIC_GAIN))
        if_raised[lines] = np.inf  # a fitted line leaves no residual
        # Half of a cycle's harmonics are taken to be raised; a symmetric one lacks every other.
        log_odds = np.log((1 + np.exp(np.minimum(if_raised, HARMONIC_GAIN))) / 2)
        found: set[int] = set()
        for anchor in lines[:N_ANCHORS]:
            most = min(MAX_DIVISOR, int(anchor / (FEWEST_CYCLES * self._resolution)))
            for divisor in range(1, most + 1):
                modes = self._multiples(log_odds, anchor, divisor)
                found.update(modes[ratio[modes] > 1 + 1 / np.sqrt(n)].tolist())
        return sorted(found, key=lambda k: -ratio[k])

    def _multiples(self, log_odds: np.ndarray, anchor: int, divisor: int) -> np.ndarray:
        """Return the multiples of ``anchor / divisor`` if, together, they stand out."""
        highest = min(int(self._aliases.top * divisor / (anchor + SHIFTS[0])), self._limit)
        orders = np.arange(1, highest + 1)
        # Each divisor has to prove itself on the harmonics that it alone adds.
        orders = orders[(np.gcd(orders, divisor) == 1) & (orders != divisor)]
        if not len(orders):
            return orders
        modes = np.rint(np.outer(anchor + SHIFTS, orders) / divisor).astype(int)
        modes = np.minimum(modes, len(log_odds) - 1)
        # One row for each fundamental, and one column for each number n of harmonics. The prior
        # is flat in the first, and 1 / (n (n + 1)).
        counts = np.arange(1, len(orders) + 1)
        odds = np.cumsum(log_odds[modes], axis=1) - np.log(len(SHIFTS) * counts * (counts + 1))
        best, last = np.unravel_index(odds.argmax(), odds.shape)
        evidence = odds.max() + np.log(np.exp(odds - odds.max()).sum())
        return modes[best, : last + 1 if evidence > 2 * min(divisor, 2) else 0]
