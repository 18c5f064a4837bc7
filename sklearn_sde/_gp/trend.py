"""A mean that slopes: a line in a series, and a plane in a field."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.polynomial.legendre import legvander

from .._data.observations import Rows
from .._utils.linalg import TINY

DEGREES = 5  # of the polynomials with which the slope is compared
PLAIN = 100.0  # times their power, which it must have where the rest is white
FEWEST = 12  # values for each axis
SAMPLE = 2**14  # values from which a slope is taken


class Frame:
    """Where the cells of one record lie, and its values. Time counts from the first value."""

    def __init__(self, values: np.ndarray, times: np.ndarray | None, rows: Rows | None) -> None:
        self.rows, self._seen = rows, np.flatnonzero(~np.isnan(values))
        self.cells = np.indices(rows.window if rows else values.shape[1:], float)
        if times is not None:
            self.cells[0].T[...] = times
        if not rows and len(self._seen):
            self.cells[0] -= self.cells[0].flat[self._seen[0]]

    def read(self, fields: np.ndarray) -> np.ndarray:
        """Return what the values would be for each of some fields."""
        flat = fields.reshape(len(fields), -1)
        return (self.rows.matrix @ flat.T).T if self.rows else flat

    def places(self) -> tuple[np.ndarray, np.ndarray]:
        """Return a bounded sample of the values that have a place, and their coordinates."""
        sums = self.rows.sums if self.rows else np.ones(self.cells[0].size)
        chosen = self._seen[sums[self._seen] != 0]
        chosen = chosen[np.linspace(0, len(chosen) - 1, min(len(chosen), SAMPLE)).astype(int)]
        return chosen, self.read(self.cells)[:, chosen] / sums[chosen]


@dataclass(frozen=True)
class Trend:
    """The rise along each axis for each cell, its variance, and where the trend is 0."""

    slopes: np.ndarray
    variances: np.ndarray
    centre: np.ndarray

    @classmethod
    def propose(cls, frame: Frame, values: np.ndarray, axes: np.ndarray) -> Self | None:
        """Return the least-squares slopes along the marked axes, if they dwarf all bends."""
        chosen, places = frame.places()
        if len(chosen) < FEWEST * len(axes) or not (axes := axes & (places.std(1) > 1e-6)).any():
            return None
        centre, spans = places.mean(axis=1), np.ptp(places[axes], axis=1, keepdims=True) / 2
        known = values.flat[chosen] / (frame.rows.sums[chosen] if frame.rows else 1)
        scaled = (places - centre[:, None])[axes] / spans
        powers = np.moveaxis(legvander(scaled, DEGREES), -1, 0)[1:]
        basis, triangle = np.linalg.qr(np.vstack([np.ones(len(known)), *powers]).T)
        weights, n = (known - known[0]) @ basis, 1 + len(spans)
        # The more the rest is like a walk, the more readily it makes a slope by chance.
        rest = known - known[0] - basis[:, :n] @ weights[:n]
        fresh = min((np.sum(np.diff(rest) ** 2) + TINY) / (2 * rest @ rest + TINY), 1)
        if not fresh * np.mean(weights[1:n] ** 2) > PLAIN * np.mean(weights[n:] ** 2):
            return None
        slopes = np.zeros(len(axes))
        slopes[axes] = np.linalg.lstsq(triangle[:n, :n], weights[:n])[0][1:] / spans.ravel()
        return cls(slopes, 0 * slopes, centre)

    def in_cells(self, cell: float) -> Self:
        """Return the trend with time counted in cells of this size."""
        sizes = np.append(cell, np.ones(len(self.slopes) - 1))
        return type(self)(self.slopes * sizes, self.variances * sizes**2, self.centre / sizes)

    def refined(self, frame: Frame, rest: np.ndarray, weigh: Callable[[Any], Any]) -> Self:
        """Correct the slopes by generalised least squares. `weigh` multiplies values by C^-1."""
        axes, seen = self.slopes != 0, ~np.isnan(rest)
        ramps = (frame.cells.T - self.centre).T[axes]
        sizes = np.append(ramps.reshape(len(ramps), -1).std(axis=1), 1) / np.nanstd(rest)
        columns = (frame.read(np.append(ramps, np.ones_like(ramps[:1]), 0)).T / sizes).T
        basis = np.where(seen, columns.reshape(-1, *rest.shape), np.nan)
        weighted = np.array([weigh(column)[seen] for column in basis])
        covariance = np.linalg.pinv(weighted @ basis[:, seen].T)
        change, variances = np.zeros((2, len(axes)))
        change[axes] = (covariance @ weighted @ rest[seen] / sizes)[:-1]
        variances[axes] = (covariance.diagonal().clip(0) / sizes**2)[:-1]
        return type(self)(self.slopes + change, variances, self.centre)

    @property
    def significance(self) -> float:
        """The largest slope, in standard errors."""
        return float(np.max(np.abs(self.slopes) / np.sqrt(self.variances + TINY)))

    def on(self, frame: Frame) -> np.ndarray:
        """Return the trend in the cells, as a stack of one field."""
        return ((frame.cells.T - self.centre) @ self.slopes).T[None]

    def removed(self, frame: Frame, values: np.ndarray) -> np.ndarray:
        return values - frame.read(self.on(frame)).reshape(values.shape)

    def errors(self, frame: Frame) -> np.ndarray:
        """Return each slope's standard error times a cell's distance beyond the values."""
        places = frame.places()[1]
        places = places if places.size else self.centre[:, None]
        beyond = frame.cells.T - frame.cells.T.clip(places.min(axis=1), places.max(axis=1))
        return (beyond * np.sqrt(self.variances)).T


class Sloped:
    """The posterior of a record's residuals, with the trend and its doubt put back."""

    def __init__(self, posterior: Any, trend: Trend, frame: Frame) -> None:
        self._posterior, self._plane, self._errors = posterior, trend.on(frame), trend.errors(frame)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._posterior, name)

    def loosened(self) -> Self:
        self._posterior = self._posterior.loosened()
        return self

    def mean(self, field: bool, where: np.ndarray | None = None) -> np.ndarray:
        return self._posterior.mean(field, where) + self._plane

    def std(self, *args: Any, **kwargs: Any) -> np.ndarray:
        return np.hypot(self._posterior.std(*args, **kwargs), np.linalg.norm(self._errors, axis=0))

    def draw(self, n: int, seed: int, field: bool, where: np.ndarray | None = None) -> np.ndarray:
        shocks = np.random.default_rng([seed, 1]).standard_normal((n, len(self._errors)))
        planes = self._plane + np.tensordot(shocks, self._errors, 1)[:, None]
        return self._posterior.draw(n, seed, field, where) + planes
