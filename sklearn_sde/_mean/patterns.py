"""The level, seasonal cycle and scale of each location in a stack of maps.

The model is ``values = mean + scale * anomalies``. These arrays have shape (n_rows, *map_shape),
and the values have NaN in the gaps.
"""

from dataclasses import dataclass, replace
from itertools import product
from typing import NamedTuple, Self

import numpy as np
from scipy import ndimage

from .._utils.linalg import TINY

MIN_CONSTANT_VALUES = 10  # equal values that make a location constant, such as land marked by 0
N_PHASES = 8  # of a season, at which the variance is estimated
N_START_CANDIDATES = 240  # points of the season, among which a new record's start is sought
VARIANCE_PRIOR_WEIGHT = 1.0  # of the whole field's variance in that of a location, in values
MIN_SCALING_GAIN = 0.02  # log likelihood per value that a varying scale must gain
MAX_SAMPLE_CELLS = 2**15  # on which the scale rules are compared, to bound the time
MIN_CELLS_PER_CORNER = 20  # of the autoregression by which they are compared


class ScaleRule(NamedTuple):
    """How a location's scale follows the variance of the anomalies around it.

    The rule is ``scale = (variance + floor) ** (power / 2)``, with the variance relative to that
    of the whole field.

    No rule suits all stacks of maps, so the data choose one. Without that choice, the error of the
    fills is a few percent larger.

    Attributes
    ----------
    power : float
        From 0 for a uniform scale to 1 for the local standard deviation.
    width : float
        The standard deviation, in cells, of the Gaussian that smooths the variance in space.
    seasonal : bool
        Whether the variance depends on the phase of the season.
    floor : float
        Keeps the scale of a quiet location away from 0.
    """

    power: float = 0.0
    width: float = 0.0
    seasonal: bool = False
    floor: float = 0.01

    def n_pooled(self, ndim: int) -> float:
        """Return the effective number of locations behind one variance, in a map of `ndim` axes."""
        return max(np.sqrt(2 * np.pi) * self.width, 1) ** ndim


UNIFORM_SCALE = ScaleRule()
SCALE_RULES = (
    UNIFORM_SCALE,
    ScaleRule(power=1.0, width=0.0, floor=0.001),
    ScaleRule(power=0.6, width=0.7),
    ScaleRule(power=0.6, width=0.7, seasonal=True),
    ScaleRule(power=1.0, width=1.5),
    ScaleRule(power=1.0, width=1.5, seasonal=True),
)


