"""The model of a stack of maps whose locations differ in level, season or scale.

A *base model*, one stationary spectrum, fills the gaps first. That fill gives the `Patterns` of
all locations, even of those with few observations or none. The anomalies that remain are much
closer to a stationary field, and get a second spectrum.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .._data.record import Record
from .._gp.posterior import COARSE_STD_RTOL, STD_RTOL, Posterior
from .._gp.process import GaussianProcess
from .._gp.spectrum import SpectrumModel
from .._spectrum.learn import Learner
from .._utils.linalg import TINY
from .patterns import Patterns
from .seasonality import MIN_CYCLES, ROWS_PER_TERM, pattern_frequencies

MIN_ROWS_FOR_PATTERNS = 24  # needed to estimate a location's level and scale
# Thresholds on the roughness of a record's anomalies over that in the fit.
SAME_LOCATIONS_RATIO = 1.05  # up to this, refitted patterns could do no better
OTHER_LOCATIONS_RATIO = 4.0  # beyond this, the fitted patterns are of no use

# The spectrum of a large field is learned from part of its rows; more would not change a fill.
MIN_ROWS_DIVISOR = 4  # that part has at least one in so many rows
ENOUGH_VALUES = 10**5  # and, unless it only serves to find the patterns, about so many values


@dataclass(frozen=True)
class Climatology:
    """The patterns of the locations, and the spectrum of their anomalies.

    Attributes
    ----------
    patterns : Patterns
        Those of the training data.
    anomalies : SpectrumModel
        The spectrum of the standardised anomalies.
    roughness : float
        `Patterns.roughness` of the training data, with which that of new data is compared.
    """

    patterns: Patterns
    anomalies: SpectrumModel
    roughness: float

    @cached_property
    def _anomaly_process(self) -> GaussianProcess:
        return GaussianProcess([self.anomalies])

    def condition(
        self, base: GaussianProcess, values: np.ndarray, errors: np.ndarray | None
    ) -> Posterior:
        """Return the posterior of a record, which may show other locations than the fit did.

        If the fitted patterns do not match, a long record gets new ones. A short record keeps
        them, unless they are so far off that the `base` model alone is better. `values` and
        `errors` have shape (1, n_rows, *map_shape).
        """
        maps = values[0]
        patterns = self.patterns
        roughness_ratio = np.inf
        if maps.shape[1:] == patterns.counts.shape:
            patterns = patterns.aligned(maps)
            roughness_ratio = patterns.roughness(maps) / self.roughness

        converged = True
        if roughness_ratio > SAME_LOCATIONS_RATIO and self._can_refit_patterns(maps):
            filled, converged = _approximate_fill(base, values, errors)
            patterns = Patterns.learn(maps, filled[0], patterns.frequencies, patterns.scale_rule)
        elif roughness_ratio > OTHER_LOCATIONS_RATIO:
            return base.condition(values, errors)

        anomaly_errors = None if errors is None else errors / patterns.scale(len(maps))
        posterior = self._anomaly_process.condition(patterns.anomalies(maps)[None], anomaly_errors)
        return ClimatologyPosterior(posterior, patterns, maps, self.anomalies.scale, converged)

    def _can_refit_patterns(self, maps: np.ndarray) -> bool:
        """Tell whether a record is long enough to be given new patterns.

        In a much shorter one they would overfit, and leave smaller anomalies than the fitted
        spectrum expects.
        """
        n_rows = np.sum(~np.isnan(maps).reshape(len(maps), -1).all(axis=1))
        n_cycles = n_rows * min(self.patterns.frequencies, default=1)
        half_training_rows = self.anomalies.geometry.window[0] / 2
        rows_for_terms = ROWS_PER_TERM * len(self.patterns.weights)
        min_rows = max(MIN_ROWS_FOR_PATTERNS, min(half_training_rows, rows_for_terms))
        return bool(n_rows >= min_rows and n_cycles >= MIN_CYCLES - 1)


class ClimatologyPosterior:
    """The `Posterior` of the anomalies, with the patterns put back.

    Parameters
    ----------
    posterior : Posterior
        That of the anomalies.
    patterns : Patterns
        Those that were removed.
    maps : ndarray of shape (n_rows, *map_shape)
        The observations, with NaN in the gaps.
    anomaly_std : float
        The overall standard deviation of the anomalies.
    patterns_converged : bool
        Whether the solve behind the patterns converged.
    """

    def __init__(
        self,
        posterior: Posterior,
        patterns: Patterns,
        maps: np.ndarray,
        anomaly_std: float,
        patterns_converged: bool,
    ) -> None:
        self._posterior = posterior
        self._patterns = patterns
        self._anomaly_std = anomaly_std
        self._patterns_converged = patterns_converged
        self._has_anomaly = ~np.isnan(maps) & ~patterns.is_constant
        self._mean = patterns.mean(len(maps))
        # The more often a constant location was observed, the surer it is to stay constant.
        constant_counts = np.where(patterns.is_constant, patterns.counts, 0)
        self._scale = patterns.scale(len(maps)) / np.sqrt(1 + constant_counts)

    @property
    def converged(self) -> bool:
        """Whether all solves so far reached their tolerance."""
        return self._patterns_converged and self._posterior.converged

    def mean(self, where: np.ndarray | None = None, *, noise: bool) -> np.ndarray:
        """Return the posterior mean. At a constant location it is that constant."""
        anomalies = np.where(
            self._patterns.is_constant, 0, self._posterior.mean(where, noise=noise)
        )
        return self._mean + self._scale * anomalies

    def std(self, where: np.ndarray, *, noise: bool, rtol: float = STD_RTOL) -> np.ndarray:
        """Return the posterior standard deviation, including the uncertainty of the patterns."""
        std = self._posterior.std(where, noise=noise, rtol=rtol)
        return np.sqrt((self._scale * std) ** 2 + self._pattern_variance(std))

    def sample(self, where: np.ndarray, n: int, seed: int, *, noise: bool) -> np.ndarray:
        """Return `n` draws. In each, a location's pattern has the same error at all times."""
        draws = self._posterior.sample(where, n, seed, noise=noise)
        deviations = draws - self._posterior.mean(where, noise=noise)
        scores = np.random.default_rng([seed, 1]).standard_normal((n, 1, 1, *where.shape[2:]))
        pattern_std = np.sqrt(
            self._pattern_variance(self._posterior.std(where, noise=noise, rtol=COARSE_STD_RTOL))
        )
        return self.mean(where, noise=noise) + self._scale * deviations + pattern_std * scores

    def residuals(self) -> np.ndarray:
        """Return those of the standardised anomalies."""
        return self._posterior.residuals()

    def residual_variances(self) -> np.ndarray:
        """Return those of the standardised anomalies."""
        return self._posterior.residual_variances()

    def log_likelihood(self) -> float:
        """Return the log density given the patterns. Constant locations add nothing to it."""
        log_scales = np.log(self._scale[self._has_anomaly])
        return self._posterior.log_likelihood() - float(log_scales.sum())

    def _pattern_variance(self, std: np.ndarray) -> np.ndarray:
        """Return the variance of each location's mean, given the anomalies' posterior `std`.

        It combines a prior with the location's observations:
        ``1 / (1 / prior + observations_per_term / variance)``. The terms of a mean are its level
        and its seasonal sines and cosines, and `variance` is that of an anomaly in data units.
        """
        # Without observations, a mean is about as unknown as the anomalies there. The prior is at
        # least the semivariance between adjacent locations.
        unexplained_fraction = np.minimum(std / self._anomaly_std, 1) ** 2
        squared_steps = [
            np.mean(np.diff(self._mean, axis=axis) ** 2) for axis in range(1, self._mean.ndim)
        ]
        prior = np.maximum(unexplained_fraction * self._mean.var(), np.mean(squared_steps) / 2)
        variance = (self._scale * std) ** 2
        weighted_prior = prior * self._patterns.counts / len(self._patterns.weights)
        return variance * prior / (variance + weighted_prior + TINY)


