"""The search for spectral lines in a series: significant peaks, and their harmonics.

The smoothness prior is too stiff for a line, unless the knots and the prior are adapted to it. So
lines are detected by a test, first in the data and then in the residuals of each outer iteration.

The test uses the *ratio* of a periodogram to its continuum. Where there is no line, the ratio is
exponentially distributed with mean 1. A line that explains a ratio r increases the log likelihood
by ``r - 1 - log r`` nats, which is called its *gain*.
"""

from functools import lru_cache

import numpy as np
from scipy import ndimage

from ..._data.gridded import Observations
from ..._utils.fft import neighbourhood_maximum, power
from ..objective.hamiltonian import MIN_POSITIVE, Spectrum, WeightedPeriodogram
from ..objective.knots import Knots
from ..objective.optimize import minimize_hamiltonian
from ..objective.prior import Prior
from ..objective.sampling import observed_span
from .aliases import MIN_ALIAS_SIMILARITY, Aliases
from .slow_cycle import find_slow_cycle

# By the kind of derivative. Fourier derivatives are dense in the knots, and so afford fewer.
MAX_LINES = {"finite_difference": 400, "fourier": 12}
# Both of these are in cycles over the observed span.
MIN_LINE_CYCLES = 3  # a slower variation belongs to the continuum, unless it is a `slow_cycle`
MIN_LINE_SEPARATION = 2  # closer lines count as one

# The running median that estimates the continuum.
MEDIAN_RELATIVE_RADIUS = 0.3  # of the window's frequency; too wide for a line to fill
MIN_MEDIAN_RADIUS = 24  # modes; keeps the median's scatter near 20%
MEDIANS_PER_OCTAVE = 8
MODES_PER_MEDIAN = 400  # sampled from each window, so that long series cost no more
MIN_CONTINUUM_FRACTION = 0.1  # of the power that the fit expects

# The test of a peak.
RESIDUAL_PEAK_MARGIN = 2  # nats by which a peak of the residuals must beat a chance peak
RESONANCE_WIDTH = 4  # modes over which the ratio is averaged to detect a broader peak
RESONANCE_BONUS = 2  # nats, since there are fewer such windows to try than modes
N_LINE_PARAMETERS = 6  # a line's frequency, amplitude and phase, and as many for the continuum
LEAKAGE_MARGIN = 8.0  # times the leakage from stronger peaks, which a line must exceed

# The joint test of harmonics.
N_ANCHORS = 3  # the strongest lines, whose harmonics are sought
MAX_DIVISOR = 8  # the fundamental may be this many times lower than an anchor: a week and a day
HARMONIC_POWER_RATIO = 4.0  # of a typical harmonic to the continuum
MAX_NATS_PER_HARMONIC = 4.0  # so that one peak cannot stand for a whole set
MIN_HARMONICS_EVIDENCE = 2  # nats, for the multiples of an anchor
MIN_SUBHARMONICS_EVIDENCE = 4  # nats, for the multiples of a fraction of it
# Candidate offsets, in modes, of an anchor's true frequency. High harmonics multiply the offset.
ANCHOR_SHIFTS = np.linspace(-0.7, 0.7, 29)


