"""A linear trend: a line in a series, and a plane in a field.

A stationary process shows a slope by chance, and the more so, the redder it is. So a slope gets a
Gaussian prior around 0, whose variance is what the observed slope has beyond chance. A doubtful
slope is then mostly left to the spectrum, a clear one is taken whole, and between these the result
is continuous in the data.
"""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
from numpy.polynomial.legendre import legvander

from ..._data.indirect import ResponseOperator
from ..._utils.linalg import TINY
from .linear import LinearMean, MeanTerm

# What a slope gets by chance is judged from the Legendre polynomials up to this degree.
MAX_DEGREE = 5
# A random walk gives the slope about so many times the mean power of those polynomials.
RANDOM_WALK_POWER_RATIO = 9.0
# The variance by chance is estimated from few numbers, so it is taken so many times as large. A
# false slope costs a series more than a field, since a forecast carries it far beyond the data.
SERIES_CHANCE_MARGIN = 8.0
FIELD_CHANCE_MARGIN = 4.0
MIN_VALUES_PER_AXIS = 12  # which leaves twice as many values as polynomials
MAX_SAMPLE_SIZE = 2**14  # values of a record from which a slope is first estimated
MIN_REPORTED_Z_SCORE = 3.0  # from which a slope counts as clearly not zero


class Located(NamedTuple):
    """Observations of some records, and where they lie. Those that are NaN do not count."""

    values: np.ndarray  # (n_records, n)
    locations: np.ndarray  # (n_records, n, n_axes)


class Coordinates:
    """Where the cells and the observations of a stack of records lie.

    Parameters
    ----------
    values : ndarray of shape (n_records, *window), or (1, n_observations) behind a response
    times : ndarray of shape (n_records, n_rows) or None
        The time of each row, in cells. None for rows on a regular grid.
    response : ResponseOperator or None
    is_pooled : bool
        Whether the records are independent series, each around a level of its own.

    Attributes
    ----------
    cells : ndarray of shape (n_axes, n_records, *window)
        The coordinates of each cell. Time counts from a record's first observation, or in a pool
        from the mean time of its observations, at which a series is at its level.
    starts : ndarray of shape (n_records,)
        The time from each record's first row to that origin.
    """

    def __init__(
        self,
        values: np.ndarray,
        times: np.ndarray | None,
        response: ResponseOperator | None,
        is_pooled: bool = False,
    ) -> None:
        self._values = values
        self._response = response
        window = response.window if response else values.shape[1:]
        self.cells = np.indices((len(values), *window), float)[1:]
        time = self.cells[0].reshape(len(values), window[0], -1)  # a view
        if times is not None:
            time[...] = times[..., None]
        self.starts = np.zeros(len(values))
        if response:
            return
        has_values = ~np.isnan(values).reshape(time.shape).all(axis=2)
        row_times = time[..., 0]
        if is_pooled:
            origins = np.sum(row_times * has_values, axis=1) / np.maximum(has_values.sum(axis=1), 1)
        else:
            origins = row_times[np.arange(len(values)), has_values.argmax(axis=1)]
        self.starts = origins - row_times[:, 0]
        time -= origins[:, None, None]

    def observe(self, fields: np.ndarray) -> np.ndarray:
        """Return the values that the records would hold if their fields were these."""
        return observe(fields, self._response)

    def located(self) -> Located:
        """Return the observations with their coordinates; of a single record, an even sample.

        An observation whose response sums to 0, such as a difference, has no location.
        """
        values = self._values.reshape(len(self._values), -1)
        locations = self.cells.reshape(len(self.cells), len(values), -1)
        if self._response:
            sums = np.where(self._response.sums == 0, np.nan, self._response.sums)
            values = values / sums
            locations = self.observe(self.cells[:, 0])[:, None] / sums
        if len(values) == 1:
            usable = np.flatnonzero(~np.isnan(values))
            size = min(len(usable), MAX_SAMPLE_SIZE)
            chosen = usable[np.linspace(0, len(usable) - 1, size).astype(int)]
            values, locations = values[:, chosen], locations[..., chosen]
        return Located(values, np.moveaxis(locations, 0, -1))


