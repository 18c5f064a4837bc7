"""The model of a stack of maps whose places differ.

A plain fill comes first, and tells the places' patterns also where they have few values or
none. What is left is much closer to a stationary field, and has a spectrum of its own.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from .._fit.learn import Learner
from .._gp.posterior import ROUGH, STD_ERROR
from .._gp.process import GaussianProcess
from .._gp.record import Record
from .._gp.spectrum import SpectrumModel
from .patterns import FEWEST_CYCLES, ROWS_PER_TERM, Patterns, standing_frequencies

FEWEST_ROWS = 24  # that show a place's level and spread
# Over that in the fit, the roughness of a record's anomalies at which
SAME_PLACES = 1.05  # patterns of its own could do no better, and
OTHER_PLACES = 4.0  # those of the fit are of no use.

PLAIN_SHARE = 4  # the plain spectrum is learned from at least one in so many rows, and
ENOUGH = 10**5  # without patterns from so many values; more would not change a fill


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
        return variance * unknown / (variance + told + 1e-300)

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
        return learner.eased_for(part).learn(part)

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
    return plain, Climatology(patterns, rest, roughness_of(patterns, values[0]) + 1e-300)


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
