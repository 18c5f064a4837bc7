"""The search for narrow spectral lines in the residuals of a fit."""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from ..data import Data
from ..grid import power
from .hamiltonian import Spectrum

MAX_LINES = {"finite_difference": 400, "fourier": 12}  # the latter is dense in the knots
MAX_DIVISOR = 8  # the fundamental of a comb may be this far below a strong line
MAX_TEETH = 256
SHARPNESS = 12  # a line's frequency over its width, at least
TOOTH_GAIN = 4.0  # of a comb's typical tooth over the continuum
COMB_EVIDENCE = 2.0  # nats; twice that if the fundamental is not the line itself


class Peak(NamedTuple):
    gain: float  # log likelihood ratio of a raised window to none
    mode: int
    width: int
    height: float


class LineSearch:
    """Proposes lines from ``a / q``, which is exponential where the spectrum is right."""

    def __init__(self, data: Data, derivative: str = "finite_difference") -> None:
        self._limit = MAX_LINES[derivative]
        self._n = data.grid.size
        self._n_records = len(data.values)
        # Padding puts this many modes within the record's own resolution.
        self._resolution = data.values.size / data.values[data.window].size
        # A line shows again at each offset at which the pattern of the gaps has power.
        self._window = power(data.grid.forward(data.observed[:64].astype(float))).sum(axis=0)
        self._tried: list[Peak] = []
        self._combed = 0, 0  # lines after each of the last two searches

    def outstanding(self, periodogram: np.ndarray, threshold: float, lowest: int) -> list[Peak]:
        """Return the single modes that rise far above their neighbours, without a fit.

        Near zero a steep continuum does so too, hence the `lowest` mode.
        """
        ratio = periodogram / _baseline(periodogram, self._n_records)
        ratio[:lowest] = 0
        peaks = self._scan(ratio, 1.0, threshold, widest=1)
        return self._admit(peaks, peaks, [])

    def propose(
        self, periodogram: np.ndarray, q: np.ndarray, spectrum: Spectrum
    ) -> tuple[list[int], list[int]]:
        """Return new lines that have yet to prove themselves, and those that have."""
        ratio = periodogram / spectrum.total / ndimage.uniform_filter1d(q, 33)
        ratio /= _baseline(ratio, self._n_records)
        threshold = np.log(max(len(ratio) / self._resolution, 2)) + 1
        peaks = self._scan(ratio, float(q.mean()), threshold, len(ratio) // SHARPNESS)
        taken = spectrum.knots.lines.tolist()
        doubtful = self._admit([peak for peak in peaks if self._is_fresh(peak)], peaks, taken)
        self._tried += doubtful
        proven = self._admit(self._spikes(spectrum), peaks, taken)
        # Each new line uncovers weaker teeth; once none has come, look only once more.
        if len(taken) != self._combed[0]:
            teeth = self._teeth(ratio, np.array(taken, int), periodogram[taken])
            proven += self._admit([Peak(0, k, 1, ratio[k]) for k in teeth], peaks, taken)
        self._combed = self._combed[1], len(taken)
        return [peak.mode for peak in doubtful], [peak.mode for peak in proven]

    def _admit(self, candidates: list[Peak], peaks: list[Peak], taken: list[int]) -> list[Peak]:
        """Add to `taken` the candidates that are not too close to, or echoes of, a line."""
        admitted = []
        for peak in candidates:
            k, clearance = peak.mode, max(2 * self._resolution, peak.width)
            if len(taken) >= self._limit or k < 3 * self._resolution:
                continue
            if taken and np.abs(np.subtract(taken, k)).min() <= clearance:
                continue
            stronger = [other for other in peaks[:8] if other.gain > peak.gain]
            if peak.height < 4 * sum(p.height * self._leak(p.mode, k) for p in stronger):
                continue
            # Until it has knots, a strong line bends the smooth fit into broad residuals.
            if peak.width > 2 and any(p.width <= 2 and p.gain > 3 * peak.gain for p in stronger):
                continue
            taken.append(k)
            admitted.append(peak)
        return admitted

    def _leak(self, source: int, k: int) -> float:
        """Return the share of a line's height that shows at mode k."""
        offsets = np.array([[abs(source - k)], [min(source + k, self._n - source - k)]])
        echo = self._window.take(offsets + np.arange(-1, 2), mode="clip").max() / self._window[0]
        return echo + 0.25 / max(source - k, k - source, 1) ** 2

    def _is_fresh(self, peak: Peak) -> bool:
        """Give a peak that was tried before another try only if it has grown."""
        return not any(
            abs(peak.mode - old.mode) <= old.width and peak.gain < 1.5 * old.gain
            for old in self._tried
        )

    def _scan(self, ratio: np.ndarray, share: float, threshold: float, widest: int) -> list[Peak]:
        """Scan windows of 1, 2, 4, ... modes. Return distinct peaks, strongest first."""
        peaks = []
        level, width, stride = ratio, 1, 1
        while width <= max(widest, 1):
            samples = max(self._n_records, width * share)
            least = threshold / samples
            hits = np.flatnonzero(level > 1 + max(least, np.sqrt(2 * least)))
            # A peak that is wide for its frequency is left to the smooth prior.
            hits = hits[hits * stride >= (width - 1) * SHARPNESS]
            gains = samples * (level[hits] - 1 - np.log(level[hits]))
            for i in np.argsort(-gains)[: min(4 * self._limit, np.sum(gains > threshold))]:
                start = hits[i] * stride
                mass = np.cumsum(ratio[start : start + width] ** 2)
                centre = start + np.searchsorted(mass, mass[-1] / 2)
                peaks.append(Peak(gains[i], int(centre), width, level[hits[i]]))
            if width == 1:
                level = (level[:-1] + level[1:]) / 2
            else:  # neighbouring windows overlap by half
                level, stride = (level[:-2:2] + level[2::2]) / 2, 2 * stride
            width *= 2
        distinct, covered = [], np.zeros(len(ratio), bool)
        for peak in sorted(peaks, reverse=True):
            window = covered[max(0, peak.mode - peak.width) : peak.mode + peak.width + 1]
            if not window.any():
                distinct.append(peak)
                window[:] = True
        return distinct

    def _spikes(self, spectrum: Spectrum) -> list[Peak]:
        """Return the narrow peaks that the fit has already taken up, hiding them from the scan."""
        k, height = spectrum.knots.positive, spectrum.log_power
        reach = 2.5 * self._resolution
        flanks = np.maximum(np.interp(k - reach, k, height), np.interp(k + reach, k, height))
        found = (height == ndimage.maximum_filter1d(height, 3)) & (height > flanks + 2)
        found &= np.exp(height.clip(max=100)) > 10 * (spectrum.noise + spectrum.floor)
        return [Peak(np.inf, round(mode), 1, np.inf) for mode in k[found]]

    def _teeth(self, ratio: np.ndarray, lines: np.ndarray, strength: np.ndarray) -> list[int]:
        """Return the raised teeth of the combs that run through the strongest lines."""
        ratio = ratio.copy()
        ratio[lines] = np.inf
        least = 1 + 1 / np.sqrt(self._n_records)
        teeth: set[int] = set()
        for anchor in lines[np.argsort(-strength)[:3]]:
            for divisor in range(1, min(MAX_DIVISOR, int(anchor / 3 / self._resolution)) + 1):
                comb = self._comb(ratio, anchor, divisor)
                teeth.update(comb[ratio[comb] > least].tolist())
        return sorted(teeth, key=lambda k: -ratio[k])

    def _comb(self, ratio: np.ndarray, anchor: int, divisor: int) -> np.ndarray:
        """Return the multiples of ``anchor / divisor`` if, together, they stand out."""
        orders = np.arange(1, min(int(self._n / 2 * divisor / anchor + 0.1), MAX_TEETH) + 1)
        # Each divisor has to prove itself on the teeth that it alone adds.
        orders = orders[(np.gcd(orders, divisor) == 1) & (orders != divisor)]
        if not len(orders):
            return orders
        bases = (anchor + np.linspace(-0.7, 0.7, 29)) / divisor
        modes = np.minimum(bases[:, None] * orders + 0.5, len(ratio) - 1).astype(int)
        # The odds for a comb, only half of whose teeth are raised.
        raised = self._n_records * (
            ratio.take(modes) * (1 - 1 / (1 + TOOTH_GAIN)) - np.log1p(TOOTH_GAIN)
        )
        odds = np.cumsum(np.log(0.5 + 0.5 * np.exp(np.minimum(raised, 4))), axis=1)
        # Average over the fundamental and the length, with short combs likelier.
        lengths = np.arange(1, len(orders) + 1)
        odds -= np.log(len(bases) * lengths * (lengths + 1))
        base, last = np.unravel_index(odds.argmax(), odds.shape)
        evidence = odds[base, last] + np.log(np.exp(odds - odds[base, last]).sum())
        return modes[base, : last + 1 if evidence > COMB_EVIDENCE * min(divisor, 2) else 0]


def _baseline(ratio: np.ndarray, n_records: int) -> np.ndarray:
    """Return the running mean of the ratio without its lines, from running medians."""
    n = len(ratio)
    centres = [0.0]
    while centres[-1] < n - 1:
        centres.append(centres[-1] + max(12, 0.15 * centres[-1]))
    middle = np.minimum(centres, n - 1)
    reach = np.maximum(24, 0.3 * middle)
    low, high = np.maximum(middle - reach, 0), np.minimum(middle + reach, n - 1)
    sample = ratio.take((low[:, None] + np.outer(high - low, np.linspace(0, 1, 399))).astype(int))
    # The median of a mean of exponentials, by Wilson and Hilferty's approximation.
    median = np.partition(sample, 199, axis=1)[:, 199] / (1 - 1 / (9 * n_records)) ** 3
    return np.interp(np.arange(n), middle, np.maximum(median, 1e-12))