def running_median(periodogram: np.ndarray, n_records: float) -> np.ndarray:
    """Estimate the continuum: the expectation of a periodogram without its lines, at each mode.

    Medians are taken in windows at geometrically spaced frequencies, and interpolated. The windows
    are symmetric, so that a median is unbiased on a slope. `n_records` is the number of
    periodograms that were averaged, and is infinite for a spectrum without scatter.
    """
    centres, modes = _median_windows(len(periodogram) - 1)
    middle = slice(MODES_PER_MEDIAN // 2 - 1, MODES_PER_MEDIAN // 2 + 1)
    median = np.sort(periodogram[modes])[:, middle].mean(axis=1)  # thrice as fast as np.median
    # For an average of exponential variables, this is about the median over the mean.
    median /= 1 - 0.3 / n_records
    return np.interp(np.arange(len(periodogram)), centres, np.maximum(median, MIN_POSITIVE))


@lru_cache(maxsize=4)  # a fit asks for the same windows in each iteration
def _median_windows(last: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the centre of each window up to the `last` mode, and a row of modes in each."""
    centres = np.geomspace(1, last + 1, MEDIANS_PER_OCTAVE * last.bit_length() + 1) - 1
    radius = np.maximum(np.minimum(centres, MIN_MEDIAN_RADIUS), MEDIAN_RELATIVE_RADIUS * centres)
    modes = np.linspace(centres - radius, np.minimum(centres + radius, last), MODES_PER_MEDIAN)
    return centres, np.rint(modes.T).astype(int, order="C")


class LineSearch:
    """Finds the lines of one series.

    Between calls it remembers the lines that it has proposed, and the sources that it has
    identified among aliases. All lists of lines are mode numbers, strongest first.

    Attributes
    ----------
    chance_gain : ndarray of shape (n_modes,)
        The gain that a peak of pure noise may reach at each mode. It is the log of the effective
        number of frequencies tried, if a line is equally likely in every octave.
    slow_cycle : float or None
        The exact mode of a dominant cycle with few repeats, if `find_before_fit` has found one.
    """

    def __init__(self, data: Observations, derivative: str = "finite_difference") -> None:
        self._data = data
        self._max_lines = MAX_LINES[derivative]
        self._n_records = len(data.values)
        self._modes_per_cycle = data.grid.size / observed_span(data)  # per cycle over that span
        self._aliases = Aliases(data)
        self._proposed: set[int] = set()
        self.slow_cycle: float | None = None
        # In a small sample any line gains some nats, as in Hurvich and Tsai's AICc.
        p = N_LINE_PARAMETERS
        self._small_sample_penalty = p * (p + 1) / max(data.n_observed - p - 1, 1)
        cycles = data.grid.modes(0) / self._modes_per_cycle + 1
        self.chance_gain = np.log(cycles * np.log(cycles[-1] + 1))

    def find_before_fit(self, min_gain: np.ndarray | float) -> tuple[np.ndarray, np.ndarray]:
        """Find the peaks of the data's periodogram that raise the log likelihood by `min_gain`.

        Return their modes, and the ratio of the periodogram to its continuum at every mode.
        """
        # Without aliases the gaps are interpolated (`guess`), since zeros would leak a steep
        # continuum to all modes. With aliases they stay zero (`weighted_values`): interpolation
        # would suppress the high frequencies, any of which may be the true one among its aliases.
        values = self._aliases.weighted_values if self._aliases.exist else self._data.guess
        periodogram = power(self._data.grid.forward(values)).mean(axis=0)
        ratio = periodogram / running_median(periodogram, self._n_records)
        self.slow_cycle = find_slow_cycle(self._data, periodogram)
        lines = [] if self.slow_cycle is None else [round(self.slow_cycle)]
        self._append_peaks(lines, periodogram, ratio, min_gain)
        return np.array(lines, int), ratio

    def add_lines(
        self, spectrum: Spectrum, periodogram: WeightedPeriodogram, tolerance: float
    ) -> tuple[Spectrum, float]:
        """Search the residuals for new lines, and refit with more parameters near them.

        The fit is accurate to `tolerance` nats. Return the spectrum, and the change of its
        negative log likelihood.
        """
        knots = spectrum.knots
        lines = self._find_in_residuals(spectrum, periodogram)
        # An earlier line that has since been left to the parametric prior mean does not come back.
        lines = [k for k in lines if k in knots.lines or k not in self._proposed]
        self._proposed.update(lines)
        if len(lines) == len(knots.lines):
            return spectrum, 0.0
        prior = Prior(Knots(knots.grid, lines, sampling=knots.sampling), spectrum.prior.derivative)
        start = spectrum.on_knots_of(prior).without_delta_near_lines()
        hamiltonian = periodogram.hamiltonian(start)
        spectrum, _ = minimize_hamiltonian(hamiltonian, start, tolerance)
        return spectrum, abs(hamiltonian.misfit(start) - hamiltonian.misfit(spectrum))

    def _find_in_residuals(self, spectrum: Spectrum, periodogram: WeightedPeriodogram) -> list[int]:
        """Return the spectrum's lines, followed by the peaks and harmonics that it misses."""
        weighted_power, expected_power = periodogram
        # Where the spectrum is right, the residual power scatters about its expectation. But that
        # is estimated with random probes, so the continuum is taken from the residuals themselves.
        # It is bounded from below for a spectrum that is held up by its numerical floor: peaks
        # that lie far below the floor are no lines.
        residual_power = weighted_power / spectrum.total
        smooth_expected = ndimage.uniform_filter1d(expected_power, MIN_MEDIAN_RADIUS + 1)
        continuum = running_median(residual_power, self._n_records)
        ratio = residual_power / np.maximum(continuum, MIN_CONTINUUM_FRACTION * smooth_expected)

        known = spectrum.knots.lines
        lines = known[np.argsort(-weighted_power[known])].tolist()
        min_gain = self.chance_gain + RESIDUAL_PEAK_MARGIN + self._small_sample_penalty
        is_leakage = self._append_peaks(lines, residual_power / smooth_expected, ratio, min_gain)
        ratio_without_leakage = np.where(is_leakage, np.minimum(ratio, 1), ratio)
        for k in self._harmonics(ratio_without_leakage, lines):
            self._append_if_new(lines, k, self._aliases.family(k))
        return lines

    def _append_peaks(
        self,
        lines: list[int],
        periodogram: np.ndarray,
        ratio: np.ndarray,
        min_gain: np.ndarray | float,
    ) -> np.ndarray:
        """Append to `lines` the sources of the peaks that gain more than `min_gain` nats.

        The strongest peaks come first, since their leakage may explain weaker ones. Return the
        mask of the modes whose power that leakage may explain.

        A peak's source is its true frequency, of which the peak may be an alias. `ratio` is the
        `periodogram` over its continuum.
        """
        # A line may lie between two modes, so each mode counts with its highest neighbour.
        peak_ratio = neighbourhood_maximum(ratio)
        heights = neighbourhood_maximum(periodogram)
        gains = self._gains(ratio, peak_ratio)
        is_significant = gains > min_gain
        peaks = np.flatnonzero((ratio == peak_ratio) & is_significant)

        leakage = np.zeros(len(ratio))
        for peak in peaks[np.argsort(-periodogram[peaks])][: self._max_lines]:
            if periodogram[peak] < leakage[peak]:
                continue
            # The source need not be a line: it may be the low-frequency end of the continuum.
            source = self._source_of(peak, heights, lines)
            if is_significant[source]:
                self._append_if_new(lines, source, np.array([source]))
            elif gains[source] > self.chance_gain[source]:  # a later search may accept it
                self._aliases.restore_source(source)
            leakage += LEAKAGE_MARGIN * periodogram[peak] * self._aliases.leakage(peak)
        return periodogram < leakage

    def _gains(self, ratio: np.ndarray, peak_ratio: np.ndarray) -> np.ndarray:
        """Return the log likelihood that a sharp line or a broader peak would add at each mode.

        `ratio` is the periodogram over its continuum, and `peak_ratio` the maximum of that over
        three neighbouring modes.
        """
        line_gain = _gain(peak_ratio) * self._n_records
        # A resonance raises several modes, each of which holds a fraction of an observation.
        n_values = RESONANCE_WIDTH * self._data.n_observed / self._data.grid.size
        mean_ratio = ndimage.uniform_filter1d(ratio, RESONANCE_WIDTH)
        return np.maximum(line_gain, _gain(mean_ratio) * n_values + RESONANCE_BONUS)

    def _source_of(self, peak: int, heights: np.ndarray, lines: list[int]) -> int:
        """Return the mode that causes a peak: itself, or one of its aliases.

        An alias that is a known line or harmonic, and at least half as high, is preferred.
        """
        family = self._aliases.family(peak)
        family = family[heights[family] >= MIN_ALIAS_SIMILARITY * heights[peak]]
        known_heights = np.where(self._is_line_or_harmonic(family, lines), heights[family], 0.0)
        if known_heights.max() > heights[peak] / 2:
            return family[known_heights.argmax()]
        if len(family) > 1:
            return self._aliases.subtract_source(family)
        return peak

    def _is_line_or_harmonic(self, family: np.ndarray, lines: list[int]) -> np.ndarray:
        """Mark the modes of a family of aliases that are near a line, or a harmonic of an anchor.

        The anchors are the strongest lines. Half-integer orders count too, since an anchor may
        itself be a second harmonic.
        """
        orders = np.arange(1, 3 * MAX_DIVISOR + 1) / 2
        distances = np.abs(family[:, None, None] - np.outer(lines[:N_ANCHORS], orders))
        # A harmonic multiplies the half mode by which its anchor may be off.
        tolerance = 1 + orders / 2
        # A family that includes frequency 0 is more likely leakage from the continuum.
        excludes_zero = family.min() > tolerance
        is_harmonic = np.any((distances <= tolerance) & excludes_zero, axis=(1, 2))
        is_harmonic &= family <= self._aliases.highest_distinct
        is_line = np.any(np.abs(family[:, None] - lines) <= MIN_LINE_SEPARATION, axis=1)
        return is_harmonic | is_line

    def _append_if_new(self, lines: list[int], k: int, family: np.ndarray) -> None:
        """Append mode k to `lines`, unless it is too slow or a line is near any of its `family`."""
        min_distance = MIN_LINE_SEPARATION * self._modes_per_cycle
        is_new = np.all(np.abs(family[:, None] - lines) > min_distance)
        if is_new and k >= MIN_LINE_CYCLES * self._modes_per_cycle and len(lines) < self._max_lines:
            lines.append(int(k))

    def _harmonics(self, ratio: np.ndarray, lines: list[int]) -> list[int]:
        """Return harmonics that are significant together, if not one by one, strongest first.

        `ratio` is the periodogram over its continuum. The first and strongest `lines` serve as
        anchors, whose multiples and whose fractions' multiples are tested.
        """
        # The log likelihood ratio at each mode of a typical harmonic against no line.
        n_records = self._n_records
        excess = HARMONIC_POWER_RATIO
        log_ratio = n_records * (ratio * excess / (1 + excess) - np.log1p(excess))
        log_ratio[lines] = np.inf  # a fitted line leaves no residual, but is certainly there
        # Each harmonic is present with probability 1 / 2: a symmetric cycle lacks every other one.
        log_odds = np.log((1 + np.exp(np.minimum(log_ratio, MAX_NATS_PER_HARMONIC))) / 2)

        min_ratio = 1 + 1 / np.sqrt(n_records)  # one standard deviation above the continuum
        lowest_fundamental = MIN_LINE_CYCLES * self._modes_per_cycle
        found: set[int] = set()
        for anchor in lines[:N_ANCHORS]:
            max_divisor = min(MAX_DIVISOR, int(anchor / lowest_fundamental))
            for divisor in range(1, max_divisor + 1):
                modes = self._significant_multiples(log_odds, anchor, divisor)
                found.update(modes[ratio[modes] > min_ratio].tolist())
        return sorted(found, key=lambda k: -ratio[k])

    def _significant_multiples(self, log_odds: np.ndarray, anchor: int, divisor: int) -> np.ndarray:
        """Return the first multiples of ``anchor / divisor``, or none if their evidence is weak.

        `anchor` is the mode of a strong line.

        The evidence is the Bayes factor against no harmonics, given the `log_odds` of each mode.
        It averages over the anchor's exact frequency, with a flat prior, and over the number n of
        harmonics, with the prior ``1 / (n (n + 1))``.
        """
        no_modes = np.zeros(0, int)
        max_order = int(self._aliases.highest_distinct * divisor / (anchor + ANCHOR_SHIFTS[0]))
        orders = np.arange(1, min(max_order, self._max_lines) + 1)
        # A divisor is judged only on the harmonics that no smaller divisor has.
        orders = orders[(np.gcd(orders, divisor) == 1) & (orders != divisor)]
        if len(orders) == 0:
            return no_modes

        # One row for each shift of the anchor, and one column for each harmonic.
        modes = np.rint(np.outer(anchor + ANCHOR_SHIFTS, orders) / divisor).astype(int)
        modes = np.minimum(modes, len(log_odds) - 1)
        n = np.arange(1, len(orders) + 1)
        log_prior = -np.log(len(ANCHOR_SHIFTS) * n * (n + 1))
        log_joint = np.cumsum(log_odds[modes], axis=1) + log_prior
        evidence = log_joint.max() + np.log(np.exp(log_joint - log_joint.max()).sum())
        min_evidence = MIN_HARMONICS_EVIDENCE if divisor == 1 else MIN_SUBHARMONICS_EVIDENCE
        if evidence > min_evidence:
            best_shift, last = np.unravel_index(log_joint.argmax(), log_joint.shape)
            return modes[best_shift, : last + 1]
        return no_modes


def _gain(ratio: np.ndarray) -> np.ndarray:
    """Return the log likelihood that one value gains if its variance is raised by `ratio`.

    `ratio` is the periodogram over its continuum. The gain is 0 for a ratio below 1.
    """
    ratio = np.maximum(ratio, 1)
    return ratio - 1 - np.log(ratio)
