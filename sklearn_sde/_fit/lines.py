"""The search for narrow spectral lines in the residuals of a fit.

Candidates have three sources: a `scan` of the residuals, `combs` through the strongest
lines, and spikes that the smooth fit has already taken up. This module sifts them, and
`selection` lets the evidence judge the doubtful ones.
"""

import numpy as np
from scipy import ndimage

from .._gp.observations import Observations
from .aliases import Aliases
from .combs import find_teeth
from .echoes import Echoes
from .hamiltonian import Spectrum
from .sampling import observed_span
from .scan import SHARPNESS, Peak, baseline, scan

MAX_LINES = {"finite_difference": 400, "fourier": 12}  # the latter is dense in the knots
OBVIOUS = 50.0  # nats; a line this strong needs no further proof
BEYOND_CHANCE = 3.0  # nats over the highest peak of noise, which suffice at uneven times
LOW_LINE, MAX_LIFTS = 5.0, 2  # times the power expected at a line, which lifts it; and how often
LEAST_CONTINUUM = 0.3  # of the power that the fit expects
SHARE_WINDOW = 33  # modes over which q is averaged, since probes make it noisy
N_ANCHORS = 3  # strongest lines through which combs are sought
N_SOURCES = 8  # strongest peaks whose echoes are looked for
ECHO_MARGIN = 4.0  # twice the amplitude that its echoes explain makes a peak a line
NARROW = 2  # modes; a pure cycle between two modes raises both
DOMINANCE = 3.0  # a narrow peak with this many times the gain puts broad ones on hold
REGROWTH = 1.5  # of a rejected peak's gain, which earns it another try

# Distances, in units of the record's own resolution.
FEWEST_CYCLES = 3  # a slower swing cannot be told from the continuum
SEPARATION = 2  # closer lines are one line
SPIKE_REACH = 2.5  # from a spike to its flanks, just outside its main lobe

SPIKE_RISE = 2.0  # in log power over both flanks, more than a smooth spectrum bends
SPIKE_OVER_NOISE = 10.0  # below that the data do not hold the spectrum's shape


