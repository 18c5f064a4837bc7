"""Where a series is not Gaussian: calm and wild spells, heavy tails, phases of rest, corners."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np
from scipy import ndimage, signal, special

from .._data.record import Record
from .._data.times import Snap, times_and_seen
from .._gp.spectrum import SpectrumModel
from .._preprocessing.outliers import period_of

MEMORIES = 2.0, 6.0, 20.0, 60.0, 200.0  # rows over which the weight of a residual falls by e
PRIORS = 1.0, 4.0, 16.0  # residuals' worth of weight that the next longer average has
LONGER = 12.0  # the memory of that average, over the first one's
CYCLES = 4.0  # the memory for residuals at the same phase
BLIND = 2  # neighbours of a residual that share its error, and so cannot foretell its size
TAILS = 3.0, 4.0, 6.0, 10.0, np.inf
EVIDENCE = 8.0  # nats that spells, a cycle of them or heavy tails must each gain
RARE = 0.1  # how often values leave a limit at a phase of rest, over how often they do at all
FEWEST = 100  # residuals
SAMPLE = 2**14  # of them, from which the spells are learned

FORGOTTEN = 2**12  # steps, to which a longer pause is cut


class Steps(NamedTuple):
    """The rows of series (n_records, n_rows) in even steps of time; the rows themselves if so."""

    snap: Snap | None = None

    @classmethod
    def of(cls, part: Record, model: SpectrumModel) -> "Steps":
        geometry = model.geometry
        if part.times is None or not geometry.has_time or len(geometry.window) > 1:
            return cls()
        times = times_and_seen(part, geometry.stacked)[0]
        steps = np.diff(times, prepend=times[:, :1]) / (part.step or geometry.spacing[0])
        return cls(Snap.of(np.cumsum(np.minimum(steps * (geometry.rate or 1), FORGOTTEN), axis=1)))

    @property
    def positions(self) -> np.ndarray:
        assert self.snap is not None
        return self.snap.cells + self.snap.offsets

    def merge(self, rows: np.ndarray) -> np.ndarray:
        return self.snap.merge(rows, None)[0] if self.snap else rows

    def read(self, steps: np.ndarray) -> np.ndarray:
        return self.snap.read(steps) if self.snap else steps


@dataclass(frozen=True)
class Volatility:
    """Foretells the variance of an error from the squared residuals around it."""

    norms: np.ndarray  # the mean square of residuals with 0, 1 and 2 neighbours missing
    memory: float = np.inf
    prior: float = 1.0
    period: int = 0  # with which the size repeats, if it does
    tails: float = np.inf  # Student's degrees of freedom of what is left

    @classmethod
    def learn(cls, raw: np.ndarray) -> Self | None:
        """Learn from squared residuals (n_records, n_times). None if they are plainly Gaussian."""
        first = max(raw.shape[1] - SAMPLE, 0) // 2
        raw = raw[: 1 + SAMPLE // raw.shape[1], first : first + SAMPLE]
        seen = ~np.isnan(raw)
        if seen.sum() < FEWEST or not np.any(raw[seen]):
            return None
        exposure, squares = _exposure(seen)[seen], raw[seen]
        # A kind of cell that is rare takes after the others.
        norms = (np.bincount(exposure, squares, 3) + 30 * squares.mean()) / (
            np.bincount(exposure, minlength=3) + 30
        )
        best = cls(norms)
        squares = best._normalised(raw)
        if not _has_heavy_tails(squares[seen]):
            return None
        period = period_of(np.minimum(squares[0], 9) ** 0.25, 0.05) if len(squares) == 1 else 0
        best = replace(best, tails=TAILS[1])
        both, known = _with_counts(squares), squares[seen]
        tried = [(best, np.ones(len(known)))]
        for memory in MEMORIES:
            sums = [_around(both, span, BLIND, False)[:, seen] for span in _spans(memory)]
            tried += [(replace(best, memory=memory, prior=p), _blend(sums, p)) for p in PRIORS]
        best, variance = _worth_it(tried, known)
        if period:
            cyclic = replace(best, period=period)
            tried = [(best, variance), (cyclic, cyclic._variance(squares, BLIND)[seen])]
            best, variance = _worth_it(tried, known)
        return replace(best, tails=max(TAILS, key=lambda nu: _log_likelihood(known, variance, nu)))

    def variance(self, raw: np.ndarray, causal: bool = False) -> np.ndarray:
        """Return the variance at each cell, over that which the spectrum gives."""
        # A filter's innovations are standardised already.
        return self._variance(raw if causal else self._normalised(raw), 0, causal)

    def _normalised(self, raw: np.ndarray) -> np.ndarray:
        return raw / self.norms[_exposure(~np.isnan(raw))]

    def _variance(self, squares: np.ndarray, blind: int, causal: bool = False) -> np.ndarray:
        both, cycle = _with_counts(squares), np.ones(squares.shape)
        if self.period:
            total, count = _around(both, CYCLES * self.period, blind, causal)
            level = (total + 1) / (count + 1)
            total, count = _at_same_phase(both, self.period, causal, blur=not causal)
            cycle = (total / level + 0.1) / (count + 0.1)
            both[1] *= cycle
        sums = [_around(both, span, blind, causal) for span in _spans(self.memory)]
        return _blend(sums, self.prior) * cycle


def _with_counts(squares: np.ndarray) -> np.ndarray:
    seen = ~np.isnan(squares)
    return np.stack([np.where(seen, squares, 0), seen * 1.0])


def _spans(memory: float) -> tuple[float, ...]:
    return (LONGER * memory, memory) if np.isfinite(memory) else ()


def _blend(sums: list[np.ndarray], prior: float) -> Any:
    """Turn ever more local totals and counts into a mean; each is the prior of the next."""
    variance = 1.0
    for total, count in sums:
        variance = (total + prior * variance) / (count + prior)
    return variance


def _worth_it(tried: list[tuple[Any, np.ndarray]], squares: np.ndarray) -> tuple[Any, np.ndarray]:
    """Return the first model with its variances, unless another gains `EVIDENCE` over it."""
    gains = np.array([_log_likelihood(squares, variance, one.tails) for one, variance in tried])
    gains[0] += EVIDENCE
    return tried[int(gains.argmax())]


def _log_likelihood(squares: np.ndarray, variance: np.ndarray, nu: float) -> float:
    """Return that of squared residuals with these variances and tails, but for a constant."""
    ratios = squares / variance
    if np.isinf(nu):
        terms = -ratios / 2
    else:
        norm = special.gammaln((nu + 1) / 2) - special.gammaln(nu / 2) - np.log(nu / 2 - 1) / 2
        terms = norm - (nu + 1) / 2 * np.log1p(ratios / (nu - 2))
    return float(np.sum(terms - np.log(variance) / 2))


def is_rough(values: np.ndarray) -> bool | None:
    """Tell quickly whether a series' residuals are other than Gaussian; None if too few show."""
    # Third differences leave little of any smooth signal.
    differences = np.diff(values, 3, axis=-1)
    squares = differences[~np.isnan(differences)] ** 2
    if len(squares) >= FEWEST and squares.any() and _has_heavy_tails(squares / squares.mean()):
        return True
    return False if len(squares) >= 4 * FEWEST else None


