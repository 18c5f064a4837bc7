"""The search for narrow spectral lines in the residuals of a fit."""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from .data import Data
from .grid import power
from .hamiltonian import Spectrum

Y = dict(hthr=3.0, extra=1.0, wide=12, margin=-1.0, hmargin=-99, cthr=2.0, g=5.0, dthr=3, t=2, drop=2, clear=2)
MAX_LINES = {"finite_difference": 400, "fourier": 12}  # the latter is dense in the knots
MAX_DIVISOR = 8  # the fundamental of a comb may be this far below a strong line


class Peak(NamedTuple):
    gain: float  # log likelihood ratio of a raised window to none
    mode: int
    width: int
    height: float


class LineSearch:
    """Proposes lines from ``a / q``, which is exponential where the spectrum is right."""

    def __init__(self, data: Data, derivative: str) -> None:
        self._limit = MAX_LINES[derivative]
        self._n = data.grid.size
        self._n_records = len(data.values)
        # Padding puts this many modes within the record's own resolution.
        self._resolution = data.values.size / data.values[data.window].size
        # A line shows again at each offset at which the pattern of the gaps has power.
        leak = power(data.grid.forward(data.observed[:64].astype(float))).sum(axis=0)
        self._leak = ndimage.maximum_filter1d(leak / leak[0], 3)
        self._tried: list[Peak] = []

    def propose(
        self, excess: np.ndarray, q: np.ndarray, spectrum: Spectrum
    ) -> tuple[list[int], list[int]]:
        """Return new lines that stand out alone, and those that stand out as a comb.

        `excess` is a times the spectrum under which it was computed.
        """
        if len(q) < 8:
            return [], []
        ratio = excess / spectrum.total / ndimage.uniform_filter1d(q, 33)
        ratio /= _baseline(ratio, self._n_records)
        peaks = self._scan(ratio, float(q.mean()))
        taken = spectrum.knots.lines.tolist()

        def admit(peak: Peak) -> bool:
            k = peak.mode
            sources = [p for p in peaks[:8] if p.gain > peak.gain]
            leak = sum(p.height * self._leak_between(p.mode, k) for p in sources)
            clearance = max(Y["clear"] * self._resolution, peak.width)
            if (
                len(taken) >= self._limit
                or k < 3 * self._resolution
                or peak.height < 4 * leak
                or any(abs(k - j) <= clearance for j in taken)
            ):
                return False
            taken.append(k)
            return True

        alone = [peak for peak in peaks if self._is_fresh(peak) and admit(peak)]
        self._tried += alone
        spikes = [k for k in self._spikes(spectrum) if admit(Peak(np.inf, k, 1, np.inf))]
        teeth = self._combs(ratio, np.array(taken, int), excess[taken])
        comb = [k for k in teeth if admit(Peak(0, k, 1, ratio[k]))]
        return [peak.mode for peak in alone], spikes + comb

    def _spikes(self, spectrum: Spectrum) -> list[int]:
        """Return the narrow peaks that delta has taken, and so hidden from the scan."""
        k, height = spectrum.knots.positive, spectrum.log_power
        reach = 2.5 * self._resolution
        flanks = np.maximum(np.interp(k - reach, k, height), np.interp(k + reach, k, height))
        crest = height == ndimage.maximum_filter1d(height, 3)
        found = crest & (spectrum.theta[:, 1] > Y["t"]) & (height - flanks > Y["drop"])
        return np.rint(k[found]).astype(int).tolist()

    def _leak_between(self, j: int, k: int) -> float:
        return max(self._leak[abs(j - k)], self._leak[min(j + k, self._n - j - k)])

    def _is_fresh(self, peak: Peak) -> bool:
        """Give a peak that was tried before another try only if it has grown."""
        return not any(
            abs(peak.mode - old.mode) <= old.width and peak.gain < 1.5 * old.gain
            for old in self._tried
        )

    def _scan(self, ratio: np.ndarray, share: float) -> list[Peak]:
        """Scan windows of 1, 2, 4, ... modes. Return distinct peaks, strongest first."""
        threshold = np.log(len(ratio) / self._resolution) + Y["extra"]
        peaks = []
        level, width, stride = ratio, 1, 1
        while width * Y["wide"] < len(ratio) or width == 1:
            samples = max(self._n_records, width * share)
            least = threshold / samples
            hits = np.flatnonzero(level > 1 + max(least, np.sqrt(2 * least)))
            # A peak that is wide for its frequency is left to the smooth prior.
            hits = hits[hits * stride >= (width - 1) * Y["wide"]]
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

    def _combs(self, ratio: np.ndarray, lines: np.ndarray, strength: np.ndarray) -> list[int]:
        """Return the raised teeth of the combs that run through the strongest lines."""
        ratio = ratio.copy()
        ratio[lines] = np.inf
        teeth: set[int] = set()
        for anchor in lines[np.argsort(-strength)[:2]]:
            for divisor in range(1, min(MAX_DIVISOR, int(anchor / 3 / self._resolution)) + 1):
                orders = np.arange(1, min(self._n / 2 * divisor / anchor + 0.1, 256)).astype(int)
                # Each divisor has to prove itself on the teeth that it alone adds.
                orders = orders[(np.gcd(orders, divisor) == 1) & (orders != divisor)]
                if not len(orders):
                    continue
                bases = (anchor + np.linspace(-0.7, 0.7, 29)) / divisor
                modes = np.minimum(bases[:, None] * orders + 0.5, len(ratio) - 1).astype(int)
                odds = np.cumsum(_tooth_odds(ratio[modes], self._n_records), axis=1)
                # Average over the fundamental and the length, with short combs likelier.
                lengths = np.arange(1, len(orders) + 1)
                odds -= np.log(len(bases) * lengths * (lengths + 1))
                base, last = np.unravel_index(odds.argmax(), odds.shape)
                evidence = odds[base, last] + np.log(np.exp(odds - odds[base, last]).sum())
                if evidence > Y["cthr"] + Y["dthr"] * (divisor > 1):
                    found = modes[base, : last + 1]
                    least = 1 + (Y["hthr"] - 1) / np.sqrt(self._n_records)
                    teeth.update(found[ratio[found] > least].tolist())
        return sorted(teeth, key=lambda k: -ratio[k])


def _tooth_odds(ratio: np.ndarray, n_records: int) -> np.ndarray:
    """Return the log odds for a comb, half of whose teeth raise the ratio sixfold."""
    g = Y["g"]
    raised = n_records * (ratio * g / (1 + g) - np.log1p(g))
    return np.log((1 + np.exp(raised.clip(-20, 4))) / 2)


def _baseline(ratio: np.ndarray, n_records: int) -> np.ndarray:
    """Return the running mean of the ratio without its lines, from running medians."""
    n = len(ratio)
    centres = [0.0]
    while centres[-1] < n - 1:
        centres.append(centres[-1] + max(12, 0.15 * centres[-1]))
    middle = np.minimum(centres, n - 1)
    reach = np.maximum(24, 0.3 * middle)
    low, high = np.maximum(middle - reach, 0), np.minimum(middle + reach, n - 1)
    sample = ratio[np.linspace(low, high, 399).astype(int)]
    median = np.median(sample, axis=0) / (1 - 1 / (9 * n_records)) ** 3
    return np.interp(np.arange(n), middle, np.maximum(median, 1e-12))