@dataclass(frozen=True)
class Patterns:
    """The mean and the scale of each location, as functions of time.

    Attributes
    ----------
    frequencies : tuple of float
        The harmonics of the season, in cycles per row. Empty if there is no season.
    weights : ndarray of shape (n_terms, *map_shape)
        The coefficients of the mean: the level, then the cosines, then the sines.
    counts : ndarray of shape map_shape
        The number of observations behind them.
    is_constant : bool ndarray of shape map_shape
        The locations whose observations are all equal.
    scale_rule : ScaleRule
        How the scale follows from `variances`.
    variances : ndarray of shape (n_phases, *map_shape)
        The variance about the mean, relative to that of the whole field. There is one phase
        unless the scale is seasonal.
    start : float
        The time in the season, in rows, at which the record begins.
    n_phases : int
        The phases of a seasonal scale.
    """

    frequencies: tuple[float, ...]
    weights: np.ndarray
    counts: np.ndarray
    is_constant: np.ndarray
    scale_rule: ScaleRule
    variances: np.ndarray
    start: float = 0.0
    n_phases: int = N_PHASES

    @classmethod
    def learn(
        cls,
        values: np.ndarray,
        filled: np.ndarray | None,
        frequencies: tuple[float, ...],
        rule: ScaleRule | None = None,
    ) -> Self:
        """Fit the mean by least squares, and then the scale.

        Parameters
        ----------
        values : ndarray of shape (n_rows, *map_shape)
            The observations.
        filled : ndarray of that shape, or None
            The observations with their gaps filled, to which the mean is fitted. With None, all
            locations get one common level.
        frequencies : tuple of float
            The harmonics of the season.
        rule : ScaleRule, optional
            By default, the likeliest of `SCALE_RULES`.
        """
        counts = np.sum(~np.isnan(values), axis=0)
        highest = np.fmax.reduce(values)
        is_constant = (counts >= MIN_CONSTANT_VALUES) & (highest == np.fmin.reduce(values))
        if filled is None:
            weights = np.full((1, *counts.shape), np.nanmean(values))
        else:
            basis = _seasonal_basis(frequencies, np.arange(len(values)))
            weights = np.tensordot(np.linalg.pinv(basis), filled, 1)
        weights[:, is_constant] = 0
        weights[0, is_constant] = highest[is_constant]

        unit_variances = np.ones((1, *counts.shape))
        unscaled = cls(frequencies, weights, counts, is_constant, UNIFORM_SCALE, unit_variances)
        anomalies = unscaled.anomalies(values)
        if rule is not None:
            return unscaled._with_scale(anomalies, rule)
        if np.nansum(anomalies**2) == 0:
            return unscaled
        candidates = (unscaled._with_scale(anomalies, rule) for rule in SCALE_RULES)
        return max(candidates, key=lambda candidate: candidate._scale_score(anomalies))

    def mean(self, n_rows: int) -> np.ndarray:
        """Return the level plus the season of each location, for a record of this length."""
        basis = _seasonal_basis(self.frequencies, self.start + np.arange(n_rows))
        return np.tensordot(basis, self.weights, 1)

    def scale(self, n_rows: int) -> np.ndarray:
        """Return the scale of each location, for a record of this length."""
        variance = np.tensordot(self._phase_weights(n_rows), self.variances, 1)
        return (variance + self.scale_rule.floor) ** (self.scale_rule.power / 2)

    def anomalies(self, values: np.ndarray) -> np.ndarray:
        """Standardise the values. Constant locations say nothing of the others, and get NaN."""
        anomalies = (values - self.mean(len(values))) / self.scale(len(values))
        return np.where(self.is_constant, np.nan, anomalies)

    def roughness(self, values: np.ndarray) -> float:
        """Return the mean squared difference between consecutive observed anomalies, in C order.

        It grows if the values come from other locations than these patterns describe. It is
        infinite if a constant location has changed, since that must not be masked any longer.
        """
        if np.any(np.abs(values - self.weights[0])[:, self.is_constant] > 0):
            return np.inf
        anomalies = self.anomalies(values)
        differences = np.diff(anomalies[~np.isnan(anomalies)])
        return float(np.mean(differences**2)) if len(differences) else 0.0

    def aligned(self, values: np.ndarray) -> Self:
        """Return the patterns with the `start` at which their mean fits the values best."""
        if not self.frequencies:
            return self
        n_rows = len(values)
        n_terms = len(self.weights)
        table = values.reshape(n_rows, -1)
        weights = self.weights.reshape(n_terms, -1)
        starts = np.arange(N_START_CANDIDATES) / (N_START_CANDIDATES * self.frequencies[0])
        basis = _seasonal_basis(self.frequencies, np.add.outer(np.arange(n_rows), starts))

        # For a row y with basis b, |y - W'b|^2 = b'(W W')b - 2 b'(W y) + constant. The products in
        # brackets sum over the observed locations, and are the same for all starts.
        weight_products = (weights[:, None] * weights).reshape(-1, weights.shape[1])
        gram = (~np.isnan(table) @ weight_products.T).reshape(n_rows, n_terms, -1)
        projections = np.nan_to_num(table) @ weights.T
        misfits = np.sum((basis @ gram - 2 * projections[:, None]) * basis, axis=(0, 2))
        return replace(self, start=float(starts[misfits.argmin()]))

    def _with_scale(self, anomalies: np.ndarray, rule: ScaleRule) -> Self:
        """Return the patterns with the variances that a rule needs, from unscaled anomalies."""
        if rule.power == 0:
            return self
        observed = ~np.isnan(anomalies)
        squares = np.nan_to_num(anomalies**2)
        if not squares.any():
            return self
        phase_weights = replace(self, scale_rule=rule)._phase_weights(len(squares)).T

        def pool(array: np.ndarray) -> np.ndarray:
            """Sum over the rows in each phase, and smooth over the map."""
            by_phase = np.tensordot(phase_weights, array, 1)
            return ndimage.gaussian_filter(by_phase, rule.width, axes=range(1, array.ndim))

        total = pool(squares * (observed.sum() / squares.sum()))
        count = pool(observed)
        prior = VARIANCE_PRIOR_WEIGHT / rule.n_pooled(self.counts.ndim)
        return replace(self, scale_rule=rule, variances=(total + prior) / (count + prior))

    def _scale_score(self, anomalies: np.ndarray) -> float:
        """Return the penalised log likelihood per value of unscaled anomalies under this scale.

        A small autoregression stands in for their spectrum: in each block of 2 x 2 x ... cells,
        the last corner is predicted from the others.
        """
        scale = self.scale(len(anomalies))
        observed = ~np.isnan(anomalies)
        corners = list(product((slice(1, None), slice(None, -1)), repeat=observed.ndim))
        is_complete = np.all([observed[corner] for corner in corners], axis=0)
        blocks = tuple(
            index[:: 1 + len(index) // MAX_SAMPLE_CELLS] for index in np.nonzero(is_complete)
        )
        if len(blocks[0]) < MIN_CELLS_PER_CORNER * len(corners):
            return -self.scale_rule.power  # too few to tell, so the uniform scale wins

        target, *predictors = (
            anomalies[corner][blocks] / scale[corner][blocks] for corner in corners
        )
        coefficients = np.linalg.lstsq(np.transpose(predictors), target, rcond=None)[0]
        residuals = target - coefficients @ predictors
        log_std = np.log(np.mean(residuals**2) + TINY) / 2
        log_scale = np.log(scale[corners[0]][blocks]).mean()
        return float(-log_std - log_scale - self._complexity_penalty(observed))

    def _complexity_penalty(self, observed: np.ndarray) -> float:
        """Return Akaike's penalty per value for variances that were fitted to the same values."""
        if self.scale_rule.power == 0:
            return 0.0
        n_locations = observed.any(axis=0).sum()
        n_parameters = (
            len(self.variances) * n_locations / self.scale_rule.n_pooled(self.counts.ndim)
        )
        return self.scale_rule.power * n_parameters / observed.sum() + MIN_SCALING_GAIN

    def _phase_weights(self, n_rows: int) -> np.ndarray:
        """Return von Mises weights of shape (n_rows, n_phases), which sum to 1 in each row."""
        if not self.scale_rule.seasonal or not self.frequencies:
            return np.ones((n_rows, 1))
        cycles = (self.start + np.arange(n_rows)[:, None]) * self.frequencies[0]
        phases = np.arange(self.n_phases) / self.n_phases
        weights = np.exp(self.n_phases * np.cos(2 * np.pi * (cycles - phases)))
        return weights / weights.sum(axis=1, keepdims=True)


def _seasonal_basis(frequencies: tuple[float, ...], rows: np.ndarray) -> np.ndarray:
    """Return a constant, the cosines and the sines, with shape (*rows.shape, n_terms)."""
    phases = 2 * np.pi * np.multiply.outer(rows, frequencies)
    return np.concatenate([np.ones((*rows.shape, 1)), np.cos(phases), np.sin(phases)], axis=-1)