def _has_heavy_tails(squares: np.ndarray) -> bool:
    """Spells, cycles of them and heavy tails all raise the fourth moment above a Gaussian's 3."""
    return bool(np.mean(squares**2) > 3 + 5 * np.sqrt(24 / len(squares)))


def resting(on_limit: np.ndarray, period: int, causal: bool) -> np.ndarray:
    """Mark the cells at whose phase the cycles around all rest on a limit, as light at night."""
    seen, at_limit = ~np.isnan(on_limit), on_limit == 1
    resting, count = _at_same_phase(np.stack([at_limit, seen]) * 1.0, period, causal, blur=False)
    found = (count > 2) & (resting > 0.99 * count)
    # Rain is mostly at its floor too, but at any phase.
    off = seen & ~at_limit
    count_up = np.cumsum if causal else np.sum
    at_rest, in_all = count_up(off & found) * count_up(seen), count_up(off) * count_up(seen & found)
    return found & (at_rest < RARE * in_all)


def _exposure(seen: np.ndarray) -> np.ndarray:
    """Count each cell's missing neighbours. The more there are, the less its residual shows."""
    missing = np.pad(~seen, [(0, 0), (1, 1)], constant_values=True)
    return missing[:, :-2].astype(int) + missing[:, 2:]


def _around(values: np.ndarray, memory: float, blind: int, causal: bool) -> np.ndarray:
    """Sum along the last axis with falling weights, without the cell and `blind` neighbours."""
    total, keep, skip = np.zeros(values.shape), np.exp(-1 / memory), 1 + blind
    for way in (1,) if causal else (1, -1):
        running = signal.lfilter([1], [1, -keep], values[..., ::way])
        total[..., ::way][..., skip:] += running[..., :-skip]
    return total


def _at_same_phase(values: np.ndarray, period: int, causal: bool, blur: bool) -> np.ndarray:
    """Sum over the same phase of other cycles."""
    *lead, n = values.shape
    padded = np.zeros((*lead, -(-n // period) * period))
    padded[..., :n] = values
    by_phase = padded.reshape(*lead, -1, period).swapaxes(-1, -2)
    total = _around(by_phase, CYCLES, 0, causal).swapaxes(-1, -2).reshape(padded.shape)[..., :n]
    # In a long cycle, neighbouring phases are much alike.
    width = 1 + blur * (period // 48) * 2
    return (
        ndimage.uniform_filter1d(total, width, mode="nearest").clip(0) * width
        if width > 1
        else total
    )
