"""A linear trend: a line in a series, and a plane in a field."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.polynomial.legendre import legvander

from .._data.indirect import ResponseOperator
from .._utils.linalg import TINY
from .posterior import STD_RTOL, Marginals, Posterior

MAX_DEGREE = 5  # of the polynomials with whose power that of a slope is compared
MIN_POWER_RATIO = 100.0  # that the slope must have over them, if the residuals are white
MIN_VALUES_PER_AXIS = 12  # which leaves twice as many values as polynomials
MAX_SAMPLE_SIZE = 2**14  # values from which a slope is first estimated


class Coordinates:
    """Where the cells and the observations of one record lie.

    Attributes
    ----------
    cells : ndarray of shape (n_axes, *window)
        The coordinates of each cell, in cells. Time counts from the first observation.
    """

    def __init__(
        self, values: np.ndarray, times: np.ndarray | None, response: ResponseOperator | None
    ) -> None:
        self.response = response
        self._observed = np.flatnonzero(~np.isnan(values))
        self.cells = np.indices(response.window if response else values.shape[1:], float)
        if times is not None:
            self.cells[0].T[...] = times
        if not response and len(self._observed):
            self.cells[0] -= self.cells[0].flat[self._observed[0]]

    def observe(self, fields: np.ndarray) -> np.ndarray:
        """Return the flat values that the record would hold, for each of some fields."""
        flat = fields.reshape(len(fields), -1)
        if self.response:
            return (self.response.matrix @ flat.T).T
        return flat

    def sample(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the flat indices of an even sample of the observations, and their coordinates.

        An observation whose response sums to 0, such as a difference, has none and is left out.
        """
        sums = self.response.sums if self.response else np.ones(self.cells[0].size)
        located = self._observed[sums[self._observed] != 0]
        size = min(len(located), MAX_SAMPLE_SIZE)
        chosen = located[np.linspace(0, len(located) - 1, size).astype(int)]
        return chosen, self.observe(self.cells)[:, chosen] / sums[chosen]


