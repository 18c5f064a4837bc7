"""Posteriors of rows at uneven times, by the solvers of a grid. See `Conditional`."""

from functools import cached_property
from math import ceil

import numpy as np

from .._numerics.fft import Grid
from .conditional import significant, standardise
from .gaussian import Gaussian
from .indirect import ResponseData
from .kernel import Kernel
from .posterior import STD_ERROR
from .r_choice import condition_through
from .spectrum import SpectrumModel
from .times import Snap, interpolation


class Interpolated:
    """One series, whose rows are a response to the field on the grid. Times count exactly."""

    def __init__(
        self,
        model: SpectrumModel,
        values: np.ndarray,
        errors: np.ndarray | None,
        positions: np.ndarray,
        solver: str,
    ) -> None:
        length = max(ceil(positions[-1]) + 1, 4)
        grid: Grid = model.grid_for((length + _margin(model, length),))
        # The rows in their cells tell well enough whether the level has moved.
        _, (spectrum,), level, _ = standardise(
            [model], *Snap.of(positions[None]).merge(values, errors), grid
        )
        self._model, self._level, self._seen = model, level.item(), ~np.isnan(values)
        self._matrix = interpolation(positions, length)
        bars = None if errors is None else significant(errors[0] / model.scale, model.noise)
        readings = (values[0] - self._level) / model.scale
        self._data = ResponseData(grid, (length,), self._matrix, readings, bars, gain=1.0)
        self._posterior = condition_through(
            self._data, Kernel(grid, spectrum), model.noise, solver, model.seed
        )

    @property
    def converged(self) -> bool:
        return self._posterior.converged

    def mean(self, field: bool, where: np.ndarray | None = None) -> np.ndarray:
        return self.in_units(self._posterior.estimate.field[self._data.window])

    def std(self, where: np.ndarray, field: bool, error: float = STD_ERROR) -> np.ndarray:
        noise, std = 0.0 if field else self._model.noise, np.zeros(where.shape)
        targets = self._matrix[np.flatnonzero(where)]
        std[where] = np.sqrt(self._posterior.variance_of(targets, error, noise) + noise)
        return self._model.scale * std

    def draw(self, n: int, seed: int, field: bool, where: np.ndarray | None = None) -> np.ndarray:
        rng = np.random.default_rng(seed)
        draws = self.in_units(self._posterior.draw(self._model.noise, n, rng))[:, None]
        return draws if field else rng.normal(draws, np.sqrt(self._model.noise_variance))

    def residuals(self) -> None:
        """Those of uneven rows have no common scale."""

    def log_likelihood(self) -> float:
        return self._posterior.log_likelihood() - self._seen.sum() * np.log(self._model.scale)

    def in_units(self, fields: np.ndarray) -> np.ndarray:
        return self._level + self._model.scale * (self._matrix @ fields.T).T


class Snapped:
    """Any stack of records, with each row in its nearest cell.

    What the field may change between a row and its cell counts as an error bar.
    """

    def __init__(
        self,
        gaussian: Gaussian,
        values: np.ndarray,
        errors: np.ndarray | None,
        positions: np.ndarray,
        solver: str,
    ) -> None:
        models = list(gaussian.spectra) * len(positions)
        margin = _margin(models[0], positions.max())
        # Columns tell most of each other within a row, so their rows are not mixed.
        width = len(gaussian.spectra)
        self._snap = snap = Snap.of(positions.repeat(width, axis=0), margin, apart=width > 1)
        shape, self._values = (-1, *[1] * (values.ndim - 1)), values
        # A joint posterior knows no noise-free field, so there a shared cell has twice the noise.
        self._has_field = width == 1
        self._offsets = snap.offsets.reshape(*snap.offsets.shape, *shape[2:])
        self._noise = np.reshape([model.noise_variance for model in models], shape)
        self._slip = np.zeros(self._offsets.shape)
        if snap.offsets.any():
            slopes = [_slope_variance(model) for model in gaussian.spectra] * len(positions)
            self._slip = np.reshape(slopes, shape) * self._offsets**2
        # A model that was itself fitted to snapped rows has that in its noise.
        if self._slip.any() and models[0].grid.ndim == 1:
            errors = np.sqrt(self._slip + (0 if errors is None else errors**2))
        self._errors, (self._merged, bars) = errors, snap.merge(values, errors)
        self._posterior = gaussian.condition(self._merged, bars, solver)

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

    def residuals(self) -> np.ndarray | None:
        residuals = None if self._offsets.any() else self._posterior.residuals()
        if residuals is None:
            return None
        return np.where(np.isnan(self._values), np.nan, self._snap.read(residuals))

    def log_likelihood(self) -> float:
        """Add, to that of the cells' means, that of the rows which scatter about them."""
        seen = ~np.isnan(self._values)
        count = self._snap.read(self._snap.total(seen))
        variance = self._noise + (self._slip if self._errors is None else self._errors**2)
        shared = seen & (count > 1)
        variance = np.broadcast_to(variance, seen.shape)[shared] + 1e-300
        squares = (self._values - self._snap.read(self._merged))[shared] ** 2
        scatter = squares / variance + (1 - 1 / count[shared]) * np.log(2 * np.pi * variance)
        return self._posterior.log_likelihood() - float(scatter.sum()) / 2

    @cached_property
    def _is_taken(self) -> np.ndarray:
        """Mark the gaps whose cell holds another row's value, and so that row's noise."""
        return np.isnan(self._values) & ~np.isnan(self._snap.read(self._merged))

    def _cells(self, rows: np.ndarray) -> np.ndarray:
        return self._snap.total(rows) > 0


def _margin(model: SpectrumModel, length: float) -> int:
    """Return the cells to add to a record longer than the fit's, which needs as much padding."""
    (window, *_), size = model.geometry.window, model.grid_shape[0]
    return size - window if model.geometry.rate and length > window else 0


def _slope_variance(model: SpectrumModel) -> float:
    """Return that of the field's change from one cell in time to the next."""
    kernel = model.grid.kernel(model.spectrum - model.noise).reshape(model.grid_shape[0], -1)
    return max(2 * model.scale**2 * float(kernel[0, 0] - kernel[1, 0]), 0.0)
