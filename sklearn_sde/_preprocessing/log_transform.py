"""The shifted logarithm that makes a skewed series more Gaussian, and its automatic choice.

``x`` is a value in the data's units, and ``z`` the transformed value.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import fft, stats

from .._data.record import Record
from .._utils.fft import power
from .._utils.linalg import TINY

# Candidate distances of the origin from the data, in standard deviations, mildest first.
ORIGIN_OFFSETS = (4.0, 2.0, 1.0)
# Data are very skewed if half of them lie within so many standard deviations of their extreme. The
# origin may then come as close to it as the nearest quarter do.
MAX_SKEWED_MEDIAN = 1 / 3
# The log likelihood that a transform must gain: so much per value, plus a fixed total.
MIN_GAIN_PER_VALUE = 0.03
MIN_TOTAL_GAIN = 5.0
MIN_TRIPLETS = 10  # of closely spaced observations, on which the candidates are compared
MAX_SAMPLE_VALUES = 2**13  # a longer series is sampled, to bound the time
N_SAMPLE_STRETCHES = 8  # evenly spaced, which make up that sample
# Bounds on the standard deviation that a transform implies, over the actual one.
MIN_STD_RATIO = 0.7
MAX_STD_RATIO = 1.25
MAX_REMAINING_SKEWNESS = 1.0  # of very skewed data, once they are transformed
PERIODOGRAM_FLOOR = 1e-3  # times the mean power; keeps empty frequencies from dominating the log
MAX_EXPONENT = 345  # exp(345) is about 1e150, whose square is still finite

_QUADRATURE_NODES, _QUADRATURE_WEIGHTS = np.polynomial.hermite_e.hermegauss(24)


class LogTransform(NamedTuple):
    """``z = sign * log(sign * (x - origin))``, the logarithmic Box-Cox transform with a shift.

    Close to the origin and far from it the curve continues along its tangent. So new data may
    take any value, and the inverse of a wide posterior does not blow up. The defaults give the
    natural logarithm.

    Attributes
    ----------
    origin : float
        The value at which the logarithm would diverge.
    sign : float
        1 for data above the origin (skewed to the right), and -1 for data below it.
    knee : float
        The distance from the origin below which the transform is linear.
    top : float
        The distance from the origin above which the transform is linear.
    """

    origin: float = 0.0
    sign: float = 1.0
    knee: float = 0.0
    top: float = np.inf

    @property
    def is_plain(self) -> bool:
        """Whether this is the natural logarithm."""
        return self == LogTransform()

    def slope(self, x: np.ndarray) -> np.ndarray:
        """Return the derivative dz/dx, which is positive."""
        return 1 / np.clip(self.sign * (x - self.origin), self.knee, self.top)

    def forward(self, x: np.ndarray) -> np.ndarray:
        """Transform values."""
        # This is the tangent at the nearest point of the logarithmic part. Within that part the
        # first term equals `sign`, and only the logarithm remains.
        slope = self.slope(x)
        return (x - self.origin) * slope - self.sign * (1 + np.log(slope))

    def apply(self, record: Record) -> Record:
        """Transform a record's values, and its standard errors to first order."""
        errors = record.errors
        if errors is not None:
            errors = np.nan_to_num(errors * self.slope(record.values))
        return replace(record, values=self.forward(record.values), errors=errors)

    def inverse(self, z: np.ndarray) -> np.ndarray:
        """Return transformed values to the data's units."""
        log_distance = self.sign * z
        log_knee = np.log(self.knee) if self.knee else None
        clipped = np.clip(log_distance, log_knee, np.log(self.top))
        distance = np.exp(np.minimum(clipped, MAX_EXPONENT))
        tangent_factor = 1 + log_distance - clipped  # 1 within the logarithmic part
        return self.origin + self.sign * distance * tangent_factor

    def moments(self, mean: np.ndarray, std: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the mean and standard deviation of x, given those of a Gaussian z.

        The integrals use Gauss-Hermite quadrature, about the median to avoid cancellation.
        """
        median = self.inverse(mean)
        first_moment, second_moment = np.zeros((2, *mean.shape))
        weights = _QUADRATURE_WEIGHTS / _QUADRATURE_WEIGHTS.sum()
        for node, weight in zip(_QUADRATURE_NODES, weights, strict=True):
            deviation = self.inverse(mean + node * std) - median
            first_moment += weight * deviation
            second_moment += weight * deviation**2
        return median + first_moment, np.sqrt(np.maximum(second_moment - first_moment**2, 0))


def choose_log_transform(
    series: np.ndarray, times: np.ndarray | None = None, expected: np.ndarray | None = None
) -> LogTransform | None:
    """Return the transform under which a series is likeliest, or None if none clearly helps.

    The log likelihood per value is the mean log Jacobian minus the log standard deviation of
    the transformed series' innovations.

    Parameters
    ----------
    series : ndarray of shape (n_rows,)
        The values, with NaN in the gaps. Zeros and negative values are allowed.
    times : ndarray of shape (n_rows,), optional
        The times of the rows, if they are unevenly spaced.
    expected : ndarray of shape (n_rows,), optional
        What covariates or steps predict for each row. It is transformed alike and subtracted, so
        that only the scatter around it counts (Carroll and Ruppert's "transform both sides").
    """
    rows = np.flatnonzero(~np.isnan(series))
    if len(rows) < 2 * MIN_TRIPLETS:
        return None
    values = series[rows]
    std = values.std()
    if std == 0:
        return None
    lowest, highest = values.min(), values.max()

    if len(rows) > MAX_SAMPLE_VALUES:
        rows = _sample_stretches(rows)
        values = series[rows]
    steps = np.diff(rows if times is None else times[rows])
    centres = _triplet_centres(values, steps, lowest, highest)
    if len(centres) < MIN_TRIPLETS:
        return None

    fitted = None if expected is None else expected[rows]

    def log_innovation_std(forward: Callable[[np.ndarray], np.ndarray]) -> float:
        residuals = forward(values) if fitted is None else forward(values) - forward(fitted)
        return _log_innovation_std(residuals, steps, centres, rows)

    best = None
    required_gain = MIN_GAIN_PER_VALUE + MIN_TOTAL_GAIN / len(centres)
    score_to_beat = required_gain - log_innovation_std(np.asarray)
    for transform in _candidates(values, lowest, highest, std):
        log_jacobian = _mean_log_slope(transform, values, centres)
        score = log_jacobian - log_innovation_std(transform.forward)
        if score > score_to_beat and _describes_distribution(transform, values):
            best = transform
            score_to_beat = score + MIN_GAIN_PER_VALUE
    return best


def _candidates(
    values: np.ndarray, lowest: float, highest: float, std: float
) -> list[LogTransform]:
    """Return transforms with an origin below the data, and then those with one above them.

    They are set by the series' extremes and spread, so they follow a change of units.
    """
    candidates = []
    for sign, extreme in ((1.0, lowest), (-1.0, highest)):
        offsets = np.multiply(ORIGIN_OFFSETS, std)
        quartile, median = np.quantile(np.abs(values - extreme), [0.25, 0.5])
        if quartile > 0 and median < MAX_SKEWED_MEDIAN * std:
            offsets = np.append(offsets, quartile)
        for offset in offsets:
            origin = float(extreme - sign * offset)
            top = float(offset + 2 * (highest - lowest))
            candidates.append(LogTransform(origin, sign, knee=float(offset / 2), top=top))
    return candidates


def _sample_stretches(rows: np.ndarray) -> np.ndarray:
    """Return `MAX_SAMPLE_VALUES` of the rows, in contiguous stretches from all over the series."""
    length = MAX_SAMPLE_VALUES // N_SAMPLE_STRETCHES
    starts = np.linspace(0, len(rows) - length, N_SAMPLE_STRETCHES).astype(int)
    return rows[(starts[:, None] + np.arange(length)).ravel()]


def _triplet_centres(
    values: np.ndarray, steps: np.ndarray, lowest: float, highest: float
) -> np.ndarray:
    """Return the indices of the observations that have a usable neighbour on both sides.

    A step across a gap is not usable, since its change is not comparable with the others. Nor
    is a stay at the lowest or the highest value, which any transform would seem to explain.
    """
    stays_at_extreme = (np.diff(values) == 0) & np.isin(values[1:], [lowest, highest])
    is_usable = (steps <= np.median(steps)) & ~stays_at_extreme
    return 1 + np.flatnonzero(is_usable[:-1] & is_usable[1:])


def _mean_log_slope(transform: LogTransform, values: np.ndarray, centres: np.ndarray) -> float:
    """Return the mean log Jacobian of the triplets, in which a centre counts as much as its sides.

    The centres alone may be unlike their neighbours, as single sales between days without any are.
    """
    log_slopes = np.log(transform.slope(values))
    sides = (log_slopes[centres - 1] + log_slopes[centres + 1]) / 2
    return float(np.mean(log_slopes[centres] + sides) / 2)


def _describes_distribution(transform: LogTransform, values: np.ndarray) -> bool:
    """Tell whether a Gaussian fitted to the transformed values implies about their distribution.

    Spikes above a floor, as in rainfall, gain likelihood from any transform but fail this test,
    and their fills would be biased.
    """
    transformed = transform.forward(values)
    _, implied_std = transform.moments(transformed.mean(), transformed.std())
    std_ratio = implied_std / values.std()
    has_close_origin = 2 * transform.knee < MAX_SKEWED_MEDIAN * values.std()
    if not has_close_origin:
        return bool(std_ratio > MIN_STD_RATIO)
    # The std of very skewed data rests on a few values, and may be far too large by chance.
    return bool(std_ratio < MAX_STD_RATIO and abs(stats.skew(transformed)) < MAX_REMAINING_SKEWNESS)


def _log_innovation_std(
    values: np.ndarray, steps: np.ndarray, centres: np.ndarray, rows: np.ndarray
) -> float:
    """Return the log standard deviation of a series' unpredictable part, up to a constant.

    Subtracting the straight line between each value's neighbours removes the slopes.
    Kolmogorov's formula, the mean log periodogram, then discounts the cycles, whose shape is no
    reason for a transform.

    Parameters
    ----------
    values, rows : ndarray of shape (n_observed,)
        The observations, and their rows in the series.
    steps : ndarray of shape (n_observed - 1,)
        The time from each observation to the next.
    centres : ndarray of int
        The indices of the observations that count.
    """
    next_weight = (steps[centres - 1] + TINY) / (steps[centres - 1] + steps[centres] + 2 * TINY)
    previous, following = values[centres - 1], values[centres + 1]
    residuals = values[centres] - (1 - next_weight) * previous - next_weight * following
    n_fft = fft.next_fast_len(2 * len(values), True)
    wrapped = np.bincount(rows[centres] % n_fft, residuals)  # the rows may outnumber n_fft
    periodogram = power(fft.rfft(wrapped, n_fft))
    return float(np.log(periodogram + PERIODOGRAM_FLOOR * periodogram.mean() + TINY).mean() / 2)
