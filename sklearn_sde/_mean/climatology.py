"""The model of a stack of maps whose places differ.

A plain fill comes first, and tells the places' patterns also where they have few values or
none. What is left is much closer to a stationary field, and has a spectrum of its own.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product
from typing import Any, NamedTuple, Self

import numpy as np
from scipy import fft, ndimage

from .._data.record import Record
from .._gp.posterior import ROUGH, STD_ERROR
from .._gp.process import GaussianProcess
from .._gp.spectrum import SpectrumModel
from .._spectrum.learn import Learner
from .._utils.linalg import TINY

FEWEST_ROWS = 24  # that show a place's level and spread
# Over that in the fit, the roughness of a record's anomalies at which
SAME_PLACES = 1.05  # patterns of its own could do no better, and
OTHER_PLACES = 4.0  # those of the fit are of no use.

PLAIN_SHARE = 4  # the plain spectrum is learned from at least one in so many rows, and
ENOUGH = 10**5  # without patterns from so many values; more would not change a fill

FEWEST_CONSTANT = 10  # equal values that make a place constant, as land marked by 0 is
PHASES = 8  # of a season, at which the spread is measured
STARTS = 240  # of a season, among which a record's own is sought
PRIOR_VALUES = 1.0  # the weight of the whole field's spread in that of a place
EVIDENCE = 0.02  # nats a value that a spread must gain
SAMPLE = 2**15  # cells on which spreads are compared

PAIRS = 512  # of neighbouring places, that are sampled
FEWEST_CYCLES = 3
ROWS_PER_TERM = 8  # of a place's level and season, at least
FINE = 32  # steps between two modes, at which a season's frequency is sought
NEIGHBOURS = 8  # modes on either side, against which a peak is measured
LEAST = 1e-9  # of the mean power, below which lies rounding error
LINE, HARMONIC = 3.0, 1.5  # times their power, from which it counts


class Spread(NamedTuple):
    """How a place's scale follows the variance of the anomalies around it."""

    power: float = 0.0  # 1 follows it in full
    width: float = 0.0  # of the average over places, in cells
    seasonal: bool = False
    floor: float = 0.01  # over the variance of the whole field

    def area(self, ndim: int) -> float:
        """Return about the number of places that share one scale."""
        return max(np.sqrt(2 * np.pi) * self.width, 1) ** ndim


SPREADS = (
    Spread(),
    Spread(1.0, 0.0, floor=0.001),
    *(
        Spread(power, width, seasonal)
        for power, width in ((0.6, 0.7), (1.0, 1.5))
        for seasonal in (False, True)
    ),
)


