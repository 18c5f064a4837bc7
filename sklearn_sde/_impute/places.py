"""The model of a stack of maps whose places differ.

A plain fill comes first, and tells the places' patterns also where they have few values or
none. What is left is much closer to a stationary field, and has a spectrum of its own.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from .._gp.gaussian import Gaussian
from .._gp.posterior import ROUGH, STD_ERROR
from .._gp.spectrum import SpectrumModel
from .patterns import Patterns
from .standing import FEWEST_CYCLES, ROWS_PER_TERM

FEWEST_ROWS = 24  # that show a place's level and spread
# Over that in the fit, the roughness of a record's anomalies at which
SAME_PLACES = 1.05  # patterns of its own could do no better, and
OTHER_PLACES = 4.0  # those of the fit are of no use.


@dataclass(frozen=True)
class Places:
    """What sets the places apart, and the spectrum of their anomalies."""

    patterns: Patterns
    anomalies: SpectrumModel
    roughness: float

    @cached_property
    def _gaussian(self) -> Gaussian:
        return Gaussian([self.anomalies])

    def condition(self, plain: Gaussian, values: np.ndarray, errors: np.ndarray | None) -> Any:
        """Return the posterior of a record, which may show other places than the fit did."""
        patterns, excess, converged = self.patterns, np.inf, True
        if values.shape[2:] == patterns.counts.shape:
            patterns = patterns.aligned(values[0])
            excess = roughness_of(patterns, values[0]) / self.roughness
        if excess > SAME_PLACES and self._shows_patterns(values[0]):
            filled, converged = plain.sketch(values, errors)
            patterns = Patterns.learn(values[0], filled[0], patterns.frequencies, patterns.spread)
        elif excess > OTHER_PLACES:
            return plain.condition(values, errors)
        bars = None if errors is None else errors / patterns.scale(values.shape[1])
        posterior = self._gaussian.condition(patterns.anomalies(values[0])[None], bars)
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