def observe(fields: np.ndarray, response: ResponseOperator | None) -> np.ndarray:
    """Return the observations of a stack of fields: the fields themselves, or their response."""
    if response is None:
        return fields
    return (response.matrix @ fields.reshape(len(fields), -1).T).T


@dataclass(frozen=True)
class Trend:
    """The plane ``slopes @ (coordinates - centre)``. Each array has an entry for each axis."""

    slopes: np.ndarray  # the rise from one cell to the next
    variances: np.ndarray  # of a record's slopes around those
    centre: np.ndarray
    start: float = 0.0  # the time from the first row of the training data to the first observation

    @property
    def is_clear(self) -> bool:
        """Whether a slope is clearly not zero."""
        return bool(np.any(self.slopes**2 > MIN_REPORTED_Z_SCORE**2 * self.variances))

    def in_cells(self, cell: float) -> Self:
        """Return the trend with time counted in cells of this size."""
        sizes = np.append(cell, np.ones(len(self.slopes) - 1))
        slopes, variances = self.slopes * sizes, self.variances * sizes**2
        return type(self)(slopes, variances, self.centre / sizes, self.start / cell)

    def ramps(self, coordinates: Coordinates) -> np.ndarray:
        """Return the planes of slope 1 along each axis, as (n_axes, n_records, *window)."""
        return (coordinates.cells.T - self.centre).T

    def as_mean(self, coordinates: Coordinates, column: int, prior_precision: float) -> LinearMean:
        """Return the trend in some records of one column, with the uncertainty of its slopes."""
        ramps = self.ramps(coordinates)
        basis = (ramps.T * np.sqrt(self.variances)).T[self.variances > 0]
        terms = (MeanTerm(column, basis, prior_precision),) if len(basis) else ()
        return LinearMean(np.tensordot(self.slopes, ramps, 1), terms)


class TrendProposal(NamedTuple):
    """Least-squares slopes, weighed by their prior."""

    trend: Trend
    record_slopes: np.ndarray  # (n_records, n_axes); in a pool, each series has its own
    prior_variances: np.ndarray  # (n_axes,), of the slopes of a single record

    def subtract(self, coordinates: Coordinates, values: np.ndarray) -> np.ndarray:
        """Return the values minus each record's plane."""
        planes = np.einsum("ra,ar...->r...", self.record_slopes, self.trend.ramps(coordinates))
        return values - coordinates.observe(planes)


def propose_trend(coordinates: Coordinates, axes: np.ndarray) -> TrendProposal | None:
    """Estimate slopes along the marked axes. Return None if their prior leaves nothing of them."""
    values, locations = coordinates.located()
    is_usable = np.sum(~np.isnan(values), axis=1) >= MIN_VALUES_PER_AXIS * len(axes)
    if not is_usable.any():
        return None
    located = Located(values[is_usable], locations[is_usable])
    observed_locations = located.locations[~np.isnan(located.values)]
    axes = axes & (observed_locations.std(axis=0) > 1e-6)
    if not axes.any():
        return None
    along_axes = Located(located.values, located.locations[..., axes])
    is_series = len(axes) == 1
    slopes, chance = _least_squares_slopes(along_axes, is_series)
    margin = SERIES_CHANCE_MARGIN if is_series else FIELD_CHANCE_MARGIN

    # The slope that the records have in common, and the variance of theirs around it.
    n_records = len(slopes)
    common = slopes.mean(axis=0)
    if n_records == 1:
        scatter = np.zeros(len(common))
        common_chance = chance
    else:
        scatter = slopes.var(axis=0, ddof=1)
        common_chance = scatter / n_records
    common_weight = _weight_beyond_chance(common**2, margin * common_chance)
    own_weight = _weight_beyond_chance(scatter, margin * chance)
    if not common_weight.any() and not own_weight.any():
        return None

    def on_all_axes(marked: np.ndarray) -> np.ndarray:
        result = np.zeros((*marked.shape[:-1], len(axes)))
        result[..., axes] = marked
        return result

    common = common_weight * common
    variances = common_weight * np.where(common_weight > 0, common_chance, 0) + own_weight * scatter
    record_slopes = np.tile(common, (len(values), 1))
    record_slopes[is_usable] += own_weight * (slopes - common)
    prior_variances = common_weight * slopes.mean(axis=0) ** 2
    centre, start = observed_locations.mean(axis=0), float(coordinates.starts.mean())
    trend = Trend(on_all_axes(common), on_all_axes(variances), centre, start)
    return TrendProposal(trend, on_all_axes(record_slopes), on_all_axes(prior_variances))