@dataclass(frozen=True)
class Patterns:
    """``values = base + scale * anomalies``. Arrays have the shape of a map, or stack some."""

    frequencies: tuple[float, ...]  # of the season, in cycles per row
    weights: np.ndarray  # of the level, and of each cosine and sine
    counts: np.ndarray  # the values behind them
    is_constant: np.ndarray
    spread: Spread
    variances: np.ndarray  # of the anomalies at each phase, over that of the whole field
    start: float = 0.0  # the row of the season at which a record begins

    @classmethod
    def learn(
        cls,
        values: np.ndarray,
        filled: np.ndarray | None,
        frequencies: tuple[float, ...],
        spread: Spread | None = None,
    ) -> Self:
        """Take level and season from a filled record, or else one level for all places.

        Without a `spread`, the likeliest is chosen.
        """
        counts, highest = np.sum(~np.isnan(values), axis=0), np.fmax.reduce(values)
        is_constant = (counts >= FEWEST_CONSTANT) & (highest == np.fmin.reduce(values))
        weights = np.full((1, *counts.shape), np.nanmean(values))
        if filled is not None:
            weights = np.tensordot(
                np.linalg.pinv(_basis(frequencies, np.arange(len(values)))), filled, 1
            )
        weights[:, is_constant] = 0
        weights[0, is_constant] = highest[is_constant]
        plain = cls(
            frequencies, weights, counts, is_constant, Spread(), np.ones((1, *counts.shape))
        )
        anomalies = plain.anomalies(values)
        if spread is not None or not np.nansum(anomalies**2):
            return plain._with_spread(anomalies, spread or Spread())
        tried = (plain._with_spread(anomalies, one) for one in SPREADS)
        return max(tried, key=lambda one: one._evidence(anomalies))

    def base(self, n_rows: int) -> np.ndarray:
        return np.tensordot(
            _basis(self.frequencies, self.start + np.arange(n_rows)), self.weights, 1
        )

    def scale(self, n_rows: int) -> np.ndarray:
        variance = np.tensordot(self._by_phase(n_rows), self.variances, 1)
        return (variance + self.spread.floor) ** (self.spread.power / 2)

    def anomalies(self, values: np.ndarray) -> np.ndarray:
        """Return them with NaN at the constant places, which say nothing of the others."""
        anomalies = (values - self.base(len(values))) / self.scale(len(values))
        return np.where(self.is_constant, np.nan, anomalies)

    def aligned(self, values: np.ndarray) -> Self:
        """Return the patterns from the point of the season at which they fit a record best."""
        if not self.frequencies:
            return self
        table, weights = (
            values.reshape(len(values), -1),
            self.weights.reshape(len(self.weights), -1),
        )
        pairs = (weights[:, None] * weights).reshape(-1, weights.shape[1])
        gram = (~np.isnan(table) @ pairs.T).reshape(len(table), len(weights), -1)
        starts = np.arange(STARTS) / (STARTS * self.frequencies[0])
        basis = _basis(self.frequencies, np.add.outer(np.arange(len(table)), starts))
        misfit = np.sum(
            (basis @ gram - 2 * (np.nan_to_num(table) @ weights.T)[:, None]) * basis, (0, 2)
        )
        return replace(self, start=float(starts[misfit.argmin()]))

    def _with_spread(self, anomalies: np.ndarray, spread: Spread) -> Self:
        seen, squares = ~np.isnan(anomalies), np.nan_to_num(anomalies**2)
        if not spread.power or not squares.any():
            return self
        phases = replace(self, spread=spread)._by_phase(len(squares)).T
        total, count = (
            ndimage.gaussian_filter(
                np.tensordot(phases, part, 1), spread.width, axes=range(1, part.ndim)
            )
            for part in (squares * (seen.sum() / squares.sum()), seen)
        )
        prior = PRIOR_VALUES / spread.area(self.counts.ndim)
        return replace(self, spread=spread, variances=(total + prior) / (count + prior))

    def _evidence(self, anomalies: np.ndarray) -> float:
        """Return the log likelihood per value, when each is foretold by the cells before it."""
        scale, seen = self.scale(len(anomalies)), ~np.isnan(anomalies)
        offsets = product((0, 1), repeat=seen.ndim)
        corners = [tuple(slice(1 - back, -back or None) for back in at) for at in offsets]
        is_whole = np.all([seen[corner] for corner in corners], axis=0)
        cells = tuple(axis[:: 1 + len(axis) // SAMPLE] for axis in np.nonzero(is_whole))
        if len(cells[0]) < 20 * len(corners):
            return -self.spread.power
        target, *before = (anomalies[corner][cells] / scale[corner][cells] for corner in corners)
        misfit = target - np.linalg.lstsq(np.transpose(before), target, rcond=None)[0] @ before
        # Akaike's price of the scales, which were measured on these same values.
        n_scales = len(self.variances) * seen.any(axis=0).sum() / self.spread.area(self.counts.ndim)
        price = self.spread.power * n_scales / seen.sum() + EVIDENCE * bool(self.spread.power)
        jacobian = np.log(scale[corners[0]][cells]).mean()
        return float(-np.log(np.mean(misfit**2) + TINY) / 2 - jacobian - price)

    def _by_phase(self, n_rows: int) -> np.ndarray:
        """Return the weight of each row in each phase of the season."""
        if not self.spread.seasonal or not self.frequencies:
            return np.ones((n_rows, 1))
        turns = (self.start + np.arange(n_rows)[:, None]) * self.frequencies[0]
        weights = np.exp(PHASES * np.cos(2 * np.pi * (turns - np.arange(PHASES) / PHASES)))
        return weights / weights.sum(axis=1, keepdims=True)


def _basis(frequencies: tuple[float, ...], rows: np.ndarray) -> np.ndarray:
    phases = 2 * np.pi * np.multiply.outer(rows, frequencies)
    return np.concatenate([np.ones((*rows.shape, 1)), np.cos(phases), np.sin(phases)], axis=-1)


def standing_frequencies(cube: np.ndarray) -> tuple[float, ...]:
    """Return 0 if the places' levels stand out, and the harmonics of their season, if any.

    Differences between neighbours show what sets places apart, in many independent samples.
    """
    n, steps = len(cube), _differences(cube)
    seen = ~np.isnan(steps)
    if not seen.any():
        return ()
    level = np.nanmean(steps, axis=0)
    steps = np.where(seen, steps - level, 0)
    # Padding the autocovariance gives the fine spectrum without a long FFT of each place.
    lagged = fft.irfft(np.mean(np.abs(fft.rfft(steps, 2 * n, axis=0)) ** 2, axis=1))[:n]
    fine = np.maximum(2 * fft.rfft(lagged, FINE * n).real - lagged[0], LEAST * lagged[0])
    power = fine[::FINE]
    around = ndimage.median_filter(power, 2 * NEIGHBOURS + 1, mode="mirror")
    is_level = np.mean((level * seen.sum(axis=0)) ** 2) > LINE * power[1:4].max()

    # A line also stands above both its flanks, which a slope does not.
    modes = np.arange(FEWEST_CYCLES, len(power) - 1)
    flanks = np.maximum(power[modes - 2], power[np.minimum(modes + 2, len(power) - 1)])
    peaks = ndimage.maximum_filter1d(fine, FINE + 1)[::FINE][modes]
    modes = modes[peaks > LINE * np.maximum(around[modes], flanks)]
    if not len(modes):
        return (0.0,) * bool(is_level)
    near = FINE * modes[power[modes].argmax()] + np.arange(-FINE, FINE + 1)
    orders = np.arange(1, max((n // ROWS_PER_TERM - 1) // 2, 1) + 1)
    combs = np.outer(near, orders)
    teeth = combs[np.where(combs < len(fine), fine.take(combs, mode="clip"), 0).sum(1).argmax()]
    # At the Nyquist frequency a sine and a cosine are no longer two things.
    teeth = teeth[teeth < len(fine) - FINE // 2]
    teeth = teeth[fine[teeth] > HARMONIC * around[teeth // FINE]]
    return (0.0, *(teeth / (FINE * n)).tolist())


def _differences(cube: np.ndarray) -> np.ndarray:
    """Return a sample of the differences between neighbouring places, as columns."""
    places = np.arange(cube[0].size).reshape(cube.shape[1:])
    lines = [np.moveaxis(places, axis, 0) for axis in range(places.ndim)]
    pairs = np.hstack([[line[:-1].ravel(), line[1:].ravel()] for line in lines])
    first, second = pairs[:, :: 1 + pairs.shape[1] // PAIRS | 1]
    table = cube.reshape(len(cube), -1)
    steps = table[:, second] - table[:, first]
    return steps[:, np.mean(~np.isnan(steps), axis=0) > 0.02]


@dataclass(frozen=True)
class Climatology:
    """What sets the places apart, and the spectrum of their anomalies."""

    patterns: Patterns
    anomalies: SpectrumModel
    roughness: float

    @cached_property
    def _process(self) -> GaussianProcess:
        return GaussianProcess([self.anomalies])

    def condition(
        self, plain: GaussianProcess, values: np.ndarray, errors: np.ndarray | None
    ) -> Any:
        """Return the posterior of a record, which may show other places than the fit did."""
        patterns, excess, converged = self.patterns, np.inf, True
        if values.shape[2:] == patterns.counts.shape:
            patterns = patterns.aligned(values[0])
            excess = roughness_of(patterns, values[0]) / self.roughness
        if excess > SAME_PLACES and self._shows_patterns(values[0]):
            filled, converged = _rough_fill(plain, values, errors)
            patterns = Patterns.learn(values[0], filled[0], patterns.frequencies, patterns.spread)
        elif excess > OTHER_PLACES:
            return plain.condition(values, errors)
        bars = None if errors is None else errors / patterns.scale(values.shape[1])
        posterior = self._process.condition(patterns.anomalies(values[0])[None], bars)
        return Restored(posterior, patterns, values[0], self.anomalies.scale, converged)

    def _shows_patterns(self, values: np.ndarray) -> bool:
        """The anomalies of a much shorter record would be smaller than those of the fit."""
        rows = np.sum(~np.isnan(values).reshape(len(values), -1).all(axis=1))
        cycles = rows * min(self.patterns.frequencies, default=1)
        for_terms = ROWS_PER_TERM * len(self.patterns.weights)
        enough = max(FEWEST_ROWS, min(self.anomalies.geometry.window[0] / 2, for_terms))
        return bool(rows >= enough and cycles >= FEWEST_CYCLES - 1)


def roughness_of(patterns: Patterns, values: np.ndarray) -> float:
    """Return the mean square step from each anomaly to the next observed one."""
    if np.any(np.abs(values - patterns.weights[0])[:, patterns.is_constant] > 0):
        # A place that has come to life must inform its neighbours, and its own gaps.
        return np.inf
    anomalies = patterns.anomalies(values)
    steps = np.diff(anomalies[~np.isnan(anomalies)])
    return float(np.mean(steps**2)) if len(steps) else 0.0


class Restored:
    """The anomalies' posterior with the patterns put back, and the methods of `Conditional`."""

    def __init__(
        self, posterior: Any, patterns: Patterns, values: np.ndarray, unit: float, sketched: bool
    ) -> None:
        self._sketched = sketched  # whether the solve behind the patterns converged
        self._posterior, self._patterns, self._unit = posterior, patterns, unit
        self._seen, n_rows = ~np.isnan(values) & ~patterns.is_constant, len(values)
        self._base = patterns.base(n_rows)
        self._scale = patterns.scale(n_rows) / np.sqrt(1 + patterns.counts * patterns.is_constant)

    @property
    def converged(self) -> bool:
        return self._sketched and self._posterior.converged

    def mean(self, field: bool, where: np.ndarray | None = None) -> np.ndarray:
        anomalies = self._posterior.mean(field, where) * ~self._patterns.is_constant
        return self._base + self._scale * anomalies

    def std(self, where: np.ndarray, field: bool, error: float = STD_ERROR) -> np.ndarray:
        std = self._posterior.std(where, field, error)
        return np.sqrt((self._scale * std) ** 2 + self._doubt(std))

    def _doubt(self, std: np.ndarray) -> np.ndarray:
        """Return the variance that a place's patterns add, which grows as its values get fewer."""
        patterns = self._patterns
        steps = [np.mean(np.diff(self._base, axis=axis) ** 2) for axis in range(1, std.ndim - 1)]
        # Where a place has no values, its patterns are about as unknown as its anomalies.
        unknown = np.minimum(std / self._unit, 1) ** 2 * self._base.var()
        unknown, variance = np.maximum(unknown, np.mean(steps) / 2), (self._scale * std) ** 2
        told = unknown * patterns.counts / len(patterns.weights)
        return variance * unknown / (variance + told + TINY)

    def log_likelihood(self) -> float:
        """Take the patterns as known. Constant places count as little as constant columns."""
        return self._posterior.log_likelihood() - float(np.log(self._scale[self._seen]).sum())

    def draw(self, n: int, seed: int, field: bool, where: np.ndarray) -> np.ndarray:
        spread = self._posterior.draw(n, seed, field, where) - self._posterior.mean(field, where)
        # A place's patterns err the same way at all times.
        luck = np.random.default_rng([seed, 1]).standard_normal((n, 1, 1, *where.shape[2:]))
        doubt = self._doubt(self._posterior.std(where, field, ROUGH))
        return self.mean(field, where) + self._scale * spread + np.sqrt(doubt) * luck


def learn_field(learner: Learner, record: Record) -> tuple[SpectrumModel, Climatology | None]:
    """Return the plain spectrum, and the places if the record is a stack in which they differ."""

    def learn(part: Record) -> SpectrumModel:
        is_whole_map = part.values.shape == record.values.shape and not is_stack
        return (
            replace(learner, trend=learner.trend if is_whole_map else None)
            .eased_for(part)
            .learn(part)
        )

    geometry = learner.geometry(record)
    if len(geometry.window) < 2 or not geometry.has_open_ends or record.times is not None:
        return learner.learn(record), None
    values, errors = geometry.stack(record, learner.solver)
    is_stack = len(geometry.window) > 2 and geometry.window[0] >= FEWEST_ROWS
    standing = standing_frequencies(values[0]) if is_stack else ()
    if not standing and not (is_stack and Patterns.learn(values[0], None, ()).spread.power):
        return learn(_fullest(record, ENOUGH)), None

    plain = learn(_fullest(record, 0))
    filled, converged = _rough_fill(GaussianProcess([plain]), values, errors)
    patterns = Patterns.learn(values[0], filled[0], standing[1:])
    anomalies, shape = patterns.anomalies(values[0]), record.values.shape
    if plain.constant or not converged or not np.nansum(anomalies**2):
        return learner.learn(record), None
    bars = None if errors is None else (errors / patterns.scale(shape[0])).reshape(shape)
    # The fill rests on these, and they may differ from one season to the next: so take all rows.
    rest = learn(replace(record, values=anomalies.reshape(shape), errors=bars))
    return plain, Climatology(patterns, rest, roughness_of(patterns, values[0]) + TINY)


def _rough_fill(
    process: GaussianProcess, values: np.ndarray, errors: np.ndarray | None
) -> tuple[np.ndarray, bool]:
    posterior = process.condition(values, errors).loosened()
    return posterior.mean(field=False), posterior.converged


def _fullest(record: Record, n_values: int) -> Record:
    """Return the fullest run of rows that has a set share of them, and about so many values."""
    n_rows = len(record.values)
    total = np.append(0, np.cumsum(np.sum(~np.isnan(record.values.reshape(n_rows, -1)), axis=1)))
    length = max(FEWEST_ROWS, n_rows // PLAIN_SHARE, n_rows * n_values // max(total[-1], 1))
    if 3 * length > 2 * n_rows:  # which would save too little
        return record
    first = int(np.argmax(total[length:] - total[:-length]))
    return record[first : first + length]