class LineSearch:
    """Proposes lines from ``a / q``, which is exponential where the spectrum is right."""

    def __init__(self, data: Observations, derivative: str = "finite_difference") -> None:
        self._limit = MAX_LINES[derivative]
        self._n = data.grid.size
        self._n_records = len(data.values)
        # The grid has this many modes within the resolution of the span that was observed.
        self._resolution = self._n / observed_span(data)
        self._aliases = Aliases(data)
        self._echoes = Echoes(data) if data.is_uneven else None
        self._moved: list[int] = []
        self._lifted: list[int] = []
        self._tried: list[Peak] = []
        self._line_counts = 0, 0  # after each of the last two searches

    def outstanding(self, periodogram: np.ndarray, threshold: float, lowest: int) -> list[Peak]:
        """Return the single modes that rise far above their neighbours, without a fit.

        Near zero a steep continuum does so too, hence the `lowest` mode.
        """
        if self._echoes is not None:
            # Straight lines between uneven readings would hide the faster cycles.
            periodogram = self._echoes.periodogram
            threshold = min(threshold, np.log(len(periodogram)) + BEYOND_CHANCE)
        ratio = periodogram / baseline(periodogram, self._n_records)
        ratio[:lowest] = 0
        peaks = self._scan(ratio, 1.0, threshold, widest=1)
        if self._echoes is not None:
            peaks = self._echoes.sources(peaks, periodogram)
        return self._admit(peaks, peaks, [])

    def propose(
        self, periodogram: np.ndarray, q: np.ndarray, spectrum: Spectrum
    ) -> tuple[list[int], list[int]]:
        """Return new lines that have yet to prove themselves, and those that have."""
        residuals = periodogram / spectrum.total / ndimage.uniform_filter1d(q, SHARE_WINDOW)
        # Where the noise rests on a floor, what lies far below it is no line.
        least = 0.0 if self._echoes is None else LEAST_CONTINUUM
        ratio = residuals / np.maximum(baseline(residuals, self._n_records), least)
        # The largest of n exponentials is about log(n).
        n_independent = max(len(ratio) / self._resolution, 2)
        threshold = np.log(n_independent) + 1
        peaks = self._scan(ratio, float(q.mean()), threshold, len(ratio) // SHARPNESS)
        (top,) = spectrum.knots.sampling.nyquist
        if self._echoes is not None:
            anchors = _anchors(periodogram, spectrum.knots.lines)
            peaks, top = (
                self._echoes.sources(peaks, residuals, spectrum.knots.lines, anchors),
                self._echoes.top,
            )

        taken = spectrum.knots.lines.tolist()
        found = self._admit([peak for peak in peaks if self._is_fresh(peak)], peaks, taken)
        self._tried += found
        enough = OBVIOUS if self._echoes is None else threshold + BEYOND_CHANCE
        proven = [peak for peak in found if peak.gain > enough and peak.width <= NARROW]
        doubtful = [peak for peak in found if peak not in proven]
        proven += self._admit(self._spikes(spectrum), peaks, taken)
        # Each new line uncovers weaker teeth; once none has come, look only once more.
        if len(taken) != self._line_counts[0]:
            proven += self._admit(self._teeth(ratio, periodogram, taken, top), peaks, taken)
        self._line_counts = self._line_counts[1], len(taken)
        return [peak.mode for peak in doubtful], [peak.mode for peak in proven]

    def recentred(self, lines: np.ndarray, periodogram: np.ndarray) -> np.ndarray:
        """Move each line to a neighbouring mode that has come to hold more of its power.

        Echoes of other lines may have misplaced it. Each moves once, so that the rounds end.
        """
        if self._echoes is None:
            return lines
        near = np.clip(lines[:, None] + [0, -1, 1], 0, len(periodogram) - 1)
        best = near[np.arange(len(lines)), periodogram[near].argmax(axis=1)]
        best = np.where(np.isin(lines, self._moved), lines, best)
        self._moved += best[best != lines].tolist()
        return np.unique(best)

    def lift(
        self, spectrum: Spectrum, before: np.ndarray, a: np.ndarray, q: np.ndarray
    ) -> tuple[Spectrum, float]:
        """Raise the lines that are far too low to their likeliest height. Also return the nats.

        Uneven readings resolve so little of any one mode that the prior holds a low line
        down, though they resolve all of it once it is up.
        """
        if self._echoes is None:
            return spectrum, 0.0
        knots, added, gain = spectrum.knots, 0.0, 0.0
        for line in knots.lines.tolist():
            near = np.arange(line - 1, min(line + 2, len(q)))
            share = np.maximum(
                q[near], np.median(q[max(line - 8, 0) : line + 9])
            )  # probes are noisy
            ratio = a[near] / share
            k, excess = near[ratio.argmax()], ratio.max() - 1
            if excess > LOW_LINE and self._lifted.count(line) < MAX_LIFTS:
                self._lifted.append(line)
                added += (
                    before[k]
                    * excess
                    / share[ratio.argmax()]
                    / (1 + (knots.positive - k) ** 2) ** 2
                )
                gain += excess - np.log1p(excess)
        step = np.log1p(added * np.exp(-spectrum.log_power.clip(-100, 100)))
        return spectrum.moved(np.column_stack([step, 0 * step])) if gain else spectrum, gain

    # Candidates

    def _scan(self, ratio: np.ndarray, share: float, threshold: float, widest: int) -> list[Peak]:
        # Most hits are a stronger peak over again, so take several for each line.
        peaks = scan(ratio, self._n_records, share, threshold, widest, most=4 * self._limit)
        return [peak for peak in peaks if not self._is_alias(peak)]

    def _spikes(self, spectrum: Spectrum) -> list[Peak]:
        """Return the narrow peaks that the fit has already taken up, hiding them from the scan."""
        k, height = spectrum.knots.positive, spectrum.log_power
        reach = SPIKE_REACH * self._resolution
        flanks = np.maximum(np.interp(k - reach, k, height), np.interp(k + reach, k, height))
        is_summit = height == ndimage.maximum_filter1d(height, 3)
        is_narrow = height > flanks + SPIKE_RISE
        white = spectrum.noise + spectrum.floor
        is_visible = np.exp(height.clip(max=100)) > SPIKE_OVER_NOISE * white
        spikes = k[is_summit & is_narrow & is_visible]
        return [Peak(np.inf, round(mode), 1, np.inf) for mode in spikes]

    def _teeth(
        self, ratio: np.ndarray, periodogram: np.ndarray, taken: list[int], top: float
    ) -> list[Peak]:
        """Return the raised teeth of the combs that run through the strongest lines."""
        lines = np.array(taken, int)
        anchors = _anchors(periodogram, lines)
        # A fitted line leaves no residual, but is a raised tooth all the same.
        raised = ratio.copy()
        raised[lines] = np.inf
        lowest = FEWEST_CYCLES * self._resolution
        teeth = find_teeth(raised, anchors, lowest, top, self._n_records)
        return [Peak(0, k, 1, ratio[k]) for k in teeth]

    # Sifting

    def _admit(self, candidates: list[Peak], peaks: list[Peak], taken: list[int]) -> list[Peak]:
        """Add to `taken` the candidates that have room, and that `peaks` do not explain."""
        admitted = []
        for peak in candidates:
            if not self._has_room(peak, taken) or self._is_alias(peak):
                continue
            if not self._is_side_effect(peak, peaks):
                taken.append(peak.mode)
                admitted.append(peak)
        return admitted

    def _is_alias(self, peak: Peak) -> bool:
        return self._echoes is None and self._aliases.is_alias(peak.mode)

    def _has_room(self, peak: Peak, taken: list[int]) -> bool:
        if len(taken) >= self._limit or peak.mode < FEWEST_CYCLES * self._resolution:
            return False
        clearance = max(SEPARATION * self._resolution, peak.width)
        return not taken or np.abs(np.subtract(taken, peak.mode)).min() > clearance

    def _is_side_effect(self, peak: Peak, peaks: list[Peak]) -> bool:
        """Tell whether a peak may vanish once the stronger ones are fitted."""
        stronger = [other for other in peaks[:N_SOURCES] if other.gain > peak.gain]
        echoes = sum(other.height * self._leak(other.mode, peak.mode) for other in stronger)
        if peak.height < ECHO_MARGIN * echoes:
            return True
        # Until it has knots, a strong line bends the smooth fit into broad residuals.
        return peak.width > NARROW and any(
            other.width <= NARROW and other.gain > DOMINANCE * peak.gain for other in stronger
        )

    def _leak(self, source: int, k: int) -> float:
        """Return the share of a line's height that shows at mode k."""
        sidelobe = 0.25 / max(abs(source - k), 1) ** 2  # of a cycle halfway between two modes
        return self._aliases.echo(source, k) + sidelobe

    def _is_fresh(self, peak: Peak) -> bool:
        """Give a peak that was tried before another try only if it has grown."""
        return not any(
            abs(peak.mode - old.mode) <= old.width and peak.gain < REGROWTH * old.gain
            for old in self._tried
        )


def _anchors(periodogram: np.ndarray, lines: np.ndarray) -> np.ndarray:
    return lines[np.argsort(-periodogram[lines])[:N_ANCHORS]]