def _weight_beyond_chance(square: np.ndarray, chance_variance: np.ndarray) -> np.ndarray:
    """Return the fraction of a square that chance does not explain: the factor of shrinkage."""
    return np.maximum(square - chance_variance, 0) / np.maximum(square, TINY)


def _least_squares_slopes(located: Located, is_series: bool) -> tuple[np.ndarray, np.ndarray]:
    """Fit a plane to each record. A field is taken to be as red as a random walk.

    Returns
    -------
    slopes : ndarray of shape (n_records, n_axes)
    chance_variances : ndarray of shape (n_axes,)
        The variance that a stationary process would give one record's slopes.
    """
    observed = ~np.isnan(located.values)
    n_axes = located.locations.shape[-1]
    locations = np.where(observed[..., None], located.locations, np.nan)
    low, high = np.nanmin(locations, 1, keepdims=True), np.nanmax(locations, 1, keepdims=True)
    half_spans = np.maximum((high - low) / 2, TINY)
    scaled = np.nan_to_num((locations - low) / half_spans - 1)
    values = np.nan_to_num(located.values - np.nanmin(located.values, axis=1, keepdims=True))

    # Regress on orthonormal polynomials: the constant, and the slopes.
    polynomials = legvander(scaled, MAX_DEGREE) * observed[..., None, None]
    basis, triangle = np.linalg.qr(np.dstack([observed, polynomials[..., 1]]))
    coefficients = np.einsum("rn,rnk->rk", values, basis)
    to_slopes = np.linalg.pinv(triangle)[:, 1:] / half_spans.swapaxes(1, 2)
    slopes = np.einsum("rak,rk->ra", to_slopes, coefficients)
    residuals = values - np.einsum("rnk,rk->rn", basis, coefficients)

    chance_power = np.array(
        [_mean_power(residuals, basis, polynomials[:, :, axis, 2:]) for axis in range(n_axes)]
    )
    redness = _redness(residuals[observed]) if is_series else RANDOM_WALK_POWER_RATIO
    return slopes, redness * chance_power * np.sum(to_slopes**2, axis=2).mean(axis=0)


def _mean_power(residuals: np.ndarray, basis: np.ndarray, polynomials: np.ndarray) -> float:
    """Return the residuals' mean square along polynomials that are made orthogonal to a basis."""
    extended, triangle = np.linalg.qr(np.dstack([basis, polynomials]))
    n_linear = basis.shape[-1]
    # An axis with few distinct locations has no polynomials of high degree.
    exists = np.abs(np.einsum("rkk->rk", triangle)[:, n_linear:]) > 1e-6
    if not exists.any():
        return np.inf
    coefficients = np.einsum("rn,rnk->rk", residuals, extended[..., n_linear:])
    return float(np.mean(coefficients[exists] ** 2))


def _redness(residuals: np.ndarray) -> float:
    """Estimate how many times more power chance gives a slope than a polynomial of higher degree.

    That is 1 for white residuals and `RANDOM_WALK_POWER_RATIO` for a random walk. Half their
    Durbin-Watson statistic, which falls from 1 toward 0, tells which they resemble.
    """
    whiteness = (np.sum(np.diff(residuals) ** 2) + TINY) / (2 * residuals @ residuals + TINY)
    return float(np.clip(1 / whiteness, 1, RANDOM_WALK_POWER_RATIO))
