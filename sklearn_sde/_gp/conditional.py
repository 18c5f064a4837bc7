"""The posterior at the rows of a record, in the record's own units."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from .._data.times import Snap
from .._utils.linalg import TINY
from .posterior import STD_ERROR, Posterior
from .spectrum import SpectrumModel

ROUGH_SHARE = 1e5  # times the usual tolerance, which leaves 3% of the std


class Conditional:
    """Results have this `shape`, (n_records, *window). `seen` marks the readings.

    With `field=True` a method describes the noise-free field, and otherwise what a measurement
    would have shown. With `where`, only those entries need to be right. An entry is a cell, or
    else one of the `rows` times the field. `detail` is a variance that no cell resolves, and
    `widening` a factor on the others' spread.
    """

    def __init__(
        self,
        posterior: Posterior,
        seen: np.ndarray,
        units: tuple[np.ndarray, np.ndarray],
        shape: tuple[int, ...] | None = None,
        rows: sparse.csr_array | None = None,
        detail: float = 0.0,
        widening: float = 1.0,
    ) -> None:
        self._posterior, self._seen, self._shape = posterior, seen, shape or seen.shape
        self._level, self._scale = (a.reshape(-1, *[1] * len(self._shape[1:])) for a in units)
        self._rows, self._detail, self._widening = rows, detail, widening
        self._last: tuple[Any, Any] = None, None

    @property
    def converged(self) -> bool:
        return self._posterior.converged

    def mean(self, field: bool, where: np.ndarray | None = None) -> np.ndarray:
        return self._level + self._scale * self._at(where, self._posterior.predict, field)

    def std(self, where: np.ndarray | None, field: bool, error: float = STD_ERROR) -> np.ndarray:
        variance = self._at(where, self._posterior.variance, field, error)
        return self._scale * np.sqrt(self._widening**2 * variance + self._detail)

    def draw(self, n: int, seed: int, field: bool, where: np.ndarray | None = None) -> np.ndarray:
        rng = np.random.default_rng(seed)
        draws = self._at(where, self._posterior.draw, field, n, rng)
        if self._widening != 1:
            draws += (self._widening - 1) * (
                draws - self._at(where, self._posterior.predict, field)
            )
        return self._level + self._scale * rng.normal(draws, np.sqrt(self._detail))

    def loosened(self) -> "Conditional":
        """Leave a mean that is not yet solved for rough, which takes few steps."""
        self._posterior.mean_share = ROUGH_SHARE  # type: ignore[attr-defined]
        return self

    def residuals(self) -> np.ndarray:
        """Return ``C^-1 d``, what each value adds to all the others, and NaN in the gaps."""
        residuals = np.full(self._seen.shape, np.nan)
        residuals[self._seen] = self._posterior.weights
        return residuals

    def log_likelihood(self) -> float:
        counts = self._seen.reshape(len(self._seen), -1).sum(axis=1)
        return self._posterior.log_likelihood() - float(
            np.sum(counts * np.log(self._scale.ravel()))
        )

    def _at(self, where: np.ndarray | None, compute: Callable[..., Any], *args: Any) -> np.ndarray:
        """Compute something at the marked entries, and put 0 elsewhere."""
        where = np.ones(self._shape, bool) if where is None else where
        if where is not self._last[0]:  # an engine knows the same targets by their identity
            self._last = where, where if self._rows is None else self._rows[np.flatnonzero(where)]
        values = compute(self._last[1], *args)
        result = np.zeros(values.shape[:-1] + self._shape)
        result[..., where] = values
        return result


class Snapped:
    """Any stack of records, with each row in its nearest cell.

    What the field may change between a row and its cell counts as an error bar.
    """

    def __init__(
        self,
        models: Sequence[SpectrumModel],
        condition: Callable[[np.ndarray, np.ndarray | None], Conditional],
        values: np.ndarray,
        errors: np.ndarray | None,
        positions: np.ndarray,
    ) -> None:
        width, margin = len(models), models[0].margin(positions.max())
        # Columns tell most of each other within a row, so their rows are not mixed.
        self._snap = snap = Snap.of(positions.repeat(width, axis=0), margin, apart=width > 1)
        shape, self._values = (-1, *[1] * (values.ndim - 1)), values
        # A joint posterior knows no noise-free field, so there a shared cell has twice the noise.
        self._has_field = width == 1
        self._offsets = snap.offsets.reshape(*snap.offsets.shape, *shape[2:])
        self._noise = np.reshape([model.noise_variance for model in models] * len(positions), shape)
        self._slip = np.zeros(self._offsets.shape)
        if snap.offsets.any():
            slopes = [_slope_variance(model) for model in models] * len(positions)
            self._slip = np.reshape(slopes, shape) * self._offsets**2
        # A model that was itself fitted to snapped rows has that in its noise.
        if self._slip.any() and models[0].grid.ndim == 1:
            errors = np.sqrt(self._slip + (0 if errors is None else errors**2))
        self._errors, (self._merged, bars) = errors, snap.merge(values, errors)
        self._posterior = condition(self._merged, bars)

    @property
    def converged(self) -> bool:
        return self._posterior.converged

    def mean(self, field: bool, where: np.ndarray | None = None) -> np.ndarray:
        read, moves = self._snap.read, self._offsets.any() and self._snap.length > 1
        cells = None if where is None or moves else self._cells(where)
        mean = read(self._posterior.mean(field, cells))
        if not self._has_field or (not moves and (field or not self._is_taken.any())):
            return mean
        smooth = self._posterior.mean(True, cells)
        mean = np.where(self._is_taken, read(smooth), mean)
        return mean + self._offsets * read(np.gradient(smooth, axis=1)) if moves else mean

    def std(self, where: np.ndarray, field: bool, error: float = STD_ERROR) -> np.ndarray:
        taken = where & self._is_taken & (not field)
        variance = self._slip + taken * self._noise * (2 - self._has_field)
        for rows, is_field in ((where & ~taken, field), (taken, self._has_field)):
            if rows.any():
                std = self._posterior.std(self._cells(rows), is_field, error)
                variance = variance + rows * self._snap.read(std) ** 2
        return where * np.sqrt(variance)

    def draw(self, n: int, seed: int, field: bool, where: np.ndarray | None = None) -> np.ndarray:
        adds_noise = not field and bool(self._is_taken.any())
        cells = self._cells(np.ones(self._values.shape, bool) if where is None else where)
        draws = self._posterior.draw(n, seed, field or (adds_noise and self._has_field), cells)
        spread = np.sqrt(
            self._slip + adds_noise * self._noise * (self._has_field or 2 * self._is_taken)
        )
        return np.random.default_rng([seed, 1]).normal(list(map(self._snap.read, draws)), spread)

    def loosened(self) -> "Snapped":
        self._posterior.loosened()
        return self

    def residuals(self) -> np.ndarray:
        residuals = self._posterior.residuals()
        return np.where(np.isnan(self._values), np.nan, self._snap.read(residuals))

    def log_likelihood(self) -> float:
        """Add, to that of the cells' means, that of the rows which scatter about them."""
        seen = ~np.isnan(self._values)
        count = self._snap.read(self._snap.total(seen))
        variance = self._noise + (self._slip if self._errors is None else self._errors**2)
        shared = seen & (count > 1)
        variance = np.broadcast_to(variance, seen.shape)[shared] + TINY
        squares = (self._values - self._snap.read(self._merged))[shared] ** 2
        scatter = squares / variance + (1 - 1 / count[shared]) * np.log(2 * np.pi * variance)
        return self._posterior.log_likelihood() - float(scatter.sum()) / 2

    @cached_property
    def _is_taken(self) -> np.ndarray:
        """Mark the gaps whose cell holds another row's value, and so that row's noise."""
        return np.isnan(self._values) & ~np.isnan(self._snap.read(self._merged))

    def _cells(self, rows: np.ndarray) -> np.ndarray:
        return self._snap.total(rows) > 0


def _slope_variance(model: SpectrumModel) -> float:
    """Return that of the field's change from one cell in time to the next."""
    kernel = model.grid.kernel(model.spectrum - model.noise).reshape(model.grid_shape[0], -1)
    return max(2 * model.scale**2 * float(kernel[0, 0] - kernel[1, 0]), 0.0)
