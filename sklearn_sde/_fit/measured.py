"""Records that are a linear response to the field: their fit, and the field given them."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from .._gp.conditional import LEVEL_TEST, NEW_LEVEL, trust
from .._gp.indirect import Indirect, ResponseData, ResponseStack, row_norms, typical_gain
from .._gp.kernel import Kernel
from .._gp.r_base import ResponsePosterior
from .._gp.r_choice import condition_through
from .._gp.record import Record, count_observed
from .._gp.spectrum import Geometry, SpectrumModel
from .._numerics.fft import Grid, power
from .._runtime import single_threaded_blas
from .learn import Learner

ROUNDING = 1e-12  # of data, by which those of a constant field may differ from it
ZERO_SUM = 1e-6  # of a row's norm, which single precision may leave of a difference
VAGUE = 1e8  # error bar, in the field's scale, of the reading that stands in for none at all


@dataclass(frozen=True)
class Readings:
    """Float64 values with shape (n_records, n_rows), of fields with this `shape`."""

    matrix: Any
    shape: tuple[int, ...]
    values: np.ndarray
    errors: np.ndarray | None

    @property
    def window(self) -> tuple[int, ...]:
        return tuple(n for n in self.shape if n > 1) or (1,)

    @property
    def n_observed(self) -> int:
        return count_observed(Record(self.values))

    @cached_property
    def norms(self) -> np.ndarray:
        return row_norms(self.matrix)

    @cached_property
    def sums(self) -> np.ndarray:
        """What each row reads of a field that is 1 everywhere."""
        sums = self.matrix @ np.ones(self.matrix.shape[1])
        return np.where(np.abs(sums) > ZERO_SUM * self.norms, sums, 0)

    def level_and_spread(self, center: bool) -> tuple[float, float]:
        """Return the constant field that fits best, and about the field's RMS round it."""
        seen = ~np.isnan(self.values)
        known, sums = self.values[seen], np.broadcast_to(self.sums, seen.shape)[seen]
        weights = np.ones(len(known))
        if self.errors is not None:
            typical = np.ptp(np.quantile(known, [0.16, 0.84])) or np.abs(known).max() or 1.0
            weights = trust(known, self.errors[seen], typical)
        level = weights @ (sums * known) / (weights @ sums**2) if center and sums.any() else 0.0
        residuals = known - level * sums
        if np.abs(residuals).max() <= ROUNDING * np.abs(known).max():
            return float(level), 0.0
        sizes = np.maximum(np.abs(sums), np.broadcast_to(self.norms, seen.shape)[seen])
        spread = np.sqrt(weights @ residuals**2 / (weights @ sizes**2 or 1.0))
        if not 1e-140 < spread < 1e140:
            raise ValueError(
                f"X and its response make a field that varies by {spread:.3g}, whose power is no "
                "floating-point number. Rescale X."
            )
        return float(level), float(spread)

    def sketch(self, i: int) -> np.ndarray:
        """Return a record's values at the centres of their rows, as those of a constant field."""
        if np.isnan(self.values[i]).all():
            return np.full(self.window, np.nan)
        data = self.record(i, Grid(self.window), 0.0, 1.0, 1.0)
        return np.where(data.is_sketched, data.sketch, np.nan)

    def standardised(self, grid: Grid, level: float, scale: float, gain: float) -> Indirect:
        """Return the records that have any values."""
        records = np.flatnonzero(~np.isnan(self.values).all(axis=1)).tolist()
        parts = [self.record(i, grid, level, scale, gain) for i in records]
        return parts[0] if len(parts) == 1 else ResponseStack(parts)

    def record(self, i: int, grid: Grid, level: float, scale: float, gain: float) -> ResponseData:
        values = (self.values[i] - level * self.sums) / scale
        errors = None if self.errors is None else self.errors[i] / scale
        if np.isnan(values).all():
            values[0], errors = 0.0, np.full(len(values), VAGUE * np.sqrt(gain))
        return ResponseData(grid, self.window, self.matrix, values, errors, gain)


def geometry_of(learner: Learner, readings: Readings) -> Geometry:
    shape = (len(readings.values),) * (learner.layout == "rows") + readings.shape
    geometry = learner.geometry(Record(np.broadcast_to(0.0, shape)))
    return replace(geometry, gain=typical_gain(readings.matrix))