@dataclass(frozen=True)
class Trend:
    """The plane ``slopes @ (coordinates - centre)``. Each field has an entry for each axis."""

    slopes: np.ndarray  # the rise from one cell to the next
    variances: np.ndarray  # of the slopes
    centre: np.ndarray

    @classmethod
    def propose(cls, coordinates: Coordinates, values: np.ndarray, axes: np.ndarray) -> Self | None:
        """Return the least-squares slopes along the marked axes, if they stand out.

        They must have far more power than the Legendre polynomials of the next degrees, which
        show how much a stationary process would give them by chance.
        """
        chosen, locations = coordinates.sample()
        if len(chosen) < MIN_VALUES_PER_AXIS * len(axes):
            return None
        axes = axes & (locations.std(1) > 1e-6)
        if not axes.any():
            return None
        known = values.flat[chosen]
        if coordinates.response:
            known = known / coordinates.response.sums[chosen]

        # Regress on orthonormal polynomials: the constant, the slopes, and then higher degrees.
        centre = locations.mean(axis=1)
        half_spans = np.ptp(locations[axes], axis=1, keepdims=True) / 2
        scaled = (locations - centre[:, None])[axes] / half_spans
        polynomials = np.moveaxis(legvander(scaled, MAX_DEGREE), -1, 0)[1:]
        basis, triangle = np.linalg.qr(np.vstack([np.ones(len(known)), *polynomials]).T)
        weights = (known - known[0]) @ basis
        n_linear = 1 + len(half_spans)

        # The more the residuals resemble a random walk, the more readily they make a slope. Half
        # their Durbin-Watson statistic is 1 if they are white, and near 0 for a walk.
        residuals = known - known[0] - basis[:, :n_linear] @ weights[:n_linear]
        squared_steps = np.sum(np.diff(residuals) ** 2) + TINY
        whiteness = min(squared_steps / (2 * residuals @ residuals + TINY), 1)
        slope_power = np.mean(weights[1:n_linear] ** 2)
        if not whiteness * slope_power > MIN_POWER_RATIO * np.mean(weights[n_linear:] ** 2):
            return None

        plane = np.linalg.lstsq(triangle[:n_linear, :n_linear], weights[:n_linear])[0]
        slopes = np.zeros(len(axes))
        slopes[axes] = plane[1:] / half_spans.ravel()
        return cls(slopes, np.zeros(len(axes)), centre)

    def in_cells(self, cell: float) -> Self:
        """Return the trend with time counted in cells of this size."""
        sizes = np.append(cell, np.ones(len(self.slopes) - 1))
        return type(self)(self.slopes * sizes, self.variances * sizes**2, self.centre / sizes)

    def refined(
        self,
        coordinates: Coordinates,
        residuals: np.ndarray,
        solve: Callable[[np.ndarray], np.ndarray],
    ) -> Self:
        """Correct the slopes by generalised least squares, and add their variances.

        `residuals` are the values minus this trend, and `solve` multiplies values by the inverse
        of their covariance.
        """
        axes = self.slopes != 0
        observed = ~np.isnan(residuals)
        ramps = (coordinates.cells.T - self.centre).T[axes]
        # The basis is the ramps and a constant, at the size of data, which the solver expects.
        sizes = np.append(ramps.reshape(len(ramps), -1).std(axis=1), 1) / np.nanstd(residuals)
        fields = np.append(ramps, np.ones_like(ramps[:1]), 0)
        columns = (coordinates.observe(fields).T / sizes).T
        basis = np.where(observed, columns.reshape(-1, *residuals.shape), np.nan)

        solved = np.array([solve(column)[observed] for column in basis])
        covariance = np.linalg.pinv(solved @ basis[:, observed].T)
        corrections, variances = np.zeros((2, len(axes)))
        corrections[axes] = (covariance @ solved @ residuals[observed] / sizes)[:-1]
        variances[axes] = (covariance.diagonal().clip(0) / sizes**2)[:-1]
        return type(self)(self.slopes + corrections, variances, self.centre)

    @property
    def significance(self) -> float:
        """The largest slope, in standard errors."""
        return float(np.max(np.abs(self.slopes) / np.sqrt(self.variances + TINY)))

    def plane(self, coordinates: Coordinates) -> np.ndarray:
        """Return the trend in each cell, as a stack of one field."""
        return ((coordinates.cells.T - self.centre) @ self.slopes).T[None]

    def subtract(self, coordinates: Coordinates, values: np.ndarray) -> np.ndarray:
        """Return the values minus the trend."""
        return values - coordinates.observe(self.plane(coordinates)).reshape(values.shape)

    def extrapolation_errors(self, coordinates: Coordinates) -> np.ndarray:
        """Return, for each axis, the slope's standard error times each cell's distance outside
        the range of the observations."""
        locations = coordinates.sample()[1]
        if not locations.size:
            locations = self.centre[:, None]
        cells = coordinates.cells.T
        outside = cells - cells.clip(locations.min(axis=1), locations.max(axis=1))
        return (outside * np.sqrt(self.variances)).T


class MarginalsWithTrend:
    """The marginals of a detrended record, with the trend and its uncertainty added back."""

    def __init__(self, detrended: Marginals, trend: Trend, coordinates: Coordinates) -> None:
        self._marginals = detrended
        self._plane = trend.plane(coordinates)
        self._errors = trend.extrapolation_errors(coordinates)

    @property
    def converged(self) -> bool:
        return self._marginals.converged

    def mean(self, where: np.ndarray | None = None, *, noise: bool) -> np.ndarray:
        return self._marginals.mean(where, noise=noise) + self._plane

    def std(self, where: np.ndarray, *, noise: bool, rtol: float = STD_RTOL) -> np.ndarray:
        std = self._marginals.std(where, noise=noise, rtol=rtol)
        return np.hypot(std, np.linalg.norm(self._errors, axis=0))

    def residuals(self) -> np.ndarray:
        return self._marginals.residuals()


class PosteriorWithTrend(MarginalsWithTrend):
    """The same for a joint posterior, whose draws each get slopes of their own."""

    def __init__(self, detrended: Posterior, trend: Trend, coordinates: Coordinates) -> None:
        super().__init__(detrended, trend, coordinates)
        self._posterior = detrended

    def sample(self, where: np.ndarray, n: int, seed: int, *, noise: bool) -> np.ndarray:
        scores = np.random.default_rng([seed, 1]).standard_normal((n, len(self._errors)))
        planes = self._plane + np.tensordot(scores, self._errors, 1)[:, None]
        return self._posterior.sample(where, n, seed, noise=noise) + planes

    def log_likelihood(self) -> float:
        return self._posterior.log_likelihood()