def learn_field(learner: Learner, record: Record) -> tuple[SpectrumModel, Climatology | None]:
    """Fit a field's base model, and a climatology if it is a stack of maps that needs one."""
    geometry = learner.geometry(record)
    if len(geometry.window) < 2 or not geometry.has_open_ends or record.times is not None:
        return learner.learn(record), None
    values, errors = geometry.stack(record, learner.solver)
    maps = values[0]
    shape = record.values.shape
    is_stack = len(geometry.window) > 2 and geometry.window[0] >= MIN_ROWS_FOR_PATTERNS

    def learn_spectrum(part: Record) -> SpectrumModel:
        return learner.with_relaxed_tolerance(part).learn_stationary(part)

    def learn_from_some_rows(whole: Record) -> SpectrumModel:
        return learn_spectrum(_most_observed_rows(whole, ENOUGH_VALUES))

    frequencies = pattern_frequencies(maps) if is_stack else ()
    has_patterns = is_stack and (len(frequencies) > 0 or _scales_differ(maps))
    if not has_patterns:
        return learner.learn_with_trend(record, learn_from_some_rows), None

    base = learn_spectrum(_most_observed_rows(record, 0))
    filled, converged = _approximate_fill(GaussianProcess([base]), values, errors)
    patterns = Patterns.learn(maps, filled[0], frequencies[1:])  # the first is the level's 0
    anomalies = patterns.anomalies(maps)
    if base.constant or not converged or np.nansum(anomalies**2) == 0:
        return learner.learn(record), None

    if errors is not None:
        errors = (errors / patterns.scale(shape[0])).reshape(shape)
    # The fill depends on this spectrum, and anomalies may differ between seasons, so use all rows.
    anomaly_record = replace(record, values=anomalies.reshape(shape), errors=errors)
    spectrum = learner.learn_with_trend(anomaly_record, learn_spectrum)
    return base, Climatology(patterns, spectrum, patterns.roughness(maps) + TINY)


def _scales_differ(maps: np.ndarray) -> bool:
    """Tell whether the locations vary by different amounts about one common level."""
    return Patterns.learn(maps, None, ()).scale_rule.power != 0


def _most_observed_rows(record: Record, n_values: int) -> Record:
    """Return the run of rows with the most observations, long enough for about `n_values`."""
    n_rows = len(record.values)
    counts = np.sum(~np.isnan(record.values.reshape(n_rows, -1)), axis=1)
    cumulative = np.append(0, np.cumsum(counts))
    rows_for_values = n_rows * n_values // max(cumulative[-1], 1)
    length = max(MIN_ROWS_FOR_PATTERNS, n_rows // MIN_ROWS_DIVISOR, rows_for_values)
    if 3 * length > 2 * n_rows:  # cutting less than a third would save too little time
        return record
    start = int(np.argmax(cumulative[length:] - cumulative[:-length]))
    return record[start : start + length]


def _approximate_fill(
    process: GaussianProcess, values: np.ndarray, errors: np.ndarray | None
) -> tuple[np.ndarray, bool]:
    """Return the posterior mean from a low-accuracy solve, and whether that converged."""
    posterior = process.condition(values, errors, approximate=True)
    return posterior.mean(noise=True), posterior.converged