@single_threaded_blas()
def learn_through(learner: Learner, readings: Readings) -> SpectrumModel:
    """Fit the field's spectrum. Nothing is warned of."""
    geometry = geometry_of(learner, readings)
    level, spread = readings.level_and_spread(learner.center)
    scale = spread or np.finfo(float).eps * max(abs(level), 1)
    grid = Grid.around(geometry.window, geometry.periodic)
    data = readings.standardised(grid, level, scale, geometry.gain)
    fit = learner.fit(data, scale, is_constant=not spread)
    return learner.model(fit, data, geometry, level, scale, is_constant=not spread)


class FieldGiven:
    """The posterior of the field behind each record. Results have shape (n_records, *window)."""

    def __init__(self, model: SpectrumModel, readings: Readings, solver: str) -> None:
        self._model, self._readings, self._solver = model, readings, solver
        self._grid = model.grid_for(readings.window)
        self._gain = typical_gain(readings.matrix)
        # Noise is the readings', so another response gives it another level in the field.
        self._power = replace(model, noise_variance=0.0).spectrum_on(self._grid)
        self._noise = model.noise / self._gain
        levels, self._posteriors = zip(
            *map(self._condition, range(len(readings.values))), strict=True
        )
        self._levels = np.reshape(levels, (-1, *[1] * self._grid.ndim))

    @property
    def converged(self) -> bool:
        return all(posterior.converged for posterior in self._posteriors)

    def mean(self) -> np.ndarray:
        fields = np.concatenate([p.estimate.field[p.data.window] for p in self._posteriors])
        return self._levels + self._model.scale * fields

    def std(self) -> np.ndarray:
        window = self._readings.window
        cells = np.flatnonzero(self._posteriors[0].data.embed(np.ones(window, bool)))
        variances = [posterior.variance(cells, self._noise) for posterior in self._posteriors]
        return self._model.scale * np.sqrt(np.reshape(variances, (-1, *window)) + self._detail)

    def draw(self, n: int, seed: int) -> np.ndarray:
        rng = np.random.default_rng(seed)
        draws = np.stack([p.draw(self._noise, n, rng) for p in self._posteriors], axis=1)
        if self._detail:
            draws = rng.normal(draws, np.sqrt(self._detail))
        return self._levels + self._model.scale * draws

    def log_likelihood(self) -> float:
        has_values = ~np.isnan(self._readings.values).all(axis=1)
        total = sum(
            p.log_likelihood() for p, has in zip(self._posteriors, has_values, strict=True) if has
        )
        return total - self._readings.n_observed * float(np.log(self._model.scale))

    @cached_property
    def _detail(self) -> float:
        """The variance within the rows that the field has, if the noise in doubt is its own.

        Such a field is rough, with about the same power in each octave that the rows hide.
        """
        model, data = self._model, self._posteriors[0].data
        width = max(data.width, 1.0) if data.is_sketched else 1.0
        level = model.report.noise_std / model.scale**2 * model.geometry.gain / self._gain
        return level / width * float(np.log(width))

    def _condition(self, i: int) -> tuple[float, ResponsePosterior]:
        """Return a record's level, which is the training mean unless the data contradict that."""
        model, grid, spectrum, level = self._model, self._grid, self._power, self._model.mean
        data = self._readings.record(i, grid, level, model.scale, self._gain)
        sums = data.footprints.sums
        if model.center and self._readings.sums[~np.isnan(self._readings.values[i])].any():
            variance = model.noise + data.reading_variance
            weights = sums / (1 + variance / np.mean(sums**2))
            weights /= weights @ sums
            shift, pattern = (
                weights @ data.readings,
                grid.forward(data.back_project(weights[None])[0]),
            )
            doubt = grid.total(spectrum * power(pattern)) + np.sum(variance * weights**2)
            if shift**2 > LEVEL_TEST**2 * doubt:
                level, spectrum = level + model.scale * shift, spectrum.copy()
                data = data.with_readings(data.readings - shift * sums)
                spectrum.flat[0] += NEW_LEVEL * grid.size * doubt
        covariance = Kernel(grid, spectrum + self._noise)
        return level, condition_through(data, covariance, self._noise, self._solver, model.seed)
